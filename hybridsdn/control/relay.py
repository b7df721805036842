"""What to do with a frame that a switch sent to the controller: learn from it, and pass it on."""

import logging
import math
from collections import Counter
from collections.abc import Iterable
from itertools import islice

from hybridsdn.control import frames
from hybridsdn.control.frames import CONTROLLER_MAC, Frame, Role
from hybridsdn.control.messages import PacketOut
from hybridsdn.control.overload import Overload
from hybridsdn.control.ports import Use
from hybridsdn.control.recent import Recent
from hybridsdn.control.view import NetworkView
from hybridsdn.model.config import Config
from hybridsdn.model.hosts import Host, Port
from hybridsdn.routing.fabric import Fabric

log = logging.getLogger(__name__)

BINDING_LIFETIME = 60.0
MAX_HELD_PER_PORT = 32
MAX_SOUGHT = 8

# Frames of these roles reach the controller from their true port first, even from a known host.
_ALWAYS_SEEN = (Role.ARP_REQUEST, Role.ARP_REPLY, Role.SOLICITATION, Role.DHCP)
_PORTS_A_TICK = 100
_LOOPED = Port(-1, -1)


class Relay:
    def __init__(self, view: NetworkView, config: Config) -> None:
        self.overload = Overload(config.packet_in_rate)
        self._view = view
        self._discovery = view.discovery
        self.packet_ins = 0
        """Frames received, apart from our own probes."""
        self.dropped: Counter[str] = Counter()
        """Frames that went no further, by reason."""
        self._held: dict[Port, list[Frame]] = {}
        self._released: Fabric | None = None
        self._flooded: Recent[int, Port] = Recent(seconds=0.5, size=8192)
        self._asked: Recent[tuple[str, str], bool] = Recent(seconds=1.0, size=8192)
        self._sought: Recent[str, bool] = Recent(seconds=60.0, size=8192)
        self._warned: Recent[tuple[str, Port], bool] = Recent(seconds=600.0, size=8192)

    def _use(self, port: Port) -> Use:
        """A port is still being probed until the fabric has it."""
        use, fabric = self._view.ports.use(port), self._view.fabric
        known = port in fabric.edge_capacity if use is Use.EDGE else port.dpid in fabric.position
        return use if known or use is Use.DOWN else Use.PROBING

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
        if self._use(port) is not Use.FABRIC and not self.overload.admits(port, now):
            return self._drop("over_rate")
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
        if self._released is self._view.fabric:
            return []
        ready = [port for port in self._held if self._use(port) is not Use.PROBING]
        self._released = self._view.fabric if len(ready) <= _PORTS_A_TICK else None
        for port in ready[:_PORTS_A_TICK]:
            for frame in self._held.pop(port):
                sent += self._dispatch(port, frame, now)
        return sent

    def look_for(self, addresses: Iterable[str], now: float) -> list[PacketOut]:
        """Ask every edge port for a few of the addresses. NetFlow names no MAC addresses to find hosts by."""
        new = (address for address in addresses if self._sought.is_new(address, True, now))
        requests = [frames.who_has(address) for address in islice(filter(frames.is_unicast, new), MAX_SOUGHT)]
        edges = self._view.fabric.edge_ports
        return [PacketOut(dpid, ports, request) for request in requests for dpid, ports in edges.items() if ports]

    def _is_switch_chatter(self, port: Port, frame: Frame) -> bool:
        """Whether the machine under a software switch sent the frame from one of the switch's interfaces."""
        if frame.src not in self._view.ports.macs:
            return False
        # An internal port does have a host with the port's own address.
        state = self._view.ports.state(port)
        own = state is not None and state.info.mac == frame.src
        return not own or (frame.multicast and frame.role not in (Role.ARP_REQUEST, Role.SOLICITATION))

    def _dispatch(self, port: Port, frame: Frame, now: float) -> list[PacketOut]:
        use = self._use(port)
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
            self._discovery.probe_soon(port, now)
            return self._drop("loop")
        known = self._view.hosts.by_mac.get(frame.src)
        if known and known.port != port and frame.multicast and frame.role not in _ALWAYS_SEEN:
            # Either the host moved, or a flood came back over a link that is not known yet.
            self._discovery.probe_soon(port, now)
            return self._drop("unconfirmed_move") + self._ask(frame.src, frame.src_ip, port, now)
        # An idle interface, such as the far end of a mirror port, is not worth rules on every switch.
        if frame.role is not Role.HOUSEKEEPING or not frame.multicast:
            if not self._view.hosts.learn(Host(frame.src, port), now):
                return self._refuse("too_many_hosts", port, now, "too many hosts; dropping frames from new ones")
            self._learn_addresses(frame, now)
            if frame.dst == CONTROLLER_MAC:
                self._view.hosts.prove(frame.src)
            elif frame.src not in self._view.hosts.reach:
                return self._pass_on(port, frame, now) + self._ask(frame.src, frame.src_ip, port, now)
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
            if receiver.port != port:
                self._view.hosts.prove(receiver.mac, port.dpid)
            return self._deliver(port, receiver, frame.data)
        sent = []
        # A request from no address, or for the sender's own, tests for duplicates: everyone must hear it.
        if frame.multicast and frame.asks_for and frame.src_ip not in (None, frame.asks_for):
            owner = self._view.hosts.locate(frame.asks_for)
            # A host behind a switch with no connection cannot be asked.
            lifetime = math.inf if owner and owner.port.dpid in self._view.absent else BINDING_LIFETIME
            if owner and now - self._view.hosts.bindings[frame.asks_for].confirmed <= lifetime:
                self._introduce(self._view.hosts.by_mac.get(frame.src), owner)
                return self._answer(port, frame, owner)
            if owner:
                sent = self._ask(owner.mac, frame.asks_for, owner.port, now)
        fabric = self._view.fabric
        audience = {dpid: ports for dpid in fabric.reachable[port.dpid] if (ports := fabric.edge_ports[dpid])}
        audience[port.dpid] = tuple(number for number in audience[port.dpid] if number != port.number)
        if not self.overload.may_flood(port, len(audience), now):
            return sent + self._drop("over_rate")
        self._flooded.put(hash(frame.data), port, now)
        copies = [frame.data]
        # A host that only listens would have all its traffic flooded, so it is asked to speak.
        if not frame.multicast and frame.dst_ip and self._asked.is_new((frame.dst, frame.dst_ip), True, now):
            copies.append(frames.are_you_there(frame.dst, frame.dst_ip))
        return sent + [PacketOut(dpid, ports, data) for data in copies for dpid, ports in audience.items() if ports]

    def _introduce(self, asker: Host | None, owner: Host) -> None:
        """Two hosts are about to talk. Those of a crowd have to show that they are real first."""
        hosts = self._view.hosts
        if asker and asker.mac in hosts.reach and owner.mac in hosts.reach:
            hosts.prove(asker.mac, owner.port.dpid)
            hosts.prove(owner.mac, asker.port.dpid)

    def _answer(self, port: Port, request: Frame, owner: Host) -> list[PacketOut]:
        # Only the owner knows the flags of a neighbour advertisement, and one on the same port has heard.
        if request.role is Role.SOLICITATION or owner.port == port:
            return self._deliver(port, owner, request.data)
        assert request.asks_for and request.src_ip
        return _to(port, frames.arp_reply(owner.mac, request.asks_for, request.src, request.src_ip))

    def _deliver(self, port: Port, receiver: Host, data: bytes) -> list[PacketOut]:
        if receiver.port.dpid not in self._view.fabric.reachable[port.dpid]:
            return self._drop("unreachable")
        return [] if receiver.port == port else _to(receiver.port, data)

    def _ask(self, mac: str, address: str | None, port: Port, now: float) -> list[PacketOut]:
        if address and self._asked.is_new((mac, address), True, now):
            return _to(port, frames.are_you_there(mac, address))
        return []


def _to(port: Port, data: bytes) -> list[PacketOut]:
    return [PacketOut(port.dpid, (port.number,), data)]
