"""Clear crowded links by chains of moves among shortest paths.

In a full fabric every other path of a flow is taken too. So a flow leaves a crowded link for the path where it meets
the fewest others, even if that gains nothing, and one of those moves on in its turn. The chain ends where there is
room. It can take thousands of moves, so each flow's paths are listed once and then judged together.
"""

import time
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from hybridsdn.model.arrays import Floats, Ints
from hybridsdn.model.network import Path
from hybridsdn.planning.engine.placement import Placement
from hybridsdn.planning.engine.untangle import CROWDED
from hybridsdn.routing.graph import NO_LINK, paths_in, table_of

_MOST_PATHS = 32
# Chance decides between paths whose costs differ by less than this share of the flow.
_NOISE = 0.4


@dataclass
class _Choices:
    """The paths that one flow may take. The arrays have a row for each."""

    paths: list[Path]
    table: Ints
    sizes: Floats
    """What the flow adds to each link's level."""
    holders: Ints
    prices: Floats
    taken: int = 0


class _Chains:
    """Owns a copy of a placement, and the links that are crowded in it."""

    def __init__(self, state: Placement, rng: Generator) -> None:
        self._state = state
        self._rng = rng
        self.paths = paths_in(state.paths)
        self._level = state.links.level
        self._room = state.room.copy()
        self._room[NO_LINK] = np.iinfo(np.int32).max
        self._size = state.size(np.arange(len(self.paths)))
        self._choices: dict[int, _Choices] = {}
        self._onward: dict[int, list[list[int]]] = {}
        self._users: list[list[int]] = [[] for _ in self._level]
        for flow, path in enumerate(self.paths):
            for link in path:
                self._users[link].append(flow)
        self.crowded = {link for link in np.flatnonzero(self._level > CROWDED).tolist() if self._users[link]}
        self.cost = 0.0
        """Beside that of the placement as it came."""
        self.moves = 0

    def _shortest_paths(self, source: int, target: int) -> list[Path]:
        """All of them, or a sample where there are many."""
        network = self._state.problem.network
        if target not in self._onward:
            (is_short,) = self._state.graph.on_shortest_paths(np.array([target])).tolist()
            self._onward[target] = [[link for link in links if is_short[link]] for links in network.outgoing]
        onward, found = self._onward[target], []
        partial: list[tuple[Path, int]] = [((), source)]
        while partial:
            partial = [((*path, link), network.links[link].target) for path, at in partial for link in onward[at]]
            if len(partial) > _MOST_PATHS:
                partial = [partial[row] for row in self._rng.permutation(len(partial))[:_MOST_PATHS]]
            found += [path for path, at in partial if at == target]
        return found

    def _choices_of(self, flow: int) -> _Choices:
        if flow not in self._choices:
            state = self._state
            ends = int(state.source[flow]), int(state.problem.target[state.flows[flow]])
            paths = list(dict.fromkeys([self.paths[flow], *self._shortest_paths(*ends)]))
            table, rows = table_of(paths), np.full(len(paths), flow)
            holders = state.holders(rows, table)
            sizes = state.rate[flow] * state.links.per_bit[table]
            prices = state.price(rows, table, holders)
            self._choices[flow] = _Choices(paths, table, sizes, holders, prices)
        return self._choices[flow]

    def _carry(self, flow: int, choices: _Choices, sign: int) -> None:
        self._level[choices.table[choices.taken]] += sign * choices.sizes[choices.taken]
        self._room[choices.holders[choices.taken]] -= sign
        for link in self.paths[flow]:
            (self._users[link].append if sign > 0 else self._users[link].remove)(flow)
            (self.crowded.add if self._users[link] and self._level[link] > CROWDED else self.crowded.discard)(link)

    def eject(self) -> None:
        """Move any flow off any crowded link, if it has somewhere to go."""
        users = self._users[list(self.crowded)[int(self._rng.random() * len(self.crowded))]]
        flow = users[int(self._rng.random() * len(users))]
        choices = self._choices_of(flow)
        self.moves += 1
        self._carry(flow, choices, -1)
        excess = np.minimum(np.maximum(self._level[choices.table] + choices.sizes - 1, 0), choices.sizes)
        costs = excess.sum(axis=1) + choices.prices
        allowed = self._room[choices.holders].min(axis=1) > 0
        allowed[choices.taken] = False
        chances = np.where(allowed, costs + _NOISE * self._size[flow] * self._rng.random(len(costs)), np.inf)
        if allowed[best := int(chances.argmin())]:
            self.cost += costs[best] - costs[choices.taken]
            choices.taken = best
            self.paths[flow] = choices.paths[best]
        self._carry(flow, choices, 1)


def ejected(state: Placement, rng: Generator, patience: int, deadline: float) -> tuple[Ints, Ints]:
    """The moves to the best routing seen. It gives up after `patience` fruitless moves for each flow."""
    chains = _Chains(state, rng)
    start = best = list(chains.paths)
    least, improved_at = 0.0, 0
    while chains.crowded and chains.moves - improved_at < patience * len(start) and time.monotonic() < deadline:
        chains.eject()
        if chains.cost < least - 1e-9:
            best, least, improved_at = list(chains.paths), chains.cost, chains.moves
    moved = [flow for flow, path in enumerate(best) if path != start[flow]]
    return np.array(moved, np.int64), table_of([best[flow] for flow in moved])
