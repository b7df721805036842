"""Randomized counter sharing: the sizes of any number of flows in a fixed array.

As in Xu et al., "Scalable Software-Defined Networking through Hybrid Switching", each flow owns a few
counters, picked by hash and shared with other flows, and each packet adds to one of them at random.
"""

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from hybridsdn.measure.headers import Bytes
from hybridsdn.model.arrays import Floats, Ints

VECTOR = 16

Hashes = NDArray[np.uint64]

_SLOTS = np.arange(VECTOR, dtype=np.uint64)
_HALF, _SHIFT = np.uint64(32), np.uint64(33)
_MIXERS = np.array([0xFF51AFD7ED558CCD, 0xC4CEB9FE1A85EC53], np.uint64)
_PACKET = 1500.0
_DEVIATIONS = 4.0
_IMAGINARY_FLOWS = 256


def hash_keys(keys: Bytes, secret: Hashes) -> Hashes:
    """Each row's 32-bit words times a random number each, summed, then mixed as MurmurHash3 finishes.

    Calling a hash library for each packet takes a quarter of the monitor's time.
    """
    hashes = np.einsum("ij,j->i", keys.view(np.uint32), secret)
    for multiplier in _MIXERS:
        hashes = (hashes ^ hashes >> _SHIFT) * multiplier
    return hashes ^ hashes >> _SHIFT


class Synopsis:
    def __init__(self, counters: int, rng: Generator) -> None:
        self.counters = np.zeros(counters, np.int64)
        self._rng = rng

    def _positions(self, hashes: Hashes, slots: Hashes) -> Ints:
        """Double hashing, with the hash's halves swapped for the step."""
        high = (hashes + slots * (hashes << _HALF | hashes >> _HALF)) >> _HALF
        return (high * np.uint64(len(self.counters)) >> _HALF).view(np.int64)

    def _vectors(self, hashes: Hashes) -> Ints:
        return self.counters[self._positions(hashes[:, None], _SLOTS)]

    def add(self, hashes: Hashes, sizes: Ints) -> None:
        slots = self._rng.integers(VECTOR, size=len(sizes), dtype=np.uint64)
        np.add.at(self.counters, self._positions(hashes, slots), sizes)

    def published_estimate(self, hashes: Hashes) -> Floats:
        """The sum of each flow's counters, less the mean. A mouse that shares one with a giant looks large."""
        return np.maximum(self._vectors(hashes).sum(axis=1) - VECTOR * self.counters.mean(), 0.0)

    def _trimmed_totals(self, hashes: Hashes, packet: Floats | float) -> Floats:
        vectors = np.sort(self._vectors(hashes), axis=1)
        median = (vectors[:, VECTOR // 2 - 1] + vectors[:, VECTOR // 2]) / 2
        plausible = vectors <= (median + _DEVIATIONS * np.sqrt((median + packet) * packet))[:, None]
        return VECTOR * (vectors * plausible).sum(axis=1) / plausible.sum(axis=1)

    def robust_estimate(self, hashes: Hashes, packet_sizes: Ints) -> Floats:
        """The same with any counter that stands far above the flow's others left out.

        The noise is what this gives for flows that do not exist.
        """
        imaginary = self._rng.integers(2**64, size=_IMAGINARY_FLOWS, dtype=np.uint64)
        noise = self._trimmed_totals(imaginary, _PACKET).mean()
        return np.maximum(self._trimmed_totals(hashes, np.maximum(packet_sizes, _PACKET)) - noise, 0.0)
