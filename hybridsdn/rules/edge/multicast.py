"""Broadcast and multicast. The ingress sends a tagged copy to each switch of the VLAN, which sends it out of its ports.

The copies are ordinary SwID traffic. So there is no tree to keep, they cannot circulate, and no change of routes can
give a host a second one.
"""

from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import NamedTuple

from hybridsdn.model.edge_ports import PRIORITY_TAG, Tag
from hybridsdn.model.hosts import NO_VLAN
from hybridsdn.model.profile import Pipeline
from hybridsdn.routing.edge import Entrance
from hybridsdn.rules.edge.entrances import band, entrance_fields, retag, vid
from hybridsdn.rules.forwarding import SwitchRules
from hybridsdn.rules.matches import MULTICAST, match
from hybridsdn.rules.pipeline import Priority
from hybridsdn.rules.rule import IN_PORT, Action, CookieMetadata, Kind, Output, PopTag, PushTag, Rule, SetTag


class Flood(NamedTuple):
    """All that one switch's multicast rules for one VLAN depend on."""

    dpid: int
    pipeline: Pipeline
    vlan: int
    swid: int
    """The one that copies for this switch come with; 0 if it is the VLAN's only switch and cannot pop tags."""
    ports: tuple[tuple[int, Tag], ...]
    """The VLAN's edge ports, with the tag that its frames have on each."""
    hairpins: tuple[int, ...]
    priority_tags: bool
    copies: tuple[tuple[int, int], ...]
    """The SwID of each other switch of the VLAN, and the port that leads to it."""


@lru_cache(maxsize=16_384)
def _copy(swid: int, port: int) -> tuple[Action, Action]:
    return SetTag(swid), Output(port)


def _actions(
    tag: Tag, vlan: int, ports: Iterable[tuple[int, Tag]], copies: Iterable[tuple[int, int]]
) -> tuple[Action, ...]:
    """A frame that came with a tag keeps it, and so its priority bits, until the last copies that need none."""
    bare: list[Action] = []
    with_tag: list[Action] = []
    for number, its in ports:
        (bare if its is None else with_tag).append(Output(number))
    if with_tag:
        with_tag[:0] = retag(PRIORITY_TAG if tag is None else tag, vlan)
    with_tag += (action for swid, port in copies for action in _copy(swid, port))
    if tag is None:
        return (*bare, PushTag(), *with_tag) if with_tag else tuple(bare)
    return (*with_tag, PopTag(), *bare) if bare else tuple(with_tag)


def _copying(flood: Flood, entrance: Entrance, sender: str = "") -> Iterator[Rule]:
    priority = band(entrance, flood.vlan) + Priority.FLOOD
    fields = entrance_fields(entrance) | {"eth_dst": MULTICAST}
    if sender:
        fields["eth_src"] = sender
    elif entrance.tag is None:
        # Only untagged frames get so far down in the ingress table.
        del fields["vlan_vid"]
    rule = Rule(Kind.INGRESS, flood.pipeline.ingress, priority, (), cookie_bits=CookieMetadata.in_vlan(flood.vlan))
    if entrance.in_port not in flood.hairpins:
        actions = _actions(entrance.tag, flood.vlan, flood.ports, flood.copies)
        yield rule._replace(match=match(**fields), actions=actions)
    for hairpin in flood.hairpins:
        if entrance.in_port in (None, hairpin):
            ports = ((IN_PORT if number == hairpin else number, tag) for number, tag in flood.ports)
            actions = _actions(entrance.tag, flood.vlan, ports, flood.copies)
            yield rule._replace(priority=priority + 1, match=match(**fields | {"in_port": hairpin}), actions=actions)


def switch_rules(flood: Flood) -> SwitchRules:
    """Those that serve all hosts of a switch."""
    dpid = flood.dpid
    if flood.swid:
        arriving = match(vlan_vid=vid(flood.swid), eth_dst=MULTICAST)
        actions = _actions(flood.swid, flood.vlan, flood.ports, ())
        rule = Rule(Kind.DELIVERY, flood.pipeline.default, Priority.FLOOD, arriving, actions)
        yield dpid, rule._replace(cookie_bits=CookieMetadata.in_vlan(flood.vlan))
    if not flood.pipeline.single_table:
        tags = [flood.vlan or None]
        tags += [PRIORITY_TAG] if flood.priority_tags and flood.vlan == NO_VLAN else []
        yield from ((dpid, rule) for tag in tags for rule in _copying(flood, Entrance(dpid, tag)))


def sender_rules(flood: Flood, sender: str, entrances: Iterable[Entrance]) -> SwitchRules:
    """A single table has no earlier rule that checks senders. Without this check, a loop outside would storm."""
    return ((flood.dpid, rule) for entrance in entrances for rule in _copying(flood, entrance, sender))
