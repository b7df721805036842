"""The controller as a bridge: it learns hosts from the frames that it is sent, and passes those on."""

import math
from collections import deque
from collections.abc import Iterable
from itertools import islice
from typing import NamedTuple

from hybridsdn.control.messages import PacketOut
from hybridsdn.control.packet_in.address_checks import AddressChecks
from hybridsdn.control.packet_in.first_answers import Answer, FirstAnswers
from hybridsdn.control.packet_in.flooder import Flooder
from hybridsdn.control.packet_in.handler import PacketInHandler
from hybridsdn.control.recent import ExpiringCache
from hybridsdn.control.topology.manager import TopologyManager
from hybridsdn.control.topology.ports import PortRole
from hybridsdn.model.hosts import CONTROLLER_MAC, NO_VLAN, Host, Port, in_vlan
from hybridsdn.packets import builder, frames
from hybridsdn.packets.frames import Frame, FrameKind

MAX_SOUGHT = 8
MOVE_SECONDS = 0.1
"""Multicast from a known host on another port waits this long, for probes to show whether it came round a loop."""
MAX_MOVING = 1024
RULES_SECONDS = 0.25
"""A moved host's frames wait this long at most for its new rules. An answer would otherwise go to its old port."""

# Frames of these kinds reach the controller from their true port first, even from a known host.
_ALWAYS_SEEN = (FrameKind.ARP_REQUEST, FrameKind.ARP_REPLY, FrameKind.SOLICITATION, FrameKind.DHCP)
_ANSWERS = (FrameKind.ARP_REPLY, FrameKind.ADVERTISEMENT)
_LOOPED = Port(-1, -1)


class _Moving(NamedTuple):
    due: float
    port: Port
    frame: Frame


class Bridge(PacketInHandler):
    """Handles packet-ins in bridged mode. Owns short memories of what it has passed on and whom it has asked for.

    It sends out of edge ports only and within a frame's VLAN, and drops a frame that it has just passed on if that
    comes back on another port. It never answers for a host that can answer itself.
    """

    def __init__(self, topology: TopologyManager) -> None:
        super().__init__(topology)
        self._passed: ExpiringCache[int, Port] = ExpiringCache(seconds=0.5, size=8192)
        self._asked: ExpiringCache[tuple[str, str, int], bool] = ExpiringCache(seconds=1.0, size=8192)
        self._sought: ExpiringCache[tuple[str, int], bool] = ExpiringCache(seconds=60.0, size=8192)
        self._checks = AddressChecks()
        self._first_answers = FirstAnswers()
        self._flooder = Flooder(topology)
        self._moving: deque[_Moving] = deque()
        self._moved: set[str] = set()
        """The hosts whose rules may still lead to their old ports."""
        self._after_rules: list[PacketOut] = []
        self._rules_due = math.inf

    def look_for(self, addresses: Iterable[tuple[str, int]], uptime: float) -> list[PacketOut]:
        """Ask every edge port for a few of the addresses. NetFlow names no MAC addresses to find hosts by."""
        new = (each for each in addresses if frames.is_unicast(each[0]) and self._sought.is_new(each, True, uptime))
        sought = islice(new, MAX_SOUGHT)
        return [out for address, vlan in sought for out in self._flooder.to_all(vlan, builder.who_has(address))]

    def retries(self) -> list[PacketOut]:
        return self._take_those_after_rules() + super().retries()

    def _take_those_after_rules(self) -> list[PacketOut]:
        sent = self._after_rules
        self._after_rules = []
        self._moved.clear()
        self._rules_due = math.inf
        return sent

    def advance(self, uptime: float) -> list[PacketOut]:
        sent = self._take_those_after_rules() if uptime >= self._rules_due else []
        for port, origin, data, frame in self._flooder.take_late():
            self._remember(origin, frame, uptime)
            sent += self._to(port, frame.vlan, data, frame)
        sent += super().advance(uptime)
        while self._moving and uptime >= self._moving[0].due:
            _, port, frame = self._moving.popleft()
            if self._role(port) is not PortRole.EDGE or self._topology.loops.is_settling(port, uptime):
                self._drop("loop", port, uptime)
            else:
                sent += self._accept(port, frame, uptime)
        for answer in self._first_answers.overdue(uptime):
            sent += self._pass_on_late(answer, uptime)
        for check in self._checks.overdue(uptime):
            if self._view.hosts.locate(check.address, vlan=check.owner.vlan) == check.owner:
                self._view.hosts.unbind(check.address, check.owner.vlan)
            for port, request in check.requests:
                sent += self._flood(port, request, uptime, but=check.owner.port)
        for check in self._checks.to_probe(uptime):
            sent += self.ask(check.owner, check.address, uptime)
        return sent

    def _from_within(self, port: Port, frame: Frame, uptime: float) -> list[PacketOut]:
        fabric = self._view.fabric
        place = fabric.vlans.place_of_tag(frame.tag, frame.multicast)
        if place is None:
            return self._drop("unreachable", port, uptime, frame.dst)
        egress, frame.vlan = place
        if self._is_steered(frame):
            return self._steer(port, frame, uptime)
        if receiver := self._view.hosts.find(frame.dst, frame.vlan):
            return self._deliver(port, receiver, frame, uptime)
        if egress is None:
            return self._drop("not_an_edge_port", port, uptime)
        # It is a copy of a multicast frame, or is for a host that has just been forgotten.
        return self._flooder.to_switches(frame.vlan, [egress], frame.data, frame, but=(port,))

    def _steer(self, port: Port, frame: Frame, uptime: float) -> list[PacketOut]:
        """A policy's rules for a receiver are made once it is known to take such packets."""
        assert frame.flow
        hosts = self._view.hosts
        if frame.dst in hosts.by_mac and (policy := self._view.fabric.policy_of(frame.flow)):
            hosts.serve(frame.dst, policy.dst)
            return self._retry(port, frame, uptime)
        request = self._request_for_receiver(frame, uptime)
        return self._drop("policy", port, uptime) + (self._flooder.to_all(NO_VLAN, request) if request else [])

    def _request_for_receiver(self, frame: Frame, uptime: float) -> bytes | None:
        """A host that only listens would have all its traffic flooded, so it is asked to speak."""
        if frame.multicast or not frame.dst_ip:
            return None
        is_new = self._asked.is_new((frame.dst, frame.dst_ip, frame.vlan), True, uptime)
        return builder.are_you_there(frame.dst, frame.dst_ip) if is_new else None

    def _remember(self, port: Port, frame: Frame, uptime: float) -> None:
        self._passed.put(hash((frame.vlan, frame.data)), port, uptime)

    def _suspect(self, port: Port, vlan: int, uptime: float) -> list[PacketOut]:
        """What came in on a port may have come over a link that is not known yet, or round a loop."""
        self._topology.discovery.probe_soon(port, uptime)
        return self._topology.loops.suspect(port, vlan, uptime)

    def _from_edge(self, port: Port, frame: Frame, uptime: float) -> list[PacketOut]:
        origin = self._passed.get(hash((frame.vlan, frame.data)), uptime)
        if frame.src == CONTROLLER_MAC or origin not in (None, port):
            self._remember(_LOOPED, frame, uptime)
            return self._drop("loop", port, uptime) + self._suspect(port, frame.vlan, uptime)
        known = self._view.hosts.find(frame.src, frame.vlan)
        if known is None or known.port == port:
            return self._accept(port, frame, uptime)
        probes = self._suspect(port, frame.vlan, uptime)
        if not frame.multicast or frame.kind in _ALWAYS_SEEN:
            return probes + self._accept(port, frame, uptime)
        if len(self._moving) >= MAX_MOVING:
            return probes + self._drop("unconfirmed_move", port, uptime, frame.src)
        self._moving.append(_Moving(uptime + MOVE_SECONDS, port, frame))
        return probes

    def _accept(self, port: Port, frame: Frame, uptime: float) -> list[PacketOut]:
        hosts = self._view.hosts
        sender = Host(frame.src, port, vlan=frame.vlan)
        # An idle interface, such as the far end of a mirror port, is not worth rules on every switch.
        if frame.kind is FrameKind.HOUSEKEEPING and frame.multicast and sender.key not in hosts.by_mac:
            return self._flood(port, frame, uptime)
        if (programmed := hosts.programmed.get(sender.key)) and programmed.host != sender:
            self._moved.add(sender.key)
            self._rules_due = min(self._rules_due, uptime + RULES_SECONDS)
        self._learn(sender, uptime)
        self._learn_addresses(sender, frame, uptime)
        if frame.dst == CONTROLLER_MAC:
            hosts.prove(sender.key)
            if answer := self._first_answers.proved(sender.key):
                self._send_after_rules(self._pass_on_late(answer, uptime), uptime)
            return []
        if frame.kind in _ANSWERS and self._first_answers.hold(in_vlan(frame.dst, frame.vlan), Answer(sender, frame)):
            return []
        sent = self._pass_on(sender, frame, uptime)
        unproven = sender.key not in hosts.programmed
        if unproven and frame.src_ip and self._asked.is_new((frame.src, frame.src_ip, frame.vlan), True, uptime):
            sent += self.ask(sender, frame.src_ip, uptime)
            self._first_answers.await_proof(sender.key, uptime)
        if sender.key not in self._moved:
            return sent
        self._send_after_rules(sent, uptime)
        return []

    def _send_after_rules(self, sent: list[PacketOut], uptime: float) -> None:
        self._after_rules += sent
        self._rules_due = min(self._rules_due, uptime + RULES_SECONDS)

    def _pass_on_late(self, answer: Answer, uptime: float) -> list[PacketOut]:
        is_still_there = self._view.hosts.by_mac.get(answer.sender.key) == answer.sender
        return self._pass_on(*answer, uptime) if is_still_there else []

    def _while_held(self, port: Port, frame: Frame, uptime: float) -> list[PacketOut]:
        """Stop traffic from going to a host's old port or MAC address. It is then flooded, and kept for this port."""
        hosts = self._view.hosts
        vlan = self._view.fabric.edge.settings.of(port).vlan_of(frame.tag)
        if vlan is None or self._passed.get(hash((vlan, frame.data)), uptime) not in (None, port):
            return []
        frame.vlan = vlan
        if (known := hosts.find(frame.src, vlan)) and (not frame.multicast or frame.kind in _ALWAYS_SEEN):
            hosts.forget(known.key)
        if frame.multicast and frame.claim and frame.kind in (FrameKind.ARP_REQUEST, FrameKind.ARP_REPLY):
            owner = hosts.locate(frame.claim[0], vlan=vlan)
            if frame.asks_for in (None, frame.src_ip) or (owner and owner.mac != frame.src):
                hosts.unbind(frame.claim[0], vlan)
                return self._flood(port, frame, uptime)
        return []

    def _learn_addresses(self, sender: Host, frame: Frame, uptime: float) -> None:
        hosts = self._view.hosts
        if frame.claim and frame.claim[1] == frame.src:
            hosts.bind(*frame.claim, confirmed=uptime, vlan=frame.vlan)
        elif frame.claim:
            hosts.bind(*frame.claim, vlan=frame.vlan)
        elif frame.src_ip:
            hosts.glimpse(frame.src_ip, sender)
        if frame.claim and frame.kind in _ANSWERS:
            self._checks.claimed(frame.claim[0], frame.vlan, sender.port)

    def _pass_on(self, sender: Host, frame: Frame, uptime: float) -> list[PacketOut]:
        hosts = self._view.hosts
        fabric = self._view.fabric
        port = sender.port
        if self._is_steered(frame):
            return self._steer(port, frame, uptime)
        if receiver := hosts.find(frame.dst, frame.vlan):
            # An invented host is sent answers as well as a real one.
            if frame.kind in _ANSWERS:
                self._introduce(sender, receiver, frame)
            elif receiver.port != port or fabric.edge.settings.is_hairpin(port):
                hosts.prove(receiver.key, fabric.vlans.entrance(port, frame.tag, frame.vlan))
            if fabric.punts_new_flows and frame.flow and receiver.port.dpid != port.dpid:
                self._new_flows.append((frame.flow._replace(vlan=frame.vlan), sender, receiver))
            return self._deliver(port, receiver, frame, uptime)
        if (sent := self._to_owner(sender, frame, uptime)) is not None:
            return sent
        if frame.multicast and frame.kind is FrameKind.DATA:
            self._note_multicast(sender, frame)
        return self._flood(port, frame, uptime)

    def _note_multicast(self, sender: Host, frame: Frame) -> None:
        fabric = self._view.fabric
        if frame.vlan or frame.admitted or not fabric.multi_table_tags:
            self._topology.needs.multicast(frame.vlan)
        if fabric.profiles[sender.port.dpid].pipeline.single_table:
            self._view.hosts.sends_multicast(sender.key, fabric.vlans.entrance(sender.port, frame.tag, frame.vlan))

    def _to_owner(self, sender: Host, request: Frame, uptime: float) -> list[PacketOut] | None:
        """Send a request for an address to its owner only. Returns None if everyone must hear it."""
        hosts = self._view.hosts
        # A request from no address, or for the sender's own, tests for duplicates.
        if not request.multicast or not request.asks_for or request.src_ip in (None, request.asks_for):
            return None
        assert request.src_ip
        if (owner := hosts.locate(request.asks_for, vlan=request.vlan)) is None:
            return None
        self._introduce(sender, owner, request)
        if owner.port.dpid in self._view.switches.absent:
            return self._answer_for(owner, sender, request)
        # Hosts correct their ARP caches from any request that they hear, so all must hear a new claim.
        claim = hosts.binding(request.src_ip, request.vlan)
        if request.kind is FrameKind.ARP_REQUEST and not (claim and claim.announced):
            return None
        if owner.port.dpid not in self._view.fabric.reachable[sender.port.dpid]:
            return None
        if not self._checks.add(request.asks_for, owner, sender.port, request, uptime):
            return None
        self._remember(sender.port, request, uptime)
        return self._deliver(sender.port, owner, request, uptime)

    def _answer_for(self, owner: Host, sender: Host, request: Frame) -> list[PacketOut] | None:
        """A host behind a switch with no connection cannot be sent the request."""
        assert request.asks_for and request.src_ip
        # Only the owner knows the flags of a neighbour advertisement.
        if request.kind is FrameKind.SOLICITATION:
            return None
        return self._to(
            sender.port, sender.vlan, builder.is_at(owner.mac, request.asks_for, sender.mac, request.src_ip)
        )

    def _introduce(self, sender: Host, other: Host, frame: Frame) -> None:
        """Two hosts are about to talk. One that has no rules yet must first prove that it is real."""
        hosts = self._view.hosts
        fabric = self._view.fabric
        if sender.key in hosts.programmed and other.key in hosts.programmed:
            hosts.prove(other.key, fabric.vlans.entrance(sender.port, frame.tag, frame.vlan))
            hosts.prove(sender.key, fabric.vlans.usual_entrance(other))

    def _deliver(self, port: Port, receiver: Host, frame: Frame, uptime: float) -> list[PacketOut]:
        fabric = self._view.fabric
        if receiver.port.dpid not in fabric.reachable[port.dpid]:
            return self._drop("unreachable", port, uptime, receiver.mac)
        if receiver.port == port and not fabric.edge.settings.is_hairpin(port):
            return []
        return self._to(receiver.port, receiver.vlan, frame.data, frame)

    def _flood(self, port: Port, frame: Frame, uptime: float, but: Port | None = None) -> list[PacketOut]:
        """Out of every edge port of the frame's VLAN. `but` has had it already."""
        if port.dpid not in self._view.fabric.reachable:
            return []
        sent = self._flooder.flood(port, frame.data, frame, but)
        if not self.limiter.may_flood(port, frame.finds_neighbours, len(sent), uptime):
            self.drops.counts["over_rate"] += 1
            self.drops.note("over_flood_rate", port, uptime)
            return []
        self._remember(port, frame, uptime)
        if frame.multicast and frame.claim and frame.kind in (FrameKind.ARP_REQUEST, FrameKind.ARP_REPLY):
            self._view.hosts.announce(frame.claim[0], frame.vlan)
        if request := self._request_for_receiver(frame, uptime):
            sent += self._flooder.flood(port, request, frame, but)
        return sent
