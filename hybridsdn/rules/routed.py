"""The rules of a routed network. A packet keeps the gateway's MAC address, and any tag, until its last switch."""

from collections.abc import Collection
from typing import NamedTuple

from hybridsdn.model.edge_ports import PRIORITY_TAG, Tag
from hybridsdn.model.hosts import CONTROLLER_MAC, Destination, Host
from hybridsdn.model.subnets import Attachment
from hybridsdn.rules.edge.entrances import retag
from hybridsdn.rules.forwarding import Exits, SwitchRules, route_key, route_rules
from hybridsdn.rules.matches import Match, address_fields, match
from hybridsdn.rules.pipeline import Pipelines, Priority
from hybridsdn.rules.rule import (
    ANY_TAG,
    CONTROLLER,
    IN_PORT,
    UNTAGGED,
    CookieMetadata,
    DecTtl,
    Kind,
    Meter,
    Output,
    Rule,
    RuleKey,
    SetMac,
)


class Neighbour(NamedTuple):
    """A host or a router that packets are delivered to."""

    host: Host
    tag: Tag
    """The one that they leave with."""
    among_tags: bool
    """Whether packets may come with a tag, as some subnet is on a trunk."""


def _to_neighbour(
    key: RuleKey, destination: Destination, neighbour: Neighbour, turns: Collection[Match]
) -> SwitchRules:
    """With `turns`, also for what came in by the neighbour's own port, which OpenFlow otherwise drops.

    Tagged packets that turn need a third priority. `turns` are the parts of the match for which that one is free.
    """
    host, tag, among_tags = neighbour
    dpid, number = host.port
    table, priority, fields = key
    rewrite = DecTtl(), SetMac("eth_src", CONTROLLER_MAC), SetMac("eth_dst", host.mac)

    def rule(above: int, met: Match, comes_with: Tag, port: int) -> tuple[int, Rule]:
        actions = (*rewrite, *retag(comes_with, tag), Output(port))
        cookie_bits = CookieMetadata.of(destination, host.vlan)
        return dpid, Rule(Kind.DELIVERY, table, priority + above, match(**dict(met)), actions, cookie_bits=cookie_bits)

    yield rule(0, fields, None, number)
    if turns:
        untagged = [("vlan_vid", UNTAGGED)] if among_tags else []
        yield rule(1, (*fields, ("in_port", number), *untagged), None, IN_PORT)
    if among_tags:
        yield rule(1, (*fields, ("vlan_vid", ANY_TAG)), PRIORITY_TAG, number)
        for part in turns:
            yield rule(2, (*part, ("in_port", number), ("vlan_vid", ANY_TAG)), PRIORITY_TAG, IN_PORT)


def _to_address(address: str) -> Match:
    return match(eth_dst=CONTROLLER_MAC, **address_fields("dst", address))


def neighbour_rules(pipelines: Pipelines, address: str, neighbour: Neighbour, turns: bool) -> SwitchRules:
    fields = _to_address(address)
    key = pipelines[neighbour.host.port.dpid].default, Priority.HOST, fields
    return _to_neighbour(key, Destination(), neighbour, [fields] if turns else [])


def prefix_rules(
    pipelines: Pipelines,
    attachment: Attachment,
    next_hop: Neighbour | None,
    own_part: tuple[str, ...],
    metered: bool,
    exits: Exits,
) -> SwitchRules:
    """Its last switch sends to the next hop if that is known, and else to the controller, which looks for it.

    `own_part` is the prefix without those that are one bit longer, whose priority is two higher.
    """
    destination = Destination(0, attachment.prefix)
    yield from route_rules(pipelines, destination, exits, (DecTtl(),))
    key = route_key(pipelines[attachment.dpid], destination)
    if next_hop:
        turns = list(map(_to_address, own_part)) if next_hop.among_tags else [key[2]]
        yield from _to_neighbour(key, destination, next_hop, turns)
    else:
        # A scan of the subnet must not use up the meter that the answers need.
        meter = Meter.NOISY if metered else None
        cookie_bits = CookieMetadata.of(destination)
        yield attachment.dpid, Rule(Kind.DELIVERY, *key, (Output(CONTROLLER),), meter=meter, cookie_bits=cookie_bits)
