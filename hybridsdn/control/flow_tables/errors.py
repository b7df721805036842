"""What is done about a rule that a switch will not take."""

import logging
from collections import Counter

from hybridsdn.control.events import OpenFlowError
from hybridsdn.control.flow_tables.capacity import TableCapacity
from hybridsdn.control.flow_tables.installed import InstalledRules
from hybridsdn.control.flow_tables.refusals import RefusedRules
from hybridsdn.control.messages import FlowMod
from hybridsdn.control.recent import ExpiringCache
from hybridsdn.control.rerouting.reroutes import Reroutes
from hybridsdn.control.topology.view import NetworkView
from hybridsdn.rules.reroutes import reroute_match
from hybridsdn.rules.rule import Group, Kind
from hybridsdn.rules.tables import Tables

log = logging.getLogger(__name__)


class FlowModErrorHandler:
    """Decides what each refusal costs. Owns the count of rules that full tables have refused since the last update.

    A refusal costs what it must and no more: one kind of reroute, a switch's groups, or the feature of one default
    rule. In a full table, default rules come before reroutes.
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
        self.refused = RefusedRules(view)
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
        may_be_the_group = not error.table_full and not error.bad_match
        if isinstance(rule.exit, Group) and may_be_the_group and dpid in routes.with_groups | routes.spreading:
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
                    if not error.table_full and not error.missing:
                        self._reroutes.refusals.add(dpid, key, error.reason)
        else:
            if not self.refused.has_any(dpid):
                log.warning("switch %d refused one of its %s rules (%s)", dpid, rule.kind.name.lower(), error.reason)
            self.refused.add(dpid, rule, error, uptime)

    def problems(self) -> list[str]:
        return self.refused.problems() + self._reroutes.refusals.problems(self._view.config)

    def before_update(self, desired: Tables, uptime: float) -> None:
        """Make room in the switches that were full, and let blocked rules be tried again if it is time."""
        self._make_room(desired, uptime)
        self.refused.unblock_due(uptime)

    def update_finished(self, desired: Tables) -> bool:
        """Returns whether every switch has all its essential rules."""
        self.refused.update_finished(desired)
        unfit = self.refused.lacking_essentials()
        # In a full table, reroutes give way one by one.
        giving_way = {dpid for dpid in unfit if self._installed.reroute_rules(dpid)}
        giving_way -= self.refused.lacking_essentials(counting_full_tables=False)
        self._reroutes.avoid(frozenset(unfit - giving_way))
        return not unfit

    def _make_room(self, desired: Tables, uptime: float) -> None:
        """Default rules come before reroutes, and those of a few hosts before those of a port with many."""
        for dpid, missing in self._full.items():
            if dpid not in self._installed:
                continue
            held = self._installed.reroute_rules(dpid)
            if not held:
                for table in {key[0] for key in self.refused.blocked(dpid)}:
                    self._capacity.found_full(dpid, table, desired[dpid], self._installed[dpid])
            if held or not missing:
                self._reroutes.limit(dpid, max(held - missing, 0))
                log.warning("switch %d is full; its rule budget is now %d", dpid, self._reroutes.budget(dpid))
            elif port := self._view.hosts.thin_out(dpid, uptime):
                log.warning("switch %d is full; half of the hosts on %s now go through the controller", dpid, port)
            else:
                continue
            if missing:
                self.refused.retry_soon(dpid, uptime)
        self._full.clear()
