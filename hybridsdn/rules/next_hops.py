"""How each switch of a fabric sends to a target: by a port, a failover group or a select group."""

from collections.abc import Callable, Collection, Mapping
from functools import lru_cache
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise

from hybridsdn.model.hosts import Destination, Port
from hybridsdn.model.network import Path
from hybridsdn.routing.fabric import Fabric
from hybridsdn.routing.flow_route import FlowRoute, Leg
from hybridsdn.routing.graph import NO_LINK
from hybridsdn.routing.live_routes import LiveRoutes
from hybridsdn.rules.forwarding import Exits, route_key
from hybridsdn.rules.rule import Exit, Failover, Output, Select
from hybridsdn.rules.tables import Tables

Target = tuple[LiveRoutes, int, int]
"""Routes, and a switch and an ECMP index of theirs."""


@lru_cache(maxsize=16_384)
def _exit(port: int, backup: int | None) -> Exit:
    return Output(port) if backup is None else Failover(port, backup)


class NextHopCache:
    """Owns each switch's output action toward each target, for one fabric.

    An entry is worked out when first asked for, and again only when a reroute makes switches give up their backups.
    """

    def __init__(self, fabric: Fabric, installed: Tables, yield_cpu: Callable[[], None]) -> None:
        """`installed` is read for the switches that are absent."""
        self._fabric = fabric
        self._installed = installed
        self._yield_cpu = yield_cpu
        self._unsafe: Mapping[Target, frozenset[int]] = {}
        self._exits: dict[Target, Exits] = {}
        self._ways: dict[tuple[int, int], Exit] = {}
        self._selects: dict[int, Select] = {}

    def _way(self, link: int, backup: int) -> Exit:
        if (way := self._ways.get((link, backup))) is None:
            port = self._fabric.ends[link][0].number
            way = _exit(port, None if backup == NO_LINK else self._fabric.ends[backup][0].number)
            self._ways[link, backup] = way
        return way

    def _spread(self, exits: dict[int, Exit], target: Target) -> None:
        fabric = self._fabric
        for dpid, links in zip(fabric.position, target[0].choices(*target[1:]), strict=True):
            if len(links) > 1:
                group = Select(tuple(sorted(fabric.ends[link][0].number for link in links)))
                # Two sets of ports may come to the same id. The later one then keeps to one port.
                if self._selects.setdefault(group.number, group) == group:
                    exits[dpid] = group

    def to(self, target: Target, destination: Destination) -> Exits:
        if target not in self._exits:
            self._yield_cpu()
            routes, *tree = target
            unsafe = self._unsafe.get(target, ())
            choices = zip(self._fabric.position, routes.tree(*tree), routes.backups(*tree), strict=True)
            found = self._exits[target] = {
                dpid: self._way(link, NO_LINK if position in unsafe else backup)
                for position, (dpid, link, backup) in enumerate(choices)
                if link != NO_LINK
            }
            if routes.spreading:
                self._spread(found, target)
        exits = self._exits[target]
        return self._without_loops(exits, destination) if self._fabric.absent & exits.keys() else exits

    def _without_loops(self, exits: Exits, destination: Destination) -> Exits:
        """Traffic must cross an absent switch, whose old route may lead back to it. Such a way in is left out."""
        fabric = self._fabric
        ways = dict(exits)
        rules = {
            at: self._installed[at].find(route_key(fabric.profiles[at].pipeline, destination)) for at in fabric.absent
        }
        stuck = {dpid: rule.exit for dpid, rule in rules.items() if rule}
        while True:
            onward = dict[int, list[int]]()
            frontier = list(fabric.absent)
            while frontier:
                if (dpid := frontier.pop()) not in onward:
                    way = (stuck if dpid in fabric.absent else ways).get(dpid)
                    ports = way.ports if isinstance(way, Select) else (way.port,) if way else ()
                    onward[dpid] = [fabric.peers[port] for n in ports if (port := Port(dpid, n)) in fabric.peers]
                    frontier += onward[dpid]
            try:
                TopologicalSorter(onward).prepare()
                return ways
            except CycleError as error:
                # The cycle is listed against the traffic, so each switch sends to the one before it.
                cycle = error.args[1]
            way_in = next((at for to, at in pairwise(cycle) if to in fabric.absent and at not in fabric.absent), None)
            if way_in is None:
                stuck.pop(cycle[0], None)
            else:
                del ways[way_in]

    def of_reroute(self, route: FlowRoute, leg: Leg, path: Path) -> tuple[Exits, set[int]]:
        """Where its rules send, and the switches whose default backup could lead it in a circle."""
        usual = leg.routes.backups(leg.target, leg.ecmp_index)
        backups, unsafe = leg.routes.failover.beside(path, leg.tree, usual)
        exits = {
            self._fabric.ends[link][0].dpid: self._way(link, backups.get(at, NO_LINK if at in unsafe else usual[at]))
            for at, link in route.ruled(leg, path).items()
        }
        return exits, unsafe

    def of_nested(self, leg: Leg, ruled: Collection[int]) -> tuple[dict[int, Exit], set[int]]:
        """The same for all nested reroutes along one tree, by the link that a rule sends on."""
        usual = leg.routes.backups(leg.target, leg.ecmp_index)
        backups, unsafe = leg.routes.failover.beside_nested(ruled, leg.choices, usual)
        return {link: self._way(link, backup) for link, backup in backups.items()}, unsafe

    def give_up_backups(self, unsafe: Mapping[Target, frozenset[int]]) -> set[Target]:
        """Returns the targets whose exits change by it."""
        changed = {target for target, _ in unsafe.items() ^ self._unsafe.items()}
        self._unsafe = unsafe
        for target in changed:
            self._exits.pop(target, None)
        return changed
