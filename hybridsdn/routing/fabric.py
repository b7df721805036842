"""The live network at one moment: the graph, and the ports, tags and prefixes that realise it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import networkx as nx

from hybridsdn.model.flows import FlowKey
from hybridsdn.model.hosts import Destination, Host, Port
from hybridsdn.model.network import Network
from hybridsdn.model.policy import Policy
from hybridsdn.model.profile import Profile
from hybridsdn.routing.edge import Edge
from hybridsdn.routing.live_routes import LiveRoutes
from hybridsdn.routing.modes import ForwardingMode
from hybridsdn.routing.prefixes import Prefixes
from hybridsdn.routing.vlans import Vlans

Hop = tuple[Port, Port]


class PolicyTags(NamedTuple):
    """The VLAN ids of a policy's traffic on its way to the waypoint, and on its way to the receiver."""

    inward: int
    onward: int


@dataclass(frozen=True, eq=False)
class Fabric:
    """All that rules are compiled from, apart from hosts and reroutes. It never changes: a change makes a new one.

    Links and switches are numbered by their position in `network`, so those numbers hold only within one fabric.
    """

    routes: LiveRoutes
    swids: Mapping[int, int]
    """Of the switches that take rules. The network may have legacy routers too."""
    profiles: Mapping[int, Profile]
    edge_ports: Mapping[int, tuple[int, ...]]
    fabric_ports: Mapping[int, tuple[int, ...]]
    other_ports: Mapping[int, tuple[int, ...]]
    """Ports that are down, blocked, still being probed, or a waypoint's."""
    edge_capacity: Mapping[Port, float]
    peers: Mapping[Port, int]
    """The switch behind each port whose link works."""
    absent: frozenset[int]
    """Switches that have lost their connection. They may still forward, by rules that cannot be changed."""
    mode: ForwardingMode
    prefixes: Prefixes
    policies: Mapping[Policy, PolicyTags]
    tagged: bool = False
    """Whether default routes go by SwID, and not by destination."""
    punts_new_flows: bool = False
    """Whether switches ask the controller about new flows."""
    device_ports: frozenset[Port] = frozenset()
    """The waypoints' ports that are up."""
    drained: frozenset[int] = frozenset()
    """The links that are used only where there is no other way."""
    next_macs: Mapping[Port, tuple[str, str]] = field(default_factory=dict)
    """Beside OSPF: a port's own MAC address and its neighbour's, where a reroute can send."""
    edge: Edge = field(default_factory=Edge)

    @property
    def network(self) -> Network:
        return self.routes.working.network

    @property
    def ends(self) -> tuple[Hop, ...]:
        return self.routes.working.ends

    @property
    def link_between(self) -> dict[Hop, int]:
        return self.routes.working.link_between

    @cached_property
    def position(self) -> dict[int, int]:
        return {switch.dpid: position for position, switch in enumerate(self.network.switches)}

    @cached_property
    def vlans(self) -> Vlans:
        return Vlans(self)

    @cached_property
    def far_end(self) -> dict[Port, Port]:
        return dict(self.ends)

    @cached_property
    def reachable(self) -> dict[int, set[int]]:
        """The datapath ids that each switch has a path to, its own among them."""
        graph = nx.Graph((port.dpid, other) for port, other in self.peers.items())
        graph.add_nodes_from(self.position)
        return {dpid: part for part in nx.connected_components(graph) for dpid in part}

    @cached_property
    def multi_table_tags(self) -> bool:
        """Whether every switch with hosts tags in one table, and routes by the tag alone in later ones."""
        edges = (dpid for dpid, ports in self.edge_ports.items() if ports)
        return self.tagged and not any(self.profiles[dpid].pipeline.single_table for dpid in edges)

    def target(self, host: Host) -> tuple[int, int]:
        """The switch and the ECMP index of a host's default routes."""
        ecmp_index = self.prefixes.attached[host.prefix].ports[0] if host.prefix else host.port.number
        return self.position[host.port.dpid], 0 if self.tagged else ecmp_index

    @cached_property
    def _feeders(self) -> dict[tuple[int, int], list[set[int]]]:
        return {}

    def feeders(self, target: int, ecmp_index: int) -> list[set[int]]:
        """For each switch, up to two of the edge switches whose default routes to a target may pass it."""
        if (target, ecmp_index) not in self._feeders:
            edges, choices = self.mode.edge_switches(self), self.routes.choices(target, ecmp_index)
            found = [{at} if dpid in edges else set() for dpid, at in self.position.items()]
            distance = self.routes.working.graph.distance[target]
            for at in sorted(self.position.values(), key=distance.__getitem__, reverse=True):
                for link in choices[at]:
                    onward = self.network.links[link].target
                    found[onward] = set(sorted(found[onward] | found[at])[:2])
            self._feeders[target, ecmp_index] = found
        return self._feeders[target, ecmp_index]

    def policy_of(self, flow: FlowKey) -> Policy | None:
        """The first policy that has any of a flow's packets. None steers those of a VLAN."""
        possible = (policy for policy in self.policies if not (flow.vlan and policy.steers))
        return next((policy for policy in possible if policy.touches(flow)), None)

    def inward(self, policy: Policy) -> Destination:
        """What leads a policy's packets to its waypoint."""
        return Destination(self.policies[policy].inward, self.mode.waypoint_prefix(policy), policy=True)

    def flaw(self, policy: Policy) -> str | None:
        """Why none of a policy's traffic can pass."""
        if policy.via is None:
            return None
        if policy.via not in self.swids:
            return "its waypoint's switch is not connected"
        if not self.profiles[policy.via].vlan_push:
            return "its waypoint's switch cannot push VLAN tags"
        down = [port for port in policy.device or () if port not in self.device_ports]
        return f"{down[0]}, which leads to its waypoint, is down" if down else None
