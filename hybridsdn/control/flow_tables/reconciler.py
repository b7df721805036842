"""Starts an update whenever the desired rules and the installed ones may differ."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from typing import NamedTuple

from hybridsdn.control.events import OpenFlowError
from hybridsdn.control.flow_tables.capacity import TableCapacity
from hybridsdn.control.flow_tables.errors import FlowModErrorHandler
from hybridsdn.control.flow_tables.installed import InstalledRules
from hybridsdn.control.flow_tables.sender import FlowModSender
from hybridsdn.control.messages import FlowMod, Message
from hybridsdn.control.rerouting.reroutes import Reroutes
from hybridsdn.control.topology.view import NetworkView
from hybridsdn.model.hosts import Port
from hybridsdn.routing.fabric import Fabric
from hybridsdn.rules.compiler import Compiler, PacketInSettings
from hybridsdn.rules.forwarding_graph import ForwardingGraph
from hybridsdn.rules.rule import Group, Rule, RuleKey
from hybridsdn.rules.tables import Table, Tables
from hybridsdn.rules.update_order import plan_update
from hybridsdn.rules.update_steps import Change

_CHECKED_AT_ONCE = 5000


class _Inputs(NamedTuple):
    """What calls for an update, beside the fabric and the hosts."""

    reroutes_version: int
    noisy_ports: frozenset[Port]


class FlowReconciler:
    """Makes the installed rules follow the desired ones. Owns the compiler, and the keys that may still differ.

    Start-up, a new host, a reroute, a failure, a reload and an audit are all one operation: compile, compare, order
    the difference, and hand it to the sender. Large work is done as many small updates, and a changed host gets one
    of its own between any two steps. A new fabric or a refusal stops them all, and the next is planned from what the
    switches have confirmed.
    """

    def __init__(
        self,
        view: NetworkView,
        reroutes: Reroutes,
        installed: InstalledRules,
        sender: FlowModSender,
        yield_cpu: Callable[[], None],
    ) -> None:
        self._view = view
        self._reroutes = reroutes
        self._installed = installed
        self._sender = sender
        self._yield_cpu = yield_cpu
        self._compiler = Compiler(view.fabric, installed, yield_cpu)
        self._desired = self._compiler.desired
        self._capacity = TableCapacity(view)
        self._errors = FlowModErrorHandler(view, reroutes, installed, self._capacity)
        self._fabric: Fabric | None = None
        """The one that the last update was planned for."""
        self._inputs: _Inputs | None = None
        """Those of the last update; None if it was stopped."""
        self._to_compare: dict[int, set[RuleKey]] = defaultdict(set)
        """A key stays here until its switch is found to hold what it should."""
        self._unchecked: set[int] = set()
        """The switches whose rules are all to be compared, once the desired ones are complete."""
        self._strays: dict[int, set[RuleKey]] = {}
        """What that has found so far. It is mended on all switches in one update."""
        self._losses = 0
        self._installed_reroutes = 0
        """The version of the reroutes that the switches have confirmed."""
        self.finished: Fabric | None = None
        """The last fabric whose default rules every switch has answered for, whether or not it took them all."""
        self.confirmed: Fabric | None = None
        """The last fabric whose essential default rules every switch took."""

    @property
    def repair_waits(self) -> bool:
        return self._losses != self._view.ports.losses or self._sender.repairing

    @property
    def reroutes_wait(self) -> bool:
        """Whether the optimizer's last changes have yet to reach the switches."""
        return self._installed_reroutes != self._reroutes.version

    @property
    def hosts_wait(self) -> bool:
        """Whether the rules of a changed host have yet to reach the switches."""
        return bool(self._view.hosts.changed) or self._sender.has_urgent_work

    @property
    def has_backlog(self) -> bool:
        return not self._compiler.is_complete or not self._unchecked.isdisjoint(self._view.fabric.swids)

    def problems(self) -> list[str]:
        return self._capacity.problems() + self._errors.problems()

    def _replan(self) -> None:
        """Stop the update after the changes in flight, and plan another from what is then installed."""
        self._sender.abandon()
        self._inputs = None

    def switch_joined(self, dpid: int, table: Table, groups: Iterable[Group]) -> None:
        """Take what a switch held when it connected, and compare all of it."""
        self._installed.adopt(dpid, table, groups)
        self._errors.refused.forget(dpid)
        self._unchecked.add(dpid)
        self._desired.rechecked.add(dpid)
        self._sender.interrupt(dpid)
        self._replan()
        self.finished = self.confirmed = None

    def switch_left(self, dpid: int) -> None:
        self._errors.refused.forget(dpid)
        self._sender.interrupt(dpid)
        self._replan()

    def forget_unknown_switches(self) -> None:
        for dpid in self._installed.keys() - self._view.switches.swids.keys() - self._view.fabric.swids.keys():
            self._installed.forget(dpid)
            self._sender.forget(dpid)

    def correct(self, dpid: int, found: Mapping[RuleKey, Rule | None]) -> None:
        """Take what a switch turns out to hold under some keys."""
        self._installed.record(dpid, found)
        if dpid in self._view.fabric.swids:
            self._to_compare[dpid].update(found)
        self._replan()
        self.finished = self.confirmed = None

    def flow_mod_refused(self, mod: FlowMod, error: OpenFlowError, uptime: float) -> bool:
        """Returns whether the switch seems to have lost its meters, which must then be sent again."""
        # Later steps would send traffic to the rule that is missing.
        self._sender.refused(mod)
        self._replan()
        first = not self._errors.refused.blocked(mod.dpid)
        self._errors.take(mod, error, uptime)
        return first and error.missing and bool(mod.rule.meter)

    def group_refused(self, error: OpenFlowError) -> None:
        self._errors.without_groups(error.dpid, error.reason)

    def advance(self, uptime: float, noisy: Collection[Port]) -> list[Message]:
        """`noisy` are the ports whose packet-ins are to be metered apart."""
        view = self._view
        if self._fabric is not view.fabric:
            self._replan()
        # An absent switch's rules cannot change, and the fabric does not say so yet.
        if view.switches.awaited(view.fabric):
            return []
        if self._sender.is_between_steps:
            self._begin_what_is_due(uptime, frozenset(noisy))
        return self._sender.advance(uptime)

    def _begin_what_is_due(self, uptime: float, noisy: frozenset[Port]) -> None:
        sender = self._sender
        if not sender.busy and self._inputs:
            self._finish_update(self._inputs)
        small = bool(self._view.hosts.changed) or self._inputs is None or self._inputs.noisy_ports != noisy
        if not sender.busy:
            reroutes_changed = self._inputs != _Inputs(self._reroutes.version, noisy)
            if small or reroutes_changed or self.has_backlog or uptime >= self._errors.refused.retry_at:
                self._begin_update(uptime, noisy, urgent=small, with_slice=True)
        elif small and not sender.has_urgent_work:
            self._begin_update(uptime, noisy, urgent=True, with_slice=False)
        elif not self._compiler.is_complete and sender.has_time(uptime):
            self._begin_update(uptime, noisy, urgent=False, with_slice=True)

    def _finish_update(self, inputs: _Inputs) -> None:
        self._installed_reroutes = inputs.reroutes_version
        if self.has_backlog:
            return
        self.finished = self._fabric
        self.confirmed = self._fabric if self._errors.update_finished(self._desired.tables) else None

    def _check_joined_switches(self, fabric: Fabric) -> None:
        """Find the rules that they hold and no unit has, a few switches at a time."""
        checked = 0
        for dpid in self._unchecked & fabric.swids.keys():
            if checked >= _CHECKED_AT_ONCE:
                return
            installed = self._installed[dpid]
            desired = self._desired.tables[dpid]
            self._installed.share_memory(dpid, desired)
            self._strays[dpid] = {key for key in (*installed, *desired) if installed.find(key) != desired.find(key)}
            self._unchecked.remove(dpid)
            self._desired.rechecked.discard(dpid)
            checked += len(desired)
        while self._strays:
            dpid, keys = self._strays.popitem()
            self._to_compare[dpid] |= keys

    def _note_keys_to_compare(self, fabric: Fabric, changed: Mapping[int, set[RuleKey]]) -> None:
        for dpid, keys in changed.items():
            self._to_compare[dpid] |= keys
        if self._compiler.is_complete and not self._sender.busy:
            self._check_joined_switches(fabric)
        for dpid in self._to_compare.keys() - fabric.swids.keys():
            del self._to_compare[dpid]

    def _changes(self, desired: Tables) -> Iterator[Change]:
        for dpid in list(self._to_compare):
            self._yield_cpu()
            have = self._installed[dpid].find
            want = desired[dpid].find
            keys = self._to_compare.pop(dpid)
            found = [Change(dpid, key, have(key), want(key)) for key in keys if have(key) != want(key)]
            unsettled = self._errors.refused.blocked(dpid) | self._sender.planned(dpid)
            if wrong := {change.key for change in found} | unsettled:
                self._to_compare[dpid] = wrong
            yield from found

    def _beside_others(self, changed: Mapping[int, set[RuleKey]], changes: list[Change]) -> list[Change]:
        """The changes that no update under way has. If they conflict with one, all are planned again together."""
        planned = {dpid: self._sender.planned(dpid) for dpid in {change.dpid for change in changes}}
        new = [change for change in changes if change.key not in planned[change.dpid]]
        if self._sender.conflicts_with(changed, new):
            self._sender.abandon()
            return changes
        return new

    def _packet_in_settings(self, fabric: Fabric, noisy: frozenset[Port]) -> PacketInSettings:
        if not fabric.punts_new_flows:
            return PacketInSettings(noisy)
        return PacketInSettings(noisy, frozenset(dpid for dpid in fabric.swids if not self._reroutes.is_full(dpid)))

    def _compile(self, fabric: Fabric, noisy: frozenset[Port], with_slice: bool) -> None:
        """New default rules may leave less room. Then reroutes are withdrawn, and the rules are compiled again."""
        reroutes = self._reroutes
        compiled = None
        while True:
            reroutes.prune()
            settings = self._packet_in_settings(fabric, noisy)
            if compiled == (reroutes.version, settings):
                return
            self._compiler.update(
                fabric, self._view.hosts.take_changes(), reroutes.active, settings, reroutes.take_changes()
            )
            if with_slice:
                self._compiler.work_off()
            reroutes.set_room(
                self._capacity.room(self._desired.tables, settings.punting, self._errors.refused.for_want_of_room)
            )
            compiled = reroutes.version, settings

    def _attainable(self, dpid: int, fabric: Fabric) -> Table:
        """A switch's desired rules, as far as it can be given them."""
        table = self._installed[dpid] if dpid in fabric.absent else self._desired.tables[dpid]
        return self._errors.refused.attainable(dpid, table, self._installed[dpid])

    def _begin_update(self, uptime: float, noisy: frozenset[Port], urgent: bool, with_slice: bool) -> None:
        fabric = self._view.fabric
        self._errors.before_update(self._desired.tables, uptime)
        self._compile(fabric, noisy, with_slice)
        self._fabric = fabric
        self._inputs = _Inputs(self._reroutes.version, noisy)
        self._losses = self._view.ports.losses

        changed = self._desired.take_changes()
        self._note_keys_to_compare(fabric, changed)
        desired = {dpid: self._attainable(dpid, fabric) for dpid in fabric.swids}
        old = ForwardingGraph({dpid: self._installed[dpid] for dpid in desired}, fabric)
        new = ForwardingGraph(desired, fabric)
        budgets = {dpid: self._reroutes.budget(dpid) for dpid in desired}
        changes = list(self._changes(desired))
        if self._sender.busy:
            changes = self._beside_others(changed, changes)
        steps = plan_update(changes, old, new, budgets, self._yield_cpu)
        # A rule that is right may be taken out for a while, and the update may stop before it is back.
        for step in steps:
            for change in step.changes:
                self._to_compare[change.dpid].add(change.key)
        self._sender.begin(steps, urgent)
