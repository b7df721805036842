"""A fabric from what discovery found, joined with what the configuration says."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import networkx as nx

from hybridsdn.control.ports import Cable, Ports, Use
from hybridsdn.model.config import Config
from hybridsdn.model.network import DEFAULT_CAPACITY, Switch, cabled
from hybridsdn.routing.fabric import Fabric
from hybridsdn.routing.live_routes import LiveRoutes, Wiring


def _wiring(ports: Ports, config: Config, dpids: list[int], cables: Collection[Cable]) -> Wiring:
    position, described, ordered = {dpid: position for position, dpid in enumerate(dpids)}, [], sorted(cables)
    for one, other in ordered:
        entry = config.link(one, other)
        speeds = (state.info.speed for state in (ports.state(one), ports.state(other)) if state and state.info.speed)
        capacity = (entry and entry.capacity) or config.link_capacity or min(speeds, default=DEFAULT_CAPACITY)
        described.append((position[one.dpid], position[other.dpid], capacity, entry.weight if entry else 1.0))
    network = cabled("live", (Switch(config.switch_name(dpid), dpid) for dpid in dpids), described)
    return Wiring(network, tuple(ends for cable in ordered for ends in (cable, (cable[1], cable[0]))))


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


def survey(
    ports: Ports,
    config: Config,
    swids: Mapping[int, int],
    cables: Collection[Cable],
    failed: Collection[Cable],
    previous: Fabric | None,
    *,
    metered: frozenset[int],
    with_groups: frozenset[int],
    absent: frozenset[int],
) -> Fabric:
    """It has the switches in `swids`. It shares the routes of `previous` where its wiring is the same."""
    dpids = sorted(swids)
    working = whole = _wiring(ports, config, dpids, [*cables, *failed])
    if previous and previous.routes.whole == whole:
        working = whole = previous.routes.whole
    dead_ends = _dead_ends(cables, dpids, absent) if absent else set()
    if failed or dead_ends:
        up = {port for cable in cables for port in cable if port.dpid not in dead_ends}
        kept = [link for link, (one, _) in enumerate(whole.ends) if one in up]
        network = replace(whole.network, links=tuple(whole.network.links[link] for link in kept))
        working = Wiring(network, tuple(whole.ends[link] for link in kept))
    # With traffic crossing rules that cannot be changed, no backup is known to be safe.
    routes = LiveRoutes(working, whole, with_groups if dead_ends == absent else frozenset())
    if (
        previous
        and (old := previous.routes).whole is whole
        and (old.working, old.with_groups) == (working, routes.with_groups)
    ):
        routes = old

    def numbers(*uses: Use) -> dict[int, tuple[int, ...]]:
        return {
            dpid: tuple(sorted(number for number, state in ports.switches[dpid].items() if state.use in uses))
            for dpid in dpids
        }

    edge_speed = config.host_link_capacity or config.link_capacity
    return Fabric(
        routes=routes,
        swids=dict(swids),
        edge_ports=numbers(Use.EDGE),
        fabric_ports=numbers(Use.FABRIC),
        other_ports=numbers(Use.DOWN, Use.PROBING),
        edge_capacity={
            state.info.port: edge_speed or state.info.speed or DEFAULT_CAPACITY
            for state in ports
            if state.use is Use.EDGE and state.info.port.dpid in swids
        },
        peers={port: far.dpid for cable in cables for port, far in (cable, cable[::-1])},
        tagged=config.default_routes == "tags",
        metered=metered,
        absent=absent,
    )
