"""The live network at one moment: the graph, and the ports and SwIDs that realise it."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import networkx as nx

from hybridsdn.model.flows import Reroute
from hybridsdn.model.hosts import Host, Port
from hybridsdn.model.network import Network, Path
from hybridsdn.routing.defaults import Tree, deviations, follow
from hybridsdn.routing.live_routes import LiveRoutes


@dataclass(frozen=True, eq=False)
class Fabric:
    routes: LiveRoutes
    swids: Mapping[int, int]
    edge_ports: Mapping[int, tuple[int, ...]]
    fabric_ports: Mapping[int, tuple[int, ...]]
    other_ports: Mapping[int, tuple[int, ...]]
    """Ports that are down or still being probed."""
    edge_capacity: Mapping[Port, float]
    peers: Mapping[Port, int]
    """The switch behind each port whose link works."""
    tagged: bool
    """Whether default routes go by SwID, and not by destination host."""
    metered: frozenset[int]
    absent: frozenset[int]
    """Switches that have lost their connection. They may still forward, by rules that cannot be changed."""

    @property
    def network(self) -> Network:
        return self.routes.working.network

    @property
    def ends(self) -> tuple[tuple[Port, Port], ...]:
        return self.routes.working.ends

    @property
    def link_between(self) -> dict[tuple[Port, Port], int]:
        return self.routes.working.link_between

    @cached_property
    def position(self) -> dict[int, int]:
        return {switch.dpid: position for position, switch in enumerate(self.network.switches)}

    @cached_property
    def reachable(self) -> dict[int, set[int]]:
        """The datapath ids that each switch has a path to, its own among them."""
        graph = nx.Graph((port.dpid, other) for port, other in self.peers.items())
        graph.add_nodes_from(self.position)
        return {dpid: part for part in nx.connected_components(graph) for dpid in part}

    def target(self, host: Host) -> tuple[int, int]:
        """The switch and the lane of a host's default routes."""
        return self.position[host.port.dpid], 0 if self.tagged else host.port.number

    def tree_to(self, host: Host) -> Tree:
        return self.routes.tree(*self.target(host))

    def default_path(self, sender: Host, receiver: Host) -> Path:
        return follow(self.network, self.tree_to(receiver), self.position[sender.port.dpid])

    def path_of(self, reroute: Reroute) -> Path:
        return tuple(self.link_between[hop] for hop in reroute.hops)

    def rules_at(self, reroute: Reroute) -> list[int]:
        """The positions of the switches that hold a rule for a reroute."""
        return deviations(self.network, self.tree_to(reroute.receiver), self.path_of(reroute))
