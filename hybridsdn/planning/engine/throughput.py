"""Which moves are worth making while some links stay crowded, whatever the routing.

The search charges two flows for each link that they share, but they lose no more by sharing four links than one. So in
a crowded network many of its moves speed up nobody, and each reorders a flow's packets. Here a routing is judged by the
rates that max-min fair sharing gives. Their square roots are summed, so that speeding up a slow flow counts for more.

Two routings are tried: the search's, less the moves that do not pay, and the installed one, plus single moves that do.
"""

import time
from collections.abc import Iterable

import numpy as np

from hybridsdn.model.arrays import Floats
from hybridsdn.model.network import Path
from hybridsdn.planning.fairness import SLIVER, fair_rates
from hybridsdn.planning.problem import Plan, Problem
from hybridsdn.routing.graph import paths_in

# As shares of what the flow is worth. Parting two flows that share a link gains 0.59.
_MOVE, _RULE, _LONGEST_DETOUR = 0.08, 0.01, 0.4
# A flow is offered a path that promises it this many times its rate.
_PROMISING = 1.2
_SEARCHED_AT_ONCE = 16


class _Sharing:
    """Owns a path for each flow, the rates that follow, and the room left for rules."""

    def __init__(self, problem: Problem, plan: Plan, worth: Floats) -> None:
        self._problem = problem
        self._worth = worth
        self._capacity = problem.spare_capacity(SLIVER)
        self.paths = problem.paths(plan)
        self.installed = problem.paths(problem.installed)
        self._defaults = problem.paths(Plan())
        self._room = problem.rule_budget - problem.rules_used(plan)
        self._rates = fair_rates(self.paths, self._capacity, problem.demand)
        self._costs = sum(self._cost(flow, self.paths[flow]) for flow in {*plan.reroutes, *problem.installed.reroutes})

    @property
    def value(self) -> float:
        return float(np.sqrt(self._rates).sum() - self._costs)

    @property
    def plan(self) -> Plan:
        return Plan({flow: path for flow, path in enumerate(self.paths) if path != self._defaults[flow]})

    def _cost(self, flow: int, path: Path) -> float:
        """A longer path takes links that the next flows to start will need."""
        detour = max(1 - len(self._defaults[flow]) / len(path), 0.0)
        rules = len(self._problem.rules_at(flow, path))
        share = _MOVE * (path != self.installed[flow]) + _RULE * rules + _LONGEST_DETOUR * detour
        return float(share * self._worth[flow])

    def offer(self, flow: int, path: Path) -> bool:
        """Move a flow if that is allowed and gains more than it costs."""
        problem, old = self._problem, self.paths[flow]
        if path == old or not problem.within_stretch(flow, path):
            return False
        room = self._room.copy()
        room[problem.rules_at(flow, old)] += 1
        room[problem.rules_at(flow, path)] -= 1
        if room.min() < 0:
            return False
        paths = [*self.paths[:flow], path, *self.paths[flow + 1 :]]
        rates = fair_rates(paths, self._capacity, problem.demand)
        costs = self._costs + self._cost(flow, path) - self._cost(flow, old)
        if np.sqrt(rates).sum() - costs <= self.value:
            return False
        self.paths, self._rates, self._costs, self._room = paths, rates, costs, room
        return True

    def offer_all(self, moves: Iterable[tuple[int, Path]], deadline: float) -> int:
        return sum(self.offer(*move) for move in moves if time.monotonic() < deadline)

    def _shares(self, flows: list[int]) -> Floats:
        """About what each of some flows would get on each link: what is spare, or a share of the fastest flows'."""
        links = len(self._problem.capacity)
        owners = np.array([flow for flow, path in enumerate(self.paths) for _ in path], np.int64)
        crossed = np.array([link for path in self.paths for link in path], np.int64)
        rates = self._rates[owners]
        fastest = np.zeros(links)
        np.maximum.at(fastest, crossed, rates)
        rivals = np.bincount(crossed, rates / np.maximum(fastest[crossed], 1.0), links)
        spare = np.maximum(self._capacity - np.bincount(crossed, rates, links), 0)
        shares = np.tile(np.maximum(spare, (spare + rivals * fastest) / (rivals + 1)), (len(flows), 1))
        for row, flow in zip(shares, flows, strict=True):
            own = list(self.paths[flow])
            row[own] = spare[own] + self._rates[flow]
        return np.clip(shares, 1.0, np.maximum(self._problem.demand[flows, None], 1.0))

    def wider_paths(self, flows: list[int]) -> list[tuple[int, Path]]:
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

    def speed_up(self, deadline: float) -> None:
        """Move the flows that are held back, the slowest first, until none gains."""
        made = 1
        while made:
            wanted = self._problem.demand
            held = np.flatnonzero(_PROMISING * self._rates < wanted)
            held = held[np.argsort(self._rates[held] / wanted[held], kind="stable")]
            made = 0
            for first in range(0, len(held), _SEARCHED_AT_ONCE):
                if time.monotonic() < deadline:
                    made += self.offer_all(self.wider_paths(held[first : first + _SEARCHED_AT_ONCE].tolist()), deadline)


def moves_that_pay(problem: Problem, found: Plan, attainable: Floats, deadline: float) -> Plan:
    """`found` is the search's plan, and `attainable` what each flow could get at best."""
    worth = np.sqrt(attainable)
    tried = [thorough := _Sharing(problem, found, worth)]
    if problem.fits(problem.installed):
        tried.append(frugal := _Sharing(problem, problem.installed, worth))
        frugal.speed_up((time.monotonic() + deadline) / 2)
    slightest_first = np.argsort(attainable, kind="stable").tolist()
    while thorough.offer_all(((flow, thorough.installed[flow]) for flow in slightest_first), deadline):
        pass
    thorough.speed_up(deadline)
    return max(reversed(tried), key=lambda sharing: sharing.value).plan
