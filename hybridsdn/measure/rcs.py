"""Randomized counter sharing: the sizes of any number of flows in a fixed array.

As in Xu et al., "Scalable Software-Defined Networking through Hybrid Switching", each flow owns a few
counters, picked by hash and shared with other flows, and each packet adds to one of them at random.
"""

from itertools import repeat

import mmh3
import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from hybridsdn.measure.frames import Bytes
from hybridsdn.measure.grouping import Hashes
from hybridsdn.model.arrays import Floats, Ints

VECTOR = 16

_SLOTS = np.arange(VECTOR, dtype=np.uint8)
_HALF = np.uint64(32)
_PACKET = 1500.0
_DEVIATIONS = 4.0
_IMAGINARY_FLOWS = 256


class Synopsis:
    """Owns the counters. A flow is known to it only by its digest, from which its VECTOR counters follow."""

    def __init__(self, counters: int, rng: Generator) -> None:
        self.counters = np.zeros(counters, np.int64)
        self._rng = rng
        # Senders must not be able to choose flows that share counters.
        self._seed = int(rng.integers(2**32))

    def digests(self, keys: Bytes) -> Hashes:
        """MurmurHash3 of each row. It takes a call for each, so give it every flow of a batch once."""
        rows = np.ascontiguousarray(keys).view(f"V{keys.shape[1]}").ravel().tolist()
        return np.frombuffer(b"".join(map(mmh3.hash_bytes, rows, repeat(self._seed))), np.uint64)[::2]

    def _positions(self, digests: Hashes, slots: NDArray[np.uint8]) -> Ints:
        """Double hashing: one half of the digest is the first position, and the other is the step."""
        spread = digests.astype(np.uint32) + slots * (digests >> _HALF).astype(np.uint32)
        return (spread.astype(np.uint64) * np.uint64(len(self.counters)) >> _HALF).view(np.int64)

    def _vectors(self, digests: Hashes) -> Ints:
        return self.counters.take(self._positions(digests[:, None], _SLOTS))

    def add(self, digests: Hashes, sizes: Ints) -> None:
        slots = self._rng.integers(VECTOR, size=len(sizes), dtype=np.uint8)
        np.add.at(self.counters, self._positions(digests, slots), sizes)

    def published_estimate(self, digests: Hashes) -> Floats:
        """The sum of each flow's counters, less the mean. A mouse that shares one with a giant looks large."""
        return np.maximum(self._vectors(digests).sum(axis=1) - VECTOR * self.counters.mean(), 0.0)

    def _trimmed_totals(self, digests: Hashes, packet: Floats | float) -> Floats:
        vectors = np.sort(self._vectors(digests), axis=1)
        median = (vectors[:, VECTOR // 2 - 1] + vectors[:, VECTOR // 2]) / 2
        plausible = vectors <= (median + _DEVIATIONS * np.sqrt((median + packet) * packet))[:, None]
        return VECTOR * (vectors * plausible).sum(axis=1) / plausible.sum(axis=1)

    def robust_estimate(self, digests: Hashes, packet_sizes: Floats) -> Floats:
        """The same with any counter that stands far above the flow's others left out.

        The noise is what this gives for flows that do not exist.
        """
        imaginary = self._rng.integers(2**64, size=_IMAGINARY_FLOWS, dtype=np.uint64)
        noise = self._trimmed_totals(imaginary, _PACKET).mean()
        return np.maximum(self._trimmed_totals(digests, np.maximum(packet_sizes, _PACKET)) - noise, 0.0)
