"""Starts an update whenever the desired rules may have changed, and deals with rules that are refused."""

import logging
import math
from typing import NamedTuple

from hybridsdn.control.events import Refused
from hybridsdn.control.messages import FlowMod, Message
from hybridsdn.control.optimizer import Optimizer
from hybridsdn.control.reconciler import Reconciler
from hybridsdn.control.view import NetworkView
from hybridsdn.routing.fabric import Fabric
from hybridsdn.rules.compiler import compile_rules, flow_fields
from hybridsdn.rules.pipeline import Pipeline
from hybridsdn.rules.rule import Kind, match
from hybridsdn.rules.update import plan_update

log = logging.getLogger(__name__)

RETRY_SECONDS = 5.0


class _Inputs(NamedTuple):
    fabric: Fabric
    hosts: int
    reroutes: int


class Deployer:
    def __init__(self, view: NetworkView, optimizer: Optimizer, reconciler: Reconciler, pipeline: Pipeline) -> None:
        self._view = view
        self._optimizer = optimizer
        self._reconciler = reconciler
        self._pipeline = pipeline
        self._compiled: _Inputs | None = None
        self._retry_at = math.inf
        self._full: set[int] = set()
        self.confirmed: Fabric | None = None
        """The last fabric whose default rules every switch took."""

    def _inputs(self) -> _Inputs:
        return _Inputs(self._view.fabric, self._view.hosts.version, self._optimizer.version)

    def advance(self, now: float) -> list[Message]:
        fabric, reconciler = self._view.fabric, self._reconciler
        current = self._compiled is not None and self._compiled.fabric is fabric
        if not current:
            reconciler.abandon()
        if not reconciler.busy:
            if current:
                self.confirmed = fabric if self._retry_at == math.inf else None
            if self._compiled != self._inputs() or now >= self._retry_at:
                self._begin_update(fabric)
        return reconciler.advance(now)

    def _begin_update(self, fabric: Fabric) -> None:
        view, optimizer, reconciler = self._view, self._optimizer, self._reconciler
        for dpid in self._full & fabric.position.keys():
            optimizer.table_limits[dpid] = reconciler.reroute_rules(dpid)
            log.warning("switch %d is full; its rule budget is now %d", dpid, optimizer.budget(dpid))
        self._full.clear()
        optimizer.prune()
        self._compiled, self._retry_at = self._inputs(), math.inf
        hosts, reroutes = view.hosts.by_mac.values(), optimizer.reroutes.values()
        desired = compile_rules(fabric, self._pipeline, hosts, reroutes, view.metered)
        peers = {one: other.dpid for one, other in fabric.ends}
        budgets = {dpid: optimizer.budget(dpid) for dpid in desired}
        reconciler.begin(plan_update(reconciler.installed, desired, peers, budgets))

    def refused(self, mod: FlowMod, error: Refused, now: float) -> None:
        self._reconciler.refused(mod)
        if mod.rule.kind == Kind.REROUTE and not mod.remove:
            # Later steps would send traffic to the rule that is missing, so the update starts anew.
            self._compiled = None
            self._full |= {mod.dpid} if error.table_full else set()
            for key in list(self._optimizer.reroutes):
                if match(**flow_fields(key)) == mod.rule.flow_match:
                    self._optimizer.withdraw(key, f"switch {mod.dpid} refused its rule ({error.reason})")
        elif self._retry_at == math.inf:
            # Traffic that misses the rule goes through the controller, so the rest of the update is safe.
            self._retry_at = now + RETRY_SECONDS
            what = f"a {mod.rule.kind.name.lower()} rule for table {mod.rule.table}"
            log.error("switch %d refused %s (%s); trying again in %g s", mod.dpid, what, error.reason, RETRY_SECONDS)
