"""The controller as a bridge: it learns hosts from the frames that it is sent, and passes those on."""

import math
from collections.abc import Iterable
from itertools import islice

from hybridsdn.control.messages import PacketOut
from hybridsdn.control.packet_in.handler import PacketInHandler, to
from hybridsdn.control.recent import ExpiringCache
from hybridsdn.control.topology.discovery import Discovery
from hybridsdn.control.topology.view import NetworkView
from hybridsdn.model.hosts import CONTROLLER_MAC, Host, Port
from hybridsdn.packets import builder, frames
from hybridsdn.packets.frames import Frame, FrameKind

BINDING_LIFETIME = 60.0
MAX_SOUGHT = 8

# Frames of these roles reach the controller from their true port first, even from a known host.
_ALWAYS_SEEN = (FrameKind.ARP_REQUEST, FrameKind.ARP_REPLY, FrameKind.SOLICITATION, FrameKind.DHCP)
_LOOPED = Port(-1, -1)


class Bridge(PacketInHandler):
    """Handles packet-ins in bridged mode. Owns short memories of what it has flooded and whom it has asked for.

    It floods to edge ports only, and drops a frame that it has just flooded if that comes back on another port.
    """

    def __init__(self, view: NetworkView, discovery: Discovery) -> None:
        super().__init__(view, discovery)
        self._flooded: ExpiringCache[int, Port] = ExpiringCache(seconds=0.5, size=8192)
        self._asked: ExpiringCache[tuple[str, str], bool] = ExpiringCache(seconds=1.0, size=8192)
        self._sought: ExpiringCache[str, bool] = ExpiringCache(seconds=60.0, size=8192)

    def look_for(self, addresses: Iterable[str], uptime: float) -> list[PacketOut]:
        """Ask every edge port for a few of the addresses. NetFlow names no MAC addresses to find hosts by."""
        new = (address for address in addresses if self._sought.is_new(address, True, uptime))
        requests = [builder.who_has(address) for address in islice(filter(frames.is_unicast, new), MAX_SOUGHT)]
        edges = self._view.fabric.edge_ports
        return [PacketOut(dpid, ports, request) for request in requests for dpid, ports in edges.items() if ports]

    def _from_within(self, port: Port, frame: Frame, uptime: float) -> list[PacketOut]:
        if self._is_steered(frame):
            return self._steer(port, frame, uptime)
        if receiver := self._view.hosts.by_mac.get(frame.dst):
            return self._deliver(port, receiver, frame.data)
        return self._drop("not_an_edge_port")

    def _steer(self, port: Port, frame: Frame, uptime: float) -> list[PacketOut]:
        """A policy's rules for a receiver are made once it is known to take such packets."""
        assert frame.flow
        fabric = self._view.fabric
        hosts = self._view.hosts
        if frame.dst in hosts.by_mac and (policy := fabric.policy_of(frame.flow)):
            hosts.serve(frame.dst, policy.dst)
            return self._retry(port, frame, uptime)
        ask = not frame.multicast and frame.dst_ip and self._asked.is_new((frame.dst, frame.dst_ip), True, uptime)
        request = builder.are_you_there(frame.dst, frame.dst_ip) if ask and frame.dst_ip else None
        edges = fabric.edge_ports.items()
        return self._drop("policy") + [PacketOut(dpid, ports, request) for dpid, ports in edges if ports and request]

    def _from_edge(self, port: Port, frame: Frame, uptime: float) -> list[PacketOut]:
        origin = self._flooded.get(hash(frame.data), uptime)
        if frame.src == CONTROLLER_MAC or origin not in (None, port):
            self._flooded.put(hash(frame.data), _LOOPED, uptime)
            self._discovery.probe_soon(port, uptime)
            return self._drop("loop")
        known = self._view.hosts.by_mac.get(frame.src)
        if known and known.port != port and frame.multicast and frame.kind not in _ALWAYS_SEEN:
            # Either the host moved, or a flood came back over a link that is not known yet.
            self._discovery.probe_soon(port, uptime)
            return self._drop("unconfirmed_move") + self._ask(frame.src, frame.src_ip, port, uptime)
        # An idle interface, such as the far end of a mirror port, is not worth rules on every switch.
        if frame.kind is not FrameKind.HOUSEKEEPING or not frame.multicast:
            if not self._learn(port, frame, uptime):
                return []
            self._learn_addresses(frame, uptime)
            if frame.dst == CONTROLLER_MAC:
                self._view.hosts.prove(frame.src)
            elif frame.src not in self._view.hosts.programmed:
                return self._pass_on(port, frame, uptime) + self._ask(frame.src, frame.src_ip, port, uptime)
        return self._pass_on(port, frame, uptime)

    def _learn_addresses(self, frame: Frame, uptime: float) -> None:
        if frame.claim and frame.claim[1] == frame.src:
            self._view.hosts.bind(*frame.claim, confirmed=uptime)
        elif frame.claim:
            self._view.hosts.bind(*frame.claim)
        elif frame.src_ip:
            self._view.hosts.glimpse(frame.src_ip, frame.src)

    def _pass_on(self, port: Port, frame: Frame, uptime: float) -> list[PacketOut]:
        if frame.dst == CONTROLLER_MAC:
            return []
        if self._is_steered(frame):
            return self._steer(port, frame, uptime)
        if receiver := self._view.hosts.by_mac.get(frame.dst):
            if receiver.port != port:
                self._view.hosts.prove(receiver.mac, port.dpid)
            if self._view.fabric.punts_new_flows and frame.flow and receiver.port.dpid != port.dpid:
                self._new_flows.append((frame.flow, Host(frame.src, port), receiver))
            return self._deliver(port, receiver, frame.data)
        sent = []
        # A request from no address, or for the sender's own, tests for duplicates: everyone must hear it.
        if frame.multicast and frame.asks_for and frame.src_ip not in (None, frame.asks_for):
            owner = self._view.hosts.locate(frame.asks_for)
            # A host behind a switch with no connection cannot be asked.
            lifetime = math.inf if owner and owner.port.dpid in self._view.switches.absent else BINDING_LIFETIME
            if owner and uptime - self._view.hosts.bindings[frame.asks_for].confirmed <= lifetime:
                self._introduce(self._view.hosts.by_mac.get(frame.src), owner)
                return self._answer(port, frame, owner)
            if owner:
                sent = self._ask(owner.mac, frame.asks_for, owner.port, uptime)
        fabric = self._view.fabric
        audience = {dpid: ports for dpid in fabric.reachable[port.dpid] if (ports := fabric.edge_ports[dpid])}
        audience[port.dpid] = tuple(number for number in audience[port.dpid] if number != port.number)
        if not self.limiter.may_flood(port, len(audience), uptime):
            return sent + self._drop("over_rate")
        self._flooded.put(hash(frame.data), port, uptime)
        copies = [frame.data]
        # A host that only listens would have all its traffic flooded, so it is asked to speak.
        if not frame.multicast and frame.dst_ip and self._asked.is_new((frame.dst, frame.dst_ip), True, uptime):
            copies.append(builder.are_you_there(frame.dst, frame.dst_ip))
        return sent + [PacketOut(dpid, ports, data) for data in copies for dpid, ports in audience.items() if ports]

    def _introduce(self, asker: Host | None, owner: Host) -> None:
        """Two hosts are about to talk. One that has no rules yet must first prove that it is real."""
        hosts = self._view.hosts
        if asker and asker.mac in hosts.programmed and owner.mac in hosts.programmed:
            hosts.prove(asker.mac, owner.port.dpid)
            hosts.prove(owner.mac, asker.port.dpid)

    def _answer(self, port: Port, request: Frame, owner: Host) -> list[PacketOut]:
        # Only the owner knows the flags of a neighbour advertisement, and one on the same port has heard.
        if request.kind is FrameKind.SOLICITATION or owner.port == port:
            return self._deliver(port, owner, request.data)
        assert request.asks_for and request.src_ip
        return to(port, builder.is_at(owner.mac, request.asks_for, request.src, request.src_ip))

    def _deliver(self, port: Port, receiver: Host, data: bytes) -> list[PacketOut]:
        if receiver.port.dpid not in self._view.fabric.reachable[port.dpid]:
            return self._drop("unreachable")
        return [] if receiver.port == port else to(receiver.port, data)

    def _ask(self, mac: str, address: str | None, port: Port, uptime: float) -> list[PacketOut]:
        if address and self._asked.is_new((mac, address), True, uptime):
            return to(port, builder.are_you_there(mac, address))
        return []
