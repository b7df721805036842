"""The unicast rules of hosts in VLANs, of frames with priority tags, and of hairpins.

A frame has one tag at most, as many switches parse no more. The ingress switch swaps the host's tag for the one that
the default routes go by, and the egress swaps it back; the priority bits stay as they are. No tag is popped before the
frame's last port is chosen, so a tag that a host hides under another is never read by a switch.
"""

from collections.abc import Collection, Iterator
from typing import NamedTuple

from hybridsdn.model.edge_ports import PRIORITY_TAG, PortVlans, Tag
from hybridsdn.model.hosts import Destination, Host
from hybridsdn.routing.edge import Entrance
from hybridsdn.rules.forwarding import Exits, SwitchRules, route_key, route_rules
from hybridsdn.rules.matches import Value, match
from hybridsdn.rules.pipeline import TAGGED, Pipelines, Priority
from hybridsdn.rules.rule import (
    IN_PORT,
    UNTAGGED,
    VID_PRESENT,
    Action,
    CookieMetadata,
    Kind,
    Output,
    PopTag,
    PushTag,
    Rule,
    SetTag,
)


class HostPort(NamedTuple):
    """What a host's rules depend on of its port."""

    vlans: PortVlans
    hairpin: bool
    priority_tags: bool


def vid(tag: Tag) -> int:
    return UNTAGGED if tag is None else VID_PRESENT | tag


def retag(old: Tag, new: Tag) -> tuple[Action, ...]:
    if new == old:
        return ()
    if new is None:
        return (PopTag(),)
    return (PushTag(), SetTag(new)) if old is None else (SetTag(new),)


def entrance_fields(entrance: Entrance) -> dict[str, Value]:
    port = {} if entrance.in_port is None else {"in_port": entrance.in_port}
    return {"vlan_vid": vid(entrance.tag), **port}


def band(entrance: Entrance, vlan: int) -> int:
    """What an entrance adds to the priority of its rules."""
    return TAGGED if vlan or entrance.tag is not None else 0


def admission_rules(pipelines: Pipelines, host: Host, port: HostPort) -> SwitchRules:
    """One for each tag that the host may send with. A VLAN's frames all go on with that VLAN's tag."""
    dpid, number = host.port
    pipeline = pipelines[dpid]
    if pipeline.single_table:
        return
    tags: list[Tag] = [host.vlan] if host.vlan in port.vlans.tagged else []
    if host.vlan == port.vlans.native:
        tags += [None] if host.vlan else []
        tags += [PRIORITY_TAG] if port.priority_tags else []
    for tag in tags:
        sender = match(in_port=number, eth_src=host.mac, vlan_vid=vid(tag))
        rule = Rule(
            Kind.INGRESS, pipeline.admit, TAGGED + Priority.ADMIT, sender, retag(tag, host.vlan), pipeline.ingress
        )
        yield dpid, rule._replace(cookie_bits=CookieMetadata.in_vlan(host.vlan))


def _local_rules(table: int, host: Host, port: HostPort, entrance: Entrance) -> Iterator[Rule]:
    number = host.port.number
    priority = band(entrance, host.vlan) + Priority.LOCAL
    fields = entrance_fields(entrance) | {"eth_dst": host.mac}
    actions = retag(entrance.tag, port.vlans.tag_for(host.vlan))
    rule = Rule(Kind.DELIVERY, table, priority, match(**fields), cookie_bits=CookieMetadata.in_vlan(host.vlan))
    if band(entrance, host.vlan):
        yield rule._replace(actions=(*actions, Output(number)))
    if port.hairpin and entrance.in_port in (None, number):
        back = match(**fields | {"in_port": number})
        yield rule._replace(priority=priority + 1, match=back, actions=(*actions, Output(IN_PORT)))


def entrance_rules(
    pipelines: Pipelines,
    host: Host,
    port: HostPort,
    entrances: Collection[Entrance],
    destination: Destination,
    exits: Exits,
) -> SwitchRules:
    """From each entrance to the host, by the routes of `destination`. Only single tables need `exits`."""
    cookie_bits = CookieMetadata.of(destination, host.vlan)
    for entrance in entrances:
        dpid = entrance.dpid
        pipeline = pipelines[dpid]
        if dpid == host.port.dpid:
            yield from ((dpid, rule) for rule in _local_rules(pipeline.ingress, host, port, entrance))
            continue
        fields = match(eth_dst=host.mac, **entrance_fields(entrance))
        actions = retag(entrance.tag, destination.tag or entrance.tag)
        key = pipeline.ingress, TAGGED + Priority.HOST, fields
        if pipeline.single_table:
            yield dpid, Rule(Kind.ROUTE, *key, (*actions, exits[dpid]), cookie_bits=cookie_bits)
        else:
            yield dpid, Rule(Kind.INGRESS, *key, actions, goto=pipeline.reroute, cookie_bits=cookie_bits)


def vlan_rules(pipelines: Pipelines, host: Host, port: HostPort, destination: Destination, exits: Exits) -> SwitchRules:
    """Delivery to a host in a VLAN, and its routes if they are its own."""
    egress, number = host.port
    cookie_bits = CookieMetadata.of(destination, host.vlan)
    actions = (*retag(destination.tag, port.vlans.tag_for(host.vlan)), Output(number))
    key = pipelines[egress].default, int(Priority.HOST), match(vlan_vid=vid(destination.tag), eth_dst=host.mac)
    if destination.receiver:
        yield from route_rules(pipelines, destination, exits)
        key = route_key(pipelines[egress], destination)
    yield egress, Rule(Kind.DELIVERY, *key, actions, cookie_bits=cookie_bits)
