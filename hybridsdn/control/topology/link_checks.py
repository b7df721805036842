"""Whether a link whose probes do not arrive is dead.

Probes share full queues with traffic. A busy switch passes them on late, and an overloaded kernel datapath drops them
on their way to the controller, after the port has counted them. So the ports' counters decide. The sending port is
read first and the receiving port after it, so that the second reading holds every probe that the first does. Two such
pairs show whether frames get through.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from hybridsdn.control.events import PortRead
from hybridsdn.control.messages import ReadPort
from hybridsdn.model.hosts import Port

DOUBT_SECONDS = 10.0
"""A link that has been kept on its counters alone for this long is a problem."""

# More than probes and other chatter amount to.
_TRAFFIC = 50e3
# What arrives is taken for what was sent if the two are within this factor.
_ALIKE = 2
# Two readings of a switch that refreshes its counters slowly are at least this many refreshes apart.
_LAGS = 1.25


class _Reading(NamedTuple):
    uptime: float
    sent: int
    received: int


def _carried_frames(before: _Reading, after: _Reading) -> bool:
    sent = after.sent - before.sent
    received = after.received - before.received
    # A counter that was reset shows nothing.
    if received < 0 or 8 * received > _TRAFFIC * (after.uptime - before.uptime):
        return True
    # Other amounts are the chatter of some device between the two ports.
    return sent > 0 and sent / _ALIKE <= received <= sent * _ALIKE


@dataclass
class _Check:
    """The counter readings of one link that is in doubt."""

    receiver: Port
    since: float
    awaited: Port | None = None
    sent: int = 0
    last: _Reading | None = None


class LinkChecks:
    """Owns the checks under way, by sending port. A link is dead only if its far port does not count what is sent."""

    def __init__(self) -> None:
        self._checks: dict[Port, _Check] = {}
        self._requests: list[ReadPort] = []

    def _ask(self, port: Port, sender: Port) -> None:
        self._checks[sender].awaited = port
        self._requests.append(ReadPort(port.dpid, port.number, sender))

    def begin(self, sender: Port, receiver: Port, uptime: float) -> None:
        self._checks.setdefault(sender, _Check(receiver, uptime))
        self._ask(sender, sender)

    def take_requests(self) -> list[ReadPort]:
        requests = self._requests
        self._requests = []
        return requests

    def cancel(self, sender: Port) -> None:
        self._checks.pop(sender, None)

    def is_waiting(self, sender: Port) -> bool:
        return sender in self._checks and self._checks[sender].awaited is not None

    def in_doubt(self, uptime: float) -> list[tuple[Port, Port]]:
        """The sender and receiver of each link that has long carried frames and no probe."""
        return [
            (sender, check.receiver) for sender, check in self._checks.items() if uptime - check.since > DOUBT_SECONDS
        ]

    def is_dead(self, answer: PortRead, uptime: float, counter_lag: Callable[[int], float]) -> bool:
        check = self._checks.get(answer.about)
        if check is None or check.awaited != Port(answer.dpid, answer.number):
            return False
        if check.awaited == answer.about:
            check.sent = answer.sent
            self._ask(check.receiver, answer.about)
            return False
        before = check.last
        check.awaited = None
        lag = max(counter_lag(answer.dpid), counter_lag(answer.about.dpid))
        if before and uptime - before.uptime < _LAGS * lag:
            return False
        check.last = _Reading(uptime, check.sent, answer.received)
        return before is not None and not _carried_frames(before, check.last)
