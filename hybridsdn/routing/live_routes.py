"""The default routes and backups of a live network, worked out when first asked for."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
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
    """A network together with the ports at each link's ends."""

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

    def reweighted(self, weights: Mapping[int, float]) -> "Wiring":
        links = (replace(link, weight=weights.get(n, link.weight)) for n, link in enumerate(self.network.links))
        return Wiring(replace(self.network, links=tuple(links)), self.ends)


class LiveRoutes:
    """The routes of the whole network, changed only where a failure makes them no longer shortest."""

    def __init__(self, working: Wiring, whole: Wiring, with_groups: frozenset[int], spreading: frozenset[int]) -> None:
        self.working = working
        self.whole = whole
        """It has the same switches, and the failed links too."""
        self.with_groups = with_groups
        """The datapath ids of the switches that get backups."""
        self.spreading = spreading
        """Those of the switches that send a flow over any one of their equal-cost links."""
        self._choices: dict[tuple[int, int], list[tuple[int, ...]]] = {}
        self._avoiding: dict[frozenset[frozenset[int]], LiveRoutes] = {}
        self._trees: dict[tuple[int, int], list[int]] = {}
        self._backups: dict[tuple[int, int], list[int]] = {}

    @cached_property
    def _surviving(self) -> Ints:
        return np.array([*(self.working.link_between.get(ends, NO_LINK) for ends in self.whole.ends), NO_LINK])

    def repaired(self, destination: int, tree: Sequence[int], ecmp_index: int = 0) -> list[int]:
        """A tree of the whole network, by the working links, with a new next hop where the old is not shortest."""
        graph = self.working.graph
        kept = self._surviving[tree]
        shortest = np.append(graph.on_shortest_paths(np.array([destination]))[0], False)
        for switch in np.flatnonzero(~shortest[kept]).tolist():
            equal = [link for link in self.working.network.outgoing[switch] if shortest[link]]
            kept[switch] = equal[(destination + ecmp_index) % len(equal)] if equal else NO_LINK
        return list(kept.tolist())

    def tree(self, destination: int, ecmp_index: int = 0) -> list[int]:
        if (destination, ecmp_index) not in self._trees:
            tree = self.whole.routes.tree(destination, ecmp_index)
            self._trees[destination, ecmp_index] = (
                tree if self.working is self.whole else self.repaired(destination, tree, ecmp_index)
            )
        return self._trees[destination, ecmp_index]

    def choices(self, destination: int, ecmp_index: int = 0) -> list[tuple[int, ...]]:
        """The links that each switch may send on."""
        if (destination, ecmp_index) not in self._choices:
            found: list[tuple[int, ...]] = [
                () if link == NO_LINK else (link,) for link in self.tree(destination, ecmp_index)
            ]
            if self.spreading:
                network = self.working.network
                shortest = self.working.graph.on_shortest_paths(np.array([destination]))[0].tolist()
                for position, switch in enumerate(network.switches):
                    if switch.dpid in self.spreading:
                        found[position] = tuple(link for link in network.outgoing[position] if shortest[link])
            self._choices[destination, ecmp_index] = found
        return self._choices[destination, ecmp_index]

    def avoiding(self, places: frozenset[frozenset[int]]) -> "LiveRoutes":
        """The routes that use no link of some switches, or between some pairs. Links keep their numbers."""
        if not places:
            return self
        if places not in self._avoiding:
            ends = enumerate({one.dpid, other.dpid} for one, other in self.working.ends)
            barred = {link: math.inf for link, dpids in ends if any(place <= dpids for place in places)}
            working = self.working.reweighted(barred)
            self._avoiding[places] = LiveRoutes(working, self.whole, self.with_groups, self.spreading)
        return self._avoiding[places]

    @cached_property
    def barred(self) -> frozenset[int]:
        return frozenset(np.flatnonzero(np.isinf(self.working.graph.weight)).tolist())

    @cached_property
    def failover(self) -> Backups:
        wiring = self.working
        reverse = [wiring.link_between.get((other, one), NO_LINK - 1) for one, other in wiring.ends]
        usable = np.array(
            [one.dpid in self.with_groups and one.number <= MAX_GROUP_PORT for one, _ in wiring.ends], bool
        )
        usable[list(self.barred)] = False
        return Backups(wiring.graph, reverse, usable, np.array([one.number for one, _ in wiring.ends], int))

    def backups(self, destination: int, ecmp_index: int = 0) -> list[int]:
        if (destination, ecmp_index) not in self._backups:
            tree = self.tree(destination, ecmp_index)
            self._backups[destination, ecmp_index] = (
                self.failover.to(destination, tree) if self.with_groups else [NO_LINK] * len(tree)
            )
        return self._backups[destination, ecmp_index]
