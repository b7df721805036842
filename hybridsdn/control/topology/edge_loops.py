"""Finds loops that run through edge ports, such as a bridge with no spanning tree on two of them, and cuts them.

Such a bridge swallows LLDP, so its ports look like any others. A port is suspected when one of our own floods or a
known host turns up on it. A signed broadcast is then sent out of it, and if that comes in on an edge port there is a
loop. The higher of the two ports is blocked. It goes on sending the probe, and opens when that no longer arrives.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice

from hybridsdn.control.messages import PacketOut
from hybridsdn.control.recent import ExpiringCache
from hybridsdn.control.topology.hosts import HostTable
from hybridsdn.control.topology.ports import PortRole, Ports
from hybridsdn.model.edge_ports import EdgePortSettings
from hybridsdn.model.hosts import Port
from hybridsdn.packets import builder
from hybridsdn.packets.lldp import make_loop_probe, read_loop_probe

log = logging.getLogger(__name__)

PROBE_INTERVAL = 0.2
PROBES_TO_OPEN = 3
SELF_LOOP_SECONDS = 30.0
"""A loop behind one port cannot be seen while the port is blocked, so it is opened on trial after this."""
SETTLING_SECONDS = 1.0
"""For this long after a loop is found, its frames may still arrive."""

_MOST_LESSONS = 4096


@dataclass(slots=True)
class Loop:
    """Why a port is blocked."""

    other: Port | None
    """The open port that it leads to, which may be itself. None until a restarted controller has found out."""
    vlan: int
    found: float
    due: float
    """The uptime of its next probe."""
    unanswered: int = 0
    taught: bool = False


class EdgeLoops:
    """Owns the blocked ports and the timing of their probes. `version` rises when a port is blocked or opened."""

    def __init__(self, ports: Ports, hosts: HostTable, settings: Callable[[], EdgePortSettings], secret: bytes) -> None:
        self._ports = ports
        self._hosts = hosts
        self._settings = settings
        self._secret = secret
        self._suspected: ExpiringCache[tuple[Port, int], bool] = ExpiringCache(seconds=0.05, size=1024)
        self.blocked: dict[Port, Loop] = {}
        self.version = 0

    def _out(self, port: Port, vlan: int, data: bytes) -> PacketOut:
        return PacketOut(port.dpid, (port.number,), builder.tagged(data, self._settings().of(port).tag_for(vlan)))

    def _probe(self, port: Port, vlan: int, uptime: float) -> PacketOut:
        return self._out(port, vlan, make_loop_probe(self._secret, port, vlan, uptime))

    def suspect(self, port: Port, vlan: int, uptime: float) -> list[PacketOut]:
        return [self._probe(port, vlan, uptime)] if self._suspected.is_new((port, vlan), True, uptime) else []

    def is_settling(self, port: Port, uptime: float) -> bool:
        """Whether a port is in a loop that has only just been cut."""
        return any(
            port in (blocked, loop.other) and uptime - loop.found < SETTLING_SECONDS
            for blocked, loop in self.blocked.items()
        )

    def recall(self, port: Port, vlan: int, uptime: float) -> None:
        """Take a switch's old rules' word that a port is in a loop, until probes show otherwise."""
        self.blocked[port] = Loop(None, vlan, uptime, uptime, taught=True)
        self.version += 1

    def receive_probe(self, port: Port, data: bytes, uptime: float) -> bool:
        """Take a frame that arrived at `port`. Returns whether it was a loop probe."""
        if (probe := read_loop_probe(self._secret, data, uptime)) is None:
            return False
        origin, vlan, tag = probe
        # A device that joins two VLANs on purpose makes no loop.
        if port in self.blocked or self._settings().of(port).vlan_of(tag) != vlan:
            return True
        if loop := self.blocked.get(origin):
            loop.other = loop.other or port
            loop.unanswered = 0
        elif self._ports.role(origin) is self._ports.role(port) is PortRole.EDGE:
            kept, blocked = sorted((origin, port))
            log.warning("a loop outside the network joins %s and %s; blocking the latter", kept, blocked)
            wait = SELF_LOOP_SECONDS if kept == blocked else PROBE_INTERVAL
            self.blocked[blocked] = Loop(kept, vlan, uptime, uptime + wait)
            self.version += 1
            self._forget_hosts(kept)
        return True

    def _forget_hosts(self, port: Port) -> None:
        """Frames that came round the loop may have put others' hosts there."""
        for host in list(self._hosts.on_port(port)):
            self._hosts.forget(host.key)

    def _lessons(self, port: Port) -> list[PacketOut]:
        """The bridge may have learned our hosts on the blocked side. A frame from each corrects that."""
        vlans = self._settings().of(port)
        hosts = (host for host in self._hosts.by_mac.values() if host.port != port and vlans.carries(host.vlan))
        return [self._out(port, host.vlan, builder.learning_frame(host.mac)) for host in islice(hosts, _MOST_LESSONS)]

    def _is_over(self, port: Port, loop: Loop, uptime: float) -> bool:
        roles = {self._ports.role(end) for end in (port, loop.other or port)}
        if not roles <= {PortRole.EDGE, PortRole.PROBING}:
            return True
        return uptime >= loop.due and (loop.other == port or loop.unanswered >= PROBES_TO_OPEN)

    def advance(self, uptime: float, is_connected: Callable[[int], bool]) -> list[PacketOut]:
        sent: list[PacketOut] = []
        for port, loop in list(self.blocked.items()):
            if self._is_over(port, loop, uptime):
                log.info("%s is open again", port)
                del self.blocked[port]
                self.version += 1
            elif uptime >= loop.due and is_connected(port.dpid) and is_connected((loop.other or port).dpid):
                loop.due = uptime + PROBE_INTERVAL
                loop.unanswered += self._ports.role(port) is PortRole.EDGE
                sent.append(self._probe(port, loop.vlan, uptime))
                if loop.other and not loop.taught:
                    loop.taught = True
                    sent += self._lessons(loop.other)
        return sent
