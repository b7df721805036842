"""A maximum utilization that no routing can beat, even one that splits flows.

Give each link any price. The traffic pays at least its cheapest paths, and links at utilization u collect at
most u times their priced capacity. So every set of prices proves a bound, and the search only looks for good ones.
"""

import contextlib
import heapq
import math
import time
from typing import NamedTuple

import numpy as np

from hybridsdn.model.arrays import Floats, Ints
from hybridsdn.planning import optimum
from hybridsdn.planning.problem import PlanningError, Problem
from hybridsdn.routing.tree_loads import tree_load

# Up to this many variables, the exact prices are as quick to find.
_EXACT = 6000
_STEEPNESS = (10, 30, 100)
_SWEEPS = 8
_STEPS = 30
_CLOSE = 0.995
_LARGE_FLOWS = 50


class _Search:
    """Owns the best bound found so far, which only rises, and which some set of prices has always proved."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._targets = np.flatnonzero(problem.matrix.any(axis=1))
        self._rows, self._sources = np.nonzero(problem.matrix[self._targets])
        self._demand = problem.matrix[self._targets[self._rows], self._sources]
        self.bound = float((problem.background / problem.capacity).max(initial=0))

    def price(self, prices: Floats) -> tuple[float, Floats, Floats]:
        """The bound that prices prove, the cheapest cost to each destination, and the load on those paths."""
        problem, graph = self._problem, self._problem.graph
        distance, trees = graph.cheapest(prices, self._targets)
        paid = distance[self._rows, self._sources] @ self._demand + prices @ problem.background
        bound = float(paid / max(float(prices @ problem.capacity), 1e-300))
        self.bound = max(self.bound, bound)
        load = problem.background + tree_load(graph, trees, self._rows, self._sources, self._demand)
        return bound, distance, load

    def single_switches(self) -> None:
        """A price on the links into one switch, or on those out of it."""
        problem, graph = self._problem, self._problem.graph
        for ends, axis in ((graph.head[:-1], 1), (graph.tail[:-1], 0)):
            capacity = np.bincount(ends, problem.capacity, graph.switches)
            load = problem.matrix.sum(axis=axis) + np.bincount(ends, problem.background, graph.switches)
            self.bound = max(self.bound, float((load[capacity > 0] / capacity[capacity > 0]).max()))

    def cuts(self, distance: Floats) -> None:
        """A price on the links into the switches with the least `distance`, for every number of those."""
        problem, graph = self._problem, self._problem.graph
        order = np.argsort(distance, kind="stable")
        rank = np.argsort(order)

        def inward(head: Ints, tail: Ints, amount: Floats) -> Floats:
            crossing = head < tail
            enters, leaves = (np.bincount(end[crossing], amount[crossing], graph.switches) for end in (head, tail))
            return np.cumsum(enters - leaves)

        heads, tails = rank[graph.head[:-1]], rank[graph.tail[:-1]]
        capacity = inward(heads, tails, problem.capacity)
        load = inward(rank[self._targets[self._rows]], rank[self._sources], self._demand)
        load += inward(heads, tails, problem.background)
        real = capacity > problem.capacity.min() / 2
        self.bound = max(self.bound, float((load[real] / capacity[real]).max(initial=0)))

    def sweep(self, prices: Floats, deadline: float) -> float:
        """Also tries the cuts around the destinations and the sources that pay most."""
        bound, distance, _ = self.price(prices)
        paid = np.where(np.isfinite(distance), distance, 0) * self._problem.matrix[self._targets]
        for row in np.argsort(-paid.sum(axis=1))[:_SWEEPS]:
            if time.monotonic() < deadline:
                self.cuts(distance[row])
        for source in np.argsort(-paid.sum(axis=0))[:_SWEEPS]:
            from_source = np.zeros(self._problem.graph.switches)
            from_source[self._targets] = distance[:, source]
            if time.monotonic() < deadline:
                self.cuts(-from_source)
        return bound


def plain_bound(problem: Problem) -> float:
    """From what each switch must send and receive. It takes no search."""
    search = _Search(problem)
    search.single_switches()
    return search.bound


def lower_bound(problem: Problem, load: Floats, deadline: float = math.inf, steps: int = _STEPS) -> float:
    """`load` is that of a good routing, whose hottest links are where to start.

    The search for better prices takes at most `steps` steps, and stops at a `deadline` of time.monotonic.
    """
    search, utilization = _Search(problem), load / problem.capacity
    peak = float(utilization.max(initial=0))
    if not problem.matrix.any():
        return search.bound

    def worth_going_on() -> bool:
        return search.bound < _CLOSE * peak and time.monotonic() < deadline

    search.single_switches()
    if search.bound < _CLOSE * peak and optimum.size(problem) <= _EXACT:
        with contextlib.suppress(PlanningError):
            seconds = None if deadline == math.inf else deadline - time.monotonic()
            search.price(optimum.solve(problem, seconds).prices)
            return min(search.bound, peak)

    starts: list[tuple[float, int, Floats]] = []
    for steepness in _STEEPNESS:
        # One set of prices is tried however late it is, as the bound would say little without.
        if worth_going_on() or (not starts and search.bound < _CLOSE * peak):
            prices = np.exp(steepness * (utilization / peak - 1))
            starts.append((search.sweep(prices, deadline), steepness, prices))
    if worth_going_on():
        prices = max(starts)[2]
        for step in range(steps):
            # Links that the cheapest paths would overload get dearer, and the others cheaper.
            bound, _, wanted = search.price(prices)
            excess = np.clip(wanted / problem.capacity / max(bound, search.bound) - 1, -1, 1)
            prices = prices * np.exp(excess * 0.9**step)
            if time.monotonic() > deadline:
                break
            if step % 10 == 9:
                search.sweep(prices, deadline)
    return min(search.bound, peak)


class LargeFlow(NamedTuple):
    """A flow that loads some link this much whichever path it takes."""

    flow: int
    capacity: float
    """That of the slowest link on its widest path."""
    utilization: float
    """What it alone puts on that link."""


def _widest(problem: Problem, flow: int) -> float:
    links, outgoing = problem.network.links, problem.network.outgoing
    frontier, done = [(-math.inf, int(problem.source[flow]))], set()
    while True:
        width, switch = heapq.heappop(frontier)
        if switch == problem.target[flow]:
            return -width
        if switch not in done:
            done.add(switch)
            for link in outgoing[switch]:
                heapq.heappush(frontier, (max(width, -links[link].capacity), links[link].target))


def limiting_flow(problem: Problem, bound: float) -> LargeFlow | None:
    """The flow that by itself, on its widest path, loads a link beyond a bound that lets flows split."""
    graph, found = problem.graph, None
    possible = np.flatnonzero(problem.demand > bound * problem.capacity.min(initial=math.inf) / _CLOSE)
    if not len(possible):
        return None
    # The default route is no wider than the widest path, so it rules most flows out.
    narrowest = graph.capacity[graph.walk(problem.trees, problem.tree[possible], problem.source[possible])].min(axis=1)
    at_most = problem.demand[possible] / narrowest
    best = bound / _CLOSE
    for position in np.argsort(-at_most, kind="stable")[:_LARGE_FLOWS]:
        if at_most[position] > best:
            flow = int(possible[position])
            if (utilization := float(problem.demand[flow] / (capacity := _widest(problem, flow)))) > best:
                best = utilization
                found = LargeFlow(flow, capacity, utilization)
    return found
