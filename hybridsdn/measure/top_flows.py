"""The largest flows of one period, in memory that does not grow with their number.

The synopsis counts every flow but cannot name one. A table names the largest. A flow enters it with the
synopsis's estimate of what it has sent so far, and is counted exactly from then on.
"""

import numpy as np
from numpy.random import Generator

from hybridsdn.measure.counting import Counting
from hybridsdn.measure.grouping import BYTES, SQUARES, WEIGHT, Counted, Hashes, group, hash_keys
from hybridsdn.measure.headers import KEY_BYTES, PROTOCOL, Packets, coarsen, flow_key
from hybridsdn.measure.pair_sums import PairSums
from hybridsdn.measure.rcs import Synopsis
from hybridsdn.model.flows import TCP, FlowKey, MeasuredFlow

_NAMES_PER_FLOW = 8
_LEAST_NAMES = 4096


class TopFlows:
    """Owns one period's synopsis and its table of the largest flows. It hands each batch's distinct flows to `sums`."""

    def __init__(self, settings: Counting, rng: Generator, sums: PairSums | None = None) -> None:
        self._sums = sums
        self._settings = settings
        self._granularity = settings.granularity
        self._rng = rng
        # Senders must not be able to choose flows that count as one.
        self._secret = rng.integers(2**64, size=KEY_BYTES // 4, dtype=np.uint64)
        self._synopsis = Synopsis(settings.counters, rng)
        self._room = max(_NAMES_PER_FLOW * settings.top, _LEAST_NAMES)
        self._table = Counted.none()
        """A flow's weight there is its size: what was counted, and the estimate that it came in with."""
        self._digests: Hashes = np.zeros(0, np.uint64)
        self.exact = True
        """Whether every flow so far has had room in the table."""

    def add(self, packets: Packets) -> None:
        if not len(packets.length):
            return
        keys, lengths = coarsen(packets.keys, self._granularity), np.maximum(packets.length, 1.0)
        flows = group(hash_keys(keys, self._secret))
        distinct, sizes = keys.take(flows.examples, axis=0), flows.sums(lengths)
        if self._granularity.kind == "five-tuple":
            tcp = sizes * (distinct[:, PROTOCOL] == TCP)
        else:
            tcp = flows.sums(lengths * (packets.keys[:, PROTOCOL] == TCP))
        names = np.hstack([distinct, packets.macs.take(flows.examples, axis=0)])
        batch = Counted(names, np.array([sizes, tcp, flows.sums(lengths * lengths), sizes]))
        digests = self._synopsis.digests(distinct)
        self._count(batch, digests)
        self._synopsis.add(digests.take(flows.of_row), packets.length)
        if self._sums:
            self._sums.add(batch)

    def _count(self, batch: Counted, digests: Hashes) -> None:
        """Add to the flows that the table has, and let the largest of the others compete for a place in it."""
        known = len(self._digests)
        together = group(np.concatenate([self._digests, digests]))
        row_of_group = np.full(len(together.examples), -1)
        row_of_group[together.of_row[:known]] = np.arange(known)
        rows = row_of_group.take(together.of_row[known:])
        named, newcomers = np.flatnonzero(rows >= 0), np.flatnonzero(rows < 0)
        self._table.counts[:, rows[named]] += batch.counts.take(named, axis=1)

        most = self._room if self.exact else self._room // 4
        was_exact, self.exact = self.exact, self.exact and known + len(newcomers) <= self._room
        if len(newcomers) > most:
            # The random part breaks ties, so that a flow of one packet a batch has its turn.
            weight = batch.counts[BYTES].take(newcomers) * self._rng.uniform(0.5, 1, len(newcomers))
            newcomers = newcomers[np.argpartition(-weight, most)[:most]]
        if not len(newcomers):
            return
        entering = batch.take(newcomers)
        if not was_exact:
            typical = entering.counts[SQUARES] / entering.counts[BYTES]
            entering.counts[WEIGHT] += self._synopsis.robust_estimate(digests[newcomers], typical)
        table = Counted.joined([self._table, entering])
        kept = np.argpartition(-table.counts[WEIGHT], min(self._room, len(table.names)) - 1)[: self._room]
        self._table = table.take(kept)
        self._digests = np.concatenate([self._digests, digests[newcomers]])[kept]

    def largest(self) -> tuple[MeasuredFlow, ...]:
        """Largest first. A flow is counted apart at each place where it is seen, and its largest count stands.

        A place is an interface or a remote mirror, with or without a VLAN tag: one mirror can copy a packet as it
        enters and again as it leaves with its SwID.
        """
        published = self._settings.estimator == "published"
        sizes = self._synopsis.published_estimate(self._digests) if published else self._table.counts[WEIGHT]
        found: dict[FlowKey, MeasuredFlow] = {}
        for row in np.argsort(-sizes).tolist():
            named = flow_key(self._table.names[row, :KEY_BYTES].tobytes())
            if (key := self._granularity.of(named) or named) not in found:
                found[key] = self._table.measured(row, key, float(sizes[row]))
            if len(found) == self._settings.top:
                break
        return tuple(found.values())
