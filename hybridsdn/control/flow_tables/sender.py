"""Sends updates' flow-mods one step at a time, each confirmed by barriers."""

import math
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterable, Mapping, Set
from dataclasses import dataclass, field
from functools import cached_property

from hybridsdn.control.flow_tables.installed import InstalledRules
from hybridsdn.control.flow_tables.scope import Scope
from hybridsdn.control.messages import Barrier, FlowMod, GroupMod, Message
from hybridsdn.control.recent import ExpiringCache
from hybridsdn.rules.rule import Group, Kind, Rule, RuleKey
from hybridsdn.rules.update_steps import Change, UpdateStep

QUEUE_WAIT_SECONDS = 0.25
BARRIER_TIMEOUT = 15.0
BARRIER_TIMEOUT_IN_REPAIR = 2.0
_TIMEOUT_A_RULE = 0.005
"""Both timeouts are longer by this for each rule in the step."""

MAX_UPDATES = 8
FLOW_MODS_AT_ONCE = 1000
"""In one call, so that the controller gets back to its packets."""

# Urgent updates pass the others, but not for longer than this.
_PATIENCE = 0.5
_ASK_AGAIN = 1.0
# A paced switch may be sent this many seconds' worth of rules at once.
_BURST = 0.05


@dataclass
class _Batch:
    """One switch's part of a step."""

    changes: dict[RuleKey, Rule | None] = field(default_factory=dict)
    unsent: deque[Change] = field(default_factory=deque)
    asked: int = 0
    """How many barriers have been sent for it."""


def _may_turn_traffic(step: UpdateStep) -> bool:
    """Whether a step that can wait changes the way of traffic that is flowing."""
    return not step.repair and any(
        change.rule.kind == Kind.REROUTE or (change.old and change.rule.kind == Kind.ROUTE) for change in step.changes
    )


def _only_hosts_come_and_go(step: UpdateStep) -> bool:
    """Then it leaves no packet in a queue on a way that has since changed."""
    return not any((old and new) or "eth_type" in dict(key[2]) for _, key, old, new in step.changes)


class _Update:
    """The steps of one update that are still to be sent."""

    def __init__(self, steps: list[UpdateStep], urgent: bool, since: float) -> None:
        self._planned = steps
        self.steps = deque(steps)
        self.urgent = urgent
        self.since = since
        """When the step before the next was confirmed."""

    @property
    def ready_at(self) -> float:
        return self.since + QUEUE_WAIT_SECONDS * self.steps[0].wait_for_queues

    @cached_property
    def keys(self) -> dict[int, set[RuleKey]]:
        found = defaultdict(set)
        for step in self._planned:
            for change in step.changes:
                found[change.dpid].add(change.key)
        return dict(found)

    @cached_property
    def scope(self) -> Scope:
        return Scope(change for step in self._planned for change in step.changes)


class FlowModSender:
    """Owns the steps of the updates under way, and the batch that each switch has yet to confirm.

    A step starts only when every switch has confirmed the one before, and a switch is sent rules no faster than its
    profile allows. Confirmed changes are recorded in `InstalledRules`. Updates that touch different rules take turns,
    so a new host waits neither for a large update nor for another's pause.
    """

    def __init__(self, installed: InstalledRules, rules_per_second: Callable[[int], float]) -> None:
        self._installed = installed
        self._rules_per_second = rules_per_second
        self._free_at: dict[int, float] = {}
        self.flow_mods = 0
        self.batches: Counter[int] = Counter()
        """How many each switch has been sent."""
        self._watched: dict[int, set[RuleKey]] = {}
        """For each switch that is being watched, the keys that have been sent to it since `watch`."""
        self._deleted: ExpiringCache[tuple[int, RuleKey], bool] = ExpiringCache(seconds=5.0, size=16384)
        self._updates: list[_Update] = []
        self._in_flight: tuple[_Update, UpdateStep] | None = None
        self._pending: dict[int, _Batch] = {}
        self._owes_queue_wait = False
        self._last_active = 0.0
        self._last_turn = 0.0
        """When a step that may have changed the way of some traffic was last confirmed."""

    @property
    def busy(self) -> bool:
        return bool(self._updates or self._pending)

    @property
    def is_between_steps(self) -> bool:
        return not self._pending

    @property
    def has_urgent_work(self) -> bool:
        """Whether an urgent update has a step in flight, or one that waits for nothing."""
        in_flight = self._pending and self._in_flight and self._in_flight[0].urgent
        return bool(in_flight) or any(each.urgent and not each.steps[0].wait_for_queues for each in self._updates)

    def has_time(self, uptime: float) -> bool:
        """Whether all updates are waiting for queues to empty, and another could be sent meanwhile."""
        return len(self._updates) < MAX_UPDATES and all(uptime < update.ready_at for update in self._updates)

    def planned(self, dpid: int) -> set[RuleKey]:
        """The keys that the updates under way change."""
        return set().union(*(update.keys.get(dpid, ()) for update in self._updates))

    def conflicts_with(self, keys: Mapping[int, Set[RuleKey]], changes: Iterable[Change]) -> bool:
        """Whether an update under way has one of the keys, or must be ordered together with the changes."""
        if any(
            not theirs.isdisjoint(keys.get(dpid, ())) for each in self._updates for dpid, theirs in each.keys.items()
        ):
            return True
        scope = Scope(changes)
        return any(scope.meets(update.scope) for update in self._updates)

    def is_changing(self, dpid: int, key: RuleKey | None = None) -> bool:
        return dpid in self._pending and (key is None or key in self._pending[dpid].changes)

    def has_just_deleted(self, dpid: int, key: RuleKey, uptime: float) -> bool:
        return bool(self._deleted.get((dpid, key), uptime))

    def watch(self, dpid: int) -> None:
        """Begin to note the keys that are sent to a switch."""
        self._watched[dpid] = set()

    def unwatch(self, dpid: int) -> set[RuleKey]:
        """Returns the keys that were sent to a switch since `watch`."""
        return self._watched.pop(dpid, set())

    def count_flow_mods(self, count: int) -> None:
        """Add those of a handshake, which sends its own."""
        self.flow_mods += count

    def interrupt(self, dpid: int) -> None:
        self._pending.pop(dpid, None)
        self.abandon()

    def forget(self, dpid: int) -> None:
        for known in (self.batches, self._pending, self._free_at):
            known.pop(dpid, None)

    def begin(self, steps: list[UpdateStep], urgent: bool) -> None:
        """Add an update that conflicts with none under way."""
        # The steps that were done are not in the new plan's picture of what queues may hold.
        if self._owes_queue_wait and (first := next(filter(_may_turn_traffic, steps), None)):
            first.wait_for_queues = True
        self._owes_queue_wait = False
        if steps:
            self._updates.append(_Update(steps, urgent, self._last_turn))

    def abandon(self) -> None:
        """Stop after the changes in flight. The rules are safe after any part of a step."""
        self._owes_queue_wait |= any(step.wait_for_queues for update in self._updates for step in update.steps)
        self._updates.clear()
        for batch in self._pending.values():
            batch.unsent.clear()

    def refused(self, mod: FlowMod) -> None:
        if batch := self._pending.get(mod.dpid):
            batch.changes.pop(mod.rule.key, None)

    def confirmed(self, dpid: int, batch: int, uptime: float) -> None:
        if dpid not in self._pending or batch != self.batches[dpid]:
            return
        self._installed.record(dpid, self._pending.pop(dpid).changes)
        if not self._pending and self._in_flight:
            update, step = self._in_flight
            self._last_active = update.since = uptime
            if not _only_hosts_come_and_go(step):
                self._last_turn = uptime

    def stalled(self, uptime: float, repair_waits: bool) -> list[int]:
        """The switches whose barrier reply is overdue."""
        waited = uptime - self._last_active - (BARRIER_TIMEOUT_IN_REPAIR if repair_waits else BARRIER_TIMEOUT)
        return [
            dpid
            for dpid, batch in self._pending.items()
            if batch.asked and waited > _TIMEOUT_A_RULE * len(batch.changes)
        ]

    @property
    def repairing(self) -> bool:
        return any(update.steps[0].repair for update in self._updates)

    def ask_again(self, uptime: float) -> list[Message]:
        """A switch may have lost only the barrier or its reply."""
        late = {
            dpid: batch
            for dpid, batch in self._pending.items()
            if 0 < _ASK_AGAIN * batch.asked < uptime - self._last_active
        }
        for batch in late.values():
            batch.asked += 1
        return [Barrier(dpid, self.batches[dpid]) for dpid in late]

    def _allowance(self, dpid: int, wanted: int, uptime: float) -> int:
        if (rate := self._rules_per_second(dpid)) == math.inf:
            return wanted
        start = max(self._free_at.get(dpid, -math.inf), uptime - _BURST)
        count = min(wanted, max(math.floor((uptime - start) * rate) + 1, 0))
        self._free_at[dpid] = start + count / rate
        return count

    def _send(self, dpid: int, batch: _Batch, most: int, uptime: float) -> list[Message]:
        changes = [batch.unsent.popleft() for _ in range(self._allowance(dpid, min(len(batch.unsent), most), uptime))]
        batch.changes |= {change.key: change.new for change in changes}
        self.flow_mods += len(changes)
        for change in changes:
            if change.new is None:
                self._deleted.put((dpid, change.key), True, uptime)
        if dpid in self._watched:
            self._watched[dpid].update(change.key for change in changes)
        used: set[Group] = {way for change in changes if change.new and isinstance(way := change.new.exit, Group)}
        sent: list[Message] = [GroupMod(dpid, group) for group in used if group not in self._installed.groups(dpid)]
        self._installed.add_groups(dpid, used)
        # A switch may reorder what no barrier parts, and refuses a rule whose group is not there yet.
        sent += [Barrier(dpid)] if sent else []
        sent += (FlowMod(dpid, change.rule, change.new is None) for change in changes)
        if not batch.unsent:
            batch.asked = 1
            sent.append(Barrier(dpid, self.batches[dpid]))
        self._last_active = uptime if sent else self._last_active
        return sent

    def _next_update(self, uptime: float) -> _Update | None:
        ready = [update for update in self._updates if uptime >= update.ready_at]
        last = self._in_flight[0] if self._in_flight else None
        if last and last.urgent:
            overdue = (update for update in ready if not update.urgent and uptime - update.ready_at > _PATIENCE)
            if update := next(overdue, None):
                return update
        return min(ready, key=lambda update: (not update.urgent, update.ready_at), default=None)

    def advance(self, uptime: float) -> list[Message]:
        if not self._pending and (update := self._next_update(uptime)):
            step = update.steps.popleft()
            self._in_flight = update, step
            if not update.steps:
                self._updates.remove(update)
            for change in step.changes:
                if change.dpid not in self._pending:
                    self._pending[change.dpid] = _Batch()
                    self.batches[change.dpid] += 1
                self._pending[change.dpid].unsent.append(change)
        unfinished = [(dpid, batch) for dpid, batch in self._pending.items() if not batch.asked]
        share = max(FLOW_MODS_AT_ONCE // max(len(unfinished), 1), 16)
        return [message for dpid, batch in unfinished for message in self._send(dpid, batch, share, uptime)]
