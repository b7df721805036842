"""Randomized counter sharing: the sizes of any number of flows in a fixed array.

As in Xu et al., "Scalable Software-Defined Networking through Hybrid Switching", each flow owns a few
counters, picked by hash and shared with other flows, and each packet adds to one of them at random.
"""

import mmh3
import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from hybridsdn.measure.headers import Bytes
from hybridsdn.model.arrays import Floats, Ints

VECTOR = 16

Hashes = NDArray[np.uint64]

_PACKET = 1500.0
_DEVIATIONS = 4.0
_IMAGINARY_FLOWS = 1024


def hash_keys(keys: Bytes) -> Hashes:
    """Two 64-bit hashes for each row."""
    rows = np.ascontiguousarray(keys).view(f"V{keys.shape[1]}").ravel().tolist()
    return np.frombuffer(b"".join(map(mmh3.hash_bytes, rows)), np.uint64).reshape(-1, 2)


class Synopsis:
    def __init__(self, counters: int, rng: Generator) -> None:
        self.counters = np.zeros(counters, np.int64)
        self._rng = rng

    def _positions(self, first: Hashes, second: Hashes, slots: Hashes) -> Ints:
        # The high bits, because the low bits of this sum repeat between flows.
        return ((first + slots * second) >> np.uint64(32)).astype(np.int64) % len(self.counters)

    def add(self, hashes: Hashes, sizes: Ints) -> None:
        slots = self._rng.integers(VECTOR, size=len(sizes), dtype=np.uint64)
        np.add.at(self.counters, self._positions(hashes[:, 0], hashes[:, 1], slots), sizes)

    def _totals(self, hashes: Hashes, packet: Floats) -> Floats:
        """Each flow's counters summed, with any that stands far above the rest replaced by their mean.

        The published estimator sums them all, so a mouse that shares one counter with a giant looks large.
        """
        vectors = self.counters[self._positions(hashes[:, :1], hashes[:, 1:], np.arange(VECTOR, dtype=np.uint64))]
        median = np.median(vectors, axis=1)
        plausible = vectors <= (median + _DEVIATIONS * np.sqrt((median + packet) * packet))[:, None]
        totals: Floats = VECTOR * (vectors * plausible).sum(axis=1) / plausible.sum(axis=1)
        return totals

    def estimate(self, hashes: Hashes, packet_sizes: Ints) -> Floats:
        """Bytes of each flow. The noise is what the same estimate gives for flows that do not exist."""
        imaginary = self._rng.integers(2**64, size=(_IMAGINARY_FLOWS, 2), dtype=np.uint64)
        noise = self._totals(imaginary, np.full(_IMAGINARY_FLOWS, _PACKET)).mean()
        sizes: Floats = np.maximum(self._totals(hashes, np.maximum(packet_sizes, _PACKET)) - noise, 0.0)
        return sizes
