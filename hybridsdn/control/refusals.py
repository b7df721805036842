"""What is done about a rule that a switch will not take."""

import logging
import math
from collections import Counter, defaultdict

from hybridsdn.control.events import Refused
from hybridsdn.control.messages import FlowMod
from hybridsdn.control.optimizer import Optimizer
from hybridsdn.control.recent import Recent
from hybridsdn.control.reconciler import Reconciler
from hybridsdn.control.view import NetworkView
from hybridsdn.rules.forwarding import flow_fields
from hybridsdn.rules.rule import Failover, Kind, RuleKey, match
from hybridsdn.rules.tables import Table

log = logging.getLogger(__name__)

RETRY_SECONDS = 5.0
_SOON = 0.5


class Refusals:
    def __init__(self, view: NetworkView, optimizer: Optimizer, reconciler: Reconciler) -> None:
        self._view = view
        self._optimizer = optimizer
        self._reconciler = reconciler
        self._full: Counter[int] = Counter()
        """The switches that said their table was full, with how many default rules that cost."""
        self.blocked: dict[int, set[RuleKey]] = defaultdict(set)
        """Default rules to do without until `retry_at`. Their traffic goes through the controller."""
        self.retry_at = math.inf
        self._added_again: Recent[tuple[int, Failover], bool] = Recent(seconds=1.0, size=4096)

    def without_groups(self, dpid: int, reason: str) -> None:
        if dpid in self._view.with_groups:
            log.warning(
                "switch %d refused a failover group (%s); its links now wait for the controller's repair", dpid, reason
            )
            self._view.lose_groups(dpid)

    def take(self, mod: FlowMod, error: Refused, now: float) -> None:
        dpid, rule = mod.dpid, mod.rule
        if error.table_full:
            self._full[dpid] += rule.kind != Kind.REROUTE
        if isinstance(rule.exit, Failover) and not error.table_full and dpid in self._view.fabric.routes.with_groups:
            # A group that was deleted by hand is added again, once.
            groups = self._reconciler.groups[dpid]
            if not error.missing or (
                rule.exit in groups and not self._added_again.is_new((dpid, rule.exit), True, now)
            ):
                self.without_groups(dpid, error.reason)
            groups.discard(rule.exit)
        elif rule.kind == Kind.REROUTE:
            for key in list(self._optimizer.reroutes):
                if match(**flow_fields(key)) == rule.flow_match:
                    self._optimizer.withdraw(key, f"switch {dpid} refused its rule ({error.reason})")
        else:
            if not self.blocked[dpid]:
                what = f"a {rule.kind.name.lower()} rule for table {rule.table}"
                log.error(
                    "switch %d refused %s (%s); its traffic goes through the controller", dpid, what, error.reason
                )
            self.blocked[dpid].add(rule.key)
            self.retry_at = min(self.retry_at, now + (_SOON if error.missing else RETRY_SECONDS))

    def attainable(self, dpid: int, desired: Table) -> Table:
        """Without the blocked rules. An old rule stays in place of one if it sends the same way, and so cannot loop."""
        table, installed = Table(desired.values()), self._reconciler.installed[dpid]
        for key in self.blocked[dpid]:
            old, new = installed.find(key), desired.find(key)
            alike = old and new and old.exit and new.exit and old.exit.port == new.exit.port
            table.put(key, old if alike else None)
        return table

    def make_room(self, now: float) -> None:
        """Default rules come before reroutes, and those of a few hosts before those of a crowd."""
        for dpid, missing in self._full.items():
            if dpid not in self._reconciler.installed:
                continue
            held = self._reconciler.reroute_rules(dpid)
            if held or not missing:
                self._optimizer.limit(dpid, max(held - missing, 0))
                log.warning("switch %d is full; its rule budget is now %d", dpid, self._optimizer.budget(dpid))
            elif port := self._view.hosts.thin_out(dpid):
                log.warning("switch %d is full; half of the hosts on %s now go through the controller", dpid, port)
            else:
                continue
            if missing:
                self.retry_at = min(self.retry_at, now + _SOON)
        self._full.clear()
