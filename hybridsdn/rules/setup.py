"""A switch's own rules: those that join its tables, send to the controller, and copy multicast."""

from collections.abc import Collection, Iterator
from functools import lru_cache
from itertools import product
from typing import NamedTuple

from hybridsdn.model.flows import UDP
from hybridsdn.model.hosts import CONTROLLER_MAC, Port
from hybridsdn.model.profile import Pipeline
from hybridsdn.packets.ethertypes import ARP, IPV4, IPV6, LLDP
from hybridsdn.routing.fabric import Fabric
from hybridsdn.routing.modes import ForwardingMode
from hybridsdn.rules.forwarding import SwitchRules
from hybridsdn.rules.matches import Match, address_fields, match
from hybridsdn.rules.pipeline import Priority
from hybridsdn.rules.rule import (
    CONTROLLER,
    NORMAL,
    VID_PRESENT,
    Action,
    Kind,
    Meter,
    Output,
    PopTag,
    PushTag,
    Rule,
    SetTag,
)

PUNT_RULES_A_PORT = 2

_MULTICAST = ("01:00:00:00:00:00", "01:00:00:00:00:00")
_UNICAST = ("00:00:00:00:00:00", "01:00:00:00:00:00")
_ANY_TAG = (VID_PRESENT, VID_PRESENT)

_DHCP_REPLY = match(eth_type=IPV4, ip_proto=UDP, udp_src=67, udp_dst=68)
# The multicast that shows where hosts are. Its unicast forms stay in the switches, so hosts that
# know each other keep doing so without the controller.
_ANNOUNCEMENTS = (
    match(eth_dst=_MULTICAST, eth_type=ARP),
    match(eth_dst=_MULTICAST, eth_type=IPV6, ip_proto=58, icmpv6_type=135),
    match(eth_dst=_MULTICAST, eth_type=IPV4, ip_proto=UDP, udp_dst=67),
)
# A gateway must get these, whatever routes there are.
_FOR_A_GATEWAY = (
    *(match(eth_type=IPV6, ip_proto=58, icmpv6_type=kind) for kind in (135, 136)),
    match(**address_fields("dst", "fe80::/10")),
)
_OSPF_HELLO = match(eth_type=IPV4, ip_proto=89, ipv4_dst="224.0.0.5")


class SwitchSetup(NamedTuple):
    """All that a switch's own rules depend on. They are compiled again only when this changes."""

    mode: ForwardingMode
    pipeline: Pipeline
    metered: bool
    swid: int
    """0 if default routes do not go by it."""
    carries_tags: bool
    ipv6: bool
    """Whether it is the gateway of an IPv6 subnet."""
    punting: bool
    edge_ports: tuple[int, ...]
    fabric_ports: tuple[int, ...]
    other_ports: tuple[int, ...]
    subnet_ports: tuple[int, ...]
    device_ports: tuple[int, ...]
    noisy_ports: tuple[int, ...]
    copies: tuple[tuple[int, int], ...] | None
    """If it floods by itself: the SwID of each other switch with edge ports, and the port that leads to it."""

    @classmethod
    def of(
        cls,
        fabric: Fabric,
        dpid: int,
        noisy: Collection[Port],
        punting: bool,
        copies: tuple[tuple[int, int], ...] | None,
    ) -> "SwitchSetup":
        subnets = {n: found for n in fabric.edge_ports[dpid] if (found := fabric.prefixes.subnets.get(Port(dpid, n)))}
        return cls(
            fabric.mode,
            fabric.profiles[dpid].pipeline,
            fabric.profiles[dpid].meters,
            swid=fabric.swids[dpid] if fabric.tagged else 0,
            carries_tags=fabric.tagged or any(policy.steers for policy in fabric.policies),
            ipv6=any(":" in subnet.prefix for found in subnets.values() for subnet in found),
            punting=punting,
            edge_ports=fabric.edge_ports[dpid],
            fabric_ports=fabric.fabric_ports[dpid],
            other_ports=fabric.other_ports[dpid],
            subnet_ports=tuple(subnets),
            device_ports=tuple(sorted(port.number for port in fabric.device_ports if port.dpid == dpid)),
            noisy_ports=tuple(sorted(port.number for port in noisy if port.dpid == dpid)),
            copies=copies,
        )

    def meter(self, meter: Meter) -> Meter | None:
        return meter if self.metered else None


def punt(table: int, priority: int, fields: Match, meter: Meter | None) -> Rule:
    return Rule(Kind.SETUP, table, priority, fields, (Output(CONTROLLER),), meter=meter)


def first_rules(mode: ForwardingMode, pipeline: Pipeline, metered: bool) -> Iterator[Rule]:
    """Those that a switch gets as soon as it connects: it hears probes and new hosts, or beside OSPF, neighbours."""
    if pipeline.admit:
        yield Rule(Kind.SETUP, 0, Priority.MISS, match(), goto=pipeline.admit)
    if not mode.owns_default_routes:
        yield Rule(Kind.SETUP, pipeline.admit, Priority.MISS, match(), (Output(NORMAL),))
        # A meter would drop OSPF's own packets.
        yield Rule(Kind.SETUP, pipeline.admit, Priority.PROBE, _OSPF_HELLO, (Output(NORMAL), Output(CONTROLLER)))
    else:
        yield punt(pipeline.admit, Priority.PROBE, match(eth_type=LLDP), Meter.PROBES if metered else None)
        yield punt(pipeline.admit, Priority.MISS, match(), Meter.HOSTS if metered else None)


def _punts(switch: SwitchSetup) -> Iterator[Rule]:
    pipeline = switch.pipeline
    meter = switch.meter(Meter.HOSTS)
    yield from first_rules(switch.mode, pipeline, switch.metered)
    snooped = [] if switch.mode.is_gateway else [_DHCP_REPLY]
    if switch.ipv6:
        snooped += _FOR_A_GATEWAY
    if not pipeline.single_table:
        yield punt(pipeline.default, Priority.MISS, match(), meter)
        if switch.swid:
            yield punt(pipeline.ingress, Priority.MISS, match(), meter)
            if switch.copies is not None:
                snooped += _ANNOUNCEMENTS
    if switch.edge_ports:
        for fields in snooped:
            yield punt(pipeline.ingress, Priority.SNOOP, fields, meter)


def _joins(switch: SwitchSetup) -> Iterator[Rule]:
    pipeline = switch.pipeline
    for port in switch.fabric_ports:
        yield Rule(Kind.SETUP, pipeline.admit, Priority.FABRIC_PORT, match(in_port=port), goto=pipeline.reroute)
    admitted = [match(in_port=port, eth_dst=CONTROLLER_MAC) for port in switch.subnet_ports]
    for fields in admitted + [match(in_port=port) for port in switch.device_ports]:
        yield Rule(Kind.SETUP, pipeline.admit, Priority.ADMIT, fields, goto=pipeline.ingress)
    if not switch.swid:
        yield Rule(Kind.SETUP, pipeline.ingress, Priority.MISS, match(), goto=pipeline.reroute)
    yield Rule(Kind.SETUP, pipeline.reroute, Priority.MISS, match(), goto=pipeline.default)


@lru_cache(maxsize=16_384)
def _copy(swid: int, port: int) -> tuple[Action, Action]:
    return SetTag(swid), Output(port)


def _flooding(switch: SwitchSetup) -> Iterator[Rule]:
    """The ingress sends a tagged copy to each switch with edge ports, which sends it out of them.

    The copies are ordinary SwID traffic, so there is no tree to keep and they cannot circulate.
    """
    local = tuple(map(Output, switch.edge_ports))
    copies: list[Action] = [action for swid, port in switch.copies or () for action in _copy(swid, port)]
    actions = (*local, PushTag(), *copies) if copies else local
    yield Rule(Kind.INGRESS, switch.pipeline.ingress, Priority.FLOOD, match(eth_dst=_MULTICAST), actions)
    arriving = match(vlan_vid=VID_PRESENT | switch.swid, eth_dst=_MULTICAST)
    yield Rule(Kind.DELIVERY, switch.pipeline.default, Priority.FLOOD, arriving, (PopTag(), *local))


def _refusals(switch: SwitchSetup) -> Iterator[Rule]:
    """Tags that hosts send, and whatever a waypoint's device sends that no policy takes."""
    pipeline = switch.pipeline
    meter = switch.meter(Meter.REFUSED)
    tagged = [match(vlan_vid=_ANY_TAG)]
    if pipeline.single_table and switch.carries_tags:
        tagged = [match(in_port=port, vlan_vid=_ANY_TAG) for port in switch.edge_ports + switch.other_ports]
    for fields in tagged:
        yield punt(pipeline.admit, Priority.REFUSE, fields, meter)
    for port in switch.device_ports:
        yield punt(pipeline.ingress, Priority.RETURN, match(in_port=port), meter)


def setup_rules(switch: SwitchSetup) -> Iterator[Rule]:
    pipeline = switch.pipeline
    if not switch.mode.owns_default_routes:
        yield from first_rules(switch.mode, pipeline, switch.metered)
        return
    for rule in _punts(switch):
        yield rule
        if rule.meter:
            for port in switch.noisy_ports:
                fields = match(in_port=port, **dict(rule.match))
                yield rule._replace(priority=rule.priority + 1, match=fields, meter=Meter.NOISY)
    yield from _refusals(switch)
    if switch.punting:
        for port, ethertype in product(switch.edge_ports, (IPV4, IPV6)):
            fields = match(in_port=port, eth_dst=_UNICAST, eth_type=ethertype)
            yield punt(pipeline.ingress, Priority.ASK, fields, switch.meter(Meter.NOISY))
    if not pipeline.single_table:
        yield from _joins(switch)
    if switch.copies is not None:
        yield from _flooding(switch)


def placed_rules(dpid: int, switch: SwitchSetup) -> SwitchRules:
    return ((dpid, rule) for rule in setup_rules(switch))
