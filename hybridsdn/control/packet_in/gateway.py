"""The gateway of a routed network: ARP and neighbour discovery, ICMP, and the packets that miss a rule."""

from collections import defaultdict

from hybridsdn.control.messages import PacketOut
from hybridsdn.control.packet_in.handler import PacketInHandler, to
from hybridsdn.control.recent import ExpiringCache
from hybridsdn.control.topology.discovery import Discovery
from hybridsdn.control.topology.view import NetworkView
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

    def __init__(self, view: NetworkView, discovery: Discovery) -> None:
        super().__init__(view, discovery)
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
        return [PacketOut(attachment.dpid, attachment.ports, builder.who_has(address, attachment.gateway))]

    def _from_edge(self, port: Port, frame: Frame, uptime: float) -> list[PacketOut]:
        subnets = self._view.fabric.prefixes.subnets.get(port)
        if frame.kind is FrameKind.HOUSEKEEPING or frame.src == CONTROLLER_MAC:
            return []
        if not subnets:
            return self._refuse("no_subnet", port, uptime, "dropping its frames, as it is in none of the 'subnets'")
        sent = self._take_claim(port, frame, subnets, uptime)
        if frame.asks_for and frame.src_ip not in (None, frame.asks_for):
            return sent + self._answer(port, frame, subnets, uptime)
        return sent + (self._from_within(port, frame, uptime) if frame.kind is not FrameKind.ADVERTISEMENT else [])

    def _take_claim(self, port: Port, frame: Frame, subnets: list[Attachment], uptime: float) -> list[PacketOut]:
        if not frame.claim or frame.claim[1] != frame.src:
            return []
        address = frame.claim[0]
        hosts = self._view.hosts
        own = any(within(address, subnet.prefix) and address != subnet.gateway for subnet in subnets)
        if not own or not self._learn(port, frame, uptime):
            return []
        hosts.bind(address, frame.src, confirmed=uptime)
        if frame.dst == CONTROLLER_MAC and frame.kind in (FrameKind.ARP_REPLY, FrameKind.ADVERTISEMENT):
            hosts.prove(frame.src)
        return [out for entry in self._waiting.pop(address, uptime) or () for out in self._send(*entry, uptime)]

    def _answer(self, port: Port, request: Frame, subnets: list[Attachment], uptime: float) -> list[PacketOut]:
        """For a gateway, and for a host on another port of the subnet, whose traffic is then routed."""
        assert request.asks_for and request.src_ip
        address = request.asks_for
        subnet = next((s for s in subnets if within(request.asks_for, s.prefix)), None)
        owner = subnet and self._view.hosts.locate(address)
        if address == builder.LINK_LOCAL or (subnet and address == subnet.gateway) or (owner and owner.port != port):
            return to(port, builder.is_at(CONTROLLER_MAC, address, request.src, request.src_ip))
        return self._ask(subnet, address, uptime) if subnet and not owner and len(subnet.ports) > 1 else []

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
        return self._drop(reason) + (self._tell(port, frame, message, gateway, uptime) if gateway else [])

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
            return []
        answer = builder.icmp_about(frame, message, gateway)
        return (
            to(port, answer)
            if port in self._view.fabric.edge_capacity
            else self._send(None, frames.parse(answer), uptime)
        )

    def _send(self, port: Port | None, frame: Frame, uptime: float) -> list[PacketOut]:
        """To the packet's next hop outside the network. `port` is where it came in; None for the controller's own."""
        if not frame.dst_ip or not (attachment := self._view.fabric.prefixes.longest(frame.dst_ip)):
            return self._drop("unreachable")
        address = attachment.via or frame.dst_ip
        hosts = self._view.hosts
        neighbour: Host | None = hosts.locate(address)
        if neighbour is None:
            self._waiting.is_new(address, [], uptime)
            waiting = self._waiting.get(address, uptime)
            if waiting is None or len(waiting) >= WAITING_FRAMES:
                return self._drop("unresolved") + self._ask(attachment, address, uptime)
            waiting.append((port, frame))
            return self._ask(attachment, address, uptime)
        hosts.prove(neighbour.mac)
        if port and self._is_steered(frame):
            return self._retry(port, frame, uptime)
        return to(neighbour.port, builder.forwarded(frame, neighbour.mac))
