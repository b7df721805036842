"""One exporter's records to the rate of each flow, period by period."""

from collections.abc import Hashable
from dataclasses import dataclass

from hybridsdn.measure.export.gathering import Count, Counts
from hybridsdn.measure.export.records import Record
from hybridsdn.model.flows import TCP, FlowKey

_ETHERNET_HEADER = 14
# A piece of a long flow stands for the flow until the next is this many times its length overdue.
_HOLD = 1.5
# The least time that an exporter is given to send a record.
_EXPORT_DELAY = 3.0
_MEMORY_SECONDS = 3600.0


@dataclass(slots=True)
class _Flow:
    """A flow at one place."""

    last: Record
    heard: float
    bytes: float = 0.0
    sized_bytes: float = 0.0
    seconds: float = 0.0
    variance: float = 0.0
    """Those four are of the records of the period in which it was last heard."""
    reported: bool = False
    span: float = 0.0
    """The time that those counts are taken to cover."""


def _since(previous: Record, record: Record) -> Record:
    """The part of a record that is new. Many exporters give every piece the time at which the flow began."""
    gap = record.end - previous.end
    if not 0 < gap < record.seconds:
        return record
    if record.cumulative and record.bytes >= previous.bytes:
        record = record._replace(bytes=record.bytes - previous.bytes, packets=max(record.packets - previous.packets, 0))
    return record._replace(seconds=gap)


class FlowRates:
    def __init__(self, period: float) -> None:
        self._period = period
        self._flows: dict[tuple[FlowKey, Hashable], _Flow] = {}

    def __len__(self) -> int:
        return len(self._flows)

    def add(self, record: Record, sampling: int, now: float) -> bool:
        """Returns False for a record that ended too long ago to say anything of the present."""
        key = record.key, record.place
        flow = self._flows.get(key)
        if record.age > max(_EXPORT_DELAY, 2 * self._period, record.seconds * (not record.finished) / 2):
            if flow and record.end >= flow.last.end:
                del self._flows[key]
            return False
        new = _since(flow.last, record) if flow and record.seconds else record
        if flow is None or flow.reported:
            flow = self._flows[key] = _Flow(record, now)
        flow.last, flow.heard = record, now
        size = new.bytes + (0 if record.framed else _ETHERNET_HEADER * new.packets)
        flow.bytes += sampling * size
        flow.sized_bytes += sampling * size**2 / new.packets if new.packets else 0
        flow.seconds += new.seconds
        # Open vSwitch scales each sampled packet up itself, and does not say so.
        if samples := new.packets if sampling > 1 else not new.seconds and new.packets > 1:
            flow.variance += (sampling * size) ** 2 / samples
        return True

    def forget_smaller_half(self) -> None:
        ranked = sorted(self._flows.items(), key=lambda item: (not item[1].reported, item[1].bytes))
        self._flows = dict(ranked[len(ranked) // 2 :])

    def end_period(self, seconds: float, now: float) -> Counts:
        """Each flow at each place, with the bytes that its rate amounts to in `seconds`."""
        counts = {}
        for key, flow in list(self._flows.items()):
            last, is_new = flow.last, not flow.reported
            if is_new:
                # A piece that is nearly a period long is one of a series, and its own length is the true one.
                flow.span = flow.seconds if flow.seconds > seconds / 2 else seconds
                flow.reported = True
            if is_new or (not last.finished and now - flow.heard < _HOLD * flow.seconds):
                scale = seconds / flow.span
                size = scale * flow.bytes
                counts[key] = Count(
                    size,
                    size * (last.key.protocol == TCP),
                    scale * flow.sized_bytes,
                    scale**2 * flow.variance,
                    timed=flow.seconds > seconds / 2,
                    new_bytes=size * is_new,
                    src_mac=last.src_mac,
                    dst_mac=last.dst_mac,
                )
            if (
                last.finished
                or not last.seconds
                or now - flow.heard > min(4 * max(flow.seconds, seconds), _MEMORY_SECONDS)
            ):
                del self._flows[key]
        return counts
