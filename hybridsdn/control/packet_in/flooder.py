"""The packet-outs that take a frame to every edge port of its VLAN."""

from collections import defaultdict, deque
from collections.abc import Collection, Iterable, Iterator
from itertools import islice

from hybridsdn.control.messages import PacketOut
from hybridsdn.control.topology.manager import TopologyManager
from hybridsdn.control.topology.ports import PortRole
from hybridsdn.model.edge_ports import Tag
from hybridsdn.model.hosts import Port
from hybridsdn.packets import builder
from hybridsdn.packets.frames import Frame

MAX_LATE_PORTS = 64
MAX_LATE_FRAMES = 32


class Flooder:
    """Owns the floods that ports missed while they were being probed. One that turns out to have hosts gets them then.

    Without that, a request for a host that has just been plugged in would be lost.
    """

    def __init__(self, topology: TopologyManager) -> None:
        self._topology = topology
        self._late: dict[Port, deque[tuple[Port, bytes, Frame]]] = {}

    def to_switches(
        self, vlan: int, dpids: Iterable[int], data: bytes, like: Frame | None = None, but: Collection[Port] = ()
    ) -> list[PacketOut]:
        audience = self._topology.fabric.vlans.audience(vlan)
        sent: list[PacketOut] = []
        for dpid in dpids:
            by_tag: dict[Tag, list[int]] = defaultdict(list)
            for number, tag in audience.get(dpid, ()):
                if (dpid, number) not in but:
                    by_tag[tag].append(number)
            sent += (PacketOut(dpid, tuple(ports), builder.tagged(data, tag, like)) for tag, ports in by_tag.items())
        return sent

    def to_all(self, vlan: int, data: bytes) -> list[PacketOut]:
        """One of the controller's own frames."""
        return self.to_switches(vlan, self._topology.fabric.vlans.audience(vlan), data)

    def flood(self, origin: Port, data: bytes, like: Frame, but: Port | None) -> list[PacketOut]:
        """`data` is the frame `like`, or one that the controller sends along with it."""
        topology = self._topology
        for port in islice(topology.discovery.undecided, MAX_LATE_PORTS):
            if topology.ports.role(port) is PortRole.PROBING and (
                port in self._late or len(self._late) < MAX_LATE_PORTS
            ):
                self._late.setdefault(port, deque(maxlen=MAX_LATE_FRAMES)).append((origin, data, like))
        left_out = {but} if but else set()
        if not topology.fabric.edge.settings.is_hairpin(origin):
            left_out.add(origin)
        return self.to_switches(like.vlan, topology.fabric.reachable[origin.dpid], data, like, left_out)

    def take_late(self) -> Iterator[tuple[Port, Port, bytes, Frame]]:
        """Each port that is now an edge port, with what `flood` was given while it was probed."""
        fabric = self._topology.fabric
        for port in list(self._late):
            if port in fabric.edge_capacity:
                for origin, data, like in self._late.pop(port):
                    if fabric.vlans.carries(port, like.vlan) and origin.dpid in fabric.reachable[port.dpid]:
                        yield port, origin, data, like
            elif (
                self._topology.ports.role(port) not in (PortRole.PROBING, PortRole.EDGE) or port in fabric.edge.blocked
            ):
                del self._late[port]
