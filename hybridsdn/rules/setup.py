"""A switch's own rules: those that join its tables, send to the controller, and copy multicast."""

from collections.abc import Iterator
from typing import NamedTuple

from hybridsdn.model.flows import UDP
from hybridsdn.rules.pipeline import Pipeline, Priority
from hybridsdn.rules.rule import (
    CONTROLLER,
    IPV4,
    IPV6,
    VID_PRESENT,
    Action,
    Kind,
    Match,
    Meter,
    Output,
    PopTag,
    PushTag,
    Rule,
    SetTag,
    match,
)

_ARP, _LLDP = 0x0806, 0x88CC
_MULTICAST = ("01:00:00:00:00:00", "01:00:00:00:00:00")
_ANY_TAG = (VID_PRESENT, VID_PRESENT)

_DHCP_REPLY = match(eth_type=IPV4, ip_proto=UDP, udp_src=67, udp_dst=68)
# The multicast that shows where hosts are. Its unicast forms stay in the switches, so hosts that
# know each other keep doing so without the controller.
_ANNOUNCEMENTS = (
    match(eth_dst=_MULTICAST, eth_type=_ARP),
    match(eth_dst=_MULTICAST, eth_type=IPV6, ip_proto=58, icmpv6_type=135),
    match(eth_dst=_MULTICAST, eth_type=IPV4, ip_proto=UDP, udp_dst=67),
)


class SwitchSetup(NamedTuple):
    pipeline: Pipeline
    tagged: bool
    metered: bool
    swid: int
    edge_ports: tuple[int, ...]
    fabric_ports: tuple[int, ...]
    other_ports: tuple[int, ...]
    noisy_ports: tuple[int, ...]
    copies: tuple[tuple[int, int], ...]
    """The SwID of each other switch with edge ports, and the port that leads to it."""


def _punt(metered: bool, table: int, priority: int, fields: Match, meter: Meter = Meter.HOSTS) -> Rule:
    return Rule(Kind.SETUP, table, priority, fields, (Output(CONTROLLER),), meter=meter if metered else None)


def listening_rules(pipeline: Pipeline, metered: bool) -> tuple[Rule, Rule]:
    """The rules with which a switch hears probes and new hosts."""
    probes = _punt(metered, pipeline.admit, Priority.PROBE, match(eth_type=_LLDP), Meter.PROBES)
    return probes, _punt(metered, pipeline.admit, Priority.MISS, match())


def _punts(switch: SwitchSetup) -> Iterator[Rule]:
    pipeline, metered = switch.pipeline, switch.metered
    yield from listening_rules(pipeline, metered)
    snooped = [_DHCP_REPLY]
    if not pipeline.single_table:
        yield _punt(metered, pipeline.default, Priority.MISS, match())
        if switch.tagged:
            yield _punt(metered, pipeline.ingress, Priority.MISS, match())
            snooped += _ANNOUNCEMENTS
    for fields in snooped if switch.edge_ports else ():
        yield _punt(metered, pipeline.ingress, Priority.SNOOP, fields)


def _joins(switch: SwitchSetup) -> Iterator[Rule]:
    pipeline = switch.pipeline
    for port in switch.fabric_ports:
        yield Rule(Kind.SETUP, pipeline.admit, Priority.FABRIC_PORT, match(in_port=port), goto=pipeline.reroute)
    if not switch.tagged:
        yield Rule(Kind.SETUP, pipeline.ingress, Priority.MISS, match(), goto=pipeline.reroute)
    yield Rule(Kind.SETUP, pipeline.reroute, Priority.MISS, match(), goto=pipeline.default)


def _flooding(switch: SwitchSetup) -> Iterator[Rule]:
    """The ingress sends a tagged copy to each switch with edge ports, which sends it out of them.

    The copies are ordinary SwID traffic, so there is no tree to keep and they cannot circulate.
    """
    local = tuple(map(Output, switch.edge_ports))
    copies: list[Action] = [action for swid, port in switch.copies for action in (SetTag(swid), Output(port))]
    actions = (*local, PushTag(), *copies) if copies else local
    yield Rule(Kind.INGRESS, switch.pipeline.ingress, Priority.FLOOD, match(eth_dst=_MULTICAST), actions)
    arriving = match(vlan_vid=VID_PRESENT | switch.swid, eth_dst=_MULTICAST)
    yield Rule(Kind.DELIVERY, switch.pipeline.default, Priority.FLOOD, arriving, (PopTag(), *local))


def setup_rules(switch: SwitchSetup) -> Iterator[Rule]:
    pipeline = switch.pipeline
    for rule in _punts(switch):
        yield rule
        for port in switch.noisy_ports if switch.metered else ():
            fields = match(in_port=port, **dict(rule.match))
            yield rule._replace(priority=rule.priority + 1, match=fields, meter=Meter.NOISY)
    tagged_frames = [match(vlan_vid=_ANY_TAG)]
    if pipeline.single_table and switch.tagged:
        tagged_frames = [match(in_port=port, vlan_vid=_ANY_TAG) for port in switch.edge_ports + switch.other_ports]
    for fields in tagged_frames:
        yield _punt(switch.metered, pipeline.admit, Priority.REFUSE, fields, Meter.REFUSED)
    if not pipeline.single_table:
        yield from _joins(switch)
        if switch.tagged and switch.edge_ports:
            yield from _flooding(switch)
