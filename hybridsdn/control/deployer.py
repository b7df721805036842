"""Starts an update whenever the desired rules and the installed ones may differ."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping

from hybridsdn.control.messages import Message
from hybridsdn.control.optimizer import Optimizer
from hybridsdn.control.reconciler import Reconciler
from hybridsdn.control.refusals import Refusals
from hybridsdn.control.view import NetworkView
from hybridsdn.model.hosts import Port
from hybridsdn.routing.fabric import Fabric
from hybridsdn.rules.compiler import Compiler
from hybridsdn.rules.hops import Hops
from hybridsdn.rules.pipeline import Pipeline
from hybridsdn.rules.rule import Rule, RuleKey
from hybridsdn.rules.tables import Tables
from hybridsdn.rules.update import Change, plan_update


class Deployer:
    def __init__(
        self,
        view: NetworkView,
        optimizer: Optimizer,
        reconciler: Reconciler,
        pipeline: Pipeline,
        breathe: Callable[[], None],
    ) -> None:
        self._view = view
        self._optimizer = optimizer
        self._reconciler = reconciler
        self._pipeline = pipeline
        self._breathe = breathe
        self._compiler = Compiler(pipeline, reconciler.installed, breathe)
        self.refusals = Refusals(view, optimizer, reconciler)
        self._fabric: Fabric | None = None
        self._inputs: tuple[int, frozenset[Port]] | None = None
        self._unchecked: set[int] = set()
        self._losses = self._deployed = 0
        self.confirmed: Fabric | None = None
        """The last fabric whose default rules every switch took."""

    @property
    def repair_waits(self) -> bool:
        return self._losses != self._view.ports.losses or self._reconciler.repairing

    @property
    def reroutes_wait(self) -> bool:
        """Whether the optimizer's last changes have yet to reach the switches."""
        return self._deployed != self._optimizer.version

    def replan(self, dpid: int | None = None) -> None:
        """Stop the update and plan another. With `dpid`, all of that switch's rules are compared."""
        self._reconciler.abandon()
        self._inputs = None
        if dpid is not None:
            self._unchecked.add(dpid)
            self.confirmed = None

    def correct(self, dpid: int, found: Mapping[RuleKey, Rule | None]) -> None:
        """Take what a switch turns out to hold under some keys."""
        for key, rule in found.items():
            self._reconciler.installed[dpid].put(key, rule)
        if dpid in self._view.fabric.position:
            self._compiler.changed[dpid].update(found)
        self.replan()
        self.confirmed = None

    def advance(self, now: float, noisy: Collection[Port]) -> list[Message]:
        view, reconciler = self._view, self._reconciler
        if self._fabric is not view.fabric:
            self.replan()
        # An absent switch's rules cannot change, and the fabric does not say so yet.
        if view.awaited:
            return []
        if not reconciler.busy:
            if self._inputs:
                self._deployed = self._inputs[0]
                self.confirmed = self._fabric if self.refusals.retry_at == math.inf else None
            inputs = self._optimizer.version, frozenset(noisy)
            if self._inputs != inputs or view.hosts.changed or now >= self.refusals.retry_at:
                self._begin_update(view.fabric, now, inputs[1])
        return reconciler.advance(now)

    def _changes(self, fabric: Fabric, desired: Tables) -> Iterator[Change]:
        """A key stays among the changed ones until its switch is found to hold what it should."""
        installed, changed = self._reconciler.installed, self._compiler.changed
        for dpid in self._unchecked & fabric.position.keys():
            changed[dpid].update(installed[dpid], self._compiler.desired[dpid])
            self._unchecked.remove(dpid)
        for dpid in list(changed):
            self._breathe()
            have, want = installed[dpid].find, desired[dpid].find
            found = [Change(dpid, key, have(key), want(key)) for key in changed.pop(dpid) if have(key) != want(key)]
            if keys := {change.key for change in found} | self.refusals.blocked.get(dpid, set()):
                changed[dpid] = keys
            yield from found

    def _begin_update(self, fabric: Fabric, now: float, noisy: frozenset[Port]) -> None:
        hosts, optimizer, installed = self._view.hosts, self._optimizer, self._reconciler.installed
        if now >= self.refusals.retry_at:
            self.refusals.blocked.clear()
            self.refusals.retry_at = math.inf
        self.refusals.make_room(now)
        optimizer.prune()
        self._compiler.update(fabric, {mac: hosts.reach.get(mac) for mac in hosts.changed}, optimizer.reroutes, noisy)
        hosts.changed.clear()
        self._fabric, self._inputs, self._losses = fabric, (optimizer.version, noisy), self._view.ports.losses

        desired = {
            dpid: installed[dpid] if dpid in fabric.absent else self._compiler.desired[dpid] for dpid in fabric.position
        }
        for dpid in self.refusals.blocked.keys() & desired.keys():
            desired[dpid] = self.refusals.attainable(dpid, desired[dpid])
        old = Hops({dpid: installed[dpid] for dpid in desired}, fabric.peers, self._pipeline)
        budgets = {dpid: optimizer.budget(dpid) for dpid in desired}
        new = Hops(desired, fabric.peers, self._pipeline)
        steps = plan_update(self._changes(fabric, desired), old, new, budgets, fabric.absent, self._breathe)
        # A rule that is right may be taken out for a while, and the update may stop before it is back.
        for step in steps:
            for change in step.changes:
                self._compiler.changed[change.dpid].add(change.key)
        self._reconciler.begin(steps)
