"""A monitor's sums of one period: the largest host pairs, and all other traffic by MAC addresses and prefixes."""

import copy
from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from hybridsdn.measure.grouping import BYTES, MACS, WEIGHT, Counted, Hashes, group, hash_keys
from hybridsdn.measure.headers import DST, KEY_BYTES, PLACE, PORTS, PROTOCOL, SRC, VERSION, flow_key, prefix_masks
from hybridsdn.model.arrays import Bools, Ints
from hybridsdn.model.flows import FlowKey, Granularity, MeasuredFlow, ReportLimits

_ROWS_PER_REPORTED = 8
_LEAST_ROWS = 4096
# Merging costs as much for few rows as for many, so rows wait until there are this many.
_WORTH_MERGING = 16_384


class _Table:
    """Owns the sums of rows by name, for at most `room` names.

    It evicts as in Metwally et al., "Efficient Computation of Frequent and Top-k Elements in Data Streams": a
    newcomer starts with the largest weight evicted so far. So a name with more than one part in `room` of all bytes
    is always in the table, however thinly its bytes are spread. Every byte is either in the table or was spilled.
    """

    def __init__(self, room: int, secret: Hashes, spill: Callable[[Counted], None] | None = None) -> None:
        self._room = room
        self._secret = secret
        self._spill = spill
        self._rows = Counted.none()
        self._floor = 0.0
        self._waiting: tuple[Counted, ...] = ()

    def add(self, rows: Counted) -> None:
        self._waiting += (rows,)
        if sum(len(part.names) for part in self._waiting) >= _WORTH_MERGING:
            self._merge()

    def _merge(self) -> None:
        names, counts = Counted.joined([self._rows, *self._waiting])
        known = len(self._rows.names)
        counts[WEIGHT, :known] -= self._floor
        counts[WEIGHT, known:] = counts[BYTES, known:]
        groups = group(hash_keys(names, self._secret))
        sums = np.array([groups.sums(line) for line in counts])
        sums[WEIGHT] += self._floor

        def merged(chosen: Ints) -> Counted:
            return Counted(names.take(groups.examples.take(chosen), axis=0), sums.take(chosen, axis=1))

        ranked = np.arange(len(groups.examples))
        if len(ranked) > self._room:
            ranked = np.argpartition(-sums[WEIGHT], self._room)
            self._floor = sums[WEIGHT, ranked[self._room]]
            if self._spill:
                self._spill(merged(ranked[self._room :]))
        self._rows = merged(ranked[: self._room])
        self._waiting = ()

    def largest_first(self) -> Counted:
        if self._waiting:
            self._merge()
        return self._rows.take(np.argsort(-self._rows.counts[BYTES], kind="stable"))


class PairSums:
    """Owns one period's sums by host pair, in memory that does not grow with the number of pairs.

    A byte is in a listed pair or in the rest, never in both. Each sum is kept apart for each place where it is
    seen, and its largest count stands. Reading the sums changes none, so counting may go on afterwards.
    """

    def __init__(self, limits: ReportLimits, granularity: Granularity, rng: Generator) -> None:
        self._limits = limits
        self._granularity = granularity
        self._secret = rng.integers(2**64, size=MACS.stop // 4, dtype=np.uint64)
        self._masks = np.full((4, MACS.stop), 0xFF, np.uint8)
        """What `Granularity.rest_of` keeps of a name: for IPv4 without and with MAC addresses, and then for IPv6."""
        self._masks[:, SRC] = self._masks[:, DST] = prefix_masks(granularity).repeat(2, axis=0)
        self._masks[::2, DST] = 0xFF
        self._rest = _Table(max(2 * limits.rest, _LEAST_ROWS), self._secret)
        self._pairs = _Table(max(_ROWS_PER_REPORTED * limits.pairs, _LEAST_ROWS), self._secret, self._spill)

    def add(self, flows: Counted) -> None:
        """Takes a batch's distinct five-tuples, which are its own from then on."""
        flows.names.view(np.uint32)[:, PORTS.start // 4] = flows.names[:, PROTOCOL] = 0
        self._pairs.add(flows)

    def _by_prefix(self, rows: Counted) -> Counted:
        words = rows.names.view(np.uint32)
        has_macs = words[:, -3] | words[:, -2] | words[:, -1] != 0
        masks = self._masks.take(2 * (rows.names[:, VERSION] == 6) + has_macs, axis=0)
        return Counted(np.bitwise_and(rows.names, masks, out=masks), rows.counts)

    def _spill(self, rows: Counted) -> None:
        self._rest.add(self._by_prefix(rows))

    def _ranked(self) -> tuple[Counted, Ints, Bools]:
        """The table's rows, the largest row of each listed pair, and which rows are of a listed pair."""
        rows = self._pairs.largest_first()
        anywhere = rows.names.copy()
        anywhere[:, PLACE] = anywhere[:, MACS] = 0
        _, firsts, pair_of_row = np.unique(hash_keys(anywhere, self._secret), return_index=True, return_inverse=True)
        listed = np.sort(firsts)[: self._limits.pairs]
        return rows, listed, firsts[pair_of_row] <= listed.max(initial=-1)

    def pairs(self) -> tuple[MeasuredFlow, ...]:
        """Largest first, as is the rest."""
        rows, listed, _ = self._ranked()
        return tuple(
            rows.measured(row, flow_key(rows.names[row, :KEY_BYTES].tobytes()).pair) for row in listed.tolist()
        )

    def rest(self) -> tuple[MeasuredFlow, ...]:
        rows, _, is_listed = self._ranked()
        others = copy.copy(self._rest)
        others.add(self._by_prefix(rows.take(np.flatnonzero(~is_listed))))
        rows = others.largest_first()
        found: dict[tuple[FlowKey, bytes], MeasuredFlow] = {}
        for row, name in enumerate(map(bytes, rows.names)):
            if len(found) == self._limits.rest:
                break
            key = self._granularity.rest_of(flow_key(name[:KEY_BYTES]), has_macs=any(name[MACS]))
            if (key, name[MACS]) not in found:
                found[key, name[MACS]] = rows.measured(row, key)
        return tuple(found.values())
