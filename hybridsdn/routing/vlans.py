"""Hosts' VLANs in one fabric: their ports, and the tag that their frames have between switches.

    default routes   a VLAN's unicast                            multicast
    tags             the SwID of the VLAN on the egress switch   the same, one copy for each switch
    destination      the VLAN's own id                           as above
    routed           the tag that it came with                   none

For the untagged network, that SwID is the switch's own.
"""

import weakref
from typing import TYPE_CHECKING

from hybridsdn.model.edge_ports import Tag
from hybridsdn.model.hosts import NO_VLAN, Destination, Host, Port
from hybridsdn.routing.edge import Entrance

if TYPE_CHECKING:
    from hybridsdn.routing.fabric import Fabric

Members = dict[int, tuple[tuple[int, Tag], ...]]
"""For each switch that has any, a VLAN's edge ports and the tag that its frames have on each."""

_REMEMBERED_VLANS = 256


class Vlans:
    """Answers questions about one fabric. Owns a cache of the ports of the VLANs that were last asked about."""

    def __init__(self, fabric: "Fabric") -> None:
        # The fabric holds this object, and a cycle would keep an old fabric until a full garbage collection.
        self._fabric: Fabric = weakref.proxy(fabric)
        self._settings = fabric.edge.settings
        self._policy_tags = {tag for policy, tags in fabric.policies.items() if policy.steers for tag in tags}
        self._places = {swid: (dpid, NO_VLAN) for dpid, swid in fabric.swids.items()} | fabric.edge.by_swid
        self._members: dict[tuple[int, bool], Members] = {}

    def carries(self, port: Port, vlan: int) -> bool:
        """Where frames keep their VLAN's id between switches, no port carries one whose id a policy has."""
        return self._settings.of(port).carries(vlan) and (self._fabric.tagged or vlan not in self._policy_tags)

    def _find(self, vlan: int, dormant_too: bool) -> Members:
        if (vlan, dormant_too) not in self._members:
            if len(self._members) >= _REMEMBERED_VLANS:
                self._members.clear()
            found: dict[int, list[tuple[int, Tag]]] = {}
            ports = [Port(dpid, number) for dpid, numbers in self._fabric.edge_ports.items() for number in numbers]
            ports += sorted(self._fabric.edge.dormant) if dormant_too else []
            for port in ports:
                if self.carries(port, vlan):
                    found.setdefault(port.dpid, []).append((port.number, self._settings.of(port).tag_for(vlan)))
            self._members[vlan, dormant_too] = {dpid: tuple(its) for dpid, its in found.items()}
        return self._members[vlan, dormant_too]

    def members(self, vlan: int) -> Members:
        return self._find(vlan, dormant_too=False)

    def audience(self, vlan: int) -> Members:
        """The ports that the controller floods to."""
        return self._find(vlan, dormant_too=True)

    def entrance(self, port: Port, tag: Tag, vlan: int) -> Entrance:
        """That of a VLAN's frames that come in on a port with a tag."""
        if not self._fabric.profiles[port.dpid].pipeline.single_table:
            return Entrance(port.dpid, vlan or tag)
        return Entrance(port.dpid, tag, port.number if vlan or tag is not None else None)

    def usual_entrance(self, host: Host) -> Entrance:
        """That of a host that sends its frames as it is sent them."""
        return self.entrance(host.port, self._settings.of(host.port).tag_for(host.vlan), host.vlan)

    def has_several_entrances(self, dpid: int, vlan: int) -> bool:
        return self._fabric.profiles[dpid].pipeline.single_table and len(self.members(vlan).get(dpid, ())) > 1

    def is_open(self, entrance: Entrance, vlan: int) -> bool:
        """Whether an entrance that was once used still leads into a VLAN."""
        if entrance.dpid not in self.members(vlan):
            return False
        if entrance.in_port is None:
            return not self._fabric.profiles[entrance.dpid].pipeline.single_table
        port = Port(entrance.dpid, entrance.in_port)
        return port in self._fabric.edge_capacity and self._settings.of(port).vlan_of(entrance.tag) == vlan

    def swid(self, dpid: int, vlan: int) -> int | None:
        """The one that leads to a VLAN on a switch, if it has one."""
        return self._fabric.edge.swids.get((dpid, vlan)) if vlan else self._fabric.swids[dpid]

    def destination(self, host: Host) -> Destination | None:
        """What default routes steer a host's frames by. None while its VLAN has no SwID on its switch."""
        if host.prefix:
            return Destination(0, host.prefix)
        if not self._fabric.tagged:
            return Destination(host.vlan, host.mac)
        swid = self.swid(host.port.dpid, host.vlan)
        return Destination(swid) if swid else None

    def place_of_tag(self, tag: Tag, multicast: bool) -> tuple[int | None, int] | None:
        """The egress switch, if the tag tells, and the VLAN of a frame between switches. None for an unknown tag."""
        if not tag or tag in self._policy_tags:
            return None, NO_VLAN
        return self._places.get(tag) if self._fabric.tagged or multicast else (None, tag)

    @property
    def flooded(self) -> set[int]:
        """The VLANs whose multicast should have rules. The usual pipeline has those of the untagged network at once."""
        return {*self._fabric.edge.multicast_vlans, *([NO_VLAN] if self._fabric.multi_table_tags else [])}

    def cannot_copy(self, vlan: int) -> list[int]:
        """The switches that keep a VLAN's multicast from being copied by rules."""
        members = self.members(vlan)
        if len(members) == 1 and vlan == NO_VLAN:
            return []
        return [dpid for dpid in members if not self._fabric.profiles[dpid].vlan_push or not self.swid(dpid, vlan)]
