"""The default engine: a local search from the installed plan that pays for congestion, rules and changes."""

import heapq
import math
import time

from numpy.random import Generator

from hybridsdn.model.network import Path
from hybridsdn.planning.problem import Plan, Problem

# A link at the peak utilization costs 1, and its cost rises at this slope there.
_STEEPNESS = 6
# Prices, for a flow that alone would load a link to the peak. A smaller flow pays in proportion.
_CHANGE_PRICE = 1.0
_RULE_PRICE = 0.3
_HOP_PRICE = 0.3
# Every rule also costs a little, which keeps the smallest flows where they are.
_RULE_FEE = 0.005
# A link this far over the peak is not full but shared by flows that each want it.
_CROWDED = 1.15
# How fast the toll on a crowded link rises and fades, and how many fruitless rounds end a walk.
_TOLL = 1.0
_FADE = 0.97
_PATIENCE = 60
_RESTARTS = 6
_TINY = 1e-9


def _link_cost(level: float) -> float:
    """Steep up to the peak, so the hottest links count most. Gentler past it, so every overload counts."""
    if level <= 1:
        return level**_STEEPNESS
    return 1 + _STEEPNESS * (level - 1) * level


class _Search:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.deadline = time.monotonic() + problem.seconds
        self.heads = [link.target for link in problem.network.links]
        self.capacity: list[float] = problem.capacity.tolist()
        self.demand: list[float] = problem.demand.tolist()
        self.load: list[float] = problem.background.tolist()
        self.toll = [0.0] * len(self.load)
        self.room: list[int] = problem.rule_budget.tolist()
        self.users: list[set[int]] = [set() for _ in self.load]
        self.defaults = [problem.default_path(flow) for flow in problem.flows]
        self.installed = [problem.path(problem.installed, flow) for flow in problem.flows]
        self.largest_first = sorted(problem.flows, key=lambda flow: -self.demand[flow])
        self.paths = list(self.defaults)
        for flow in self.largest_first:
            self._place(flow, self.installed[flow] if self._fits(flow, self.installed[flow]) else self.defaults[flow])
        self.peak = self.utilization()

    def utilization(self) -> float:
        """The maximum utilization, or 1 if it is higher: past that point every full link matters."""
        highest = max((load / capacity for load, capacity in zip(self.load, self.capacity, strict=True)), default=0)
        return min(max(highest, self.problem.good_enough, _TINY), 1.0)

    def in_time(self) -> bool:
        return time.monotonic() < self.deadline

    def _fits(self, flow: int, path: Path) -> bool:
        return all(self.room[switch] > 0 for switch in self.problem.rules_at(flow, path))

    def _place(self, flow: int, path: Path) -> None:
        self.paths[flow] = path
        for link in path:
            self.load[link] += self.demand[flow]
            self.users[link].add(flow)
        for switch in self.problem.rules_at(flow, path):
            self.room[switch] -= 1

    def _lift(self, flow: int) -> None:
        for link in self.paths[flow]:
            self.load[link] -= self.demand[flow]
            self.users[link].remove(flow)
        for switch in self.problem.rules_at(flow, self.paths[flow]):
            self.room[switch] += 1

    def _size(self, flow: int) -> float:
        narrowest = min((self.capacity[link] for link in self.defaults[flow]), default=math.inf)
        return min(self.demand[flow] / (narrowest * self.peak), 1.0)

    def _crossing(self, flow: int, link: int) -> float:
        """What a lifted flow adds to the cost of a link."""
        full, load = self.capacity[link] * self.peak, self.load[link]
        level = (load + self.demand[flow]) / full
        added = _link_cost(level) - _link_cost(load / full)
        return added * (1 + self.toll[link]) if level > _CROWDED else added

    def _price(self, flow: int, path: Path) -> float:
        rules = len(self.problem.rules_at(flow, path))
        price = _RULE_PRICE * rules + _HOP_PRICE * len(path) + _CHANGE_PRICE * (path != self.installed[flow])
        return price * self._size(flow) + _RULE_FEE * rules

    def _cost(self, flow: int, path: Path) -> float:
        return sum(self._crossing(flow, link) for link in path) + self._price(flow, path)

    def _cheapest(self, flow: int) -> Path:
        """Dijkstra for a lifted flow, which may leave its default route only where there is room for a rule."""
        problem, size = self.problem, self._size(flow)
        tree, target = problem.trees[problem.tree[flow]], int(problem.target[flow])
        frontier: list[tuple[float, int, Path]] = [(0.0, int(problem.source[flow]), ())]
        done = set()
        while True:
            cost, switch, path = heapq.heappop(frontier)
            if switch == target:
                return path
            if switch in done:
                continue
            done.add(switch)
            for link in problem.network.outgoing[switch] if self.room[switch] > 0 else (int(tree[switch]),):
                if self.heads[link] not in done:
                    rule = 0 if link == tree[switch] else _RULE_PRICE * size + _RULE_FEE
                    step = self._crossing(flow, link) + _HOP_PRICE * size + rule
                    heapq.heappush(frontier, (cost + step, self.heads[link], (*path, link)))

    def _move(self, flow: int) -> bool:
        """Put a flow on its cheapest path. Returns whether that is a new one."""
        self._lift(flow)
        old = self.paths[flow]
        best, least = old, self._cost(flow, old)
        for path in (self.installed[flow], self._cheapest(flow)):
            if self._fits(flow, path) and (cost := self._cost(flow, path)) < least - _TINY:
                best, least = path, cost
        self._place(flow, best)
        return best != old

    def descend(self) -> None:
        """Move one flow at a time until none gains."""
        while sum(self._move(flow) for flow in self.largest_first if self.in_time()):
            pass

    def _total(self) -> float:
        congestion = sum(
            _link_cost(load / (full * self.peak)) for load, full in zip(self.load, self.capacity, strict=True)
        )
        return congestion + sum(self._price(flow, path) for flow, path in enumerate(self.paths))

    def _restore(self, paths: list[Path]) -> None:
        self.toll = [0.0] * len(self.toll)
        for flow in self.problem.flows:
            self._lift(flow)
        for flow, path in enumerate(paths):
            self._place(flow, path)

    def _crowded(self) -> list[int]:
        limit = _CROWDED * self.peak
        return [
            link for link, users in enumerate(self.users) if users and self.load[link] > limit * self.capacity[link]
        ]

    def untangle(self, rng: Generator) -> None:
        """Clear crowded links that no single move can.

        Sharing such a link gets dearer each round, until a flow prefers to crowd another link, whose flows
        move on in their turn. The best routing seen on the way is kept, and a walk that strays restarts there.
        """
        best, least, failures = list(self.paths), self._total(), 0
        while failures < _RESTARTS * _PATIENCE and self.in_time() and (crowded := self._crowded()):
            self.toll = [toll * _FADE for toll in self.toll]
            for link in crowded:
                self.toll[link] += _TOLL * rng.random()
            for flow in rng.permutation(sorted({flow for link in crowded for flow in self.users[link]})).tolist():
                if self.in_time():
                    self._move(flow)
            failures += 1
            if (total := self._total()) < least - _TINY:
                best, least, failures = list(self.paths), total, 0
            elif failures % _PATIENCE == 0:
                self._restore(best)
        self._restore(best)


def plan(problem: Problem, rng: Generator) -> Plan:
    """Search, and search again against the new peak for as long as the peak falls."""
    search = _Search(problem)
    while search.in_time():
        search.descend()
        search.untangle(rng)
        search.descend()
        if search.utilization() > 0.99 * search.peak:
            break
        search.peak = search.utilization()
    return problem.plan_of(search.paths)
