"""How one flow is routed: its legs, its default path, and the rules that another path needs."""

from collections.abc import Container, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from hybridsdn.model.flows import FlowKey, Reroute
from hybridsdn.model.hosts import Destination, Host
from hybridsdn.model.network import Path
from hybridsdn.model.policy import Policy
from hybridsdn.routing.defaults import follow
from hybridsdn.routing.fabric import Fabric
from hybridsdn.routing.graph import NO_LINK
from hybridsdn.routing.live_routes import LiveRoutes


class Leg(NamedTuple):
    """The part of a flow's way that one tree of default routes serves. Switches are positions."""

    routes: LiveRoutes
    source: int
    target: int
    ecmp_index: int
    destination: Destination
    movable: bool = True
    in_port: int | None = None
    """For the leg after a waypoint's device, the port by which the flow returns."""

    @property
    def tree(self) -> list[int]:
        return self.routes.tree(self.target, self.ecmp_index)

    @property
    def choices(self) -> list[tuple[int, ...]]:
        return self.routes.choices(self.target, self.ecmp_index)

    @property
    def default_path(self) -> Path:
        """One of them, where switches spread flows."""
        return follow(self.routes.working.network, self.tree, self.source)

    def reach(self, rules: dict[int, int]) -> dict[int, tuple[int, ...]]:
        """The links that the flow may take from each switch that it may meet, if some switches have a rule for it."""
        links = self.routes.working.network.links
        choices = self.choices
        found = {}
        frontier = [self.source]
        while frontier:
            if (switch := frontier.pop()) not in found:
                found[switch] = (rules[switch],) if switch in rules else choices[switch]
                frontier += (links[link].target for link in found[switch])
        return found


@dataclass(frozen=True)
class FlowRoute:
    """One flow's default way through one fabric: a single leg, or two if a policy gives it a waypoint."""

    fabric: Fabric
    legs: tuple[Leg, ...]
    policy: Policy | None

    @property
    def default_path(self) -> Path:
        return tuple(link for leg in self.legs for link in leg.default_path)

    def path_of(self, reroute: Reroute) -> Path:
        return tuple(self.fabric.link_between[hop] for hop in reroute.hops)

    def parts(self, path: Path) -> Iterator[tuple[Leg, Path]]:
        """A leg ends where the path first meets its target."""
        links = self.fabric.network.links
        end = 0
        for leg in self.legs:
            start = end
            at = leg.source
            while at != leg.target and end < len(path):
                at = links[path[end]].target
                end = end + 1
            yield leg, path[start:end]

    def ruled(self, leg: Leg, path: Path, shields: Container[int] = ()) -> dict[int, int]:
        """The link on which each switch needs a rule: where the default route goes, or may go, another way.

        `shields` are the datapath ids of switches that need one in any case.
        """
        if not leg.movable:
            return {}
        fabric = self.fabric
        choices = leg.choices
        found = {}
        for link in path:
            switch = fabric.network.links[link].source
            asked = fabric.punts_new_flows and switch == leg.source and not leg.destination.policy
            # A legacy router's choice among equal paths is its own.
            uncertain = len(choices[switch]) > 1 and fabric.ends[link][0].dpid in fabric.swids
            if asked or uncertain or link not in choices[switch] or fabric.ends[link][0].dpid in shields:
                found[switch] = link
        return found

    def rules_at(self, path: Path, shields: Container[int] = ()) -> list[int]:
        """Datapath ids. A switch that is on two legs may be there twice."""
        links = (link for leg, part in self.parts(path) for link in self.ruled(leg, part, shields).values())
        return [self.fabric.ends[link][0].dpid for link in links]

    def objection(self, path: Path) -> str | None:
        """Why the flow cannot take a path of working links from its first switch."""
        fabric = self.fabric
        parts = list(self.parts(path))
        links = fabric.network.links
        if sum(len(part) for _, part in parts) != len(path):
            return "the path goes on past its last switch"
        for leg, part in parts:
            switches = [leg.source, *(links[link].target for link in part)]
            if switches[-1] != leg.target or leg.routes.barred.intersection(part):
                return "its policy forbids the path" if self.policy else "the path does not lead to its receiver"
            if len(set(switches)) < len(switches):
                return "the path has a loop"
            if not leg.movable and any(link not in leg.choices[links[link].source] for link in part):
                return "its policy does not let it move"
            if fabric.drained.intersection(part).difference(leg.default_path):
                return "a link on the path is drained"
            if why := fabric.mode.objection(fabric, leg, self.ruled(leg, part)):
                return why
        return None


def _policy_legs(fabric: Fabric, policy: Policy, sender: Host, receiver: Host) -> tuple[Leg, ...]:
    routes = fabric.routes.avoiding(policy.avoid)
    tags = fabric.policies[policy]
    source = fabric.position[sender.port.dpid]
    onward = Destination(tags.onward, receiver.prefix or receiver.mac, True)
    if policy.via is None:
        return (Leg(routes, source, *fabric.target(receiver), onward, policy.move),)
    waypoint = fabric.position[policy.via]
    back = policy.device[1].number if policy.device else None
    # With no device, the turn at the waypoint is by the port that the flow came in on, and stays as it is.
    return (
        Leg(routes, source, waypoint, 0, fabric.inward(policy), policy.move),
        Leg(routes, waypoint, *fabric.target(receiver), onward, policy.move and back is not None, back),
    )


def route_of(fabric: Fabric, flow: FlowKey, sender: Host, receiver: Host) -> FlowRoute | None:
    """None if the flow has no way."""
    policy = fabric.policy_of(flow)
    dpids = sender.port.dpid, receiver.port.dpid
    if policy and policy.steers and policy.covers(flow):
        if fabric.flaw(policy) or not all(fabric.profiles[dpid].vlan_push for dpid in dpids):
            return None
        legs = _policy_legs(fabric, policy, sender, receiver)
    else:
        if (by := fabric.vlans.destination(receiver)) is None:
            return None
        legs = (Leg(fabric.routes, fabric.position[dpids[0]], *fabric.target(receiver), by, movable=policy is None),)
    if any(leg.source != leg.target and leg.tree[leg.source] == NO_LINK for leg in legs):
        return None
    return FlowRoute(fabric, legs, policy)
