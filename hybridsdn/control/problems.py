"""What the operator must be told of a configuration that the network does not fit."""

import logging
from collections.abc import Iterator
from itertools import product

from hybridsdn.control.topology.manager import TopologyManager
from hybridsdn.control.topology.view import NetworkView
from hybridsdn.model.addresses import overlap
from hybridsdn.model.flows import FlowKey
from hybridsdn.model.hosts import Host, Port
from hybridsdn.model.policy import Policy
from hybridsdn.routing.flow_route import route_of

log = logging.getLogger(__name__)


class ProblemList:
    """Owns the problems that the status shows. One counts when it is found twice in a row, and is logged once."""

    def __init__(self) -> None:
        self.confirmed: list[str] = []
        self._suspected: set[str] = set()

    def update(self, found: list[str]) -> None:
        """Take all the problems that there are now."""
        known = set(self.confirmed)
        self.confirmed = [problem for problem in found if problem in self._suspected]
        self._suspected = set(found)
        for problem in self.confirmed:
            if problem not in known:
                log.error("%s", problem)
        for problem in known.difference(found):
            log.info("no longer so: %s", problem)


def _ends(view: NetworkView, prefix: str) -> list[Host]:
    """One host or prefix on each switch that has any of these addresses."""
    if view.fabric.mode.routes_by_prefix:
        attached = (at for at in view.fabric.prefixes.attached.values() if overlap(at.prefix, prefix))
        found = [Host("", Port(at.dpid, at.ports[0]), at.prefix) for at in attached]
    else:
        found = [host for mac, host in view.hosts.by_mac.items() if not host.vlan and view.hosts.takes(mac, prefix)]
    return list({host.port.dpid: host for host in found}.values())


def _breach(view: NetworkView, policy: Policy) -> str | None:
    fabric = view.fabric
    name = view.config.switch_name
    if flaw := fabric.flaw(policy):
        return flaw
    routes = fabric.routes.avoiding(policy.avoid)
    edges = [dpid for dpid, ports in fabric.edge_ports.items() if ports or dpid == policy.via]
    distance = routes.working.graph.distance[fabric.position[edges[0]]] if edges else []
    if all(fabric.profiles[dpid].vlan_push and distance[fabric.position[dpid]] < float("inf") for dpid in edges):
        return None
    for sender, receiver in product(_ends(view, policy.src), _ends(view, policy.dst)):
        if route_of(fabric, FlowKey(policy.src, policy.dst), sender, receiver) is None:
            one = sender.port.dpid
            other = receiver.port.dpid
            unable = next((dpid for dpid in (one, other) if not fabric.profiles[dpid].vlan_push), None)
            if unable is not None:
                return f"{name(unable)} cannot push VLAN tags"
            return f"it allows no path from {name(one)} to {name(other)}"
    return None


def policy_problems(view: NetworkView) -> list[str]:
    breaches = ((policy, _breach(view, policy)) for policy in view.fabric.policies if policy.steers)
    return [f"policy '{policy.name}' cannot hold, so that traffic is dropped: {why}" for policy, why in breaches if why]


def subnet_problems(view: NetworkView) -> list[str]:
    attached = view.fabric.prefixes.attached
    name = view.config.switch_name
    return [
        f"subnet {at.prefix} has no working port on {name(at.dpid)}"
        for at in view.config.attachments.values()
        if not at.via and at.prefix not in attached
    ] + [
        f"the next hop {address} does not answer"
        for address in view.fabric.prefixes.next_hops
        if address not in view.hosts.bindings
    ]


def _loop_problems(topology: TopologyManager) -> Iterator[str]:
    name = topology.config.port_name
    for port, loop in topology.loops.blocked.items():
        if loop.other == port:
            yield f"a loop behind {name(port)} sends frames back, so that port is blocked; remove the loop"
        elif loop.other:
            yield (
                f"a loop outside the network joins {name(loop.other)} and {name(port)}, so the latter is blocked; "
                "remove a cable, or run a spanning tree on the bridge between them"
            )


def _tag_problems(view: NetworkView) -> Iterator[str]:
    fabric = view.fabric
    edge = fabric.edge
    name = view.config.switch_name
    slow = f"the controller, which takes {view.config.packet_in_rate} frames a second from a switch"
    unable = {dpid for dpid, profile in fabric.profiles.items() if not profile.vlan_push}
    for dpid in sorted(
        unable.intersection(dpid for vlan in edge.multicast_vlans for dpid in fabric.vlans.cannot_copy(vlan))
    ):
        yield (
            f"{name(dpid)} cannot push VLAN tags, so multicast is copied by {slow}; "
            "raise 'packet_in_rate', or move its hosts to a switch that can"
        )
    needing = {
        host.port
        for host in (view.hosts.by_mac.values() if unable and edge.settings.vlans else [])
        if host.port.dpid in unable and host.vlan
        if fabric.mode.is_gateway or host.vlan == edge.settings.of(host.port).native
    }
    for port in sorted(needing):
        yield (
            f"{view.config.port_name(port)} needs VLAN tags changed, which its switch cannot do, so its traffic goes "
            f"through {slow}; move its hosts to a switch that can"
        )
    if edge.out_of_swids:
        fix = "; 'default_routes: destination' needs them only for multicast" if fabric.tagged else ""
        yield f"all {len(edge.swids)} SwIDs for VLANs on switches are in use, so some VLANs go through {slow}{fix}"


def _bypassed_policies(view: NetworkView) -> Iterator[str]:
    if view.fabric.mode.is_gateway or not view.hosts.vlans_at:
        return
    for policy in (each for each in view.fabric.policies if each.steers):
        in_vlans = (host for key, host in view.hosts.by_mac.items() if host.vlan and view.hosts.takes(key, policy.src))
        if host := next(in_vlans, None):
            yield (
                f"policy '{policy.name}' holds in the untagged network only, and {view.config.port_name(host.port)} "
                f"has one of its senders in VLAN {host.vlan}; take that host out of the VLAN or of the policy"
            )


def _full_table_problems(view: NetworkView) -> Iterator[str]:
    config = view.config
    for port, (hosts, full_switch, _) in view.hosts.allowances.items():
        yield (
            f"only {hosts} hosts on {config.port_name(port)} have rules, as {config.switch_name(full_switch)} is full, "
            "and the others go through the controller; lower 'host_timeout' or 'proactive_hosts', or free its table"
        )


def edge_problems(topology: TopologyManager) -> list[str]:
    finders = _loop_problems, _tag_problems, _bypassed_policies, _full_table_problems
    return [problem for find in finders for problem in find(topology)]
