"""Keeps the rules that each switch should hold, working out only those whose inputs have changed.

A new fabric may change every rule, and a large network has hundreds of thousands. So only what cannot wait is compiled
at once: the switches' own rules, changed hosts, policies and reroutes. The rest is a backlog that is worked off in
slices, each of which is a safe update by itself. Between two slices the controller answers packets and takes up
new hosts and failures.
"""

from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

from hybridsdn.model.flows import FlowKey, Reroute
from hybridsdn.model.hosts import Port
from hybridsdn.model.profile import MULTI_TABLE
from hybridsdn.routing.edge import ProgrammedHost
from hybridsdn.routing.fabric import Fabric
from hybridsdn.rules import setup
from hybridsdn.rules.defaults.backlog import Backlog
from hybridsdn.rules.defaults.base import DefaultRules, HostChange, PolicyUnit
from hybridsdn.rules.defaults.bridged import BridgedRules
from hybridsdn.rules.defaults.routed import RoutedRules
from hybridsdn.rules.desired import DesiredRules
from hybridsdn.rules.next_hops import NextHopCache
from hybridsdn.rules.pipeline import Pipelines
from hybridsdn.rules.reroute_compiler import RerouteCompiler
from hybridsdn.rules.tables import Tables

SLICE_RULES = 100
"""A slice takes about as long as it takes to change this many rules."""
SLICE_RULES_A_SWITCH = 8
"""It is longer in a large network, where each of its steps costs a barrier for every switch."""
SLICE_SECONDS = 0.1
"""It is shorter if a switch's 'rules_per_second' would make it last longer than this."""


class PacketInSettings(NamedTuple):
    """What a switch's packet-in rules depend on, beside the fabric."""

    noisy: frozenset[Port] = frozenset()
    """The ports whose packet-ins are metered apart."""
    punting: frozenset[int] = frozenset()
    """The switches that send each new flow's first packet to the controller."""


class Compiler:
    """Owns the desired rules, a copy of the inputs that they were compiled from, and the backlog.

    After `update`, and `work_off` until `is_complete`, `desired` holds the rules for that fabric, hosts and reroutes.
    The work of an update follows the size of the change, unless the fabric is new.
    """

    def __init__(self, fabric: Fabric, installed: Tables, yield_cpu: Callable[[], None]) -> None:
        """`fabric` has no switch yet. `yield_cpu` is called often during long work."""
        self._installed = installed
        self._yield_cpu = yield_cpu
        self.desired = DesiredRules(yield_cpu)
        self._fabric = fabric
        self._pipelines = Pipelines()
        self._settings = PacketInSettings()
        self._hosts: dict[str, ProgrammedHost] = {}
        self._backlog = Backlog()
        next_hops = NextHopCache(fabric, installed, yield_cpu)
        self._defaults = self._default_rules(next_hops)
        self._reroutes = RerouteCompiler(fabric, next_hops, self.desired)

    @property
    def is_complete(self) -> bool:
        return not self._backlog and not self.desired.has_stale

    def _default_rules(self, next_hops: NextHopCache) -> DefaultRules:
        mode = self._fabric.mode
        kind = RoutedRules if mode.is_gateway else BridgedRules if mode.owns_default_routes else DefaultRules
        return kind(self._fabric, self._hosts, self._pipelines, next_hops, self.desired, self._backlog)

    def _begin(self, fabric: Fabric) -> None:
        old = self._fabric
        self._fabric = fabric
        next_hops = NextHopCache(fabric, self._installed, self._yield_cpu)
        unusual = Pipelines({at: its.pipeline for at, its in fabric.profiles.items() if its.pipeline != MULTI_TABLE})
        # Units compare their inputs, which is quickest for the same object.
        self._pipelines = self._pipelines if unusual == self._pipelines else unusual
        self._defaults = self._default_rules(next_hops)
        self._reroutes = self._reroutes.moved_to(fabric, next_hops)
        self._backlog.begin(self._defaults.jobs(), old, fabric)
        self.desired.mark()

    def _update_switches(self) -> None:
        noisy, punting = self._settings
        for dpid in self._fabric.swids:
            its = setup.SwitchSetup.of(self._fabric, dpid, noisy, dpid in punting)
            self.desired.make(("switch", dpid), setup.placed_rules, dpid, its)

    def _take_hosts(self, hosts: Mapping[str, ProgrammedHost | None]) -> list[HostChange]:
        changes = [(self._hosts.pop(key, None), programmed) for key, programmed in hosts.items()]
        self._hosts.update((key, programmed) for key, programmed in hosts.items() if programmed)
        return changes

    def update(
        self,
        fabric: Fabric,
        hosts: Mapping[str, ProgrammedHost | None],
        reroutes: Mapping[FlowKey, Reroute],
        settings: PacketInSettings,
        changed_flows: Collection[FlowKey] | None = None,
    ) -> None:
        """`hosts` holds only those that have changed, with None for one that has no rules any more.

        Without `changed_flows`, every reroute is looked at.
        """
        if anew := fabric is not self._fabric:
            self._begin(fabric)
        targets = self._reroutes.update(reroutes, None if anew else changed_flows)
        if egresses := {fabric.network.switches[at].dpid for _, at, _ in targets}:
            self._backlog.add(self._defaults.jobs(egresses))
        if anew or settings != self._settings:
            self._settings = settings
            self._update_switches()
        self._defaults.take_hosts(self._take_hosts(hosts))
        # The other reroutes' routes were made when those changed.
        for key in reroutes if anew or changed_flows is None else changed_flows:
            if key in reroutes:
                self._defaults.prepare_for(reroutes[key].receiver)
        if anew or egresses:
            self._defaults.update_policies()
        if anew:
            self.desired.sweep_all(PolicyUnit)

    def work_off(self) -> None:
        """Compile one slice of the backlog. What the fabric no longer has goes last."""
        desired = self.desired
        profiles = self._fabric.profiles.values()
        paced = SLICE_SECONDS * min((profile.rules_per_second for profile in profiles), default=SLICE_RULES)
        most_work = desired.work + max(SLICE_RULES, SLICE_RULES_A_SWITCH * len(profiles))
        most_units = desired.changed_units + max(paced, 1)
        while not self.is_complete and desired.work < most_work and desired.changed_units < most_units:
            if self._backlog:
                self._defaults.run(self._backlog.take_next())
            else:
                desired.sweep_one()
        if self.is_complete:
            desired.keep_only(self._fabric.swids)
