"""The default rules that switches have refused: what each costs, and when it is tried again."""

import math
from dataclasses import dataclass, field

from hybridsdn.control.events import OpenFlowError
from hybridsdn.control.topology.view import NetworkView
from hybridsdn.model.hosts import Port
from hybridsdn.rules.ranks import cost_of_missing, leads_from_table_0
from hybridsdn.rules.rule import Output, Rule, RuleKey, SetTag
from hybridsdn.rules.tables import Table, Tables

FIRST_RETRY_SECONDS = 5.0
LONGEST_RETRY_SECONDS = 160.0
SOON = 0.5


@dataclass(frozen=True)
class _Refusal:
    rule: Rule
    error: OpenFlowError

    @property
    def cause(self) -> str:
        rule = self.rule
        fields = ", ".join(name for name, _ in rule.match)
        matching = f" that matches {fields}" if fields else ""
        kind = rule.kind.name.lower()
        return (
            f"{'an' if kind[0] in 'aeiou' else 'a'} {kind} rule for table {rule.table}{matching} ({self.error.reason})"
        )

    @property
    def fix(self) -> str:
        rule = self.rule
        if self.error.table_full:
            return "make room in its table"
        if leads_from_table_0(rule):
            return f"if its table 0 leads to table {rule.goto} by itself, set 'read_only_table_0: true' in its profile"
        tag = dict(rule.match).get("vlan_vid")
        sets_tag = any(isinstance(action, SetTag) for action in rule.actions)
        advice = "'hybridsdn probe' shows what it takes, and gives a profile"
        if (sets_tag or (isinstance(tag, int) and tag)) and not cost_of_missing(rule):
            advice += "; if it allows only some VLAN ids, set 'swids' there"
        return advice


@dataclass
class _Switch:
    refusals: dict[RuleKey, _Refusal] = field(default_factory=dict)
    blocked: set[RuleKey] = field(default_factory=set)
    """Those of `refusals` that are not being tried again at present."""
    retry_at: float = math.inf
    wait: float = FIRST_RETRY_SECONDS


def _outputs(rule: Rule) -> list[int]:
    ports = [action.port for action in rule.actions[:-1] if isinstance(action, Output)]
    return [*ports, rule.exit.port] if rule.exit else []


class RefusedRules:
    """Owns each refused default rule until its switch takes it, or it is no longer wanted.

    A switch that lacks only optional rules counts as ready. The wait before the next try doubles, unless the cause is
    one that passes: a full table, or a group or meter that had gone.
    """

    def __init__(self, view: NetworkView) -> None:
        self._view = view
        self._switches: dict[int, _Switch] = {}

    @property
    def for_want_of_room(self) -> bool:
        return any(each.error.table_full for switch in self._switches.values() for each in switch.refusals.values())

    @property
    def retry_at(self) -> float:
        return min((switch.retry_at for switch in self._switches.values()), default=math.inf)

    def has_any(self, dpid: int) -> bool:
        return dpid in self._switches

    def blocked(self, dpid: int) -> set[RuleKey]:
        """The keys of the rules that a switch is to do without until its next try."""
        return self._switches[dpid].blocked if dpid in self._switches else set()

    def add(self, dpid: int, rule: Rule, error: OpenFlowError, uptime: float) -> None:
        switch = self._switches.setdefault(dpid, _Switch())
        switch.refusals[rule.key] = _Refusal(rule, error)
        switch.blocked.add(rule.key)
        wait = SOON if error.missing else FIRST_RETRY_SECONDS if error.table_full else switch.wait
        switch.retry_at = min(switch.retry_at, uptime + wait)

    def retry_soon(self, dpid: int, uptime: float) -> None:
        if switch := self._switches.get(dpid):
            switch.retry_at = min(switch.retry_at, uptime + SOON)

    def forget(self, dpid: int) -> None:
        self._switches.pop(dpid, None)

    def unblock_due(self, uptime: float) -> None:
        for switch in self._switches.values():
            if uptime >= switch.retry_at:
                switch.blocked.clear()
                switch.retry_at = math.inf
                switch.wait = min(2 * switch.wait, LONGEST_RETRY_SECONDS)

    def attainable(self, dpid: int, desired: Table, installed: Table) -> Table:
        """Without the blocked rules. An old rule stays in place of one if it sends the same way, and so cannot loop."""
        if not self.blocked(dpid):
            return desired
        switch = self._switches[dpid]
        table = Table(desired.values())
        for key in switch.blocked:
            if (new := desired.find(key)) == switch.refusals[key].rule:
                old = installed.find(key)
                table.put(key, old if old and new and _outputs(old) and _outputs(old) == _outputs(new) else None)
        return table

    def update_finished(self, desired: Tables) -> None:
        """Every rule that is not blocked has been taken."""
        for dpid, switch in list(self._switches.items()):
            table = desired.get(dpid, Table())
            switch.blocked = {key for key in switch.blocked if table.find(key) == switch.refusals[key].rule}
            switch.refusals = {key: refusal for key, refusal in switch.refusals.items() if key in switch.blocked}
            if not switch.refusals:
                del self._switches[dpid]

    def _cost(self, dpid: int, refusal: _Refusal) -> str | None:
        if refusal.error.table_full or refusal.error.missing:
            return None
        view = self._view
        if leads_from_table_0(refusal.rule) and dpid in view.fabric.swids:
            # A link or a host shows that packets get past table 0 without it.
            hosts = (view.hosts.has_hosts(Port(dpid, number)) for number in view.fabric.edge_ports[dpid])
            if dpid in view.fabric.peers.values() or any(hosts):
                return "packets pass that table all the same"
        return cost_of_missing(refusal.rule)

    def lacking_essentials(self, counting_full_tables: bool = True) -> set[int]:
        return {
            dpid
            for dpid, switch in self._switches.items()
            if any(
                self._cost(dpid, refusal) is None and (counting_full_tables or not refusal.error.table_full)
                for refusal in switch.refusals.values()
            )
        }

    def problems(self) -> list[str]:
        """One for each switch and each feature that it has lost, or just one if it lacks an essential rule."""
        found = []
        for dpid, switch in self._switches.items():
            first: dict[str | None, _Refusal] = {}
            for refusal in switch.refusals.values():
                first.setdefault(self._cost(dpid, refusal), refusal)
            for cost, refusal in [(None, first[None])] if None in first else first.items():
                effect = cost or "that traffic goes through the controller or is lost, and reroutes avoid the switch"
                found.append(f"{self._view.config.switch_name(dpid)} refused {refusal.cause}; {effect}; {refusal.fix}")
        return found
