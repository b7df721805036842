"""A switch's own rules: those that join its tables, and those that send to the controller."""

from collections.abc import Collection, Iterator
from itertools import product
from typing import NamedTuple

from hybridsdn.model.edge_ports import Tag
from hybridsdn.model.flows import UDP
from hybridsdn.model.hosts import CONTROLLER_MAC, NO_VLAN, Port
from hybridsdn.model.profile import Pipeline
from hybridsdn.packets.ethertypes import ARP, IPV4, IPV6, LLDP
from hybridsdn.routing.fabric import Fabric
from hybridsdn.routing.modes import ForwardingMode
from hybridsdn.rules.edge.entrances import vid
from hybridsdn.rules.edge.ports import TagPort, other_tags, tag_ports, vlan_entrances
from hybridsdn.rules.forwarding import SwitchRules
from hybridsdn.rules.matches import MULTICAST, Match, address_fields, match
from hybridsdn.rules.pipeline import TAGGED, Priority
from hybridsdn.rules.rule import ANY_TAG, CONTROLLER, NORMAL, UNTAGGED, CookieMetadata, Kind, Meter, Output, Rule

PUNT_RULES_A_PORT = 2

_UNICAST = ("00:00:00:00:00:00", "01:00:00:00:00:00")

_DHCP_REPLY = match(eth_type=IPV4, ip_proto=UDP, udp_src=67, udp_dst=68)
# The multicast that shows where hosts are. Its unicast forms stay in the switches, so hosts that
# know each other keep doing so without the controller.
_ANNOUNCEMENTS = [
    match(eth_dst=MULTICAST, eth_type=ARP),
    match(eth_dst=MULTICAST, eth_type=IPV6, ip_proto=58, icmpv6_type=135),
    match(eth_dst=MULTICAST, eth_type=IPV4, ip_proto=UDP, udp_dst=67),
]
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
    floods: bool
    """Whether the untagged network's multicast has rules on it."""
    sent_multicast: bool
    """Whether hosts have sent multicast that no rule copied."""
    tag_ports: tuple[TagPort, ...]
    asking_vlans: tuple[tuple[int, Tag], ...]
    """While it is punting, each port and tag by which a VLAN's new flows come."""
    blocked_ports: tuple[tuple[int, int], ...]
    """Each with the VLAN in which its loop was found."""

    @classmethod
    def of(cls, fabric: Fabric, dpid: int, noisy: Collection[Port], punting: bool) -> "SwitchSetup":
        edge = fabric.edge
        subnets = {n: found for n in fabric.edge_ports[dpid] if (found := fabric.prefixes.subnets.get(Port(dpid, n)))}
        native = (n for n, on in subnets.items() if edge.settings.of(Port(dpid, n)).native in {at.vlan for at in on})
        hosts_tags = edge.settings.vlans or edge.priority_ports or edge.multicast_vlans
        has_hosts = bool(fabric.edge_ports[dpid])
        return cls(
            fabric.mode,
            fabric.profiles[dpid].pipeline,
            fabric.profiles[dpid].meters,
            swid=fabric.swids[dpid] if fabric.tagged else 0,
            carries_tags=fabric.tagged or bool(hosts_tags) or any(policy.steers for policy in fabric.policies),
            ipv6=any(":" in subnet.prefix for found in subnets.values() for subnet in found),
            punting=punting,
            edge_ports=fabric.edge_ports[dpid],
            fabric_ports=fabric.fabric_ports[dpid],
            other_ports=fabric.other_ports[dpid],
            subnet_ports=tuple(native),
            device_ports=tuple(sorted(port.number for port in fabric.device_ports if port.dpid == dpid)),
            noisy_ports=tuple(sorted(port.number for port in noisy if port.dpid == dpid)),
            floods=has_hosts and (fabric.multi_table_tags or NO_VLAN in edge.multicast_vlans),
            sent_multicast=has_hosts and bool(edge.multicast_vlans),
            tag_ports=tuple(tag_ports(fabric, dpid)),
            asking_vlans=tuple(vlan_entrances(fabric, dpid)) if punting else (),
            blocked_ports=tuple(sorted((at.number, vlan) for at, vlan in edge.blocked.items() if at.dpid == dpid)),
        )

    def meter(self, meter: Meter) -> Meter | None:
        return meter if self.metered else None


def punt(table: int, priority: int, fields: Match, meter: Meter | None) -> Rule:
    return Rule(Kind.SETUP, table, priority, fields, (Output(CONTROLLER),), meter=meter)


def first_rules(mode: ForwardingMode, pipeline: Pipeline, metered: bool) -> Iterator[Rule]:
    """Those that a switch gets as soon as it connects: it hears probes and new hosts, or beside OSPF, neighbours."""
    if pipeline.admit and not pipeline.read_only_table_0:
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
    if switch.edge_ports:
        for fields in snooped + (_ANNOUNCEMENTS if switch.floods else []):
            yield punt(pipeline.ingress, Priority.SNOOP, fields, meter)
    if switch.tag_ports and not switch.mode.is_gateway:
        if not pipeline.single_table:
            yield punt(pipeline.ingress, TAGGED + Priority.MISS, match(vlan_vid=ANY_TAG), meter)
        for fields in snooped + (_ANNOUNCEMENTS if switch.sent_multicast or switch.floods else []):
            yield punt(pipeline.ingress, TAGGED + Priority.SNOOP, fields, meter)


def _multicast_punts(switch: SwitchSetup) -> Iterator[Rule]:
    """What the controller has to copy goes through another meter than ARP, which it would starve."""
    pipeline = switch.pipeline
    if not switch.metered or not switch.sent_multicast:
        return
    if switch.floods:
        yield punt(pipeline.ingress, Priority.COPY, match(vlan_vid=UNTAGGED, eth_dst=MULTICAST), Meter.NOISY)
    unusual = [port.unusual_frames(single_table=True) for port in switch.tag_ports]
    if unusual and not pipeline.single_table:
        unusual = [{"vlan_vid": ANY_TAG}]
    for fields in filter(None, unusual):
        yield punt(pipeline.ingress, TAGGED + Priority.COPY, match(eth_dst=MULTICAST, **fields), Meter.NOISY)


def _tag_port_rules(switch: SwitchSetup) -> Iterator[Rule]:
    """Frames with a tag or in a VLAN go to the controller, unless a rule of their sender or receiver takes them."""
    pipeline = switch.pipeline
    # A single table has no later one for a routed frame to go on to, so there its tag is just not refused.
    if not switch.tag_ports or (switch.mode.is_gateway and pipeline.single_table):
        return
    yield punt(pipeline.admit, TAGGED + Priority.PROBE, match(eth_type=LLDP), switch.meter(Meter.PROBES))
    for port in switch.tag_ports:
        if fields := port.unusual_frames(pipeline.single_table):
            meter = switch.meter(Meter.NOISY if port.number in switch.noisy_ports else Meter.HOSTS)
            yield punt(pipeline.admit, TAGGED + Priority.MISS, match(**fields), meter)
        for tag in port.routed_tags:
            routed = match(in_port=port.number, vlan_vid=vid(tag), eth_dst=CONTROLLER_MAC)
            yield Rule(Kind.SETUP, pipeline.admit, TAGGED + Priority.ADMIT, routed, goto=pipeline.ingress)


def _new_flow_punts(switch: SwitchSetup) -> Iterator[Rule]:
    table = switch.pipeline.ingress
    meter = switch.meter(Meter.NOISY)
    for port, ethertype in product(switch.edge_ports, (IPV4, IPV6)):
        yield punt(table, Priority.ASK, match(in_port=port, eth_dst=_UNICAST, eth_type=ethertype), meter)
    for (port, tag), ethertype in product(switch.asking_vlans, (IPV4, IPV6)):
        fields = match(in_port=port, vlan_vid=vid(tag), eth_dst=_UNICAST, eth_type=ethertype)
        yield punt(table, TAGGED + Priority.ASK, fields, meter)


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


def _refusals(switch: SwitchSetup) -> Iterator[Rule]:
    """Tags that hosts send, and whatever a waypoint's device sends that no policy takes."""
    pipeline = switch.pipeline
    meter = switch.meter(Meter.REFUSED)
    tagged = [match(vlan_vid=ANY_TAG)]
    if pipeline.single_table and switch.carries_tags:
        routed = {port.number: port.routed_tags for port in switch.tag_ports}
        ports = switch.edge_ports + switch.other_ports
        tagged = [match(in_port=port, vlan_vid=tags) for port in ports for tags in other_tags(routed.get(port, ()))]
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
    yield from _tag_port_rules(switch)
    yield from _multicast_punts(switch)
    if switch.punting:
        yield from _new_flow_punts(switch)
    if not pipeline.single_table:
        yield from _joins(switch)
    for port, vlan in switch.blocked_ports:
        yield Rule(
            Kind.SETUP, pipeline.admit, Priority.BLOCK, match(in_port=port), cookie_bits=CookieMetadata.in_vlan(vlan)
        )


def placed_rules(dpid: int, switch: SwitchSetup) -> SwitchRules:
    return ((dpid, rule) for rule in setup_rules(switch))
