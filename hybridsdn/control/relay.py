"""What to do with a frame that a switch sent to the controller: learn from it, and pass it on."""

import logging
from collections import Counter
from collections.abc import Iterable
from itertools import islice

from hybridsdn.control import frames
from hybridsdn.control.discovery import Use
from hybridsdn.control.frames import CONTROLLER_MAC, Frame, Role
from hybridsdn.control.messages import PacketOut
from hybridsdn.control.recent import Recent
from hybridsdn.control.view import NetworkView
from hybridsdn.model.hosts import Host, Port

log = logging.getLogger(__name__)

BINDING_LIFETIME = 60.0
MAX_HELD_PER_PORT = 32
MAX_SOUGHT = 8

# Frames of these roles reach the controller from their true port first, even from a known host.
_ALWAYS_SEEN = (Role.ARP_REQUEST, Role.ARP_REPLY, Role.SOLICITATION, Role.DHCP)
_LOOPED = Port(-1, -1)


class Relay:
    def __init__(self, view: NetworkView) -> None:
        self._view = view
        self._discovery = view.discovery
        self.packet_ins = 0
        """Frames received, apart from our own probes."""
        self.dropped: Counter[str] = Counter()
        """Frames that went no further, by reason."""
        self._held: dict[Port, list[Frame]] = {}
        self._flooded: Recent[int, Port] = Recent(seconds=0.5, size=8192)
        self._asked: Recent[tuple[str, str], bool] = Recent(seconds=1.0, size=8192)
        self._sought: Recent[str, bool] = Recent(seconds=60.0, size=8192)
        self._warned: Recent[tuple[str, Port], bool] = Recent(seconds=600.0, size=8192)

    def _drop(self, reason: str) -> list[PacketOut]:
        self.dropped[reason] += 1
        return []

    def _refuse(self, reason: str, port: Port, now: float, explanation: str) -> list[PacketOut]:
        if self._warned.is_new((reason, port), True, now):
            log.warning("%s: %s", port, explanation)
        return self._drop(reason)

    def receive(self, port: Port, data: bytes, now: float) -> list[PacketOut]:
        if self._discovery.receive_probe(port, data, now):
            return []
        self.packet_ins += 1
        try:
            frame = frames.parse(data)
        except frames.MalformedFrameError:
            return self._drop("malformed")
        if frame.role is Role.LLDP:
            return self._drop("foreign_lldp")
        if self._is_switch_chatter(port, frame):
            return self._drop("switch_port")
        return self._dispatch(port, frame, now)

    def release(self, now: float) -> list[PacketOut]:
        """Take up the frames that waited for their port to be classed."""
        sent = []
        for port in [port for port in self._held if self._discovery.use(port) is not Use.PROBING]:
            for frame in self._held.pop(port):
                sent += self._dispatch(port, frame, now)
        return sent

    def look_for(self, addresses: Iterable[str], now: float) -> list[PacketOut]:
        """Ask every edge port for a few of the addresses. NetFlow names no MAC addresses to find hosts by."""
        new = (address for address in addresses if self._sought.is_new(address, True, now))
        requests = [frames.who_has(address) for address in islice(filter(frames.is_unicast, new), MAX_SOUGHT)]
        return [out for request in requests for out in _packet_outs(list(self._view.fabric.edge_capacity), request)]

    def _is_switch_chatter(self, port: Port, frame: Frame) -> bool:
        """Whether the machine under a software switch sent the frame from one of the switch's interfaces."""
        if frame.src not in self._discovery.macs:
            return False
        # An internal port does have a host with the port's own address.
        state = self._discovery.state(port)
        own = state is not None and state.info.mac == frame.src
        return not own or (frame.multicast and frame.role not in (Role.ARP_REQUEST, Role.SOLICITATION))

    def _dispatch(self, port: Port, frame: Frame, now: float) -> list[PacketOut]:
        use = self._discovery.use(port)
        if use is Use.EDGE:
            return self._from_edge(port, frame, now)
        if use is Use.PROBING and len(held := self._held.setdefault(port, [])) < MAX_HELD_PER_PORT:
            held.append(frame)
            return []
        if use is Use.FABRIC and (receiver := self._view.hosts.by_mac.get(frame.dst)):
            return self._deliver(port, receiver, frame.data)
        return self._drop("not_an_edge_port")

    def _from_edge(self, port: Port, frame: Frame, now: float) -> list[PacketOut]:
        if frame.tagged:
            return self._refuse("vlan", port, now, "dropping VLAN-tagged frames; hosts must send untagged")
        origin = self._flooded.get(hash(frame.data), now)
        if frame.src == CONTROLLER_MAC or origin not in (None, port):
            self._flooded.put(hash(frame.data), _LOOPED, now)
            self._discovery.probe_soon(port)
            return self._drop("loop")
        known = self._view.hosts.by_mac.get(frame.src)
        if known and known.port != port and frame.multicast and frame.role not in _ALWAYS_SEEN:
            # Either the host moved, or a flood came back over a link that is not known yet.
            self._discovery.probe_soon(port)
            return self._drop("unconfirmed_move") + self._ask(frame.src, frame.src_ip, [port], now)
        # An idle interface, such as the far end of a mirror port, is not worth rules on every switch.
        if frame.role is not Role.HOUSEKEEPING or not frame.multicast:
            if not self._view.hosts.learn(Host(frame.src, port)):
                return self._refuse("too_many_hosts", port, now, "too many hosts; dropping frames from new ones")
            self._learn_addresses(frame, now)
        return self._pass_on(port, frame, now)

    def _learn_addresses(self, frame: Frame, now: float) -> None:
        if frame.claim and frame.claim[1] == frame.src:
            self._view.hosts.bind(*frame.claim, confirmed=now)
        elif frame.claim:
            self._view.hosts.bind(*frame.claim)
        elif frame.src_ip:
            self._view.hosts.glimpse(frame.src_ip, frame.src)

    def _pass_on(self, port: Port, frame: Frame, now: float) -> list[PacketOut]:
        if frame.dst == CONTROLLER_MAC:
            return []
        if receiver := self._view.hosts.by_mac.get(frame.dst):
            return self._deliver(port, receiver, frame.data)
        sent = []
        # A request from no address, or for the sender's own, tests for duplicates: everyone must hear it.
        if frame.multicast and frame.asks_for and frame.src_ip not in (None, frame.asks_for):
            owner = self._view.hosts.locate(frame.asks_for)
            if owner and now - self._view.hosts.bindings[frame.asks_for].confirmed < BINDING_LIFETIME:
                return self._answer(port, frame, owner)
            if owner:
                sent = self._ask(owner.mac, frame.asks_for, [owner.port], now)
        fabric = self._view.fabric
        reachable = fabric.reachable[port.dpid]
        others = [other for other in fabric.edge_capacity if other != port and other.dpid in reachable]
        self._flooded.put(hash(frame.data), port, now)
        sent += _packet_outs(others, frame.data)
        # A host that only listens would have all its traffic flooded, so it is asked to speak.
        return sent if frame.multicast else sent + self._ask(frame.dst, frame.dst_ip, others, now)

    def _answer(self, port: Port, request: Frame, owner: Host) -> list[PacketOut]:
        # Only the owner knows the flags of a neighbour advertisement, and one on the same port has heard.
        if request.role is Role.SOLICITATION or owner.port == port:
            return self._deliver(port, owner, request.data)
        assert request.asks_for and request.src_ip
        return _packet_outs([port], frames.arp_reply(owner.mac, request.asks_for, request.src, request.src_ip))

    def _deliver(self, port: Port, receiver: Host, data: bytes) -> list[PacketOut]:
        if receiver.port.dpid not in self._view.fabric.reachable[port.dpid]:
            return self._drop("unreachable")
        return [] if receiver.port == port else _packet_outs([receiver.port], data)

    def _ask(self, mac: str, address: str | None, ports: list[Port], now: float) -> list[PacketOut]:
        if address and self._asked.is_new((mac, address), True, now):
            return _packet_outs(ports, frames.are_you_there(mac, address))
        return []


def _packet_outs(ports: list[Port], data: bytes) -> list[PacketOut]:
    by_switch: dict[int, list[int]] = {}
    for dpid, number in ports:
        by_switch.setdefault(dpid, []).append(number)
    return [PacketOut(dpid, tuple(numbers), data) for dpid, numbers in by_switch.items()]
