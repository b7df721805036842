"""Reads each switch's ports again in turn, since a switch may fail to send a port status message."""

import logging
from collections import deque

from hybridsdn.control import events, messages
from hybridsdn.control.messages import Message
from hybridsdn.control.topology.discovery import Discovery
from hybridsdn.control.topology.ports import Ports
from hybridsdn.model.hosts import Port

log = logging.getLogger(__name__)

ROUND_SECONDS = 5.0
PORTS_A_SECOND = 500
"""A round takes longer where it would read more."""


class PortReader:
    """Owns the order in which switches are asked. What an answer shows is taken as if its status messages had come."""

    def __init__(self, ports: Ports, discovery: Discovery) -> None:
        self._ports = ports
        self._discovery = discovery
        self._asked: deque[tuple[float, int]] = deque()
        """Each connected switch with the uptime at which it last gave its ports, oldest first."""

    def joined(self, dpid: int, uptime: float) -> None:
        self._asked.append((uptime, dpid))

    def forget(self, dpid: int) -> None:
        self._asked = deque(entry for entry in self._asked if entry[1] != dpid)

    def advance(self, uptime: float) -> list[Message]:
        interval = max(ROUND_SECONDS, self._ports.count / PORTS_A_SECOND)
        sent: list[Message] = []
        ports = 0
        # Switches that joined together are spread out, so that their answers do not all come at once.
        while self._asked and uptime - self._asked[0][0] >= interval and ports < PORTS_A_SECOND / 5:
            _, dpid = self._asked.popleft()
            self._asked.append((uptime, dpid))
            ports += len(self._ports.switches[dpid])
            sent.append(messages.ReadPorts(dpid))
        return sent

    def take(self, event: events.PortsRead, uptime: float) -> None:
        known = self._ports.switches[event.dpid]
        gone = known.keys() - {info.port.number for info in event.ports}
        changed = [
            info for info in event.ports if info.port.number not in known or known[info.port.number].info != info
        ]
        if missed := gone | {info.port.number for info in changed}:
            numbers = ", ".join(map(str, sorted(missed)[:8]))
            log.warning("switch %d sent no port status for a change to port %s", event.dpid, numbers)
        for number in gone:
            self._discovery.remove_port(Port(event.dpid, number), uptime)
        for info in changed:
            self._discovery.update_port(info, uptime)
