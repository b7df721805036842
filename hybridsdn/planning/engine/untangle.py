"""Clear links that several large flows crowd, where no single move can.

Sharing such a link gets dearer each round, until a flow prefers to crowd another link, whose flows move on in
their turn. A round moves only a few flows, each depending on the last, so plain Python beats arrays here.

Flows may take any path here. In a full fabric others need every link, so ejection.py tries shortest paths first.
"""

import heapq
import math
import time

import numpy as np
from numpy.random import Generator

from hybridsdn.model.arrays import Ints
from hybridsdn.model.network import Path
from hybridsdn.planning.engine.placement import Placement
from hybridsdn.routing.defaults import deviations
from hybridsdn.routing.graph import paths_in, table_of

# A link this far over the reference is not just full, but shared by flows that each want it.
CROWDED = 1.15

# How fast the toll on a crowded link rises and fades, and how many fruitless rounds end a walk.
_TOLL, _FADE, _PATIENCE = 1.0, 0.97, 20


class _Walk:
    """A copy of a placement, in lists."""

    def __init__(self, state: Placement) -> None:
        self.state, self.network = state, state.problem.network
        self.paths, self.installed = paths_in(state.paths), paths_in(state.installed)
        self.trees: list[list[int]] = state.trees[state.tree].tolist()
        self.heads: list[int] = state.graph.head.tolist()
        self.rate: list[float] = state.rate.tolist()
        self.size: list[float] = state.size(np.arange(len(self.rate))).tolist()
        self.per_bit: list[float] = state.links.per_bit.tolist()
        self.level: list[float] = state.links.level.tolist()
        self.room: list[int] = state.room.tolist()
        self.cost = [self._link_cost(level) for level in self.level]
        self.toll = [0.0] * len(self.level)
        self.users: list[set[int]] = [set() for _ in self.level]
        for flow, path in enumerate(self.paths):
            for link in path:
                self.users[link].add(flow)

    def _link_cost(self, level: float) -> float:
        """Congestion.cost, for one number."""
        steepness = self.state.links.steepness
        return math.exp(steepness * (level - 1)) / steepness if level < 1 else 1 / steepness + (level - 1) * level

    def _carry(self, flow: int, sign: int) -> None:
        for link in self.paths[flow]:
            self.level[link] += sign * self.rate[flow] * self.per_bit[link]
            self.cost[link] = self._link_cost(self.level[link])
            self.users[link] ^= {flow}
        for switch in deviations(self.network, self.trees[flow], self.paths[flow]):
            self.room[switch] -= sign

    def _crossing(self, flow: int, link: int) -> float:
        level = self.level[link] + self.rate[flow] * self.per_bit[link]
        added = self._link_cost(level) - self.cost[link]
        return added * (1 + self.toll[link]) if level > CROWDED else added

    def _price(self, flow: int, path: Path) -> float:
        prices, rules = self.state.prices, len(deviations(self.network, self.trees[flow], path))
        return self.size[flow] * (
            prices.rule * rules + prices.hop * len(path) + prices.change * (path != self.installed[flow])
        )

    def _cheapest(self, flow: int) -> Path:
        """Dijkstra for a lifted flow, which may leave its default route only where there is room for a rule."""
        tree, prices, size = self.trees[flow], self.state.prices, self.size[flow]
        target = self.heads[self.paths[flow][-1]]
        frontier: list[tuple[float, int, Path]] = [(0.0, int(self.state.source[flow]), ())]
        done, onward = set(), self.network.outgoing
        while True:
            cost, switch, path = heapq.heappop(frontier)
            if switch == target:
                return path
            if switch not in done:
                done.add(switch)
                for link in {tree[switch], *onward[switch]} if self.room[switch] > 0 else (tree[switch],):
                    if self.heads[link] not in done:
                        step = self._crossing(flow, link) + size * (prices.hop + prices.rule * (link != tree[switch]))
                        heapq.heappush(frontier, (cost + step, self.heads[link], (*path, link)))

    def move(self, flow: int) -> None:
        self._carry(flow, -1)
        old, new = self.paths[flow], self._cheapest(flow)
        if new != old and self.state.problem.within_stretch(self.state.flows[flow], new):
            costs = [sum(self._crossing(flow, link) for link in path) + self._price(flow, path) for path in (old, new)]
            self.paths[flow] = new if costs[1] < costs[0] else old
        self._carry(flow, 1)

    def crowded(self) -> list[int]:
        return [link for link, level in enumerate(self.level) if level > CROWDED and self.users[link]]

    def total(self) -> float:
        return sum(self.cost) + sum(map(self._price, range(len(self.paths)), self.paths))

    def restart(self, paths: list[Path]) -> None:
        self.toll = [0.0] * len(self.toll)
        for flow, path in enumerate(paths):
            self._carry(flow, -1)
            self.paths[flow] = path
            self._carry(flow, 1)


def untangled(state: Placement, rng: Generator, walks: int, deadline: float) -> tuple[Ints, Ints]:
    """The moves to the best routing seen on the way. A walk that strays restarts from that, `walks` times."""
    walk = _Walk(state)
    start = best = list(walk.paths)
    least, failures = walk.total(), 0
    while failures < walks * _PATIENCE and time.monotonic() < deadline and (crowded := walk.crowded()):
        walk.toll = [toll * _FADE for toll in walk.toll]
        for link in crowded:
            walk.toll[link] += _TOLL * rng.random()
        for flow in rng.permutation(sorted({flow for link in crowded for flow in walk.users[link]})).tolist():
            if time.monotonic() < deadline:
                walk.move(flow)
        failures += 1
        if (total := walk.total()) < least * (1 - 1e-9):
            best, least, failures = list(walk.paths), total, 0
        elif failures % _PATIENCE == 0:
            walk.restart(best)
    moved = [flow for flow, path in enumerate(best) if path != start[flow]]
    return np.array(moved, np.int64), table_of([best[flow] for flow in moved])
