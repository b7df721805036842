"""Notices heavy flows as they start, so that the controller need not wait for the end of a period."""

from collections import Counter, deque
from collections.abc import Iterable
from dataclasses import dataclass, replace

from hybridsdn.model.flows import LONE_SHARE, FlowKey, MeasuredFlow

WINDOW = 0.4
"""The seconds over which a flow's recent bytes are summed."""

# A flow is announced again only after its recent bytes have fallen this far below the bar.
_QUIET = 0.25
# A second lone flow tells the controller that the pair's flows come and go. More would tell it nothing.
_LONE_FLOWS_ANNOUNCED = 2


@dataclass
class _Activity:
    """One flow's last sighting, and the bytes that it sent between recent readings."""

    flow: MeasuredFlow
    steps: deque[tuple[float, float, int]]
    """The start, the end and the bytes of each interval in the window in which it sent."""
    last_sent: float
    announced: float | None = None
    """When it became heavy, while it still is."""

    @property
    def recent_bytes(self) -> int:
        return sum(size for _, _, size in self.steps)


class Onsets:
    """Owns the recent activity of the flows that a period's running counts name. It never holds more than those."""

    def __init__(self, period: float, by_pair: bool, start: float) -> None:
        """With `by_pair`, a five-tuple is announced only if it is alone in its host pair."""
        self._period = period
        self._by_pair = by_pair
        self._read_at = start
        self._counted: dict[FlowKey, int] = {}
        self._activity: dict[FlowKey, _Activity] = {}
        self._lone_flows: Counter[FlowKey] = Counter()

    def begin_period(self) -> None:
        """The running counts start again from nothing."""
        self._counted = {}

    def read(self, counts: Iterable[MeasuredFlow], now: float) -> None:
        """Take the period's counts so far."""
        counted = {}
        for flow in counts:
            counted[flow.key] = flow.bytes
            if (sent := flow.bytes - self._counted.get(flow.key, 0)) > 0:
                activity = self._activity.setdefault(flow.key, _Activity(flow, deque(), now))
                activity.flow = flow
                activity.last_sent = now
                activity.steps.append((self._read_at, now, sent))
        self._counted = counted
        self._read_at = now
        for key, activity in list(self._activity.items()):
            while activity.steps and activity.steps[0][1] <= now - WINDOW:
                activity.steps.popleft()
            if not activity.steps and key not in counted:
                del self._activity[key]
                del self._lone_flows[key]

    def _is_news(self, key: FlowKey, activity: _Activity) -> bool:
        if not self._by_pair or key == key.pair:
            return True
        pair = self._activity.get(key.pair)
        # Its predecessor may still be in the window, so only the time since it began counts.
        since = activity.steps[0][1]
        if pair is None or activity.recent_bytes < LONE_SHARE * sum(n for _, end, n in pair.steps if end >= since):
            return False
        self._lone_flows[key.pair] += 1
        return self._lone_flows[key.pair] <= _LONE_FLOWS_ANNOUNCED

    def announce(self, least_bytes: float) -> bool:
        """Mark the flows that have just become heavy, and say whether there are any.

        One burst is not enough: a flow must have sent in two readings, and in the last.
        """
        found = False
        for key, activity in self._activity.items():
            recent = activity.recent_bytes
            if recent < _QUIET * least_bytes:
                activity.announced = None
                del self._lone_flows[key]
            elif activity.announced is None and recent >= least_bytes:
                sending = len(activity.steps) > 1 and activity.last_sent == self._read_at
                if sending and self._is_news(key, activity):
                    activity.announced = self._read_at
                    found = True
        return found

    def annotated(self, flow: MeasuredFlow) -> MeasuredFlow:
        """With how long it has been idle, and whether it became heavy within the last period."""
        if (activity := self._activity.get(flow.key)) is None:
            return flow
        started = activity.announced is not None and self._read_at - activity.announced < self._period
        return replace(flow, idle=round(self._read_at - activity.last_sent, 2), started=started)

    def recent(self) -> list[MeasuredFlow]:
        """The flows of the window, largest first, each with the bytes that its rate would give in a period."""
        found = []
        for activity in self._activity.values():
            if activity.steps:
                rate = activity.recent_bytes / max(self._read_at - activity.steps[0][0], 1e-3)
                found.append(replace(self.annotated(activity.flow), bytes=round(rate * self._period)))
        return sorted(found, key=lambda flow: -flow.bytes)
