"""One exporter's records to the rate of each flow, period by period."""

import math
from dataclasses import dataclass

from hybridsdn.measure.export.gathering import Count, Counts
from hybridsdn.measure.export.pieces import Name, Pieces
from hybridsdn.measure.export.records import Record
from hybridsdn.measure.frames import ETHERNET_HEADER
from hybridsdn.model.flows import TCP

# A piece of a long flow stands for the flow until the next is this many times its length overdue.
_HOLD = 1.5
# The least time that an exporter is given to send a record.
_EXPORT_DELAY = 3.0
# An offloaded frame of 64 KiB, with a header for each segment.
_LARGEST_BURST = 72_000


@dataclass(slots=True)
class _Flow:
    """The records of a flow at one place, from the period in which it was last heard."""

    last: Record
    heard: float
    finished: bool = False
    follows: bool = False
    bytes: float = 0.0
    sized_bytes: float = 0.0
    variance: float = 0.0
    seconds: float = 0.0
    """The time that they cover. Where they overlap it counts once."""
    end: float = -math.inf
    reported: bool = False
    burst: float = 0.0
    """The length so far of the frame that its last sample was a segment of."""

    def add_sample(self, record: Record, size: float, scale: float, now: float) -> None:
        """Linux samples an offloaded frame as one packet, and then hands Open vSwitch each of its segments.

        Those are one sample and not forty. They are known by their sequence numbers, or else by coming all at once.
        """
        if record.segment and self.last.segment:
            follows = record.segment[0] == self.last.segment[1]
        else:
            follows = record.packets > 1 and now == self.heard
        before = self.burst if follows and self.burst + size <= _LARGEST_BURST else 0.0
        self.burst = before + size
        self.variance += scale**2 * (self.burst**2 - before**2)


class FlowRates:
    """Owns one exporter's flows while they are sending, or are taken to be.

    An old record is never used, and a rate that is held from one period to the next is marked as not new.
    """

    def __init__(self, period: float, now: float) -> None:
        self._period = period
        self._flows: dict[Name, _Flow] = {}
        self.pieces = Pieces(period, now)

    def __len__(self) -> int:
        return max(len(self._flows), len(self.pieces))

    def add(self, record: Record, sampling: float, now: float) -> str | None:
        """Returns why the record gives no rate, if it does not."""
        name, span = (record.key, record.place), record.span
        if (piece := self.pieces.read(name, record, sampling, now)) is None:
            return "duplicate"
        flow, end = self._flows.get(name), now if span.end is None else span.end
        stale = span.age > max(_EXPORT_DELAY, 2 * self._period)
        if stale or not piece.bytes or piece.seconds is None:
            if flow and flow.reported and end >= flow.end:
                del self._flows[name]
            return "stale" if stale else "first_piece" if piece.bytes else "idle"
        if flow is None or flow.reported:
            flow = self._flows[name] = _Flow(record, now)
        size = piece.bytes + (0 if record.framed else ETHERNET_HEADER * piece.packets)
        flow.bytes += sampling * size
        flow.sized_bytes += sampling * size**2 / piece.packets if piece.packets else 0
        if piece.seconds:
            flow.seconds = max(flow.seconds + min(piece.seconds, max(end - flow.end, 0)), piece.seconds)
            flow.end = max(flow.end, end)
        if sampling > 1 and piece.packets == 1:
            flow.add_sample(record, size, sampling, now)
        elif sampling > 1 and piece.packets:
            flow.variance += (sampling * size) ** 2 / piece.packets
        elif piece.packets > 1 and not piece.seconds:
            # Open vSwitch scales each sampled packet up itself, and does not say so.
            flow.add_sample(record, size / piece.packets, piece.packets, now)
        flow.last = record
        flow.heard = now
        flow.finished = piece.finished
        flow.follows = piece.follows
        return None

    def forget_smaller_half(self) -> int:
        """Returns how many flows lost records that had not been reported."""
        self.pieces.forget_smaller_half()
        ranked = sorted(self._flows.items(), key=lambda item: item[1].bytes)
        self._flows = dict(ranked[len(ranked) // 2 :])
        return sum(not flow.reported for _, flow in ranked[: len(ranked) // 2])

    def end_period(self, seconds: float, now: float) -> Counts:
        """Each flow at each place, with the bytes that its rate amounts to in `seconds`."""
        counts, held = {}, {}
        for name, flow in self._flows.items():
            is_new, flow.reported = not flow.reported, True
            goes_on = not flow.finished and now - flow.heard < _HOLD * flow.seconds
            if goes_on:
                held[name] = flow
            elif not is_new:
                continue
            # A piece that is nearly a period long is one of a series, and its own length is the true one.
            timed = flow.seconds > (seconds if flow.finished else seconds / 2)
            scale = seconds / flow.seconds if timed else 1.0
            size = scale * flow.bytes
            # The last piece of a long flow is no sign that the flow is sending.
            is_news = is_new and not (timed and flow.finished)
            counts[name] = Count(
                size,
                size * (name[0].protocol == TCP),
                scale * flow.sized_bytes,
                scale**2 * flow.variance,
                timed=timed,
                new=is_news,
                unproven_bytes=0.0 if is_news or (flow.follows and goes_on) else size,
                src_mac=flow.last.src_mac,
                dst_mac=flow.last.dst_mac,
            )
        self._flows = held
        self.pieces.sweep(now)
        return counts
