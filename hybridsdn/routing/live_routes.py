"""The default routes and backups of a live network, worked out when first asked for."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hybridsdn.model.arrays import Ints
from hybridsdn.model.hosts import Port
from hybridsdn.model.network import Network
from hybridsdn.routing.backups import Backups
from hybridsdn.routing.defaults import DefaultRoutes
from hybridsdn.routing.graph import NO_LINK, Graph

MAX_GROUP_PORT = 0xFFF
"""A failover group's id holds the numbers of its two ports."""


@dataclass(frozen=True)
class Wiring:
    network: Network
    ends: tuple[tuple[Port, Port], ...]
    """The sending and the receiving port of each link."""

    @cached_property
    def link_between(self) -> dict[tuple[Port, Port], int]:
        return {ends: link for link, ends in enumerate(self.ends)}

    @cached_property
    def graph(self) -> Graph:
        return Graph(self.network)

    @cached_property
    def routes(self) -> DefaultRoutes:
        return DefaultRoutes(self.network, self.graph)


class LiveRoutes:
    """The routes of the whole network, changed only where a failure makes them no longer shortest."""

    def __init__(self, working: Wiring, whole: Wiring, with_groups: frozenset[int]) -> None:
        self.working = working
        self.whole = whole
        """It has the same switches, and the failed links too."""
        self.with_groups = with_groups
        """The datapath ids of the switches that get backups."""
        self._trees: dict[tuple[int, int], list[int]] = {}
        self._backups: dict[tuple[int, int], list[int]] = {}

    @cached_property
    def _surviving(self) -> Ints:
        return np.array([*(self.working.link_between.get(ends, NO_LINK) for ends in self.whole.ends), NO_LINK])

    def _repair(self, destination: int, tree: Sequence[int], lane: int) -> list[int]:
        graph, kept = self.working.graph, self._surviving[tree]
        shortest = np.append(graph.on_shortest_paths(np.array([destination]))[0], False)
        for switch in np.flatnonzero(~shortest[kept]).tolist():
            equal = [link for link in self.working.network.outgoing[switch] if shortest[link]]
            kept[switch] = equal[(destination + lane) % len(equal)] if equal else NO_LINK
        return list(kept.tolist())

    def tree(self, destination: int, lane: int = 0) -> list[int]:
        if (destination, lane) not in self._trees:
            tree = self.whole.routes.tree(destination, lane)
            self._trees[destination, lane] = (
                tree if self.working is self.whole else self._repair(destination, tree, lane)
            )
        return self._trees[destination, lane]

    @cached_property
    def failover(self) -> Backups:
        wiring = self.working
        reverse = [wiring.link_between.get((other, one), NO_LINK - 1) for one, other in wiring.ends]
        usable = np.array(
            [one.dpid in self.with_groups and one.number <= MAX_GROUP_PORT for one, _ in wiring.ends], bool
        )
        return Backups(
            wiring.network, wiring.graph, reverse, usable, np.array([one.number for one, _ in wiring.ends], int)
        )

    def backups(self, destination: int, lane: int = 0) -> list[int]:
        if (destination, lane) not in self._backups:
            tree = self.tree(destination, lane)
            self._backups[destination, lane] = (
                self.failover.to(destination, tree) if self.with_groups else [NO_LINK] * len(tree)
            )
        return self._backups[destination, lane]
