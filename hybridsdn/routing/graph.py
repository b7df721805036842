"""A network as arrays, for work on many paths at once.

A table of paths has a row of links for each path, padded with NO_LINK. Arrays that are indexed by link have
one more entry at the end, which is the one that NO_LINK picks.
"""

from collections.abc import Collection
from functools import cached_property
from itertools import chain

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from hybridsdn.model.arrays import Bools, Floats, Ints
from hybridsdn.model.network import Network, Path

NO_LINK = -1


def table_of(paths: Collection[Path]) -> Ints:
    lengths = np.fromiter(map(len, paths), np.int64, len(paths))
    table = np.full((len(paths), lengths.max(initial=1)), NO_LINK)
    table[np.arange(table.shape[1]) < lengths[:, None]] = np.fromiter(chain.from_iterable(paths), np.int64)
    return table


def paths_in(table: Ints) -> list[Path]:
    lengths = (table != NO_LINK).sum(axis=1).tolist()
    return [tuple(row[:length]) for row, length in zip(table.tolist(), lengths, strict=True)]


def widened(table: Ints, width: int) -> Ints:
    if table.shape[1] >= width:
        return table
    return np.hstack([table, np.full((len(table), width - table.shape[1]), NO_LINK)])


def along(values: Floats | Bools) -> Floats:
    """The sum of each row of a table. numpy's own sum is several times slower on such short rows."""
    return values @ np.ones(values.shape[1])


def stacked(tables: list[Ints]) -> Ints:
    width = max(table.shape[1] for table in tables)
    return np.vstack([widened(table, width) for table in tables])


def differ(one: Ints, other: Ints) -> Bools:
    """Which rows of two tables hold different paths."""
    return along(widened(one, other.shape[1]) != widened(other, one.shape[1])) > 0


class Graph:
    """Owns one network's links as arrays, and its shortest distances once asked for. The network never changes."""

    def __init__(self, network: Network) -> None:
        links = network.links
        self.switches = len(network.switches)
        self.links = len(links)
        self.tail: Ints = np.array([link.source for link in links] + [-1])
        self.head: Ints = np.array([link.target for link in links] + [-1])
        self.capacity: Floats = np.array([link.capacity for link in links] + [np.inf])
        self.weight: Floats = np.array([link.weight for link in links] + [0.0])

        # scipy's graphs have one arc between two switches, which stands for the cheapest parallel link.
        # The arcs point backward, because searches start at the destination.
        arcs, first, arc_of = np.unique(self.head[:-1] * self.switches + self.tail[:-1], True, True)
        self._first: Ints = first
        self._parallel = [(arc_of[link], link) for link in np.setdiff1d(np.arange(self.links), first)]
        self._arc_starts = np.searchsorted(arcs, np.arange(self.switches) * self.switches)
        self._arc_tails = arcs % self.switches
        self._arc_between = np.full(self.switches**2, -1, np.int32)
        self._arc_between[arcs] = np.arange(len(arcs))

    def _cheapest_arcs(self, costs: Floats) -> tuple[Floats, Ints]:
        """For each row of link costs, the cost of each arc and the link that gives it."""
        least = costs[:, self._first]
        links = np.broadcast_to(self._first, (len(costs), len(self._first)))
        if self._parallel:
            links = links.copy()
        for arc, link in self._parallel:
            cheaper = costs[:, link] < least[:, arc]
            least[cheaper, arc] = costs[cheaper, link]
            links[cheaper, arc] = link
        return least, links

    def _copies(self, costs: Floats) -> csr_array:
        """One graph with a separate copy of the network for each row of arc costs."""
        rows, arcs = costs.shape
        offsets = np.arange(rows)[:, None]
        starts = np.append(self._arc_starts + offsets * arcs, rows * arcs).astype(np.int32)
        tails = (self._arc_tails + offsets * self.switches).ravel().astype(np.int32)
        return csr_array((costs.ravel(), tails, starts), shape=(rows * self.switches,) * 2)

    def _trees(self, onward: Ints, links: Ints) -> Ints:
        arcs = self._arc_between[np.maximum(onward, 0) % self.switches * self.switches + np.arange(self.switches)]
        if not self.links:
            return np.full(onward.shape, NO_LINK)
        return np.where(onward < 0, NO_LINK, links[np.arange(len(onward))[:, None] % len(links), arcs])

    def cheapest(self, costs: Floats, targets: Ints) -> tuple[Floats, Ints]:
        """For each target, each switch's cost of getting there and the link to start on.

        `costs` has an entry for each link: one row for all targets, or a row for each.
        """
        arc_costs, links = self._cheapest_arcs(np.atleast_2d(costs))
        if costs.ndim == 1:
            distance, onward = dijkstra(self._copies(arc_costs), indices=targets, return_predecessors=True)
        else:
            roots = targets + np.arange(len(targets)) * self.switches
            distance, onward, _ = dijkstra(
                self._copies(arc_costs), indices=roots, return_predecessors=True, min_only=True
            )
        shape = len(targets), self.switches
        return distance.reshape(shape), self._trees(onward.reshape(shape).astype(np.int64), links)

    @cached_property
    def distance(self) -> Floats:
        """By link weight, indexed by destination and then source."""
        return self.cheapest(self.weight, np.arange(self.switches))[0]

    def on_shortest_paths(self, targets: Ints) -> Bools:
        """For each target, which links start a shortest path to it."""
        distance = self.distance[targets]
        here = distance[:, self.tail[:-1]]
        there = distance[:, self.head[:-1]]
        shortest: Bools = (there < here) & (there + self.weight[:-1] <= here * (1 + 1e-10)) & np.isfinite(here)
        return shortest

    def walk(self, trees: Ints, tree: Ints, source: Ints) -> Ints:
        """The table of paths that start at each `source` and follow its `tree`, a row of `trees`."""
        flat = trees.ravel()
        base = tree * self.switches
        columns = [flat[base + source]]
        while len(columns) < self.switches:
            following = np.where(columns[-1] == NO_LINK, NO_LINK, flat[base + self.head[columns[-1]]])
            if following.max(initial=NO_LINK) == NO_LINK:
                break
            columns.append(following)
        return np.stack(columns, axis=1)

    def deviations(self, trees: Ints, tree: Ints, table: Ints) -> Bools:
        """Which links of each path are not the one that its tree takes."""
        leaves: Bools = (table != NO_LINK) & (trees[tree[:, None], self.tail[table]] != table)
        return leaves

    def load(self, table: Ints, rates: Floats) -> Floats:
        """What paths put on each link."""
        load = np.bincount(table.ravel() + 1, np.repeat(rates, table.shape[1]), self.links + 1)
        return load[1:].astype(np.float64)
