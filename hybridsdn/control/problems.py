"""What the operator must be told of a configuration that the network does not fit."""

import logging
from itertools import product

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
        found = [host for mac, host in view.hosts.by_mac.items() if view.hosts.takes(mac, prefix)]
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
