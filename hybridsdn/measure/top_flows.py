"""The largest flows of one period, in memory that does not grow with their number.

The synopsis counts every flow but cannot name one. A table names the largest. A flow enters it with the
synopsis's estimate of what it has sent so far, and is counted exactly from then on.
"""

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from hybridsdn.config.sections import MonitorSection
from hybridsdn.measure.headers import KEY_BYTES, Packets, coarsen, flow_key, mac
from hybridsdn.measure.pair_sums import PairSums
from hybridsdn.measure.rcs import Hashes, Synopsis, hash_keys
from hybridsdn.model.arrays import Ints
from hybridsdn.model.flows import ANY, TCP, FlowKey, Granularity, MeasuredFlow

_NAMES_PER_FLOW = 8
_LEAST_NAMES = 4096
_SAMPLE = np.dtype([("key", "u1", KEY_BYTES), ("macs", "u1", 12), ("length", "i8")])
_OPAQUE = np.dtype((np.void, _SAMPLE.itemsize))


class TopFlows:
    """Owns one period's synopsis and its table of the largest flows. It hands each batch's distinct flows to `sums`."""

    def __init__(
        self, settings: MonitorSection, granularity: Granularity, rng: Generator, sums: PairSums | None = None
    ) -> None:
        self._sums = sums
        self._settings = settings
        self._granularity = granularity
        self._rng = rng
        # Senders must not be able to choose flows that share counters.
        self._secret = rng.integers(2**64, size=KEY_BYTES // 4, dtype=np.uint64)
        self._synopsis = Synopsis(settings.counters, rng)
        self._room = max(_NAMES_PER_FLOW * settings.top, _LEAST_NAMES)
        self._hashes: Hashes = np.zeros(0, np.uint64)
        """The table's flows, in rising order."""
        self._sizes: Ints = np.zeros(0, np.int64)
        self._samples = np.zeros(0, _SAMPLE)
        """One packet of each, picked by bytes, so that it is typical of the flow's traffic."""
        self.exact = True
        """Whether every flow so far has had room in the table."""

    def add(self, packets: Packets) -> None:
        if not len(packets.length):
            return
        hashes = hash_keys(coarsen(packets.keys, self._granularity), self._secret)
        order = np.argsort(hashes)
        ordered, running = hashes[order], np.cumsum(np.maximum(packets.length[order], 1))
        last = np.flatnonzero(np.append(ordered[1:] != ordered[:-1], True))
        flows, sizes = ordered[last], np.diff(running[last], prepend=0)
        if self._sums:
            squares = np.diff(np.cumsum(np.maximum(packets.length[order], 1.0) ** 2)[last], prepend=0)
            examples = order[last]
            self._sums.add(packets.keys.take(examples, axis=0), packets.macs.take(examples, axis=0), sizes, squares)

        def sample(rows: Ints) -> NDArray[np.void]:
            picked = order[np.searchsorted(running, running[last[rows]] - self._rng.integers(sizes[rows]))]
            samples = np.empty(len(rows), _SAMPLE)
            samples["key"], samples["macs"] = packets.keys[picked], packets.macs[picked]
            samples["length"] = packets.length[picked]
            return samples

        rows = np.minimum(np.searchsorted(flows, self._hashes), len(flows) - 1)
        named = np.flatnonzero(flows[rows] == self._hashes)
        rows = rows[named]
        self._sizes[named] += sizes[rows]
        renewed = self._rng.random(len(rows)) * self._sizes[named] < sizes[rows]
        self._samples[named[renewed]] = sample(rows[renewed])

        newcomers = np.delete(np.arange(len(flows)), rows)
        most = self._room if self.exact else self._room // 4
        was_exact, self.exact = self.exact, self.exact and len(self._hashes) + len(newcomers) <= self._room
        if len(newcomers) > most:
            # The random part breaks ties, so that a flow of one packet a batch has its turn.
            weight = sizes[newcomers] * self._rng.uniform(0.5, 1, len(newcomers))
            newcomers = newcomers[np.argpartition(-weight, most)[:most]]
        if len(newcomers):
            samples = sample(newcomers)
            earlier = 0 if was_exact else self._synopsis.robust_estimate(flows[newcomers], samples["length"])
            self._admit(flows[newcomers], (sizes[newcomers] + earlier).astype(np.int64), samples)
        self._synopsis.add(hashes, packets.length)

    def _admit(self, hashes: Hashes, sizes: Ints, samples: NDArray[np.void]) -> None:
        hashes, sizes = np.concatenate([self._hashes, hashes]), np.concatenate([self._sizes, sizes])
        kept = np.argpartition(-sizes, min(self._room, len(sizes)) - 1)[: self._room]
        kept = kept[np.argsort(hashes[kept])]
        self._hashes, self._sizes = hashes[kept], sizes[kept]
        # numpy copies opaque rows many times faster than rows with fields.
        self._samples = np.concatenate([self._samples.view(_OPAQUE), samples.view(_OPAQUE)])[kept].view(_SAMPLE)

    def largest(self) -> tuple[MeasuredFlow, ...]:
        """Largest first. A flow is counted apart at each place where it is seen, and its largest count stands.

        A place is an interface with or without a VLAN tag: one mirror can copy a packet as it enters
        and again as it leaves with its SwID.
        """
        published = self._settings.estimator == "published"
        sizes = self._synopsis.published_estimate(self._hashes) if published else self._sizes
        found: dict[FlowKey, MeasuredFlow] = {}
        for row in np.argsort(-sizes).tolist():
            sample = self._samples[row]
            typical, macs = flow_key(sample["key"].tobytes()), sample["macs"].tobytes()
            key = self._granularity.of(typical) or typical
            if key not in found:
                mostly_tcp = key.protocol == ANY and typical.protocol == TCP
                size, length = round(sizes[row]), max(int(sample["length"]), 1)
                found[key] = MeasuredFlow(key, size, length, mac(macs[6:]), mac(macs[:6]), mostly_tcp=mostly_tcp)
            if len(found) == self._settings.top:
                break
        return tuple(found.values())
