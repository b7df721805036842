"""Which reroutes can be in force together, and the further rules that they then need.

A narrower rule wins over a wider one. Every reroute is kept self-contained: it has a rule of its own wherever a wider
reroute's rule would catch it on its path. Once a packet is on a reroute's path it therefore stays there to the end, or
leaves only for the path of a narrower one, so no mixture of reroutes can loop.

No header says where a packet entered the network. A flow that is told by its ingress switch is recognised there by
coming from an edge port, and further on by the link that it arrives over. So it may turn only after a link that no
other switch's traffic for its destination uses.
"""

from collections import defaultdict
from typing import NamedTuple

from hybridsdn.model.flows import NO_SWITCH, FlowKey, Granularity, Nesting
from hybridsdn.model.hosts import Destination
from hybridsdn.model.network import Path
from hybridsdn.routing.flow_route import FlowRoute

_AT_INGRESS = -1
"""In place of the link by which a flow reaches a switch."""


class _Passage(NamedTuple):
    """A reroute at one switch of its path."""

    flow: FlowKey
    arrival: int
    ruled: bool
    exact: bool
    """Whether its rule there, if it has one, matches only what arrives the same way."""


def _arrivals(route: FlowRoute, path: Path) -> dict[int, int]:
    """The link by which a path reaches each switch that it leaves again, by datapath id."""
    senders = (route.fabric.ends[link][0].dpid for link in path)
    return dict(zip(senders, (_AT_INGRESS, *path), strict=False))


def knows_edge_traffic(flow: FlowKey, route: FlowRoute) -> bool:
    """Whether a rule on its first switch can tell the flow from what passes through, by its table or by its tag."""
    single_table = route.fabric.profiles[flow.ingress].pipeline.single_table
    return flow.size == "switch-to-host" and (route.fabric.tagged or bool(flow.vlan) or not single_table)


def _catches_default_traffic(flow: FlowKey, route: FlowRoute, dpid: int, arrival: int) -> bool:
    fabric, (leg,) = route.fabric, route.legs
    feeders = fabric.feeders(leg.target, leg.ecmp_index)
    if arrival == _AT_INGRESS:
        return not knows_edge_traffic(flow, route) and bool(feeders[fabric.position[dpid]] - {leg.source})
    before = fabric.network.links[arrival].source
    return arrival in leg.choices[before] and bool(feeders[before] - {leg.source})


class Overlaps:
    """Owns an index of the reroutes that it has admitted, which must come widest first. It serves one fabric."""

    def __init__(self, granularity: Granularity) -> None:
        self._granularity = granularity
        self._by_address: dict[FlowKey, frozenset[int]] = {}
        """The switches with a rule, for each host pair and prefix pair."""
        self._by_ingress: dict[tuple[Destination, int], list[_Passage]] = defaultdict(list)
        """By destination and switch."""
        self.holders: set[FlowKey] = set()
        """The host pairs and prefix pairs that have a narrower reroute inside."""

    def _around(self, flow: FlowKey) -> list[FlowKey]:
        if flow.by_ingress or not self._by_address:
            return []
        wider = flow.pair, self._granularity.prefix_pair(flow)
        return [key for key in wider if key and key != flow and key in self._by_address]

    def _met(self, flow: FlowKey, route: FlowRoute, dpid: int) -> list[_Passage]:
        passages = self._by_ingress.get((route.legs[0].destination, dpid), ())
        return [other for other in passages if other.flow != flow and other.flow.covers(flow)]

    def _clash(self, flow: FlowKey, route: FlowRoute, dpid: int, arrival: int) -> str | None:
        """Why a flow that is told by its ingress cannot have a rule on a switch."""
        if _catches_default_traffic(flow, route, dpid, arrival):
            return "its rule would catch other switches' traffic"
        exact = arrival != _AT_INGRESS or knows_edge_traffic(flow, route)
        for other in self._met(flow, route, dpid):
            same_rank = other.flow.size == flow.size and other.ruled and not other.exact
            if other.flow.ingress != flow.ingress and (other.arrival == arrival or not exact or same_rank):
                return f"its rule could not be told from those of {other.flow}"
        return None

    def nesting_of(self, flow: FlowKey, route: FlowRoute, path: Path) -> Nesting | str:
        """What a reroute needs beside those admitted so far, or why it cannot be."""
        around = self._around(flow)
        if not around and not flow.by_ingress and not self._by_ingress:
            return Nesting()
        arrivals = _arrivals(route, path)
        if route.policy and (around or flow.by_ingress):
            return "a policy's traffic is moved at one size only"
        shields = {dpid for key in around for dpid in self._by_address[key] & arrivals.keys()}
        in_ingress_table = False
        for dpid, arrival in arrivals.items():
            for other in self._met(flow, route, dpid):
                # While its own rules come and go, the flow takes the path of the wider one from its ingress.
                beneath = other.flow.ingress == next(iter(arrivals)) and not flow.by_ingress
                if other.ruled and (other.arrival == arrival or not other.exact or beneath):
                    shields.add(dpid)
                    in_ingress_table |= arrival == _AT_INGRESS and other.flow.size == "switch-to-host"
        if flow.by_ingress:
            if flow.egress != NO_SWITCH and not route.fabric.multi_table_tags:
                return "only a switch that tags in an earlier table can match a switch pair"
            if flow.vlan and route.fabric.vlans.has_several_entrances(flow.ingress, flow.vlan):
                return "a single table would need a rule for each port of its VLAN"
            for dpid in route.rules_at(path, shields):
                if why := self._clash(flow, route, dpid, arrivals[dpid]):
                    return why
        return Nesting(frozenset(shields), in_ingress_table)

    def admit(self, flow: FlowKey, route: FlowRoute, path: Path, rules_at: frozenset[int]) -> None:
        self.holders.update(self._around(flow))
        if flow.by_ingress:
            for dpid, arrival in _arrivals(route, path).items():
                exact = arrival != _AT_INGRESS or knows_edge_traffic(flow, route)
                passage = _Passage(flow, arrival, dpid in rules_at, exact)
                self._by_ingress[route.legs[0].destination, dpid].append(passage)
        elif flow.size != "five-tuple":
            self._by_address[flow] = rules_at

    def remove(self, flow: FlowKey, route: FlowRoute, path: Path) -> None:
        self._by_address.pop(flow, None)
        if flow.by_ingress:
            for dpid in _arrivals(route, path):
                passages = self._by_ingress[route.legs[0].destination, dpid]
                passages[:] = [passage for passage in passages if passage.flow != flow]
