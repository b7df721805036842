"""A fabric from what discovery found, joined with what the configuration says."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import networkx as nx

from hybridsdn.config.schema import Config
from hybridsdn.control.topology.capacities import Capacities
from hybridsdn.control.topology.ports import Cable, PortRole, Ports, PortState
from hybridsdn.model.hosts import LOCAL, Port
from hybridsdn.model.network import DEFAULT_CAPACITY, Switch, cabled
from hybridsdn.model.orders import Place
from hybridsdn.model.policy import Policy
from hybridsdn.model.profile import Profile
from hybridsdn.routing.edge import Edge
from hybridsdn.routing.fabric import Fabric, Hop, PolicyTags
from hybridsdn.routing.live_routes import LiveRoutes, Wiring
from hybridsdn.routing.modes import MODES
from hybridsdn.routing.prefixes import Prefixes


class DiscoveredTopology(NamedTuple):
    """What the topology manager has decided is to be in the next fabric."""

    swids: Mapping[int, int]
    """Of the switches that the fabric is to have."""
    profiles: Mapping[int, Profile]
    absent: frozenset[int]
    cables: Collection[Cable]
    failed: Collection[Cable]
    drained: Collection[Place]
    policies: Mapping[Policy, PolicyTags]
    tagged: bool
    edge: Edge


def _wiring(capacities: Capacities, config: Config, dpids: list[int], cables: Collection[Cable]) -> Wiring:
    position = {dpid: position for position, dpid in enumerate(dpids)}
    described = []
    ordered = sorted(cables)
    for one, other in ordered:
        weight = entry.weight if (entry := config.link(one, other)) else 1.0
        described.append((position[one.dpid], position[other.dpid], DEFAULT_CAPACITY, weight))
    network = cabled("live", (Switch(config.switch_name(dpid), dpid) for dpid in dpids), described)
    ends = tuple(hop for cable in ordered for hop in (cable, (cable[1], cable[0])))
    links = (
        replace(link, capacity=capacities.of_link(config, *hop).rate)
        for link, hop in zip(network.links, ends, strict=True)
    )
    return Wiring(replace(network, links=tuple(links)), ends)


def links_of(ends: Sequence[Hop], places: set[Place]) -> frozenset[int]:
    if not places:
        return frozenset()
    return frozenset(
        link
        for link, (one, other) in enumerate(ends)
        if places & {one, other, frozenset([one.dpid]), frozenset([other.dpid]), frozenset([one.dpid, other.dpid])}
    )


def _drained(wiring: Wiring, config: Config, ordered: Collection[Place]) -> frozenset[int]:
    places = {*ordered, *(frozenset([dpid]) for dpid, entry in config.by_dpid.items() if entry.drained)}
    if any(entry.drained for entry in config.links):
        places.update(one for one, other in wiring.ends if (entry := config.link(one, other)) and entry.drained)
    return links_of(wiring.ends, places)


def _dead_ends(cables: Collection[Cable], dpids: list[int], absent: Collection[int]) -> set[int]:
    """The absent switches that no other switch needs to send through."""
    graph = nx.Graph((one.dpid, other.dpid) for one, other in cables)
    graph.add_nodes_from(dpids)
    ends: set[int] = set()
    for dpid in sorted(absent):
        part = nx.node_connected_component(graph, dpid)
        through = graph.subgraph(part - ends - {dpid})
        if (
            through
            and nx.is_connected(through)
            and all(through.nodes & graph[end].keys() for end in (ends | {dpid}) & part)
        ):
            ends.add(dpid)
    return ends


def _routes(
    capacities: Capacities, config: Config, found: DiscoveredTopology, previous: LiveRoutes | None
) -> tuple[LiveRoutes, frozenset[int]]:
    """With the links that are drained. It is `previous` if nothing has changed."""
    dpids = sorted(found.swids)
    cables = found.cables
    absent = found.absent
    working = whole = _wiring(capacities, config, dpids, [*cables, *found.failed])
    if previous and previous.whole == whole:
        working = whole = previous.whole
    dead_ends = _dead_ends(cables, dpids, absent) if absent else set()
    if found.failed or dead_ends:
        up = {port for cable in cables for port in cable if port.dpid not in dead_ends}
        kept = [link for link, (one, _) in enumerate(whole.ends) if one in up]
        network = replace(whole.network, links=tuple(whole.network.links[link] for link in kept))
        working = Wiring(network, tuple(whole.ends[link] for link in kept))
    if drained := _drained(working, config, found.drained):
        # Heavier than any path without them.
        links = working.network.links
        heavy = sum(link.weight for link in links)
        working = working.reweighted({link: heavy + links[link].weight for link in drained})

    # With traffic crossing rules that cannot be changed, no second choice is known to be safe.
    able = {dpid: its for dpid, its in found.profiles.items() if dpid not in absent and dead_ends == absent}
    spreading = frozenset(dpid for dpid, its in able.items() if its.select and config.ecmp)
    with_groups = frozenset(dpid for dpid, its in able.items() if its.failover and config.failover and not spreading)
    same = (
        previous and previous.whole is whole and (previous.with_groups, previous.spreading) == (with_groups, spreading)
    )
    if previous and same and previous.working == working:
        return previous, drained
    return LiveRoutes(working, whole, with_groups, spreading), drained


def build_fabric(
    ports: Ports, capacities: Capacities, config: Config, found: DiscoveredTopology, previous: Fabric | None
) -> Fabric:
    def role(state: PortState) -> PortRole:
        if state.info.port in found.edge.blocked:
            return PortRole.DOWN
        if state.role is PortRole.DORMANT and state.info.port.number != LOCAL:
            # It must refuse tags, as any port does that is not yet known to lead to a switch.
            return PortRole.PROBING
        # Every switch has a LOCAL port, which is worth no rule unless it has a host.
        return PortRole.DORMANT if state.info.port.number == LOCAL and not state.info.up else state.role

    def numbers(*roles: PortRole) -> dict[int, tuple[int, ...]]:
        return {
            dpid: tuple(sorted(number for number, state in ports.switches[dpid].items() if role(state) in roles))
            for dpid in sorted(found.swids)
        }

    routes, drained = _routes(capacities, config, found, previous.routes if previous else None)
    edges = {
        state.info.port: capacities.of_edge(config, state.info.port).rate
        for state in ports
        if role(state) is PortRole.EDGE and state.info.port.dpid in found.swids
    }
    attached = (at for at in config.attachments.values() if any(Port(at.dpid, number) in edges for number in at.ports))
    return Fabric(
        routes=routes,
        swids=dict(found.swids),
        profiles=found.profiles,
        edge_ports=numbers(PortRole.EDGE),
        fabric_ports=numbers(PortRole.FABRIC),
        other_ports=numbers(PortRole.DOWN, PortRole.PROBING, PortRole.DEVICE),
        edge_capacity=edges,
        peers={port: far.dpid for cable in found.cables for port, far in (cable, cable[::-1])},
        absent=found.absent,
        mode=MODES[config.mode],
        prefixes=Prefixes(attached),
        policies=found.policies,
        tagged=found.tagged,
        punts_new_flows=config.new_flows == "sdn-path" and not config.advisory,
        device_ports=frozenset(port for port in config.device_ports if ports.role(port) is PortRole.DEVICE),
        drained=drained,
        edge=found.edge,
    )
