"""Carries out an update one step at a time, and knows what each switch has confirmed."""

from collections import Counter, deque
from collections.abc import Iterable
from dataclasses import dataclass, field

from hybridsdn.control.messages import Barrier, FlowMod, GroupMod, Message
from hybridsdn.rules.rule import Failover, Kind, Rule, RuleKey
from hybridsdn.rules.tables import Table, Tables
from hybridsdn.rules.update import Step

DRAIN_SECONDS = 0.25
BARRIER_TIMEOUT = 15.0
BARRIER_TIMEOUT_IN_REPAIR = 2.0
SECONDS_A_RULE = 0.005
"""Both timeouts are longer by this for each rule in the step."""

_ASK_AGAIN = 1.0


@dataclass
class _Batch:
    changes: dict[RuleKey, Rule | None] = field(default_factory=dict)
    asked: int = 1
    """How many barriers have been sent for it."""


class Reconciler:
    def __init__(self) -> None:
        self.installed: Tables = {}
        self.groups: dict[int, set[Failover]] = {}
        self.flow_mods = 0
        self.batches: Counter[int] = Counter()
        """How many each switch has been sent."""
        self.touched: dict[int, set[RuleKey]] = {}
        """For each switch that is given an entry, the keys that have been sent to it since."""
        self._steps: deque[Step] = deque()
        self._pending: dict[int, _Batch] = {}
        self._owes_drain = False
        self._last_active = 0.0

    @property
    def busy(self) -> bool:
        return bool(self._steps or self._pending)

    def is_changing(self, dpid: int, key: RuleKey | None = None) -> bool:
        return dpid in self._pending and (key is None or key in self._pending[dpid].changes)

    def reroute_rules(self, dpid: int) -> int:
        return len(self.installed[dpid].reroutes)

    def adopt(self, dpid: int, table: Table) -> None:
        """Take what was read from a switch. An update that was planned for other rules stops."""
        self.installed[dpid] = table
        self.interrupt(dpid)

    def interrupt(self, dpid: int) -> None:
        self._pending.pop(dpid, None)
        self.abandon()

    def forget(self, dpid: int) -> None:
        for known in (self.installed, self.groups, self.batches, self._pending):
            known.pop(dpid, None)

    def begin(self, steps: Iterable[Step]) -> None:
        self._steps = deque(steps)
        # The steps that were done are not in the new plan's picture of what queues may hold.
        for step in self._steps if self._owes_drain else ():
            if not step.repair and any(
                change.old and change.rule.kind in (Kind.ROUTE, Kind.REROUTE) for change in step.changes
            ):
                step.drain = True
                break
        self._owes_drain = False

    def abandon(self) -> None:
        """Stop after the step in flight. The rules are safe between any two steps."""
        self._owes_drain |= any(step.drain for step in self._steps)
        self._steps.clear()

    def refused(self, mod: FlowMod) -> None:
        if batch := self._pending.get(mod.dpid):
            batch.changes.pop(mod.rule.key, None)

    def confirmed(self, dpid: int, batch: int, now: float) -> None:
        if dpid not in self._pending or batch != self.batches[dpid]:
            return
        table = self.installed[dpid]
        for key, rule in self._pending.pop(dpid).changes.items():
            table.put(key, rule)
        if not self._pending:
            self._last_active = now

    def stalled(self, now: float, repair_waits: bool) -> list[int]:
        """The switches whose barrier reply is overdue."""
        waited = now - self._last_active - (BARRIER_TIMEOUT_IN_REPAIR if repair_waits else BARRIER_TIMEOUT)
        return [dpid for dpid, batch in self._pending.items() if waited > SECONDS_A_RULE * len(batch.changes)]

    @property
    def repairing(self) -> bool:
        return bool(self._steps) and self._steps[0].repair

    def ask_again(self, now: float) -> list[Message]:
        """A switch may have lost only the barrier or its reply."""
        late = {
            dpid: batch for dpid, batch in self._pending.items() if now - self._last_active > _ASK_AGAIN * batch.asked
        }
        for batch in late.values():
            batch.asked += 1
        return [Barrier(dpid, self.batches[dpid]) for dpid in late]

    def _send(self, dpid: int, mods: list[FlowMod]) -> list[Message]:
        self.batches[dpid] += 1
        self.flow_mods += len(mods)
        if dpid in self.touched:
            self.touched[dpid].update(self._pending[dpid].changes)
        used = {way for mod in mods if not mod.remove and isinstance(way := mod.rule.exit, Failover)}
        groups: list[Message] = [GroupMod(dpid, group) for group in used - self.groups[dpid]]
        self.groups[dpid] |= used
        # A switch may reorder what no barrier parts, and refuses a rule whose group is not there yet.
        return [*groups, *([Barrier(dpid)] if groups else []), *mods, Barrier(dpid, self.batches[dpid])]

    def advance(self, now: float) -> list[Message]:
        if self._pending or not self._steps or (self._steps[0].drain and now < self._last_active + DRAIN_SECONDS):
            return []
        self._last_active = now
        mods: dict[int, list[FlowMod]] = {}
        for change in self._steps.popleft().changes:
            if change.dpid not in mods:
                self._pending[change.dpid], mods[change.dpid] = _Batch(), []
            self._pending[change.dpid].changes[change.key] = change.new
            mods[change.dpid].append(FlowMod(change.dpid, change.rule, change.new is None))
        return [message for dpid, its_mods in mods.items() for message in self._send(dpid, its_mods)]
