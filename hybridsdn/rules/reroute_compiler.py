"""Keeps the desired rules of the reroutes, working out only those that have changed."""

from collections import defaultdict
from collections.abc import Mapping
from itertools import chain
from typing import NamedTuple

from hybridsdn.model.flows import FlowKey, Reroute
from hybridsdn.model.hosts import Destination
from hybridsdn.routing.fabric import Fabric
from hybridsdn.routing.flow_route import FlowRoute, route_of
from hybridsdn.rules.desired import DesiredRules
from hybridsdn.rules.next_hops import NextHopCache, Target
from hybridsdn.rules.reroutes import reroute_rules


class _Routed(NamedTuple):
    reroute: Reroute
    route: FlowRoute

    @property
    def destination(self) -> Destination:
        return self.route.legs[0].destination


class _Nest(NamedTuple):
    """Names the rules of all reroutes to a destination, where some of those may catch each other's packets."""

    destination: Destination


_Unit = FlowKey | _Nest
_Unsafe = dict[Target, set[int]]
"""The switches that must give up their default backups."""


class RerouteCompiler:
    """Owns the reroutes' share of the desired rules, for one fabric.

    A reroute is compiled by itself, unless it shares a destination with nested ones: the backups of those are safe
    only when chosen together.
    """

    def __init__(self, fabric: Fabric, next_hops: NextHopCache, desired: DesiredRules) -> None:
        self._fabric = fabric
        self._next_hops = next_hops
        self._desired = desired
        self._routed: dict[FlowKey, _Routed] = {}
        self._units: dict[_Unit, tuple[list[_Routed], _Unsafe]] = {}

    def moved_to(self, fabric: Fabric, next_hops: NextHopCache) -> "RerouteCompiler":
        """One for a new fabric. A rule may then pass to another unit, so this one's rules go first."""
        for unit in self._units:
            self._desired.remove(unit)
        return RerouteCompiler(fabric, next_hops, self._desired)

    def _route(self, reroute: Reroute) -> _Routed:
        if (known := self._routed.get(reroute.flow)) and known.reroute is reroute:
            return known
        route = route_of(self._fabric, reroute.flow, reroute.sender, reroute.receiver)
        assert route
        return _Routed(reroute, route)

    def _compile_alone(self, reroute: Reroute, route: FlowRoute) -> _Unsafe:
        rules = []
        unsafe: _Unsafe = {}
        for leg, path in route.parts(route.path_of(reroute)):
            exits, switches = self._next_hops.of_reroute(route, leg, path)
            rules.append(reroute_rules(self._fabric, reroute, leg, exits))
            unsafe.setdefault((leg.routes, leg.target, leg.ecmp_index), set()).update(switches)
        self._desired.replace(reroute.flow, chain(*rules))
        return unsafe

    def _compile_together(self, nest: _Nest, members: list[_Routed]) -> _Unsafe:
        """No policy's flow is nested, so each has one leg."""
        ruled = [
            route.ruled(route.legs[0], route.path_of(reroute), reroute.nesting.shields).values()
            for reroute, route in members
        ]
        leg, ends = members[0].route.legs[0], self._fabric.ends
        exits, unsafe = self._next_hops.of_nested(leg, set().union(*ruled))
        rules = (
            reroute_rules(self._fabric, reroute, route.legs[0], {ends[link][0].dpid: exits[link] for link in links})
            for (reroute, route), links in zip(members, ruled, strict=True)
        )
        self._desired.replace(nest, chain.from_iterable(rules))
        return {(leg.routes, leg.target, leg.ecmp_index): unsafe}

    def _grouped(self) -> dict[_Unit, list[_Routed]]:
        nested = {
            routed.destination
            for key, routed in self._routed.items()
            if key.by_ingress or routed.reroute.nesting.holds_narrower
        }
        units: dict[_Unit, list[_Routed]] = defaultdict(list)
        for key, routed in self._routed.items():
            units[_Nest(routed.destination) if routed.destination in nested else key].append(routed)
        return units

    def update(self, reroutes: Mapping[FlowKey, Reroute]) -> set[Target]:
        """Returns the targets whose default routes gain or lose backups by the reroutes."""
        self._routed = {key: self._route(reroute) for key, reroute in reroutes.items()}
        units = self._grouped()
        for unit in self._units.keys() - units.keys():
            del self._units[unit]
            self._desired.remove(unit)
        given_up: dict[Target, frozenset[int]] = {}
        for unit, members in units.items():
            if unit not in self._units or self._units[unit][0] != members:
                found = (
                    self._compile_together(unit, members)
                    if isinstance(unit, _Nest)
                    else self._compile_alone(*members[0])
                )
                self._units[unit] = members, found
            for target, switches in self._units[unit][1].items():
                if switches:
                    given_up[target] = given_up.get(target, frozenset()) | switches
        return self._next_hops.give_up_backups(given_up)
