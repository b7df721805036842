"""Starts an update whenever the desired rules and the installed ones may differ."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping

from hybridsdn.control.flow_tables.capacity import TableCapacity
from hybridsdn.control.flow_tables.errors import FlowModErrorHandler
from hybridsdn.control.flow_tables.sender import FlowModSender
from hybridsdn.control.messages import Message
from hybridsdn.control.rerouting.reroutes import Reroutes
from hybridsdn.control.topology.view import NetworkView
from hybridsdn.model.hosts import Port
from hybridsdn.routing.fabric import Fabric
from hybridsdn.rules.compiler import Compiler, PacketInSettings
from hybridsdn.rules.forwarding_graph import ForwardingGraph
from hybridsdn.rules.rule import Rule, RuleKey
from hybridsdn.rules.tables import Tables
from hybridsdn.rules.update_order import Change, plan_update


class FlowReconciler:
    def __init__(
        self, view: NetworkView, reroutes: Reroutes, sender: FlowModSender, yield_cpu: Callable[[], None]
    ) -> None:
        self._view = view
        self._reroutes = reroutes
        self._sender = sender
        self._yield_cpu = yield_cpu
        self._compiler = Compiler(view.fabric, sender.installed, yield_cpu)
        self._units = self._compiler.units
        self.capacity = TableCapacity(view)
        self.errors = FlowModErrorHandler(view, reroutes, sender, self.capacity)
        self._fabric: Fabric | None = None
        self._inputs: tuple[int, frozenset[Port]] | None = None
        self._unchecked: set[int] = set()
        self._losses = self._deployed = 0
        self.confirmed: Fabric | None = None
        """The last fabric whose default rules every switch took."""

    @property
    def repair_waits(self) -> bool:
        return self._losses != self._view.ports.losses or self._sender.repairing

    @property
    def reroutes_wait(self) -> bool:
        """Whether the optimizer's last changes have yet to reach the switches."""
        return self._deployed != self._reroutes.version

    def replan(self, dpid: int | None = None) -> None:
        """Stop the update and plan another. With `dpid`, all of that switch's rules are compared."""
        self._sender.abandon()
        self._inputs = None
        if dpid is not None:
            self._unchecked.add(dpid)
            self.confirmed = None

    def correct(self, dpid: int, found: Mapping[RuleKey, Rule | None]) -> None:
        """Take what a switch turns out to hold under some keys."""
        for key, rule in found.items():
            self._sender.installed[dpid].put(key, rule)
        if dpid in self._view.fabric.swids:
            self._units.changed[dpid].update(found)
        self.replan()
        self.confirmed = None

    def advance(self, uptime: float, noisy: Collection[Port]) -> list[Message]:
        view = self._view
        sender = self._sender
        if self._fabric is not view.fabric:
            self.replan()
        # An absent switch's rules cannot change, and the fabric does not say so yet.
        if view.awaited:
            return []
        if not sender.busy:
            if self._inputs:
                self._deployed = self._inputs[0]
                self.confirmed = self._fabric if self.errors.retry_at == math.inf else None
                if self.confirmed:
                    self.errors.causes.clear()
            inputs = self._reroutes.version, frozenset(noisy)
            if self._inputs != inputs or view.hosts.changed or uptime >= self.errors.retry_at:
                self._begin_update(view.fabric, uptime, inputs[1])
        return sender.advance(uptime)

    def _changes(self, fabric: Fabric, desired: Tables) -> Iterator[Change]:
        """A key stays among the changed ones until its switch is found to hold what it should."""
        installed = self._sender.installed
        changed = self._units.changed
        for dpid in self._unchecked & fabric.swids.keys():
            installed[dpid].share_with(self._units.desired[dpid])
            changed[dpid].update(installed[dpid], self._units.desired[dpid])
            self._unchecked.remove(dpid)
        for dpid in list(changed):
            self._yield_cpu()
            have = installed[dpid].find
            want = desired[dpid].find
            found = [Change(dpid, key, have(key), want(key)) for key in changed.pop(dpid) if have(key) != want(key)]
            if keys := {change.key for change in found} | self.errors.blocked.get(dpid, set()):
                changed[dpid] = keys
            yield from found

    def _packet_in_settings(self, noisy: frozenset[Port]) -> tuple[int, PacketInSettings]:
        fabric = self._view.fabric
        reroutes = self._reroutes
        reroutes.prune()
        punting = (dpid for dpid in fabric.swids if not reroutes.is_full(dpid)) if fabric.punts_new_flows else ()
        return reroutes.version, PacketInSettings(noisy, frozenset(punting))

    def _compile(self, fabric: Fabric, noisy: frozenset[Port]) -> None:
        """New default rules may leave less room, and then reroutes go and it is done again."""
        done = None
        reroutes = self._reroutes
        while done != (wanted := self._packet_in_settings(noisy)):
            self._compiler.update(fabric, self._view.hosts.take_changes(), reroutes.active, wanted[1])
            reroutes.set_room(self.capacity.room(self._units.desired, wanted[1].punting, bool(self.errors.causes)))
            done = wanted

    def _begin_update(self, fabric: Fabric, uptime: float, noisy: frozenset[Port]) -> None:
        reroutes = self._reroutes
        installed = self._sender.installed
        self.errors.make_room(self._units.desired, uptime)
        if uptime >= self.errors.retry_at:
            self.errors.blocked.clear()
            self.errors.retry_at = math.inf
        self._compile(fabric, noisy)
        self._fabric = fabric
        self._inputs = reroutes.version, noisy
        self._losses = self._view.ports.losses

        desired = {
            dpid: installed[dpid] if dpid in fabric.absent else self._units.desired[dpid] for dpid in fabric.swids
        }
        for dpid in self.errors.blocked.keys() & desired.keys():
            desired[dpid] = self.errors.attainable(dpid, desired[dpid])
        old = ForwardingGraph({dpid: installed[dpid] for dpid in desired}, fabric)
        new = ForwardingGraph(desired, fabric)
        budgets = {dpid: reroutes.budget(dpid) for dpid in desired}
        steps = plan_update(self._changes(fabric, desired), old, new, budgets, self._yield_cpu)
        # A rule that is right may be taken out for a while, and the update may stop before it is back.
        for step in steps:
            for change in step.changes:
                self._units.changed[change.dpid].add(change.key)
        self._sender.begin(steps)
