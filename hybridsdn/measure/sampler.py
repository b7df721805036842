"""A fixed number of flow identities, each flow kept with a chance that grows with its bytes."""

import math

import numpy as np
from numpy.random import Generator

from hybridsdn.measure.headers import KEY_BYTES, Packets
from hybridsdn.measure.rcs import Hashes

_SAMPLE = np.dtype([("draw", "f8"), ("hash", "u8", 2), ("key", "u1", KEY_BYTES), ("macs", "u1", 12), ("length", "i8")])


class IdentitySampler:
    """Every byte draws a random number, and the flows with the lowest draws are kept.

    A flow's kept packet is thus picked by bytes too, so its length is typical of the flow's traffic.
    """

    def __init__(self, size: int, rng: Generator) -> None:
        self._size = size
        self._rng = rng
        self.samples = np.zeros(0, _SAMPLE)

    def add(self, packets: Packets, hashes: Hashes) -> None:
        draws = self._rng.exponential(size=len(hashes)) / packets.length
        bar = self.samples["draw"][-1] if len(self.samples) == self._size else math.inf
        rows = np.flatnonzero(draws < bar)
        new = np.zeros(len(rows), _SAMPLE)
        new["draw"], new["hash"], new["key"] = draws[rows], hashes[rows], packets.keys[rows]
        new["macs"], new["length"] = packets.macs[rows], packets.length[rows]
        pool = np.concatenate([self.samples, new])
        order = np.argsort(pool["draw"])
        _, lowest = np.unique(pool["hash"][order, 0], return_index=True)
        self.samples = pool[order[np.sort(lowest)[: self._size]]]
