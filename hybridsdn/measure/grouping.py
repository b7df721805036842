"""Telling which rows of a batch belong together, with no Python work for each row and no sorting."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hybridsdn.measure.frames import Bytes
from hybridsdn.measure.headers import KEY_BYTES, mac
from hybridsdn.model.arrays import Floats, Ints
from hybridsdn.model.flows import ANY, FlowKey, MeasuredFlow

Hashes = NDArray[np.uint64]

MACS = slice(KEY_BYTES, KEY_BYTES + 12)
BYTES, TCP_BYTES, SQUARES, WEIGHT = range(4)

_SCRAMBLER = np.uint64(0x9E3779B97F4A7C15)


def hash_keys(keys: Bytes, secret: Hashes) -> Hashes:
    """Each row's 32-bit words times a random number each, summed. Two rows get the same once in 2**33 at most."""
    return np.einsum("ij,j->i", keys.view(np.uint32), secret)


class Groups(NamedTuple):
    examples: Ints
    """One row of each group."""
    of_row: Ints
    """The number of each row's group."""

    def sums(self, values: Floats) -> Floats:
        return np.bincount(self.of_row, values, len(self.examples)).astype(np.float64, copy=False)


def _winners(hashes: Hashes) -> Ints:
    """For each row, one row with its hash, and the same for all of those.

    Each row writes its number into a slot of a hash table, and reads back who won it. The rows that lost to another
    hash try again in a new table. That is several times faster than sorting.
    """
    bits = max(len(hashes).bit_length(), 8)
    slots, table = (hashes >> np.uint64(64 - bits)).view(np.int64), np.empty(1 << bits, np.int64)
    table[slots] = np.arange(len(hashes))
    winners = table.take(slots)
    if len(lost := np.flatnonzero(hashes.take(winners) != hashes)):
        winners[lost] = lost.take(_winners(hashes.take(lost) * _SCRAMBLER))
    return winners


def group(hashes: Hashes) -> Groups:
    """Rows with equal hashes."""
    winners = _winners(hashes)
    examples, numbers = np.flatnonzero(winners == np.arange(len(winners))), np.empty_like(winners)
    numbers[examples] = np.arange(len(examples))
    return Groups(examples, numbers.take(winners))


class Counted(NamedTuple):
    """Flows, or sums of them, with their counts."""

    names: Bytes
    """A row for each: a key, and then MAC addresses."""
    counts: Floats
    """A column for each: bytes, TCP's bytes, the sum of the packets' squared lengths, and its weight in a table."""

    @classmethod
    def none(cls) -> "Counted":
        return cls(np.zeros((0, MACS.stop), np.uint8), np.zeros((4, 0)))

    @classmethod
    def joined(cls, parts: "list[Counted]") -> "Counted":
        return cls(np.concatenate([part.names for part in parts]), np.hstack([part.counts for part in parts]))

    def take(self, rows: Ints) -> "Counted":
        return Counted(self.names.take(rows, axis=0), self.counts.take(rows, axis=1))

    def measured(self, row: int, key: FlowKey, size: float | None = None) -> MeasuredFlow:
        """The typical packet is that of the average byte, so a few large ones outweigh many acknowledgements."""
        macs, (counted, tcp, squares, _) = self.names[row, MACS].tobytes(), self.counts[:, row].tolist()
        return MeasuredFlow(
            key,
            round(counted if size is None else size),
            round(squares / counted),
            mac(macs[6:]),
            mac(macs[:6]),
            mostly_tcp=key.protocol == ANY and 2 * tcp > counted,
        )
