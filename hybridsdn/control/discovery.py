"""Which ports lead to switches and which to hosts."""

import logging
from collections import Counter
from collections.abc import Container, Iterable
from dataclasses import dataclass
from enum import Enum, auto

from hybridsdn.control.events import PortInfo
from hybridsdn.control.messages import PacketOut
from hybridsdn.control.probes import make_probe, read_probe
from hybridsdn.model.hosts import Port

log = logging.getLogger(__name__)

PROBE_INTERVAL = 2.0
RETRY_INTERVAL = 0.15
PROBES_TO_DECIDE = 4
# Probes share full queues with traffic, so it takes many to call a link dead. They are counted, not
# timed: a busy controller that sends none loses no links.
PROBES_BEFORE_LOST = 20


class Use(Enum):
    DOWN = auto()
    PROBING = auto()
    EDGE = auto()
    FABRIC = auto()
    """A switch was heard here. It stays so until the port goes down, even if the link is lost."""


@dataclass
class PortState:
    info: PortInfo
    use: Use
    peer: Port | None = None
    """Where this port's probes arrive."""
    undecided: bool = True
    """Whether its probes have yet to show where it leads, since it came up or heard a switch."""
    unanswered: int = 0
    due: float = 0.0


class Discovery:
    def __init__(self, secret: bytes) -> None:
        self._secret = secret
        self.switches: dict[int, dict[int, PortState]] = {}
        self.macs: Counter[str] = Counter()
        """The switch ports' own addresses."""
        self.version = 0
        """Rises with every change to switches, links or the use of a port."""

    def state(self, port: Port) -> PortState | None:
        return self.switches.get(port.dpid, {}).get(port.number)

    def use(self, port: Port) -> Use:
        state = self.state(port)
        return state.use if state else Use.DOWN

    def _states(self) -> Iterable[PortState]:
        return (state for ports in self.switches.values() for state in ports.values())

    @property
    def settled(self) -> bool:
        return not any(state.undecided and state.use is not Use.DOWN for state in self._states())

    def cables(self) -> list[tuple[PortInfo, PortInfo]]:
        """The links that carry probes both ways, each once."""
        found = []
        for state in self._states():
            other = self.state(state.peer) if state.peer else None
            if other and other.peer == state.info.port and state.info.port.dpid < other.info.port.dpid:
                found.append((state.info, other.info))
        return sorted(found, key=lambda cable: cable[0].port)

    def add_switch(self, dpid: int, ports: Iterable[PortInfo]) -> None:
        self.switches[dpid] = {}
        self.version += 1
        for info in ports:
            self.update_port(info)

    def remove_switch(self, dpid: int) -> None:
        for state in list(self.switches[dpid].values()):
            self.remove_port(state.info.port)
        del self.switches[dpid]
        self.version += 1

    def update_port(self, info: PortInfo) -> None:
        state = self.state(info.port)
        if state and state.info == info:
            return
        if state and state.info.up == info.up:
            self.macs[state.info.mac] -= 1
            state.info = info
        else:
            self.remove_port(info.port)
            self.switches[info.port.dpid][info.port.number] = PortState(info, Use.PROBING if info.up else Use.DOWN)
        self.macs[info.mac] += 1
        self.version += 1

    def remove_port(self, port: Port) -> None:
        state = self.switches[port.dpid].pop(port.number, None)
        if state is None:
            return
        self.macs[state.info.mac] -= 1
        if not self.macs[state.info.mac]:
            del self.macs[state.info.mac]
        if state.peer and (other := self.state(state.peer)) and other.peer == port:
            log.info("link down: %s to %s", port, state.peer)
            other.peer = None
        self.version += 1

    def probe_soon(self, port: Port) -> None:
        if state := self.state(port):
            state.due = 0.0

    def receive_probe(self, port: Port, data: bytes, now: float) -> bool:
        """Take a frame that arrived at `port`. Returns whether it was one of our probes."""
        origin = read_probe(self._secret, data, now)
        # A host can send our probe straight back.
        if origin is None or origin == port:
            return False
        sender, receiver = self.state(origin), self.state(port)
        if sender and receiver and Use.DOWN not in (sender.use, receiver.use):
            sender.undecided, sender.unanswered, sender.due = False, 0, now + PROBE_INTERVAL
            if sender.peer != port or receiver.use is not Use.FABRIC:
                sender.peer, sender.use, receiver.use = port, Use.FABRIC, Use.FABRIC
                self.version += 1
                if receiver.peer != origin:
                    receiver.undecided, receiver.unanswered, receiver.due = True, 0, 0.0
        return True

    def traffic_arrived(self, port: Port) -> None:
        """A link that delivers traffic is alive, though its queue may be too full for probes."""
        receiver = self.state(port)
        if receiver and receiver.peer and (sender := self.state(receiver.peer)):
            sender.unanswered = 0

    def advance(self, now: float, listening: Container[int]) -> list[PacketOut]:
        """Send the probes that are due from the switches in `listening`, which can hear replies."""
        probes = []
        for state in self._states():
            port = state.info.port
            if state.due > now or state.use is Use.DOWN or port.dpid not in listening:
                continue
            if state.undecided and state.unanswered >= PROBES_TO_DECIDE:
                state.undecided = False
                state.use = Use.EDGE if state.use is Use.PROBING else state.use
                self.version += 1
            elif state.peer and state.unanswered >= PROBES_BEFORE_LOST:
                log.warning("link lost: %s to %s carries no probes", port, state.peer)
                state.peer = None
                self.version += 1
            state.unanswered += 1
            state.due = now + (RETRY_INTERVAL if state.peer or state.undecided else PROBE_INTERVAL)
            probes.append(PacketOut(port.dpid, (port.number,), make_probe(self._secret, port, now)))
        return probes
