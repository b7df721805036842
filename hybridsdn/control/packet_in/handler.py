"""The frames that switches send to the controller: which are taken up, and when."""

import logging
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterable

from hybridsdn.control.messages import PacketOut
from hybridsdn.control.packet_in.drops import CAUSES, Drops
from hybridsdn.control.packet_in.limiter import PacketInLimiter
from hybridsdn.control.recent import ExpiringCache
from hybridsdn.control.topology.manager import TopologyManager
from hybridsdn.control.topology.ospf_area import OspfArea
from hybridsdn.control.topology.ports import PortRole
from hybridsdn.control.topology.view import NetworkView
from hybridsdn.model.edge_ports import PRIORITY_TAG
from hybridsdn.model.flows import FlowKey
from hybridsdn.model.hosts import CONTROLLER_MAC, LOCAL, NO_VLAN, Host, Port
from hybridsdn.packets import builder, frames
from hybridsdn.packets.frames import Frame, FrameKind
from hybridsdn.routing.fabric import Fabric
from hybridsdn.rules.rule import TABLE

log = logging.getLogger(__name__)

MAX_HELD_PER_PORT = 256
MAX_HELD = 16_384
MAX_RETRIES = 256

_PORTS_A_TICK = 100


class PacketInHandler(ABC):
    """What every mode does with a packet-in: probes, rate limits, parsing, and sorting by its port's role and VLANs.

    It owns the count of frames received, and bounded queues of frames that wait for their port to be classed or for
    rules to be installed.
    """

    def __init__(self, topology: TopologyManager) -> None:
        self.limiter = PacketInLimiter(topology.config.packet_in_rate)
        self._topology = topology
        self._view: NetworkView = topology
        self.packet_ins = 0
        """Frames received, apart from our own probes."""
        self.drops = Drops()
        self._new_flows: list[tuple[FlowKey, Host, Host]] = []
        """The flows whose first packet switches have sent here, with their hosts."""
        self._held: dict[Port, list[Frame]] = {}
        self._released: Fabric | None = None
        self._retries: deque[PacketOut] = deque()
        self._retried: ExpiringCache[int, bool] = ExpiringCache(seconds=2.0, size=8192)
        self._warned: ExpiringCache[tuple[str, Port], bool] = ExpiringCache(seconds=600.0, size=8192)

    @abstractmethod
    def _from_edge(self, port: Port, frame: Frame, uptime: float) -> list[PacketOut]: ...

    @abstractmethod
    def _from_within(self, port: Port, frame: Frame, uptime: float) -> list[PacketOut]:
        """A frame that missed a rule on its way."""

    def _while_held(self, port: Port, frame: Frame, uptime: float) -> list[PacketOut]:
        """What cannot wait until the frame's port is classed."""
        return []

    def look_for(self, addresses: Iterable[tuple[str, int]], uptime: float) -> list[PacketOut]:
        """Ask for the hosts of some addresses that flows are said to have, each in its VLAN."""
        return []

    def ask(self, host: Host, address: str, uptime: float) -> list[PacketOut]:
        """A request that the host answers to the controller if it is there and has the address."""
        return self._to(host.port, host.vlan, builder.are_you_there(host.mac, address))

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
        if role is PortRole.EDGE:
            known = port in fabric.edge_capacity or port in self._topology.loops.blocked
        else:
            known = role is PortRole.DOWN or port.dpid in fabric.position
        return role if known else PortRole.PROBING

    def _to(self, port: Port, vlan: int, data: bytes, like: Frame | None = None) -> list[PacketOut]:
        """Send an untagged frame out of an edge port, with the tag that its VLAN has there."""
        tag = self._view.fabric.edge.settings.of(port).tag_for(vlan)
        return [PacketOut(port.dpid, (port.number,), builder.tagged(data, tag, like))]

    def _drop(self, cause: str, port: Port, uptime: float, detail: str = "") -> list[PacketOut]:
        self.drops.counts[cause] += 1
        self.drops.note(cause, port, uptime, detail)
        return []

    def _refuse(self, cause: str, port: Port, uptime: float, detail: str) -> list[PacketOut]:
        if self._warned.is_new((cause, port), True, uptime):
            log.warning("%s %s", port, CAUSES[cause].problem.format(detail=detail))
        return self._drop(cause, port, uptime, detail)

    def _is_steered(self, frame: Frame) -> bool:
        """Policies are for the untagged network."""
        policy = frame.flow and not frame.vlan and self._view.fabric.policy_of(frame.flow)
        return bool(policy and policy.steers)

    def _retry(self, port: Port, frame: Frame, uptime: float) -> list[PacketOut]:
        """The controller must not carry a policy's packet past its waypoint. It gets one more go at the tables."""
        data = frame.data if frame.tag == PRIORITY_TAG else frame.raw
        if len(self._retries) >= MAX_RETRIES or not self._retried.is_new(hash((port, frame.raw)), True, uptime):
            return self._drop("policy", port, uptime)
        self._retries.append(PacketOut(port.dpid, (TABLE,), data, port.number))
        return []

    def _learn(self, host: Host, uptime: float) -> None:
        hosts = self._view.hosts
        if hosts.was_just_evicted(host, uptime):
            self.drops.note("too_many_hosts", host.port, uptime)
        hosts.learn(host, uptime)

    def receive(self, port: Port, data: bytes, table: int, uptime: float) -> list[PacketOut]:
        """`table` is the one whose rule sent the frame."""
        topology = self._topology
        if topology.discovery.receive_probe(port, data, uptime) or topology.loops.receive_probe(port, data, uptime):
            return []
        self.packet_ins += 1
        try:
            frame = frames.parse(data)
        except frames.MalformedFrameError:
            return self._drop("malformed", port, uptime)
        pipeline = self._view.switches.profiles[port.dpid].pipeline
        frame.admitted = table != pipeline.admit and table in pipeline.tables
        if not self._is_within_rate(port, frame, uptime):
            self.drops.counts["over_rate"] += 1
            return []
        if frame.kind is FrameKind.LLDP:
            return self._drop("foreign_lldp", port, uptime)
        if self._is_switch_chatter(port, frame):
            return self._ignore("switch_port", port, frame, uptime)
        return self._dispatch(port, frame, uptime, table)

    def _ignore(self, cause: str, port: Port, frame: Frame, uptime: float) -> list[PacketOut]:
        """Drop a frame. It is no problem if it is one of those that every interface sends by itself."""
        if frame.kind is not FrameKind.HOUSEKEEPING:
            return self._drop(cause, port, uptime, frame.src)
        self.drops.counts[cause] += 1
        return []

    def _is_within_rate(self, port: Port, frame: Frame, uptime: float) -> bool:
        """Also notes a port whose frames are being dropped by its switch's meter, which tells nobody."""
        kind = "ARP and neighbour discovery" if frame.finds_neighbours else "multicast" if frame.multicast else "frames"
        profile = self._view.switches.profiles[port.dpid]
        has_punt_rule = self._view.fabric.edge.multicast_vlans and (frame.admitted or profile.pipeline.single_table)
        apart = kind == "multicast" and bool(has_punt_rule)
        within = self._role(port) is PortRole.FABRIC or self.limiter.admits(port, kind, apart, uptime)
        if not within or (profile.meters and self.limiter.fills_meter(port, apart, uptime)):
            self.drops.note("over_rate", port, uptime, kind)
        return within

    def _is_switch_chatter(self, port: Port, frame: Frame) -> bool:
        """Whether the machine under a software switch sent the frame from one of the switch's interfaces."""
        if frame.src not in self._view.ports.macs or frame.kind is FrameKind.OSPF_HELLO:
            return False
        # An internal port does have a host with the port's own address.
        state = self._view.ports.state(port)
        if state is None or state.info.mac != frame.src:
            return True
        if port.number == LOCAL or self._view.hosts.has_hosts(port):
            return False
        return frame.multicast and not frame.finds_neighbours

    def _dispatch(self, port: Port, frame: Frame, uptime: float, table: int | None = None) -> list[PacketOut]:
        role = self._role(port)
        if role is PortRole.DORMANT:
            if frame.kind is FrameKind.HOUSEKEEPING:
                return self._ignore("switch_port", port, frame, uptime)
            self._topology.discovery.wake(port)
            role = PortRole.PROBING
        if role is PortRole.EDGE:
            return self._at_edge(port, frame, table, uptime)
        if role is PortRole.PROBING and self._hold(port, frame):
            if frame.kind is FrameKind.HOUSEKEEPING or frame.src == CONTROLLER_MAC:
                return []
            self._topology.discovery.host_heard(port, uptime)
            return self._while_held(port, frame, uptime)
        if role is PortRole.FABRIC or (role is PortRole.DEVICE and not frame.tagged and self._is_steered(frame)):
            return [] if frame.kind is FrameKind.HOUSEKEEPING else self._from_within(port, frame, uptime)
        return self._ignore("not_an_edge_port", port, frame, uptime)

    def _hold(self, port: Port, frame: Frame) -> bool:
        held = self._held.setdefault(port, [])
        if room := len(held) < max(min(MAX_HELD // len(self._held), MAX_HELD_PER_PORT), 8):
            held.append(frame)
        return room

    def _at_edge(self, port: Port, frame: Frame, table: int | None, uptime: float) -> list[PacketOut]:
        fabric = self._view.fabric
        pipeline = fabric.profiles[port.dpid].pipeline
        if port in self._topology.loops.blocked:
            self.drops.counts["loop"] += 1
            return []
        # After the first table a frame's tag is one that our rules have given it.
        retagged = frame.tag and not pipeline.single_table and not fabric.mode.is_gateway
        if retagged and table == pipeline.default:
            return self._from_within(port, frame, uptime)
        vlan = frame.tag if retagged and table == pipeline.ingress else fabric.edge.settings.of(port).vlan_of(frame.tag)
        if vlan is None or not fabric.vlans.carries(port, vlan) or (frame.tag == PRIORITY_TAG and frame.has_inner_tag):
            if frame.kind is FrameKind.HOUSEKEEPING and not frame.tagged:
                return self._ignore("vlan", port, frame, uptime)
            return self._refuse("vlan", port, uptime, self._why_refused(frame, vlan))
        frame.vlan = vlan
        if frame.tag == PRIORITY_TAG:
            self._topology.needs.priority_tag(port)
        return self._from_edge(port, frame, uptime)

    def _why_refused(self, frame: Frame, vlan: int | None) -> str:
        if frame.tag == PRIORITY_TAG and frame.has_inner_tag:
            return "they have a VLAN tag inside a priority tag; send one tag, and list its VLAN under 'vlans'"
        if vlan not in (None, NO_VLAN):
            return f"a policy uses the id of their VLAN, {vlan}, between switches; use another VLAN"
        if not frame.tag:
            return "they are untagged; give the port a 'native' VLAN under 'vlans'"
        if not self._view.fabric.edge.settings.vlans:
            return f"they have VLAN tags, such as {frame.tag}; to carry them set 'vlans: all', or list the port there"
        return f"they are in VLAN {frame.tag}; add it to the port's 'trunk' under 'vlans'"


class HelloListener(PacketInHandler):
    """Beside OSPF, the routers forward. All that comes here is a copy of their hellos."""

    def __init__(self, topology: TopologyManager, area: OspfArea) -> None:
        super().__init__(topology)
        self._area = area

    def _dispatch(self, port: Port, frame: Frame, uptime: float, table: int | None = None) -> list[PacketOut]:
        if frame.router_id and frame.src_ip:
            self._area.hello(port, frame.router_id, frame.src_ip, frame.src, uptime)
        return []

    def _from_edge(self, port: Port, frame: Frame, uptime: float) -> list[PacketOut]:
        return []

    _from_within = _from_edge
