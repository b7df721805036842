"""The rules that are installed only once hosts' traffic shows a need for them."""

import math
from collections.abc import Collection, Mapping

from hybridsdn.control.topology.hosts import HostTable
from hybridsdn.control.topology.ports import PortRole, Ports
from hybridsdn.control.topology.swids import VlanIds
from hybridsdn.model.edge_ports import EdgePortSettings
from hybridsdn.model.hosts import NO_VLAN, Port
from hybridsdn.routing.edge import Edge

TIDY_SECONDS = 10.0
"""What hosts no longer need goes at the next fabric, or after this."""


class EdgeNeeds:
    """Owns which ports have sent priority tags and which VLANs multicast, and makes each fabric's `Edge`.

    `version` rises when a new fabric is needed for them, or for a VLAN that has its first host on a switch.
    """

    def __init__(self, ports: Ports, hosts: HostTable, vlan_ids: VlanIds) -> None:
        self._ports = ports
        self._hosts = hosts
        self._vlan_ids = vlan_ids
        self._priority_ports: set[Port] = set()
        self._multicast_vlans: set[int] = set()
        self._vlans_at: frozenset[tuple[int, int]] = frozenset()
        self._tidied = -math.inf
        self.version = 0

    def priority_tag(self, port: Port) -> None:
        self.version += port not in self._priority_ports
        self._priority_ports.add(port)

    def multicast(self, vlan: int) -> None:
        self.version += vlan not in self._multicast_vlans
        self._multicast_vlans.add(vlan)

    def recall(
        self, swids: Mapping[tuple[int, int], int], priority_ports: set[Port], multicast_vlans: set[int]
    ) -> None:
        """Take what switches' old rules show, for the next fabric."""
        self._vlan_ids.recall(swids)
        self._priority_ports |= priority_ports
        self._multicast_vlans |= multicast_vlans

    def follow_hosts(self, uptime: float) -> None:
        in_use = self._hosts.vlans_at.keys()
        stale = uptime - self._tidied >= TIDY_SECONDS and len(in_use) != len(self._vlans_at)
        if stale or (self._hosts.changed and not in_use <= self._vlans_at):
            self._vlans_at = frozenset(in_use)
            self._tidied = uptime
            self.version += 1

    def _places(self, settings: EdgePortSettings, dpids: Collection[int]) -> list[tuple[int, int]]:
        """Each switch and VLAN that multicast must reach."""
        if not (vlans := self._multicast_vlans - {NO_VLAN}):
            return []
        edges = (state.info.port for state in self._ports if state.role is PortRole.EDGE)
        kinds = {(port.dpid, settings.of(port)) for port in edges if port.dpid in dpids}
        return sorted({(dpid, vlan) for dpid, its in kinds for vlan in vlans if its.carries(vlan)})

    def edge(
        self, settings: EdgePortSettings, dpids: Collection[int], tagged: bool, blocked: Mapping[Port, int], keep: bool
    ) -> Edge:
        """With `keep` no SwID is given up, as some switch holds rules that cannot be changed."""
        roles = (PortRole.EDGE, PortRole.PROBING)
        self._priority_ports = {port for port in self._priority_ports if self._ports.role(port) in roles}
        self._vlans_at = frozenset(self._hosts.vlans_at)
        if not keep:
            self._multicast_vlans &= {NO_VLAN, *(vlan for _, vlan in self._vlans_at)}
        wanted = [*sorted(self._vlans_at if tagged else ()), *self._places(settings, dpids)]
        swids = self._vlan_ids.of_vlans(wanted, keep)
        return Edge(
            settings,
            priority_ports=frozenset(self._priority_ports),
            multicast_vlans=frozenset(self._multicast_vlans),
            vlans_at=self._vlans_at,
            swids=swids,
            out_of_swids=not swids.keys() >= set(wanted),
            blocked=blocked,
            dormant=frozenset(state.info.port for state in self._ports if state.role is PortRole.DORMANT),
        )
