"""Every switch port, what it leads to, and the links that they form."""

import logging
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum, auto

from hybridsdn.control.events import PortInfo
from hybridsdn.control.topology.hold_down import HoldDown
from hybridsdn.model.hosts import Port

log = logging.getLogger(__name__)

Cable = tuple[Port, Port]
"""The lower port first."""


class PortRole(Enum):
    """What a port leads to."""

    DOWN = auto()
    PROBING = auto()
    EDGE = auto()
    FABRIC = auto()
    """A switch was heard here. It stays so until the port goes down, even if the link is lost."""
    DEVICE = auto()
    """It leads to a policy's waypoint."""
    DORMANT = auto()
    """A port that gets no edge port's rules until a host speaks there: the LOCAL port, which seldom has one, and while
    routes go by tags, a spare port of a switch that cannot push them."""


@dataclass(slots=True, eq=False)
class PortState:
    """One port. `Ports` writes what it leads to, and `Discovery` keeps the timing of its probes here."""

    info: PortInfo
    role: PortRole
    peer: Port | None = None
    """Where this port's probes arrive."""
    unanswered: int = 0
    """LLDP probes sent since one last arrived."""
    due: float = 0.0
    """The uptime of its next probe."""


class Ports:
    """Owns every port's state and role, and the links between ports.

    A link works only while each of its ends names the other as its peer. Every change raises `version` here, so no
    caller has to.
    """

    def __init__(self) -> None:
        self.switches: dict[int, dict[int, PortState]] = {}
        self.macs: Counter[str] = Counter()
        """The switch ports' own addresses."""
        self.count = 0
        self.working: set[Cable] = set()
        """The links that carry probes both ways."""
        self._seen: dict[Port, Port] = {}
        """Where each port led when it last had a link."""
        self._hold_down = HoldDown()
        self._version = 0
        self.losses = 0
        """Rises when a link goes."""

    @property
    def version(self) -> int:
        """Rises with every change to ports, their roles or their links."""
        return self._version

    def state(self, port: Port) -> PortState | None:
        return self.switches.get(port.dpid, {}).get(port.number)

    def role(self, port: Port) -> PortRole:
        state = self.state(port)
        return state.role if state else PortRole.DOWN

    def __iter__(self) -> Iterator[PortState]:
        return (state for ports in self.switches.values() for state in ports.values())

    def known_cables(self) -> set[Cable]:
        """Those that work, and those that have failed."""
        return {(one, other) for one, other in self._seen.items() if one < other}

    def is_usable(self, cable: Cable) -> bool:
        """Whether a link works, and is not being held down after a failure."""
        return cable in self.working and not self._hold_down.holds(cable[0])

    def end_hold_downs(self, uptime: float) -> None:
        self._version += self._hold_down.release(uptime)

    def add_switch(self, dpid: int) -> None:
        self.switches.setdefault(dpid, {})
        self._version += 1

    def _forget_cable(self, port: Port) -> None:
        if other := self._seen.pop(port, None):
            self._seen.pop(other, None)
            self._hold_down.forget(min(port, other))

    def set_role(self, state: PortState, role: PortRole) -> None:
        self._version += state.role is not role
        state.role = role

    def set_peer(self, state: PortState, peer: Port | None, uptime: float, why: str = "") -> None:
        port = state.info.port
        before = state.peer
        if peer == before:
            return
        state.peer = peer
        if before and (cable := (min(port, before), max(port, before))) in self.working:
            log.warning("link down: %s to %s: %s", port, before, why or "it leads elsewhere now")
            self.working.remove(cable)
            self._hold_down.failed(cable[0], uptime)
            self.losses += 1
            self._version += 1
        if peer and peer.dpid != port.dpid and (other := self.state(peer)) and other.peer == port:
            if self._seen.get(port) != peer:
                self._forget_cable(port)
                self._forget_cable(peer)
                self._seen |= {port: peer, peer: port}
            self.working.add((min(port, peer), max(port, peer)))
            self._hold_down.returned(min(port, peer), uptime)
            self._version += 1

    def update(self, info: PortInfo, uptime: float) -> PortState | None:
        """Returns the port's state if it has just come up."""
        state = self.state(info.port)
        if state and (state.info.up, state.info.mac) == (info.up, info.mac):
            self._version += state.info != info
            state.info = info
            return None
        self.remove(info.port, uptime)
        state = self.switches[info.port.dpid][info.port.number] = PortState(
            info, PortRole.PROBING if info.up else PortRole.DOWN
        )
        self.macs[info.mac] += 1
        self.count += 1
        self._version += 1
        return state if info.up else None

    def remove(self, port: Port, uptime: float) -> None:
        if (state := self.state(port)) is None:
            return
        if state.peer and (other := self.state(state.peer)) and other.peer == port:
            self.set_peer(other, None, uptime, f"{port} went down")
        del self.switches[port.dpid][port.number]
        self.macs[state.info.mac] -= 1
        if not self.macs[state.info.mac]:
            del self.macs[state.info.mac]
        self.count -= 1
        self._version += 1

    def remove_switch(self, dpid: int, uptime: float) -> None:
        for number in list(self.switches[dpid]):
            self.remove(Port(dpid, number), uptime)
        for port in [port for port in self._seen if port.dpid == dpid]:
            self._forget_cable(port)
        del self.switches[dpid]
        self._version += 1
