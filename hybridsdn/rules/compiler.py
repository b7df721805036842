"""Keeps the rules that each switch should hold, working out only those whose inputs have changed."""

from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from typing import Any, NamedTuple

from hybridsdn.model.flows import FlowKey, Reroute
from hybridsdn.model.hosts import Host, Port
from hybridsdn.routing.fabric import Fabric
from hybridsdn.routing.graph import NO_LINK
from hybridsdn.rules import forwarding
from hybridsdn.rules.forwarding import Exits, Placed
from hybridsdn.rules.pipeline import Pipeline
from hybridsdn.rules.rule import VID_PRESENT, Exit, Failover, Output, RuleKey, Value
from hybridsdn.rules.setup import SwitchSetup, setup_rules
from hybridsdn.rules.tables import Table, Tables

_Target = tuple[int, int]


class Reach(NamedTuple):
    """A host that has rules, and the switches that have one for sending to it; None for all."""

    host: Host
    senders: frozenset[int] | None = None


class _Unit(NamedTuple):
    inputs: tuple[Any, ...]
    keys: dict[RuleKey, list[int]]
    """The switches that hold a rule with each key."""


class _Detour(NamedTuple):
    reroute: Reroute
    exits: Exits
    unsafe: set[int]


def _switch_rules(dpid: int, setup: SwitchSetup) -> Placed:
    return ((dpid, rule) for rule in setup_rules(setup))


class Compiler:
    def __init__(self, pipeline: Pipeline, installed: Tables, breathe: Callable[[], None]) -> None:
        """`installed` is read for the switches that are absent. `breathe` is called often during long work."""
        self._pipeline = pipeline
        self._installed = installed
        self._breathe = breathe
        self.desired: Tables = defaultdict(Table)
        self.changed: dict[int, set[RuleKey]] = defaultdict(set)
        """The keys whose desired rule has changed. Its reader takes them out."""
        self._units: dict[Hashable, _Unit] = {}
        self._fabric: Fabric | None = None
        self._hosts: dict[str, Reach] = {}
        self._detours: dict[FlowKey, _Detour] = {}
        self._unsafe: dict[_Target, frozenset[int]] = {}
        self._exits: dict[_Target, Exits] = {}
        self._senders: dict[int, tuple[int, ...]] = {}
        self._ways: dict[tuple[int, int], Exit] = {}
        self._noisy: frozenset[Port] = frozenset()

    def _set(self, name: Hashable, make: Callable[..., Placed] | None, *inputs: Any) -> None:
        """Replace a unit's rules by `make(*inputs)`, unless those inputs made them."""
        old = self._units.get(name)
        if old and make and old.inputs == inputs:
            return
        self._breathe()
        keys: dict[RuleKey, list[int]] = {}
        shared: dict[RuleKey, RuleKey] = {}
        for dpid, rule in make(*inputs) if make else ():
            key = shared.setdefault(rule.key, rule.key)
            keys.setdefault(key, []).append(dpid)
            if (table := self.desired[dpid]).find(key) != rule:
                table.put(key, rule)
                self.changed[dpid].add(key)
        for key, dpids in old.keys.items() if old else ():
            for dpid in set(dpids).difference(keys.get(key, ())):
                self.desired[dpid].put(key, None)
                self.changed[dpid].add(key)
        if make:
            self._units[name] = _Unit(inputs, keys)
        else:
            self._units.pop(name, None)

    def _way(self, fabric: Fabric, link: int, backup: int) -> Exit:
        if (way := self._ways.get((link, backup))) is None:
            port = fabric.ends[link][0].number
            way = self._ways[link, backup] = (
                Output(port) if backup == NO_LINK else Failover(port, fabric.ends[backup][0].number)
            )
        return way

    def _exits_to(self, fabric: Fabric, target: _Target, destination: Value) -> Exits:
        if target not in self._exits:
            self._breathe()
            unsafe, dpids = self._unsafe.get(target, ()), fabric.position
            choices = zip(dpids, fabric.routes.tree(*target), fabric.routes.backups(*target), strict=True)
            self._exits[target] = {
                dpid: self._way(fabric, link, NO_LINK if position in unsafe else backup)
                for position, (dpid, link, backup) in enumerate(choices)
                if link != NO_LINK
            }
        exits = self._exits[target]
        return self._without_loops(fabric, exits, destination) if fabric.absent & exits.keys() else exits

    def _without_loops(self, fabric: Fabric, exits: Exits, destination: Value) -> Exits:
        """Traffic must cross an absent switch, whose old route may lead back to it. Such a way in is left out."""
        key, ways = forwarding.route_key(self._pipeline, destination), dict(exits)
        stuck = {dpid: rule.exit for dpid in fabric.absent if (rule := self._installed[dpid].find(key))}
        for start in fabric.absent:
            switch: int | None = start
            trail: list[int] = []
            while switch is not None and switch not in trail:
                trail.append(switch)
                way = (stuck if switch in fabric.absent else ways).get(switch)
                switch = fabric.peers.get(Port(switch, way.port)) if way else None
            if switch is not None:
                ways.pop(next((dpid for dpid in trail[::-1] if dpid not in fabric.absent), start), None)
        return ways

    def _detour(self, fabric: Fabric, reroute: Reroute) -> _Detour:
        self._breathe()
        routes, target, path = fabric.routes, fabric.target(reroute.receiver), fabric.path_of(reroute)
        backups, unsafe = routes.failover.beside(path, routes.tree(*target), routes.backups(*target))
        sources = ((link, fabric.network.links[link].source) for link in path)
        exits = {
            fabric.ends[link][0].dpid: self._way(fabric, link, backups[at]) for link, at in sources if at in backups
        }
        return _Detour(reroute, exits, unsafe)

    def _update_reroutes(self, fabric: Fabric, reroutes: Mapping[FlowKey, Reroute], anew: bool) -> set[_Target]:
        """Returns the targets whose default routes gain or lose backups by them."""
        for key in self._detours.keys() - reroutes.keys():
            del self._detours[key]
            self._set(key, None)
        unsafe: dict[_Target, frozenset[int]] = {}
        for key, reroute in reroutes.items():
            if anew or key not in self._detours or self._detours[key].reroute is not reroute:
                self._detours[key] = self._detour(fabric, reroute)
                swid = fabric.swids[reroute.receiver.port.dpid] if fabric.tagged else None
                note = forwarding.reroute_note(fabric.swids[reroute.sender.port.dpid], reroute.acknowledgements)
                self._set(key, forwarding.reroute_rules, self._pipeline, reroute, swid, note, self._detours[key].exits)
            if switches := self._detours[key].unsafe:
                target = fabric.target(reroute.receiver)
                unsafe[target] = unsafe.get(target, frozenset()) | switches
        changed = {target for target, _ in unsafe.items() ^ self._unsafe.items()}
        self._unsafe = unsafe
        for target in changed:
            self._exits.pop(target, None)
        return changed

    def _update_tag(self, fabric: Fabric, dpid: int) -> Exits:
        tag = VID_PRESENT | fabric.swids[dpid]
        exits = self._exits_to(fabric, (fabric.position[dpid], 0), tag)
        self._set(("tag", tag), forwarding.route_rules, self._pipeline, tag, exits)
        self._senders[dpid] = tuple(other for other in exits if fabric.edge_ports[other])
        return exits

    def _update_switches(self, fabric: Fabric) -> None:
        edges = [dpid for dpid in fabric.position if fabric.edge_ports[dpid] and fabric.tagged]
        routes = {fabric.swids[dpid]: self._update_tag(fabric, dpid) for dpid in edges}
        for dpid in fabric.position:
            floods = fabric.edge_ports[dpid] and not self._pipeline.single_table
            setup = SwitchSetup(
                self._pipeline,
                fabric.tagged,
                dpid in fabric.metered,
                fabric.swids[dpid],
                fabric.edge_ports[dpid],
                fabric.fabric_ports[dpid],
                fabric.other_ports[dpid],
                noisy_ports=tuple(sorted(port.number for port in self._noisy if port.dpid == dpid)),
                copies=tuple((swid, exits[dpid].port) for swid, exits in routes.items() if dpid in exits)
                if floods
                else (),
            )
            self._set(("switch", dpid), _switch_rules, dpid, setup)
        current = {("switch", dpid) for dpid in fabric.position} | {("tag", VID_PRESENT | swid) for swid in routes}
        for name in [name for name in self._units if type(name) is tuple and name not in current]:
            self._set(name, None)

    def _update_host(self, fabric: Fabric, mac: str) -> None:
        if mac not in self._hosts or self._hosts[mac].host.port not in fabric.edge_capacity:
            self._set(mac, None)
            return
        (host, asking), pipeline = self._hosts[mac], self._pipeline
        if not fabric.tagged:
            exits = self._exits_to(fabric, fabric.target(host), mac) if asking is None or asking else {}
            self._set(mac, forwarding.destination_rules, pipeline, host, exits)
            return
        swid, senders = fabric.swids[host.port.dpid], self._senders[host.port.dpid]
        senders = senders if asking is None else tuple(sorted(asking.intersection(senders))) if asking else ()
        exits = self._exits_to(fabric, fabric.target(host), VID_PRESENT | swid) if pipeline.single_table else {}
        self._set(mac, forwarding.tag_rules, pipeline, host, swid, senders, exits)

    def update(
        self,
        fabric: Fabric,
        hosts: Mapping[str, Reach | None],
        reroutes: Mapping[FlowKey, Reroute],
        noisy: Collection[Port],
    ) -> None:
        """`hosts` holds only those that have changed, with None for one that has no rules any more."""
        anew, self._fabric = fabric is not self._fabric, fabric
        if anew:
            self._exits, self._senders, self._ways = {}, {}, {}
        for mac, reach in hosts.items():
            self._hosts.pop(mac, None)
            self._hosts |= {mac: reach} if reach else {}
        targets = self._update_reroutes(fabric, reroutes, anew)
        if anew or self._noisy != frozenset(noisy):
            self._noisy = frozenset(noisy)
            self._update_switches(fabric)
        dpids = [fabric.network.switches[position].dpid for position, _ in targets if not anew]
        for dpid in dpids if fabric.tagged else ():
            self._update_tag(fabric, dpid)
        macs: Iterable[str] = hosts
        if anew or dpids:
            macs = [*hosts, *(mac for mac, reach in self._hosts.items() if anew or reach.host.port.dpid in dpids)]
        for mac in macs:
            self._update_host(fabric, mac)
        for dpid in self.desired.keys() - fabric.position.keys():
            del self.desired[dpid]
            self.changed.pop(dpid, None)
