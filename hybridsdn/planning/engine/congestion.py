"""The cost of load on links, and which of many simultaneous moves lower it."""

from typing import NamedTuple

import numpy as np

from hybridsdn.model.arrays import Bools, Floats, Ints
from hybridsdn.routing.graph import NO_LINK, Graph


class Entries(NamedTuple):
    """Places that moves touch, grouped by place and within a place in the order of the moves."""

    move: Ints
    place: Ints

    @classmethod
    def of(cls, table: Ints, mask: Bools) -> "Entries":
        move, place = np.nonzero(mask)[0], table[mask]
        # A stable sort of 16-bit numbers is a radix sort.
        order = np.argsort(place.astype(np.uint16) if place.max(initial=0) < 2**16 else place, kind="stable")
        return cls(move[order], place[order])

    def among(self, moves: Bools) -> "Entries":
        keep = moves[self.move]
        return Entries(self.move[keep], self.place[keep])

    def earlier(self, amounts: Floats) -> Floats:
        """For each entry, the total of `amounts` over the earlier moves at its place."""
        before = np.cumsum(amounts) - amounts
        first = np.ones(len(amounts), bool)
        first[1:] = self.place[1:] != self.place[:-1]
        return before - np.maximum.accumulate(np.where(first, before, 0))


def not_in(one: Ints, other: Ints) -> Bools:
    """Which entries of each row of a table are missing from the same row of another."""
    missing = one != NO_LINK
    for column in other.T:
        missing &= one != column[:, None]
    return missing


class Congestion:
    """Link loads under a convex cost that is steep near a reference utilization.

    The cost is scaled so that, on a link at the reference, load costs its share of that link.
    """

    def __init__(self, graph: Graph, load: Floats) -> None:
        self._capacity = graph.capacity
        self.load = np.append(load, 0.0)
        self.aim(1.0, 1.0)

    def aim(self, reference: float, steepness: float) -> None:
        self.reference, self.steepness = max(reference, 1e-300), steepness
        self.per_bit = 1 / (self._capacity * self.reference)

    @property
    def peak(self) -> float:
        return float((self.load / self._capacity).max())

    @property
    def level(self) -> Floats:
        return self.load * self.per_bit

    def cost(self, level: Floats) -> Floats:
        """Exponential up to the reference, so the hottest links count most. Then gentler, so all overloads do."""
        over = np.maximum(level - 1, 0)
        cost: Floats = np.exp(self.steepness * (level - 1 - over)) / self.steepness + over * (1 + over)
        return cost

    def marginal(self) -> Floats:
        """What a bit/s more costs on each link."""
        level = self.level
        over = np.maximum(level - 1, 0)
        marginal: Floats = (np.exp(self.steepness * (level - 1 - over)) + 2 * over) * self.per_bit
        return marginal

    def crossing(self, links: Ints | slice, load: Floats, rate: Floats) -> Floats:
        """What `rate` adds to the cost of links that carry `load` without it."""
        per_bit = self.per_bit[links]
        return self.cost((load + rate) * per_bit) - self.cost(load * per_bit)

    def gains(self, joined: Entries, left: Entries, rate: Floats, together: bool) -> Floats:
        """What each move saves, by itself or after all earlier ones.

        Together, it counts the earlier moves' load on the links that it joins and their relief of those that it
        leaves, and none of their help. So whichever of them are made, it saves at least that.
        """
        on, off = rate[joined.move], rate[left.move]
        more, less = (joined.earlier(on), left.earlier(off)) if together else (0.0, 0.0)
        paid = self.crossing(joined.place, self.load[joined.place] + more, on)
        saved = self.crossing(left.place, self.load[left.place] - less - off, off)
        gains: Floats = np.bincount(left.move, saved, len(rate)) - np.bincount(joined.move, paid, len(rate)).astype(
            float
        )
        return gains

    def shift(self, joined: Entries, left: Entries, rate: Floats) -> None:
        for entries, sign in ((joined, 1), (left, -1)):
            self.load += sign * np.bincount(entries.place, rate[entries.move], len(self.load))
