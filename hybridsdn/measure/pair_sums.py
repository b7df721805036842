"""A monitor's sums of one period: the largest host pairs, and all other traffic by MAC addresses and prefixes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from hybridsdn.measure.headers import DST, KEY_BYTES, PORTS, PROTOCOL, Bytes, coarsen, flow_key, mac
from hybridsdn.measure.rcs import Hashes, hash_keys
from hybridsdn.model.arrays import Floats, Ints
from hybridsdn.model.flows import TCP, FlowKey, Granularity, MeasuredFlow, ReportLimits

_MACS = slice(KEY_BYTES, KEY_BYTES + 12)
_BYTES, _TCP_BYTES, _SQUARES, _WEIGHT = range(4)
_ROWS_PER_REPORTED = 8
_LEAST_ROWS = 4096
# Merging costs as much for few rows as for many, so rows wait until there are this many.
_WORTH_MERGING = 32_768


class _Rows(NamedTuple):
    names: Bytes
    """A flow's key, then its MAC addresses."""
    counts: Floats
    """Four lines: bytes, TCP's bytes, the sum of the packets' squared lengths, and the weight in a table."""

    def take(self, rows: Ints) -> "_Rows":
        return _Rows(self.names.take(rows, axis=0), self.counts.take(rows, axis=1))


class _Table:
    """Owns the sums of rows by name, for at most `room` names.

    It evicts as in Metwally et al., "Efficient Computation of Frequent and Top-k Elements in Data Streams": a
    newcomer starts with the largest weight evicted so far. So a name with more than one part in `room` of all bytes
    is always in the table, however thinly its bytes are spread. Every byte is either in the table or was spilled.
    """

    def __init__(self, room: int, secret: Hashes, spill: Callable[[_Rows], None] | None = None) -> None:
        self._room = room
        self._secret = secret
        self._spill = spill
        self._rows = _Rows(np.zeros((0, _MACS.stop), np.uint8), np.zeros((4, 0)))
        self._floor = 0.0
        self._waiting: list[_Rows] = []
        self._waiting_rows = 0

    def add(self, rows: _Rows) -> None:
        self._waiting.append(rows)
        self._waiting_rows += len(rows.names)
        if self._waiting_rows >= _WORTH_MERGING:
            self._merge()

    def _merge(self) -> None:
        parts = [self._rows, *self._waiting]
        names = np.concatenate([part.names for part in parts])
        counts = np.concatenate([part.counts for part in parts], axis=1)
        known = len(self._rows.names)
        counts[_WEIGHT, :known] -= self._floor
        counts[_WEIGHT, known:] = counts[_BYTES, known:]
        hashes, groups = np.unique(hash_keys(names, self._secret), return_inverse=True)
        examples = np.empty(len(hashes), np.int64)
        examples[groups] = np.arange(len(groups))
        sums = np.array([np.bincount(groups, line) for line in counts], np.float64)
        sums[_WEIGHT] += self._floor
        merged = _Rows(names.take(examples, axis=0), sums)
        if len(hashes) > self._room:
            order = np.argpartition(-sums[_WEIGHT], self._room)
            self._floor = sums[_WEIGHT, order[self._room]]
            if self._spill:
                self._spill(merged.take(order[self._room :]))
            merged = merged.take(order[: self._room])
        self._rows, self._waiting, self._waiting_rows = merged, [], 0

    def largest_first(self) -> _Rows:
        if self._waiting_rows:
            self._merge()
        return self._rows.take(np.argsort(-self._rows.counts[_BYTES], kind="stable"))

    def copy(self) -> "_Table":
        twin = _Table(self._room, self._secret, self._spill)
        twin._rows, twin._floor = self._rows, self._floor
        twin._waiting, twin._waiting_rows = list(self._waiting), self._waiting_rows
        return twin


def _measured(key: FlowKey, name: bytes, counts: list[float]) -> MeasuredFlow:
    size, macs = counts[_BYTES], name[_MACS]
    typical = max(round(counts[_SQUARES] / size), 1)
    mostly_tcp = 2 * counts[_TCP_BYTES] > size
    return MeasuredFlow(key, round(size), typical, mac(macs[6:]), mac(macs[:6]), mostly_tcp=mostly_tcp)


class PairSums:
    """Owns one period's sums by host pair, in memory that does not grow with the number of pairs.

    A byte is in a listed pair or in the rest, never in both. Each sum is kept apart for each place where it is
    seen, and its largest count stands.
    """

    def __init__(self, limits: ReportLimits, granularity: Granularity, rng: Generator) -> None:
        self._limits = limits
        self._granularity = granularity
        self._secret = rng.integers(2**64, size=_MACS.stop // 4, dtype=np.uint64)
        self._rest = _Table(max(2 * limits.rest, _LEAST_ROWS), self._secret)
        self._pairs = _Table(max(_ROWS_PER_REPORTED * limits.pairs, _LEAST_ROWS), self._secret, self._spill)

    def add(self, keys: Bytes, macs: Bytes, sizes: Ints, squares: Floats) -> None:
        """Takes a batch's distinct flows, with the sum of their packets' lengths and of the squares of those."""
        names = np.concatenate([keys, macs], axis=1)
        names[:, PORTS] = names[:, PROTOCOL] = 0
        self._pairs.add(_Rows(names, np.array([sizes, sizes * (keys[:, PROTOCOL] == TCP), squares, sizes])))

    def _by_prefix(self, rows: _Rows) -> _Rows:
        names = rows.names.copy()
        names[:, :KEY_BYTES] = coarsen(names[:, :KEY_BYTES], self._granularity._replace(kind="prefix-pair"))
        words = names.view(np.uint32)
        no_mac = np.flatnonzero(words[:, -3] | words[:, -2] | words[:, -1] == 0)
        names[no_mac, DST] = rows.names[no_mac, DST]
        return _Rows(names, rows.counts)

    def _spill(self, rows: _Rows) -> None:
        self._rest.add(self._by_prefix(rows))

    def largest(self) -> tuple[tuple[MeasuredFlow, ...], tuple[MeasuredFlow, ...]]:
        """The pairs and the rest so far, each largest first. Counting may go on afterwards."""
        rows = self._pairs.largest_first()
        placeless = self._secret.copy()
        placeless[PORTS.start // 4 : _MACS.stop // 4] = 0
        _, firsts, pair_of_row = np.unique(hash_keys(rows.names, placeless), return_index=True, return_inverse=True)
        listed = np.sort(firsts)[: self._limits.pairs]
        pairs = []
        for name, counts in zip(map(bytes, rows.names[listed]), rows.counts.T[listed].tolist(), strict=True):
            pairs.append(_measured(FlowKey(*flow_key(name)[:2]), name, counts))
        others = self._rest.copy()
        others.add(self._by_prefix(rows.take(np.flatnonzero(~np.isin(firsts[pair_of_row], listed)))))
        return tuple(pairs), self._largest_rest(others.largest_first())

    def _largest_rest(self, rows: _Rows) -> tuple[MeasuredFlow, ...]:
        found: dict[tuple[FlowKey, bytes], MeasuredFlow] = {}
        for row, counts in zip(rows.names, rows.counts.T, strict=True):
            if len(found) == self._limits.rest:
                break
            name = row.tobytes()
            key = self._granularity.rest_of(flow_key(name), has_macs=any(name[_MACS]))
            found.setdefault((key, name[_MACS]), _measured(key, name, counts.tolist()))
        return tuple(found.values())
