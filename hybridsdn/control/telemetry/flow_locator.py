"""Between which hosts a reported flow runs, and whether it can be as large as it is said to be."""

import logging
from collections import defaultdict
from dataclasses import replace
from itertools import islice

from hybridsdn.control.recent import ExpiringCache
from hybridsdn.control.telemetry.measurements import Telemetry
from hybridsdn.control.topology.view import NetworkView
from hybridsdn.model.addresses import prefix_of, within
from hybridsdn.model.flows import NO_SWITCH, FlowKey, MeasuredFlow
from hybridsdn.model.hosts import CONTROLLER_MAC, NO_VLAN, Host, Port, in_vlan
from hybridsdn.model.units import format_rate

log = logging.getLogger(__name__)

# A rate from a few samples is rough, and a report and a counter never cover quite the same time.
_TOLERANCE = 3.0
_VLANS_SEARCHED = 16


class FlowLocator:
    """Finds the hosts of flows. Owns the hosts of each prefix and the addresses that were not found, both for one
    period.
    """

    def __init__(self, telemetry: Telemetry, view: NetworkView) -> None:
        self._telemetry = telemetry
        self._view = view
        self._granularity = view.config.granularity
        self._within: dict[str, list[Host]] = {}
        self._warned: ExpiringCache[FlowKey, bool] = ExpiringCache(seconds=3600.0, size=1024)
        self._now = 0.0
        self.unknown: dict[tuple[str, int], None] = {}
        """The addresses of this period's flows that no known host has, each with a VLAN that it may be in."""

    def by_switch(self, flow: FlowKey) -> bool:
        """Whether a flow's reroute rules match its egress switch, and not its receiver."""
        fabric = self._view.fabric
        return fabric.multi_table_tags and not fabric.punts_new_flows and not fabric.policy_of(flow)

    def begin_period(self, now: float) -> None:
        self._now = now
        self.unknown = {}
        if self._granularity.kind == "prefix-pair" and not self._view.fabric.mode.routes_by_prefix:
            hosts = self._view.hosts
            members = defaultdict(set)
            for key, host in hosts.by_mac.items():
                for address in hosts.addresses(key):
                    length = self._granularity.ipv6_prefix if ":" in address else self._granularity.ipv4_prefix
                    members[in_vlan(prefix_of(address, length), host.vlan)].add(host)
            self._within = {prefix: sorted(inside) for prefix, inside in members.items()}

    def _vlans_with(self, flow: MeasuredFlow) -> set[int]:
        """Those that have both ends of a flow. A host often has one MAC address in many, and an IP address in one."""
        vlans_of = self._view.hosts.vlans_of
        by_mac = set(vlans_of(flow.src_mac or "")).intersection(vlans_of(flow.dst_mac or ""))
        by_address = set(vlans_of(flow.key.src)).intersection(vlans_of(flow.key.dst))
        return by_mac & by_address or by_mac or by_address

    def in_its_vlan(self, flow: MeasuredFlow) -> MeasuredFlow:
        """A source saw the host's own tag, or a SwID, or no tag, and an exporter may not say."""
        fabric = self._view.fabric
        seen = flow.key.vlan
        vlan = NO_VLAN
        if fabric.edge.settings.vlans and not fabric.mode.routes_by_prefix:
            possible = self._vlans_with(flow)
            place = fabric.vlans.place_of_tag(seen, multicast=False)
            vlan = place[1] if place and seen not in possible else seen
            if possible and vlan not in possible:
                vlan = self._likeliest(flow, possible)
        return flow if vlan == seen else replace(flow, key=flow.key._replace(vlan=vlan))

    def _likeliest(self, flow: MeasuredFlow, vlans: set[int]) -> int:
        """An untagged frame is in the native VLAN of its sender's port."""
        senders = (self._view.hosts.locate(flow.key.src, flow.src_mac, vlan) for vlan in sorted(vlans))
        native = (
            host.vlan for host in senders if host and self._view.fabric.edge.settings.of(host.port).native == host.vlan
        )
        return next(native, min(vlans))

    def _routed_members(self, address: str) -> list[Host]:
        """A stand-in on each port of the address's prefix, that of its own host first."""
        if (attachment := self._view.fabric.prefixes.longest(address)) is None:
            return []
        own = self._view.hosts.locate(attachment.via or address)
        ports = self._view.fabric.edge_capacity
        up = [port for number in attachment.ports if (port := Port(attachment.dpid, number)) in ports]
        return [
            Host(CONTROLLER_MAC, port, attachment.prefix) for port in ([own.port] if own and own.port in up else up)
        ]

    def _members(self, address: str, mac: str | None, vlan: int) -> list[Host]:
        if self._view.fabric.mode.routes_by_prefix:
            return self._routed_members(address)
        if members := self._within.get(in_vlan(address, vlan)):
            return members
        host = self._view.hosts.locate(address, mac, vlan)
        return [host] if host else []

    def _members_or_seek(self, address: str, mac: str | None, vlan: int) -> list[Host]:
        members = self._members(address, mac, vlan)
        if not members and "/" not in address and not self._view.fabric.mode.routes_by_prefix:
            in_use = sorted({each for _, each in self._view.fabric.edge.vlans_at}) if not vlan and not mac else []
            self.unknown |= dict.fromkeys((address, each) for each in (vlan, *islice(in_use, _VLANS_SEARCHED)))
        return members

    def _is_split(self, flow: FlowKey) -> bool:
        return any(map(self._view.fabric.prefixes.is_split, flow[:2]))

    def _one_pair(self, flow: FlowKey, senders: list[Host], receivers: list[Host]) -> tuple[Host, Host] | None:
        """A prefix's first host stands for it, if one path can serve them all."""
        entries, exits = ({host.port.dpid for host in hosts} for hosts in (senders, receivers))
        together = not self._is_split(flow) and len(entries) == len(exits) == 1
        if together and flow.vlan:
            together = len(set(map(self._view.fabric.vlans.usual_entrance, senders))) == 1
        if together and (len(receivers) == 1 or receivers[0].prefix or self.by_switch(flow)):
            return senders[0], receivers[0]
        return None

    def _stand_ins(self, flow: FlowKey) -> tuple[Host, Host] | None:
        """A flow that is told by its switch has no one sender, and a switch pair has no one receiver."""
        members = self._view.fabric.vlans.members(flow.vlan) if flow.vlan else None

        def anyone_on(dpid: int) -> list[Host]:
            if members is not None:
                return [Host("", Port(dpid, number), vlan=flow.vlan) for number, _ in members.get(dpid, ())]
            return [Host("", Port(dpid, number)) for number in self._view.fabric.edge_ports.get(dpid, ())]

        senders = anyone_on(flow.ingress)
        receivers = self._members(flow.dst, None, flow.vlan) if flow.egress == NO_SWITCH else anyone_on(flow.egress)
        return (senders[0], receivers[0]) if senders and receivers else None

    def ends_of_sum(self, flow: FlowKey, largest: tuple[Host, Host]) -> tuple[Host, Host] | None:
        """Those of its largest part, if one path can serve all of the sum."""
        fabric = self._view.fabric
        if flow.size == "switch-pair":
            return largest if fabric.multi_table_tags else None
        if not flow.by_ingress:
            return self.look_up(MeasuredFlow(flow, 0))
        if fabric.mode.routes_by_prefix:
            return (
                None if fabric.prefixes.is_split(flow.dst) or not self._members(flow.dst, None, flow.vlan) else largest
            )
        return None if "/" in flow.dst else largest

    def _address_of(self, host: Host, prefix: str) -> str:
        """A host's only address in a prefix, or else the prefix."""
        own = [address for address in self._view.hosts.addresses(host.key) if (":" in address) == (":" in prefix)]
        own = [address for address in own if within(address, prefix)]
        return own[0] if len(own) == 1 else prefix

    def rest(self, flow: MeasuredFlow) -> tuple[FlowKey, tuple[Host, Host]] | None:
        """For a sum of traffic that is in no listed host pair: the narrowest key that holds it, and its ends."""
        if self._view.fabric.mode.routes_by_prefix:
            key = self._granularity.prefix_pair(flow.key)
            ends = key and self.look_up(MeasuredFlow(key, 0))
            return (key, ends) if key and ends else None
        sender, receiver = (self._view.hosts.find(mac or "", flow.key.vlan) for mac in (flow.src_mac, flow.dst_mac))
        if not sender or not receiver:
            return None
        return flow.key._replace(dst=self._address_of(receiver, flow.key.dst)), (sender, receiver)

    def look_up(self, flow: MeasuredFlow) -> tuple[Host, Host] | None:
        """The sender and the receiver, if they are known. It changes nothing, so it serves the API."""
        key = flow.key
        if key.by_ingress:
            return self._stand_ins(key)
        return self._one_pair(
            key, self._members(key.src, flow.src_mac, key.vlan), self._members(key.dst, flow.dst_mac, key.vlan)
        )

    def ends(self, flow: MeasuredFlow) -> tuple[Host, Host] | None:
        """As `look_up`, but unknown addresses are noted, and the log names a flow that cannot move as one."""
        if flow.key.by_ingress:
            return self._stand_ins(flow.key)
        senders = self._members_or_seek(flow.key.src, flow.src_mac, flow.key.vlan)
        receivers = self._members_or_seek(flow.key.dst, flow.dst_mac, flow.key.vlan)
        if found := self._one_pair(flow.key, senders, receivers):
            return found
        scattered = (senders and receivers) or self._is_split(flow.key)
        if scattered and self._warned.is_new(flow.key, True, self._now):
            log.warning("%s cannot move as one, as its hosts are in several places; raise 'prefix_length'", flow.key)
        return None

    def objection(self, flow: MeasuredFlow, rate: float) -> str | None:
        """Why a flow cannot have this rate: its senders' ports neither carried nor could carry so much."""
        vlan = self.in_its_vlan(flow).key.vlan
        ports = {host.port for host in self._members_or_seek(flow.key.src, flow.src_mac, vlan)}
        most = 0.0
        for port in ports:
            counted = self._telemetry.port_rate(port, self._now, outgoing=False)
            state = self._view.ports.state(port)
            most += max(
                self._view.fabric.edge_capacity.get(port, 0),
                state.info.speed if counted is None and state else counted or 0,
            )
        if ports and rate > _TOLERANCE * most:
            return f"it gives {flow.key} {format_rate(rate)} on a link of {format_rate(most)}; check its sampling rate"
        return None
