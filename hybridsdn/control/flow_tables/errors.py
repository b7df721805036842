"""What is done about a rule that a switch will not take."""

import logging
import math
from collections import Counter, defaultdict

from hybridsdn.control.events import OpenFlowError
from hybridsdn.control.flow_tables.capacity import TableCapacity
from hybridsdn.control.flow_tables.installed import InstalledRules
from hybridsdn.control.messages import FlowMod
from hybridsdn.control.recent import ExpiringCache
from hybridsdn.control.rerouting.reroutes import Reroutes
from hybridsdn.control.topology.view import NetworkView
from hybridsdn.rules.reroutes import reroute_match
from hybridsdn.rules.rule import Group, Kind, RuleKey
from hybridsdn.rules.tables import Table, Tables

log = logging.getLogger(__name__)

RETRY_SECONDS = 5.0
_SOON = 0.5


class FlowModErrorHandler:
    """Owns the default rules that switches have refused, and the time at which they are tried again.

    A refusal costs what it must and no more: a reroute is withdrawn, a switch does without groups, or the traffic of
    a default rule goes through the controller. In a full table, default rules come before reroutes.
    """

    def __init__(
        self, view: NetworkView, reroutes: Reroutes, installed: InstalledRules, capacity: TableCapacity
    ) -> None:
        self._view = view
        self._reroutes = reroutes
        self._capacity = capacity
        self._installed = installed
        self._full: Counter[int] = Counter()
        """The switches that said their table was full, with how many default rules that cost."""
        self.blocked: dict[int, set[RuleKey]] = defaultdict(set)
        """Default rules to do without until `retry_at`. Their traffic goes through the controller."""
        self.retry_at = math.inf
        self.causes: dict[int, str] = {}
        """The first refusal of each switch, since all last took their default rules."""
        self._added_again: ExpiringCache[tuple[int, Group], bool] = ExpiringCache(seconds=1.0, size=4096)

    def without_groups(self, dpid: int, reason: str) -> None:
        if self._view.switches.profiles[dpid].failover or self._view.switches.profiles[dpid].select:
            log.warning("switch %d refused a group (%s); its links now wait for the controller's repair", dpid, reason)
            self._view.switches.lose_groups(dpid)

    def take(self, mod: FlowMod, error: OpenFlowError, uptime: float) -> None:
        dpid = mod.dpid
        rule = mod.rule
        if error.table_full:
            self._full[dpid] += rule.kind != Kind.REROUTE
        routes = self._view.fabric.routes
        if isinstance(rule.exit, Group) and not error.table_full and dpid in routes.with_groups | routes.spreading:
            # A group that was deleted by hand is added again, once.
            groups = self._installed.groups(dpid)
            if not error.missing or (
                rule.exit in groups and not self._added_again.is_new((dpid, rule.exit), True, uptime)
            ):
                self.without_groups(dpid, error.reason)
            self._installed.discard_group(dpid, rule.exit)
        elif rule.kind == Kind.REROUTE:
            for key in list(self._reroutes.active):
                if reroute_match(self._view.fabric, self._reroutes.active[key]) == rule.flow_match:
                    self._reroutes.withdraw(key, f"switch {dpid} refused its rule ({error.reason})")
        else:
            if dpid not in self.causes:
                self.causes[dpid] = f"a {rule.kind.name.lower()} rule for table {rule.table} ({error.reason})"
                log.warning("switch %d refused %s", dpid, self.causes[dpid])
            self.blocked[dpid].add(rule.key)
            self.retry_at = min(self.retry_at, uptime + (_SOON if error.missing else RETRY_SECONDS))

    def problems(self) -> list[str]:
        return [
            f"{self._view.config.switch_name(dpid)} refused {cause}; that traffic goes through the controller"
            for dpid, cause in self.causes.items()
            if dpid in self._view.switches.swids
        ]

    def attainable(self, dpid: int, desired: Table) -> Table:
        """Without the blocked rules. An old rule stays in place of one if it sends the same way, and so cannot loop."""
        table = Table(desired.values())
        installed = self._installed[dpid]
        for key in self.blocked[dpid]:
            old = installed.find(key)
            new = desired.find(key)
            alike = old and new and old.exit and new.exit and old.exit.port == new.exit.port
            table.put(key, old if alike else None)
        return table

    def all_confirmed(self) -> None:
        """Every switch has taken its default rules, so no refusal is a problem any more."""
        self.causes.clear()

    def before_update(self, desired: Tables, uptime: float) -> None:
        """Make room in the switches that were full, and let blocked rules be tried again if it is time."""
        self._make_room(desired, uptime)
        if uptime >= self.retry_at:
            self.blocked.clear()
            self.retry_at = math.inf

    def _make_room(self, desired: Tables, uptime: float) -> None:
        """Default rules come before reroutes, and those of a few hosts before those of a port with many."""
        for dpid, missing in self._full.items():
            if dpid not in self._installed:
                continue
            held = self._installed.reroute_rules(dpid)
            if not held:
                for table in {key[0] for key in self.blocked.get(dpid, ())}:
                    self._capacity.found_full(dpid, table, desired[dpid], self._installed[dpid])
            if held or not missing:
                self._reroutes.limit(dpid, max(held - missing, 0))
                log.warning("switch %d is full; its rule budget is now %d", dpid, self._reroutes.budget(dpid))
            elif port := self._view.hosts.thin_out(dpid, uptime):
                log.warning("switch %d is full; half of the hosts on %s now go through the controller", dpid, port)
            else:
                continue
            if missing:
                self.retry_at = min(self.retry_at, uptime + _SOON)
        self._full.clear()
