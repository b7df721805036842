"""ARP requests and neighbour solicitations that went to the last known owner only, and wait for it to be found there.

The owner's answer goes through the switches, where the controller does not see it. So the controller asks too.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

from hybridsdn.control.recent import ExpiringCache
from hybridsdn.model.hosts import Host, Port
from hybridsdn.packets.frames import Frame

ANSWER_SECONDS = 0.1
PROBE_SPACING = 0.05
"""A host is asked no more often than this, however many ask for it."""
MAX_CHECKS = 4096
MAX_WAITING = 64


@dataclass(slots=True)
class Check:
    address: str
    owner: Host
    probe_at: float
    deadline: float = math.inf
    requests: list[tuple[Port, Frame]] = field(default_factory=list)


class AddressChecks:
    """Owns the requests that wait. Each either ends with an answer from the owner's port or comes out of `overdue`."""

    def __init__(self) -> None:
        self._checks: dict[tuple[str, int], Check] = {}
        self._probed: ExpiringCache[tuple[str, int], float] = ExpiringCache(seconds=PROBE_SPACING, size=MAX_CHECKS)

    def add(self, address: str, owner: Host, port: Port, request: Frame, uptime: float) -> bool:
        """Returns False if the request cannot wait, and must go to everyone."""
        key = address, owner.vlan
        if key not in self._checks and len(self._checks) < MAX_CHECKS:
            last = self._probed.get(key, uptime)
            self._checks[key] = Check(address, owner, uptime if last is None else last + PROBE_SPACING)
        if (check := self._checks.get(key)) is None or check.owner != owner:
            return False
        if not any(request.data == earlier.data for _, earlier in check.requests):
            if len(check.requests) >= MAX_WAITING:
                return False
            check.requests.append((port, request))
        return True

    def claimed(self, address: str, vlan: int, port: Port) -> None:
        """Someone on a port has claimed an address, and so has heard the requests that went there."""
        if (check := self._checks.get((address, vlan))) and check.owner.port == port:
            del self._checks[address, vlan]

    def to_probe(self, uptime: float) -> Iterator[Check]:
        for key, check in self._checks.items():
            if check.deadline == math.inf and uptime >= check.probe_at:
                check.deadline = uptime + ANSWER_SECONDS
                self._probed.put(key, uptime, uptime)
                yield check

    def overdue(self, uptime: float) -> list[Check]:
        return [self._checks.pop(key) for key, check in list(self._checks.items()) if uptime >= check.deadline]
