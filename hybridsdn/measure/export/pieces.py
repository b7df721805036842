"""How much of a flow record is new, and over what time: exporters differ, and a record alone does not tell."""

from collections.abc import Hashable
from typing import NamedTuple

from hybridsdn.measure.export.records import Record
from hybridsdn.model.flows import FlowKey

MEMORY_SECONDS = 3600.0
SMALL_BYTES = 2**16
"""A record with no times and so few bytes counts in the period of its arrival. It cannot pass for an elephant."""

# Active timeouts are rarely over a minute. A longer piece may hold its flow's first start, and not its own.
_LONG_SECONDS = 75.0
# Records that come so close together are of parts of one flow, such as two traffic classes, and of the same time.
_TOGETHER = 0.05
_SLACK = 1.5

Name = tuple[FlowKey, Hashable]
"""A flow at one place."""


class Piece(NamedTuple):
    """What a record adds to those before it."""

    bytes: int
    packets: int
    seconds: float | None
    """None if there is no telling."""
    finished: bool
    follows: bool = False
    """Whether it goes on from an earlier piece."""


class _Earlier(NamedTuple):
    record: Record
    piece: Piece
    heard: float
    expires: float


def _counts(earlier: _Earlier, record: Record, keeps_start: bool) -> tuple[int, int]:
    """Totals run on from piece to piece, except at exporters such as YAF, which start each piece from zero."""
    before = earlier.record
    if not record.cumulative or record.bytes < before.bytes:
        return record.bytes, record.packets
    added = record.bytes - before.bytes
    if not keeps_start and abs(record.bytes - earlier.piece.bytes) < abs(added - earlier.piece.bytes):
        return record.bytes, record.packets
    return added, max(record.packets - before.packets, 0)


class Pieces:
    """Owns the last record of each of one exporter's long flows, against which the next is read."""

    def __init__(self, period: float, now: float) -> None:
        self._period = period
        self._first_heard = now
        self._earlier: dict[Name, _Earlier] = {}
        self._next_sweep = now
        self._longest_gap = 0.0
        """Between two pieces that had the same start. It is 0 while the exporter has sent no such pieces."""
        self.active_timeout: float | None = None

    def __len__(self) -> int:
        return len(self._earlier)

    def _first(self, record: Record, sampling: float, now: float) -> Piece:
        seconds, timeout = record.span.seconds, self.active_timeout
        if seconds is None:
            if record.packets == 1 or sampling * record.bytes <= SMALL_BYTES:
                seconds = 0.0
            elif not record.cumulative:
                seconds = timeout
        elif timeout and seconds > _SLACK * timeout and not record.cumulative:
            seconds = timeout
        else:
            missed_start = seconds > _LONG_SECONDS and now - record.span.age - seconds < self._first_heard
            missed_piece = self._longest_gap and seconds > _SLACK * max(self._longest_gap, 2 * self._period)
            seconds = None if missed_start or missed_piece else seconds
        return Piece(record.bytes, record.packets, seconds, record.ended)

    def _next(self, earlier: _Earlier, record: Record, sampling: float, now: float) -> Piece | None:
        span, before = record.span, earlier.record.span
        gap = now - earlier.heard if span.end is None or before.end is None else span.end - before.end
        if span.seconds is None or before.seconds is None:
            if gap < _TOGETHER and not record.cumulative:
                return Piece(record.bytes, record.packets, earlier.piece.seconds, record.ended)
            keeps_start = follows = True
        else:
            if gap == 0 and record[1:3] == earlier.record[1:3] and span.seconds == before.seconds:
                return Piece(0, 0, span.seconds, record.ended) if record.cumulative else None
            keeps_start = gap > 0 and abs(span.seconds - gap - before.seconds) <= min(1.0, gap / 4)
            follows = keeps_start or abs(gap - span.seconds) <= 1.0
            if keeps_start and not record.cumulative:
                self._longest_gap = max(self._longest_gap, gap)
        if not follows:
            return self._first(record, sampling, now)
        # A flow that goes on after it was said to have ended shows that the exporter says so of every piece.
        finished = record.closed or (record.finished and not earlier.record.finished)
        return Piece(
            *_counts(earlier, record, keeps_start), gap if keeps_start else span.seconds, finished, follows=True
        )

    def read(self, name: Name, record: Record, sampling: float, now: float) -> Piece | None:
        """None for a record that was sent before."""
        earlier = self._earlier.get(name)
        piece = self._next(earlier, record, sampling, now) if earlier else self._first(record, sampling, now)
        if piece is None:
            return None
        if record.closed:
            self._earlier.pop(name, None)
        elif record.cumulative or piece.seconds != 0:
            lifetime = MEMORY_SECONDS
            if piece.seconds and record.span.seconds and not record.cumulative:
                lifetime = min(4 * max(piece.seconds, self._period, self._longest_gap), lifetime)
            self._earlier[name] = _Earlier(record, piece, now, now + lifetime)
        return piece

    def sweep(self, now: float) -> None:
        if now >= self._next_sweep:
            self._earlier = {name: earlier for name, earlier in self._earlier.items() if now < earlier.expires}
            self._next_sweep = now + 4 * self._period

    def forget_smaller_half(self) -> None:
        ranked = sorted(self._earlier.items(), key=lambda item: item[1].piece.bytes)
        self._earlier = dict(ranked[len(ranked) // 2 :])
