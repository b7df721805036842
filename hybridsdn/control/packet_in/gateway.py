"""The gateway of a routed network: ARP and neighbour discovery, ICMP, and the packets that miss a rule."""

from collections import defaultdict

from hybridsdn.control.messages import PacketOut
from hybridsdn.control.packet_in.handler import PacketInHandler
from hybridsdn.control.recent import ExpiringCache
from hybridsdn.control.topology.manager import TopologyManager
from hybridsdn.model.addresses import within
from hybridsdn.model.hosts import CONTROLLER_MAC, Host, Port
from hybridsdn.model.subnets import Attachment
from hybridsdn.packets import builder, frames
from hybridsdn.packets.frames import Frame, FrameKind

MAX_SOUGHT = 1024
"""Addresses that packets may wait for at one time."""
WAITING_FRAMES = 8
WAIT_SECONDS = 3.0
NEXT_HOP_SECONDS = 30.0
"""A next hop is asked again after this, in case another router has taken its address."""

_Waiting = list[tuple[Port | None, Frame]]


class Gateway(PacketInHandler):
    """Handles packet-ins in routed mode. Owns the few packets that wait for their next hop's MAC address."""

    def __init__(self, topology: TopologyManager) -> None:
        super().__init__(topology)
        self._waiting: ExpiringCache[str, _Waiting] = ExpiringCache(seconds=WAIT_SECONDS, size=MAX_SOUGHT)
        self._asked: ExpiringCache[str, bool] = ExpiringCache(seconds=1.0, size=8192)
        self._next_round = 0.0

    def advance(self, uptime: float) -> list[PacketOut]:
        sent = super().advance(uptime)
        if uptime >= self._next_round:
            self._next_round = uptime + 0.25
            for address, routes in self._view.fabric.prefixes.next_hops.items():
                binding = self._view.hosts.bindings.get(address)
                if binding is None or uptime - binding.confirmed > NEXT_HOP_SECONDS:
                    sent += self._ask(routes[0], address, uptime)
        return sent

    def _ask(self, attachment: Attachment, address: str, uptime: float) -> list[PacketOut]:
        if not self._asked.is_new(address, True, uptime):
            return []
        request = builder.who_has(address, attachment.gateway)
        ports = (Port(attachment.dpid, number) for number in attachment.ports)
        return [out for port in ports if self._is_open(port) for out in self._to(port, attachment.vlan, request)]

    def _is_open(self, port: Port) -> bool:
        return port in self._view.fabric.edge_capacity

    def ask(self, host: Host, address: str, uptime: float) -> list[PacketOut]:
        subnet = self._view.fabric.prefixes.longest(address)
        return self._to(
            host.port, host.vlan, builder.are_you_there(host.mac, address, subnet.gateway if subnet else "")
        )

    def _from_edge(self, port: Port, frame: Frame, uptime: float) -> list[PacketOut]:
        if frame.kind is FrameKind.HOUSEKEEPING or frame.src == CONTROLLER_MAC:
            return []
        subnets = [subnet for subnet in self._view.fabric.prefixes.subnets.get(port, ()) if subnet.vlan == frame.vlan]
        if not subnets:
            return self._refuse("no_subnet", port, uptime, f" in VLAN {frame.vlan}" if frame.vlan else "")
        sent = self._take_claim(port, frame, subnets, uptime)
        if frame.asks_for and frame.src_ip not in (None, frame.asks_for):
            return sent + self._answer(port, frame, subnets, uptime)
        return sent + (self._from_within(port, frame, uptime) if frame.kind is not FrameKind.ADVERTISEMENT else [])

    def _take_claim(self, port: Port, frame: Frame, subnets: list[Attachment], uptime: float) -> list[PacketOut]:
        if not frame.claim or frame.claim[1] != frame.src:
            return []
        address = frame.claim[0]
        hosts = self._view.hosts
        if not any(within(address, subnet.prefix) and address != subnet.gateway for subnet in subnets):
            return []
        self._learn(sender := Host(frame.src, port, vlan=frame.vlan), uptime)
        if not hosts.bind(address, frame.src, uptime, frame.vlan):
            self.drops.note("too_many_addresses", port, uptime, frame.src)
        if frame.dst == CONTROLLER_MAC and frame.kind in (FrameKind.ARP_REPLY, FrameKind.ADVERTISEMENT):
            hosts.prove(sender.key)
        return [out for entry in self._waiting.pop(address, uptime) or () for out in self._send(*entry, uptime)]

    def _answer(self, port: Port, request: Frame, subnets: list[Attachment], uptime: float) -> list[PacketOut]:
        """For a gateway, and for a host on another port of the subnet, whose traffic is then routed."""
        assert request.asks_for and request.src_ip
        address = request.asks_for
        subnet = next((s for s in subnets if within(request.asks_for, s.prefix)), None)
        owner = subnet and self._view.hosts.locate(address)
        hairpin = self._view.fabric.edge.settings.is_hairpin(port)
        reply = builder.is_at(CONTROLLER_MAC, address, request.src, request.src_ip)
        own = address == builder.LINK_LOCAL or (subnet and address == subnet.gateway)
        if own or (owner and (owner.port != port or hairpin)):
            return self._to(port, request.vlan, reply)
        if not subnet or owner or not (hairpin or len(subnet.ports) > 1):
            return []
        self._wait(address, port, request, uptime)
        return self._ask(subnet, address, uptime)

    def _wait(self, address: str, port: Port | None, frame: Frame, uptime: float) -> None:
        """Keep a frame until the address's owner answers."""
        self._waiting.is_new(address, [], uptime)
        waiting = self._waiting.get(address, uptime)
        assert waiting is not None
        if len(waiting) < WAITING_FRAMES:
            waiting.append((port, frame))
        else:
            self.drops.counts["unresolved"] += 1
        # Frames that pile up, second after second, show that nobody answers.
        if port and not frame.asks_for and len(waiting) > 1:
            self.drops.note("unresolved", port, uptime, address)

    def _from_within(self, port: Port, frame: Frame, uptime: float) -> list[PacketOut]:
        if frame.dst != CONTROLLER_MAC or not frame.src_ip or not frame.dst_ip:
            return []
        attachment = self._view.fabric.prefixes.longest(frame.dst_ip)
        if attachment and attachment.dpid not in self._view.fabric.reachable[port.dpid]:
            attachment = None
        if frame.dst_ip == builder.LINK_LOCAL or (attachment and attachment.gateway == frame.dst_ip):
            return self._tell(port, frame, builder.ECHO_REPLY, frame.dst_ip, uptime) if frame.is_echo_request else []
        if within(frame.dst_ip, "fe80::/10") or within(frame.src_ip, "fe80::/10"):
            return []
        if attachment and frame.ttl > 1:
            return self._send(port, frame, uptime)
        message, reason = (builder.TIME_EXCEEDED, "ttl") if attachment else (builder.NO_ROUTE, "unreachable")
        gateway = frame.may_get_an_error and self._own_address(port.dpid, frame.src_ip)
        self._drop(reason, port, uptime, frame.dst_ip)
        return self._tell(port, frame, message, gateway, uptime) if gateway else []

    def _own_address(self, dpid: int, sender: str) -> str | None:
        """A gateway's address on the switch, or else the sender's gateway."""
        prefixes = self._view.fabric.prefixes
        gateways = defaultdict(list)
        for number in self._view.fabric.edge_ports[dpid]:
            for subnet in prefixes.subnets.get(Port(dpid, number), ()):
                gateways[":" in subnet.gateway].append(subnet.gateway)
        home = prefixes.longest(sender)
        return (
            home.gateway
            if home and (home.dpid == dpid or not gateways[":" in sender])
            else min(gateways[":" in sender], default=None)
        )

    def _tell(self, port: Port, frame: Frame, message: builder.Icmp, gateway: str, uptime: float) -> list[PacketOut]:
        if not self.limiter.may_send_icmp(uptime):
            self.drops.note("icmp_rate", port, uptime)
            return []
        answer = builder.icmp_about(frame, message, gateway)
        if self._is_open(port):
            return self._to(port, frame.vlan, answer, frame)
        return self._send(None, frames.parse(answer), uptime)

    def _send(self, port: Port | None, frame: Frame, uptime: float) -> list[PacketOut]:
        """To the packet's next hop outside the network. `port` is where it came in; None for the controller's own."""
        if port and frame.asks_for:
            return self._from_edge(port, frame, uptime) if self._is_open(port) else []
        if not frame.dst_ip or not (attachment := self._view.fabric.prefixes.longest(frame.dst_ip)):
            self.drops.counts["unreachable"] += 1
            return []
        address = attachment.via or frame.dst_ip
        hosts = self._view.hosts
        if (neighbour := hosts.locate(address)) is None:
            self._wait(address, port, frame, uptime)
            return self._ask(attachment, address, uptime)
        hosts.prove(neighbour.key)
        if port and self._is_steered(frame):
            return self._retry(port, frame, uptime)
        return self._to(neighbour.port, neighbour.vlan, builder.forwarded(frame, neighbour.mac), frame)
