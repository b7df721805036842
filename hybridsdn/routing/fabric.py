"""The live network at one moment: the graph, and the ports and SwIDs that realise it."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache

import networkx as nx

from hybridsdn.model.flows import Reroute
from hybridsdn.model.hosts import Host, Port
from hybridsdn.model.network import Network, Path
from hybridsdn.routing.defaults import DefaultRoutes, Tree, deviations, follow

# A host's port coming or going makes a new fabric with the same graph.
_default_routes = lru_cache(maxsize=1)(DefaultRoutes)


@dataclass(frozen=True, eq=False)
class Fabric:
    network: Network
    ends: tuple[tuple[Port, Port], ...]
    """The sending and the receiving port of each link."""
    swids: Mapping[int, int]
    edge_ports: Mapping[int, tuple[int, ...]]
    fabric_ports: Mapping[int, tuple[int, ...]]
    other_ports: Mapping[int, tuple[int, ...]]
    """Ports that are down or still being probed."""
    edge_capacity: Mapping[Port, float]
    tagged: bool
    """Whether default routes go by SwID, and not by destination host."""

    @cached_property
    def position(self) -> dict[int, int]:
        return {switch.dpid: position for position, switch in enumerate(self.network.switches)}

    @cached_property
    def link_between(self) -> dict[tuple[Port, Port], int]:
        return {ends: link for link, ends in enumerate(self.ends)}

    @cached_property
    def routes(self) -> DefaultRoutes:
        return _default_routes(self.network)

    @cached_property
    def reachable(self) -> dict[int, set[int]]:
        """The datapath ids that each switch has a path to, its own among them."""
        graph = nx.Graph((one.dpid, other.dpid) for one, other in self.ends)
        graph.add_nodes_from(self.position)
        return {dpid: part for part in nx.connected_components(graph) for dpid in part}

    def tree_to(self, host: Host) -> Tree:
        return self.routes.tree(self.position[host.port.dpid], 0 if self.tagged else host.port.number)

    def default_path(self, sender: Host, receiver: Host) -> Path:
        return follow(self.network, self.tree_to(receiver), self.position[sender.port.dpid])

    def path_of(self, reroute: Reroute) -> Path:
        return tuple(self.link_between[hop] for hop in reroute.hops)

    def rules_at(self, reroute: Reroute) -> list[int]:
        """The positions of the switches that hold a rule for a reroute."""
        return deviations(self.network, self.tree_to(reroute.receiver), self.path_of(reroute))
