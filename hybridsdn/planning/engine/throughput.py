"""Which moves are worth making while some links stay crowded, whatever the routing.

The search charges two flows for each link that they share, but they lose no more by sharing four links than one. So in
a crowded network many of its moves speed up nobody, and each reorders a flow's packets. Here a routing is judged by the
rates that max-min fair sharing gives. Their logarithms are summed, so a tenth more counts alike for any flow.

Both the search's routing and the installed one are improved by single moves that pay, and the better is taken.
"""

import time
from collections.abc import Iterable

import numpy as np

from hybridsdn.model.arrays import Floats
from hybridsdn.model.network import Path
from hybridsdn.planning.fairness import SLIVER, crossings, fair_rates
from hybridsdn.planning.problem import Plan, Problem
from hybridsdn.routing.graph import paths_in

# Parting two flows that share a link gains 1.39.
_MOVE, _RULE, _LONGEST_DETOUR = 0.16, 0.02, 0.6
# A flow is offered a path that promises it this many times its rate.
_PROMISING = 1.2
_SEARCHED_AT_ONCE = 16


def _utility(rates: Floats) -> float:
    return float(np.log1p(rates).sum())


class _Sharing:
    """Owns a path for each flow, the rates that follow, and the room left for rules."""

    def __init__(self, problem: Problem, plan: Plan) -> None:
        self._problem = problem
        self._capacity = problem.spare_capacity(SLIVER)
        self._paths = problem.paths(plan)
        self._installed = problem.paths(problem.installed)
        self._defaults = problem.paths(Plan())
        self._room = problem.rule_budget - problem.rules_used(plan)
        self._rates = fair_rates(self._paths, self._capacity, problem.demand)
        self._costs = sum(self._cost(flow, self._paths[flow]) for flow in {*plan.reroutes, *problem.installed.reroutes})

    @property
    def value(self) -> float:
        return _utility(self._rates) - self._costs

    @property
    def plan(self) -> Plan:
        return Plan({flow: path for flow, path in enumerate(self._paths) if path != self._defaults[flow]})

    def _cost(self, flow: int, path: Path) -> float:
        """A longer path takes links that the next flows to start will need."""
        detour = max(1 - len(self._defaults[flow]) / len(path), 0.0)
        rules = len(self._problem.rules_at(flow, path))
        return _MOVE * (path != self._installed[flow]) + _RULE * rules + _LONGEST_DETOUR * detour

    def _offer(self, flow: int, path: Path) -> bool:
        """Move a flow if that is allowed and gains more than it costs."""
        problem, old = self._problem, self._paths[flow]
        if path == old or not problem.within_stretch(flow, path):
            return False
        room = self._room.copy()
        room[problem.rules_at(flow, old)] += 1
        room[problem.rules_at(flow, path)] -= 1
        if room.min() < 0:
            return False
        paths = [*self._paths[:flow], path, *self._paths[flow + 1 :]]
        rates = fair_rates(paths, self._capacity, problem.demand)
        costs = self._costs + self._cost(flow, path) - self._cost(flow, old)
        if _utility(rates) - costs <= self.value:
            return False
        self._paths, self._rates, self._costs, self._room = paths, rates, costs, room
        return True

    def _offer_all(self, moves: Iterable[tuple[int, Path]], deadline: float) -> int:
        return sum(self._offer(*move) for move in moves if time.monotonic() < deadline)

    def _shares(self, flows: list[int]) -> Floats:
        """About what each of some flows would get on each link: what is spare, or a share of the fastest flows'."""
        links = len(self._problem.capacity)
        owners, crossed = crossings(self._paths)
        rates = self._rates[owners]
        fastest = np.zeros(links)
        np.maximum.at(fastest, crossed, rates)
        rivals = np.bincount(crossed, rates / np.maximum(fastest[crossed], 1.0), links)
        spare = np.maximum(self._capacity - np.bincount(crossed, rates, links), 0)
        shares = np.tile(np.maximum(spare, (spare + rivals * fastest) / (rivals + 1)), (len(flows), 1))
        for row, flow in zip(shares, flows, strict=True):
            own = list(self._paths[flow])
            row[own] = spare[own] + self._rates[flow]
        return np.clip(shares, 1.0, np.maximum(self._problem.demand[flows, None], 1.0))

    def _wider_paths(self, flows: list[int]) -> list[tuple[int, Path]]:
        """For those of some flows that could go faster, a short path whose narrowest links are wide."""
        problem, graph, shares = self._problem, self._problem.graph, self._shares(flows)
        costs = np.full((len(flows), graph.links + 1), np.inf)
        costs[:, :-1] = (problem.demand[flows, None] / shares) ** 4
        off_default = problem.trees[problem.tree[flows]][:, graph.tail] != np.arange(graph.links + 1)
        _, onward = graph.cheapest(costs + _RULE * off_default, problem.target[flows])
        paths = paths_in(graph.walk(onward, np.arange(len(flows)), problem.source[flows]))
        return [
            (flow, path)
            for flow, path, share in zip(flows, paths, shares, strict=True)
            if path and share[list(path)].min() >= _PROMISING * self._rates[flow]
        ]

    def _speed_up(self, deadline: float) -> int:
        """Offer wider paths to the flows that are held back, the slowest first."""
        wanted, made = self._problem.demand, 0
        held = np.flatnonzero(_PROMISING * self._rates < wanted)
        held = held[np.argsort(self._rates[held] / wanted[held], kind="stable")]
        for first in range(0, len(held), _SEARCHED_AT_ONCE):
            if time.monotonic() < deadline:
                made += self._offer_all(self._wider_paths(held[first : first + _SEARCHED_AT_ONCE].tolist()), deadline)
        return made

    def improve(self, deadline: float) -> None:
        """Undo moves and make others, until neither gains."""
        slightest_first = np.argsort(self._problem.demand, kind="stable").tolist()
        undoing = [(flow, self._installed[flow]) for flow in slightest_first]
        while self._offer_all(undoing, deadline) or self._speed_up(deadline):
            pass


def moves_that_pay(problem: Problem, found: Plan, deadline: float) -> Plan:
    """`found` is the search's plan."""
    installed, tried = problem.installed.reroutes, []
    if problem.fits(problem.installed) and all(map(problem.within_stretch, installed, installed.values())):
        tried.append(_Sharing(problem, problem.installed))
        tried[-1].improve((time.monotonic() + deadline) / 2)
    tried.append(_Sharing(problem, found))
    tried[-1].improve(deadline)
    return max(tried, key=lambda sharing: sharing.value).plan
