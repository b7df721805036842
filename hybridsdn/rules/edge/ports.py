"""A switch's rules for the edge ports that take tags, are in a VLAN, or are blocked."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

from hybridsdn.model.edge_ports import PLAIN, PRIORITY_TAG, Tag
from hybridsdn.model.hosts import NO_VLAN, Port
from hybridsdn.routing.fabric import Fabric
from hybridsdn.rules.matches import Value
from hybridsdn.rules.rule import ANY_TAG, VID_PRESENT

_VID_BITS = 12


class TagPort(NamedTuple):
    """A port whose frames are not all untagged frames of the untagged network."""

    number: int
    is_trunk: bool
    has_priority_tags: bool
    is_native_untagged: bool
    """Whether its untagged frames are in the untagged network."""
    routed_tags: tuple[int, ...]
    """In a routed network, the tags that its subnets' frames come with."""

    def unusual_frames(self, single_table: bool) -> dict[str, Value] | None:
        """A match for those that the rules of the untagged network must not get, unless it refuses them all."""
        if single_table and not self.is_native_untagged:
            return {"in_port": self.number}
        if self.is_trunk:
            return {"in_port": self.number, "vlan_vid": ANY_TAG}
        return {"in_port": self.number, "vlan_vid": VID_PRESENT | PRIORITY_TAG} if self.has_priority_tags else None


def tag_ports(fabric: Fabric, dpid: int) -> Iterator[TagPort]:
    """Ports that are still being probed are among them, so that their first frames stay in their VLAN."""
    edge = fabric.edge
    if not edge.settings.vlans and not edge.priority_ports:
        return
    for number in sorted((*fabric.edge_ports[dpid], *fabric.other_ports[dpid])):
        port = Port(dpid, number)
        vlans = edge.settings.of(port)
        priority = port in edge.priority_ports
        if port not in fabric.device_ports and (vlans != PLAIN or priority):
            routed = {subnet.vlan for subnet in fabric.prefixes.subnets.get(port, ())}
            tags = {vlan for vlan in routed if vlan in vlans.tagged and fabric.vlans.carries(port, vlan)}
            tags |= {PRIORITY_TAG} if priority and vlans.native in routed else set()
            yield TagPort(number, bool(vlans.tagged), priority, vlans.native == NO_VLAN, tuple(sorted(tags)))


def vlan_entrances(fabric: Fabric, dpid: int) -> Iterator[tuple[int, Tag]]:
    """Each port and tag by which a VLAN that has hosts on a switch reaches its ingress stage."""
    for at, vlan in sorted(fabric.edge.vlans_at):
        if at == dpid:
            for number, tag in fabric.vlans.members(vlan).get(dpid, ()):
                yield number, fabric.vlans.entrance(Port(dpid, number), tag, vlan).tag


def other_tags(tags: Collection[int], first: int = 0, bits: int = _VID_BITS) -> Iterator[Value]:
    """Values of vlan_vid, as few as masks allow, that match every tag but some."""
    inside = [tag for tag in tags if tag >> bits == first >> bits]
    if not inside:
        yield (VID_PRESENT | first, 2 * VID_PRESENT - (1 << bits)) if bits else VID_PRESENT | first
    elif bits:
        yield from other_tags(inside, first, bits - 1)
        yield from other_tags(inside, first | 1 << bits - 1, bits - 1)
