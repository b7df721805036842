"""Keeps the desired rules of the reroutes, working out only those that have changed."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping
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

    @property
    def makes_a_nest(self) -> bool:
        return self.reroute.flow.by_ingress or self.reroute.nesting.holds_narrower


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
        self._to: dict[Destination, dict[FlowKey, _Routed]] = defaultdict(dict)
        self._nest_makers: Counter[Destination] = Counter()
        self._units: dict[_Unit, _Unsafe] = {}
        self._unsafe: dict[Target, Counter[int]] = defaultdict(Counter)
        """How many units need each switch to give up its backup."""

    def moved_to(self, fabric: Fabric, next_hops: NextHopCache) -> "RerouteCompiler":
        """One for a new fabric. A rule may then pass to another unit, so this one's rules go first."""
        for unit in self._units:
            self._desired.remove(unit)
        return RerouteCompiler(fabric, next_hops, self._desired)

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

    def _take(self, key: FlowKey, reroute: Reroute | None) -> Iterable[Destination]:
        """Returns the destinations that it had and has."""
        if old := self._routed.pop(key, None):
            del self._to[old.destination][key]
            self._nest_makers[old.destination] -= old.makes_a_nest
        if reroute:
            route = route_of(self._fabric, key, reroute.sender, reroute.receiver)
            assert route
            new = self._routed[key] = _Routed(reroute, route)
            self._to[new.destination][key] = new
            self._nest_makers[new.destination] += new.makes_a_nest
        return {each.destination for each in (old, self._routed.get(key)) if each}

    def _remove(self, unit: _Unit) -> None:
        self._desired.remove(unit)
        for target, switches in self._units.pop(unit, {}).items():
            self._unsafe[target] -= Counter(switches)

    def _note(self, unit: _Unit, unsafe: _Unsafe) -> None:
        self._units[unit] = unsafe
        for target, switches in unsafe.items():
            self._unsafe[target].update(switches)

    def update(self, reroutes: Mapping[FlowKey, Reroute], changed: Collection[FlowKey] | None) -> set[Target]:
        """Returns the targets whose default routes gain or lose backups by the reroutes.

        `changed` are the only flows whose reroutes may differ from the last call's, if the caller knows.
        """
        keys = {
            key: None
            for key in ((*self._routed, *reroutes) if changed is None else changed)
            if reroutes.get(key) is not (self._routed[key].reroute if key in self._routed else None)
        }
        if not keys:
            return set()
        destinations = {destination for key in keys for destination in self._take(key, reroutes.get(key))}
        # A rule may pass from one unit to another, so all old units go first.
        for destination in destinations:
            if bool(self._nest_makers[destination]) != (_Nest(destination) in self._units):
                keys |= dict.fromkeys(self._to[destination])
            self._remove(_Nest(destination))
        for key in keys:
            self._remove(key)
        for key in keys:
            if (routed := self._routed.get(key)) and not self._nest_makers[routed.destination]:
                self._note(key, self._compile_alone(*routed))
        for destination in destinations:
            if self._nest_makers[destination]:
                nest = _Nest(destination)
                self._note(nest, self._compile_together(nest, list(self._to[destination].values())))
            elif not self._to[destination]:
                del self._to[destination], self._nest_makers[destination]
        return self._next_hops.give_up_backups({target: frozenset(its) for target, its in self._unsafe.items() if its})
