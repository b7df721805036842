"""Whether a link that carries no probes is dead.

Probes share full queues with traffic, and a busy switch or controller passes them on late. So both ends are
asked for their port's counters, twice. An answer comes after every probe that the switch had, and the two
readings show whether traffic gets through.
"""

from dataclasses import dataclass, field

from hybridsdn.control.events import PortRead
from hybridsdn.control.messages import ReadPort
from hybridsdn.model.hosts import Port

# More than probes and other chatter amount to.
_TRAFFIC = 50e3


@dataclass
class _Check:
    """The counter readings of one link that is in doubt."""

    receiver: Port
    waiting: set[Port] = field(default_factory=set)
    readings: list[tuple[float, int]] = field(default_factory=list)


class LinkChecks:
    """Owns the checks under way, by sending port. A link is dead only if two readings show no traffic between them."""

    def __init__(self) -> None:
        self._checks: dict[Port, _Check] = {}

    def ask(self, sender: Port, receiver: Port) -> list[ReadPort]:
        self._checks.setdefault(sender, _Check(receiver)).waiting = {sender, receiver}
        return [ReadPort(port.dpid, port.number, sender) for port in (sender, receiver)]

    def cancel(self, sender: Port) -> None:
        self._checks.pop(sender, None)

    def is_waiting(self, sender: Port) -> bool:
        return sender in self._checks and bool(self._checks[sender].waiting)

    def is_dead(self, answer: PortRead, uptime: float) -> bool:
        check = self._checks.get(answer.about)
        port = Port(answer.dpid, answer.number)
        if check is None or port not in check.waiting:
            return False
        check.waiting.remove(port)
        if port == check.receiver:
            check.readings = [*check.readings[-1:], (uptime, answer.received)]
        if check.waiting or len(check.readings) < 2:
            return False
        (then, before), (at, after) = check.readings
        return 0 <= 8 * (after - before) <= _TRAFFIC * (at - then)
