"""The order of the engine's work, and when it stops."""

import contextlib
import itertools
import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from hybridsdn.model.arrays import Ints
from hybridsdn.planning import optimum
from hybridsdn.planning.engine import proposals
from hybridsdn.planning.engine.affordable import affordable
from hybridsdn.planning.engine.attainable import attainable_demand
from hybridsdn.planning.engine.combinations import best_combination
from hybridsdn.planning.engine.default_routes import balanced_trees
from hybridsdn.planning.engine.ejection import ejected
from hybridsdn.planning.engine.placement import Placement, Prices
from hybridsdn.planning.engine.throughput import moves_that_pay
from hybridsdn.planning.engine.untangle import CROWDED, untangled
from hybridsdn.planning.problem import FULL, Plan, PlanningError, Problem
from hybridsdn.routing.graph import differ

# Exact demands are balanced as finely as rules are worth. With estimates, only a clear gain moves a flow.
_EXACT_PRICES, _EXACT_STEEPNESS = Prices(change=0.0, rule=0.0, hop=0.0003, fee=0.012, change_fee=0.033), (16, 48, 150)
_STAGED_PRICES = _EXACT_PRICES._replace(hop=0.03, change_fee=0.0)
_MEASURED_PRICES, _MEASURED_STEEPNESS = Prices(change=0.17, rule=0.05, hop=0.05, fee=0.002), (6, 20)
_ROOM_FOR_ALL, _CLEARLY_LOWER = 0.98, 0.97
# A plan with 10% fewer rules and changes is worth a peak 0.5% higher, up to 1% over the lowest peak found.
_WORTH_OF_RULES, _MOST_CONCEDED = 0.05, 0.01

# A descent ends after so many rounds, or a few in a row that gain little.
_ROUNDS, _STALLED, _LITTLE = 30, 3, 0.03
# The fees on full switches take some rounds to settle.
_PATIENCE_WHEN_FULL = 3
_FINEST = 400
# The share of the time that choosing default routes leaves for the reroutes.
_FOR_REROUTES = 0.7
_COMBINATIONS = 10
# Up to this many flows times links, each flow gets a search of its own in every round.
_SMALL = 60_000
# A flow under this share of a link at the peak fits almost anywhere.
_SLIGHT = 0.01
_EJECTING_SHARE = 0.8
_KICKS, _KICKED_FLOWS, _CLOSE_ENOUGH = 6, 4, 0.985


class _Effort(NamedTuple):
    """What goes into clearing crowded links."""

    ejections: int
    """Fruitless ones for each flow."""
    walks: int
    share_of_time: float
    """The rest is for choosing the moves that pay."""


# Where flows must share links, a crowded link is often the best there is, and the next plan is waiting.
_EFFORT, _EFFORT_WHEN_OVERSUBSCRIBED = _Effort(60, 4, 0.85), _Effort(4, 0, 0.4)


class _Search:
    """Changes one placement, and owns the best that it has seen. It starts no step that would end too late."""

    def __init__(self, state: Placement, rng: Generator, deadline: float) -> None:
        self.state, self.problem, self.rng, self.deadline = state, state.problem, rng, deadline
        self.small = len(state.flows) * state.graph.links <= _SMALL
        self._coarse = self.small or (state.rate / state.narrowest[state.pair]).max() > _SLIGHT * self._peak()
        """Whether some flow is large enough that its size decides where it fits."""
        self._changes_count = bool(self.problem.installed.reroutes)
        self.best, self._best_score = state.snapshot(), self._score()
        self._lowest = self._peak()
        self._step_began = time.monotonic()
        self._late = False

    def _in_time(self) -> bool:
        """Whether there is reason and time for another step, if it takes as long as the last."""
        last, self._step_began = self._step_began, time.monotonic()
        self._late |= 2 * self._step_began - last > self.deadline
        return not self._late and self._best_score[0] > self.problem.stop_at

    def _peak(self) -> float:
        return max(self.state.links.peak, self.problem.good_enough)

    def _score(self) -> tuple[float, int]:
        """The peak, and the number of rules and changes."""
        state = self.state
        changed = differ(state.paths, state.installed) if self._changes_count else state.moved
        return self._peak(), state.rules + int(changed.sum())

    def _keep_if_best(self) -> None:
        (peak, count), (best_peak, best_count) = (score := self._score()), self._best_score
        self._lowest = min(self._lowest, peak)
        allowed = 1 + _WORTH_OF_RULES * (best_count - count) / (max(count, best_count) + 5)
        highest = self._lowest * (1 if self.problem.staged else 1 + _MOST_CONCEDED)
        if peak <= highest and (peak < allowed * best_peak or best_peak > highest):
            self.best, self._best_score = self.state.snapshot(), score

    def _aim(self, steepness: float) -> None:
        state = self.state
        state.links.aim(min(self._peak(), 1.0) if self.problem.measured else self._peak(), steepness)
        moved = np.flatnonzero(state.moved)
        state.typical = float(state.size(moved).mean()) if len(moved) else 0.0

    def _give_back(self) -> int:
        """Undo the moves that no longer pay for their rules, or for being a change."""
        state = self.state
        made = state.offer(*proposals.back_home(state))
        if self._changes_count:
            changed = np.flatnonzero(differ(state.paths, state.installed))
            made += state.offer(changed, state.installed[changed])
        return made

    def descend(self, steepness: float) -> None:
        """Make moves that gain, many at a time, against a reference that follows the peak down."""
        state, stalled, lowest = self.state, 0, np.inf
        for round_ in itertools.count():
            patience = _PATIENCE_WHEN_FULL if state.ran_short and not self.problem.measured else 1
            if round_ >= patience * _ROUNDS or stalled >= patience * _STALLED or not self._in_time():
                break
            self._aim(steepness)
            made = 0 if self.small else state.offer(*proposals.by_destination(state, self.rng))
            if self.small or (stalled and self._coarse):
                made += state.offer(*proposals.by_flow(state, self.rng))
            if not made or (not self.small and round_ % 3 == 2):
                made += self._give_back()
            state.price_scarcity()
            self._keep_if_best()
            if self.small and not made:
                break
            soft_peak = np.log(state.links.reference) + np.log(state.links.cost(state.links.level).sum()) / steepness
            stalled = 0 if soft_peak < lowest - _LITTLE / steepness else stalled + 1
            lowest = min(lowest, soft_peak)

    def combine(self, steepness: float) -> None:
        for _ in range(_COMBINATIONS if self._coarse else 0):
            self._aim(steepness)
            if not self._in_time() or not self.state.offer(*best_combination(self.state, self.rng), forced=True):
                break
            self._keep_if_best()

    def polish(self, schedule: tuple[int, ...]) -> None:
        for steepness in schedule:
            self.descend(steepness)
            self.combine(steepness)

    def kick(self) -> None:
        """Put a few large flows where the optimum would, and let the rest make way. Only small problems afford it."""
        state, (utilization, _, prices) = self.state, optimum.solve(self.problem)
        for _ in range(_KICKS):
            state.restore(self.best)
            if (
                self._late
                or _CLOSE_ENOUGH * state.links.peak <= max(utilization, self.problem.good_enough)
                or not prices.any()
            ):
                break
            rows, table = proposals.regretted(state, prices, int(self.rng.integers(1, _KICKED_FLOWS + 1)), self.rng)
            state.offer(rows, table, forced=True)
            state.pinned[rows] = True
            self.descend(self.rng.uniform(4, _EXACT_STEEPNESS[0]))
            self.descend(_EXACT_STEEPNESS[0])
            state.pinned[rows] = False
            self.polish(_EXACT_STEEPNESS[1:])


def _plan_for_estimates(search: _Search, effort: _Effort) -> None:
    state, peak = search.state, search.state.links.peak
    gentle, steep = _MEASURED_STEEPNESS
    search.descend(gentle)
    if state.links.level.max() > CROWDED:
        until = search.deadline - (1 - _EJECTING_SHARE) * (search.deadline - time.monotonic())
        state.offer(*ejected(state, search.rng, effort.ejections, until), forced=True)
    if state.links.level.max() > CROWDED and effort.walks:
        state.offer(*untangled(state, search.rng, effort.walks, search.deadline), forced=True)
    search.descend(gentle)
    # On full links the worst one says little, so there the cost of all congestion decides.
    if state.links.peak < FULL:
        search.polish((steep,))
    elif state.links.peak <= peak:
        return
    state.restore(search.best)


def _plan_for_exact_demands(search: _Search) -> None:
    search.descend(_EXACT_STEEPNESS[0])
    search.polish(_EXACT_STEEPNESS[1:])
    if search.small:
        with contextlib.suppress(PlanningError):
            search.kick()
    else:
        if search.state.ran_short:
            # The first pass gave rules to the flows that came first. This one knows what the rules are worth.
            search.polish(_EXACT_STEEPNESS[1:])
        search.descend(_FINEST)
    search.state.restore(search.best)


def _searched(problem: Problem, trees: Ints, rng: Generator, deadline: float) -> Plan:
    if smaller := affordable(problem, trees, deadline):
        found = _placed(smaller[0], trees, rng, deadline)
        return replace(found, reroutes={int(smaller[1][flow]): path for flow, path in found.reroutes.items()})
    return _placed(problem, trees, rng, deadline)


def _placed(problem: Problem, trees: Ints, rng: Generator, deadline: float) -> Plan:
    if problem.measured:
        demand = attainable_demand(problem)
        state = Placement(replace(problem, demand=demand), trees, _MEASURED_PRICES)
        effort = _EFFORT_WHEN_OVERSUBSCRIBED if (problem.demand > CROWDED * demand).any() else _EFFORT
        _plan_for_estimates(_Search(state, rng, deadline - (1 - effort.share_of_time) * problem.seconds), effort)
        found = state.plan()
        crowded = problem.max_utilization(found) > CROWDED
        return moves_that_pay(problem, found, deadline) if crowded else found
    state = Placement(problem, trees, _STAGED_PRICES if problem.staged else _EXACT_PRICES)
    _plan_for_exact_demands(_Search(state, rng, deadline))
    return state.plan()


def plan(problem: Problem, rng: Generator) -> Plan:
    deadline = time.monotonic() + problem.seconds
    if not problem.demand.any() or not problem.graph.links or not problem.seconds:
        return Plan()
    # Installed reroutes were made for the default routes as they are.
    fixed = problem.measured or problem.fixed_defaults or problem.installed.reroutes
    trees = problem.trees if fixed else balanced_trees(problem, deadline - _FOR_REROUTES * problem.seconds)
    found = _searched(problem, trees, rng, deadline)
    peak = problem.max_utilization(found)
    # In a crowded network the plan was chosen for its rates, which the most wanted link does not tell.
    if problem.measured and peak > CROWDED:
        return found
    # Where every flow can have what it wants, its rate is its demand, and a longer way round is worth taking.
    if problem.measured and problem.good_enough < peak < _ROOM_FOR_ALL:
        finer = _searched(replace(problem, measured=False), trees, rng, deadline)
        found = finer if problem.max_utilization(finer) < _CLEARLY_LOWER * peak else found
    # Routes that were balanced for reroutes to finish can be worse than before when no reroute fits.
    return found if problem.max_utilization(found) <= problem.max_utilization(Plan()) else Plan()
