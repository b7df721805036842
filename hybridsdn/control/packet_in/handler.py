"""The frames that switches send to the controller: which are taken up, and when."""

import logging
from abc import ABC, abstractmethod
from collections import Counter, deque
from collections.abc import Iterable

from hybridsdn.control.messages import PacketOut
from hybridsdn.control.packet_in.limiter import PacketInLimiter
from hybridsdn.control.recent import ExpiringCache
from hybridsdn.control.topology.discovery import Discovery
from hybridsdn.control.topology.ospf_area import OspfArea
from hybridsdn.control.topology.ports import PortRole
from hybridsdn.control.topology.view import NetworkView
from hybridsdn.model.flows import FlowKey
from hybridsdn.model.hosts import Host, Port
from hybridsdn.packets import frames
from hybridsdn.packets.frames import Frame, FrameKind
from hybridsdn.routing.fabric import Fabric
from hybridsdn.rules.rule import TABLE

log = logging.getLogger(__name__)

MAX_HELD_PER_PORT = 32
MAX_RETRIES = 256

_PORTS_A_TICK = 100


def to(port: Port, data: bytes) -> list[PacketOut]:
    return [PacketOut(port.dpid, (port.number,), data)]


class PacketInHandler(ABC):
    """What every mode does with a packet-in: LLDP, rate limits, parsing, and sorting by the role of its port.

    It owns the counts of frames received and dropped, and bounded queues of frames that wait for their port to be
    classed or for rules to be installed.
    """

    def __init__(self, view: NetworkView, discovery: Discovery) -> None:
        self.limiter = PacketInLimiter(view.config.packet_in_rate)
        self._view = view
        self._discovery = discovery
        self.packet_ins = 0
        """Frames received, apart from our own probes."""
        self.dropped: Counter[str] = Counter()
        """Frames that went no further, by reason."""
        self._new_flows: list[tuple[FlowKey, Host, Host]] = []
        """The flows whose first packet switches have sent here, with their hosts."""
        self._held: dict[Port, list[Frame]] = {}
        self._released: Fabric | None = None
        self._retries: deque[PacketOut] = deque(maxlen=MAX_RETRIES)
        self._retried: ExpiringCache[int, bool] = ExpiringCache(seconds=2.0, size=8192)
        self._warned: ExpiringCache[tuple[str, Port], bool] = ExpiringCache(seconds=600.0, size=8192)

    @abstractmethod
    def _from_edge(self, port: Port, frame: Frame, uptime: float) -> list[PacketOut]: ...

    @abstractmethod
    def _from_within(self, port: Port, frame: Frame, uptime: float) -> list[PacketOut]:
        """A frame that missed a rule on its way."""

    def look_for(self, addresses: Iterable[str], uptime: float) -> list[PacketOut]:
        """Ask for the hosts of some addresses that flows are said to have."""
        return []

    def advance(self, uptime: float) -> list[PacketOut]:
        """Take up the frames that waited for their port to be classed."""
        sent = []
        if self._released is self._view.fabric:
            return []
        ready = [port for port in self._held if self._role(port) is not PortRole.PROBING]
        self._released = self._view.fabric if len(ready) <= _PORTS_A_TICK else None
        for port in ready[:_PORTS_A_TICK]:
            for frame in self._held.pop(port):
                sent += self._dispatch(port, frame, uptime)
        return sent

    def take_new_flows(self) -> list[tuple[FlowKey, Host, Host]]:
        flows = self._new_flows
        self._new_flows = []
        return flows

    def retries(self) -> list[PacketOut]:
        """Call it when the rules are in place."""
        return [self._retries.popleft() for _ in range(len(self._retries))]

    def _role(self, port: Port) -> PortRole:
        """A port is still being probed until the fabric has it."""
        role = self._view.ports.role(port)
        fabric = self._view.fabric
        known = port in fabric.edge_capacity if role is PortRole.EDGE else port.dpid in fabric.position
        return role if known or role is PortRole.DOWN else PortRole.PROBING

    def _drop(self, reason: str) -> list[PacketOut]:
        self.dropped[reason] += 1
        return []

    def _refuse(self, reason: str, port: Port, uptime: float, explanation: str) -> list[PacketOut]:
        if self._warned.is_new((reason, port), True, uptime):
            log.warning("%s: %s", port, explanation)
        return self._drop(reason)

    def _is_steered(self, frame: Frame) -> bool:
        policy = frame.flow and self._view.fabric.policy_of(frame.flow)
        return bool(policy and policy.steers)

    def _retry(self, port: Port, frame: Frame, uptime: float) -> list[PacketOut]:
        """The controller must not carry a policy's packet past its waypoint. It gets one more go at the tables."""
        if not self._retried.is_new(hash((port, frame.raw)), True, uptime):
            return self._drop("policy")
        self._retries.append(PacketOut(port.dpid, (TABLE,), frame.raw, port.number))
        return []

    def _learn(self, port: Port, frame: Frame, uptime: float) -> bool:
        if not (learned := self._view.hosts.learn(Host(frame.src, port), uptime)):
            self._refuse("too_many_hosts", port, uptime, "too many hosts; dropping frames from new ones")
        return learned

    def receive(self, port: Port, data: bytes, uptime: float) -> list[PacketOut]:
        if self._discovery.receive_probe(port, data, uptime):
            return []
        self.packet_ins += 1
        if self._role(port) is not PortRole.FABRIC and not self.limiter.admits(port, uptime):
            return self._drop("over_rate")
        try:
            frame = frames.parse(data)
        except frames.MalformedFrameError:
            return self._drop("malformed")
        if frame.kind is FrameKind.LLDP:
            return self._drop("foreign_lldp")
        if self._is_switch_chatter(port, frame):
            return self._drop("switch_port")
        return self._dispatch(port, frame, uptime)

    def _is_switch_chatter(self, port: Port, frame: Frame) -> bool:
        """Whether the machine under a software switch sent the frame from one of the switch's interfaces."""
        if frame.src not in self._view.ports.macs or frame.kind is FrameKind.OSPF_HELLO:
            return False
        # An internal port does have a host with the port's own address.
        state = self._view.ports.state(port)
        own = state is not None and state.info.mac == frame.src
        return not own or (frame.multicast and frame.kind not in (FrameKind.ARP_REQUEST, FrameKind.SOLICITATION))

    def _dispatch(self, port: Port, frame: Frame, uptime: float) -> list[PacketOut]:
        role = self._role(port)
        if role is PortRole.EDGE and frame.tagged:
            return self._refuse("vlan", port, uptime, "dropping VLAN-tagged frames; hosts must send untagged")
        if role is PortRole.EDGE:
            return self._from_edge(port, frame, uptime)
        if role is PortRole.PROBING and len(held := self._held.setdefault(port, [])) < MAX_HELD_PER_PORT:
            held.append(frame)
            return []
        if role is PortRole.FABRIC or (role is PortRole.DEVICE and not frame.tagged and self._is_steered(frame)):
            return self._from_within(port, frame, uptime)
        return self._drop("not_an_edge_port")


class HelloListener(PacketInHandler):
    """Beside OSPF, the routers forward. All that comes here is a copy of their hellos."""

    def __init__(self, view: NetworkView, discovery: Discovery, area: OspfArea) -> None:
        super().__init__(view, discovery)
        self._area = area

    def _dispatch(self, port: Port, frame: Frame, uptime: float) -> list[PacketOut]:
        if frame.router_id and frame.src_ip:
            self._area.hello(port, frame.router_id, frame.src_ip, frame.src, uptime)
        return []

    def _from_edge(self, port: Port, frame: Frame, uptime: float) -> list[PacketOut]:
        return []

    _from_within = _from_edge
