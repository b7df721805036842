"""Sends an update's flow-mods one step at a time, each confirmed by barriers."""

import math
from collections import Counter, deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from hybridsdn.control.flow_tables.installed import InstalledRules
from hybridsdn.control.messages import Barrier, FlowMod, GroupMod, Message
from hybridsdn.rules.rule import Group, Kind, Rule, RuleKey
from hybridsdn.rules.update_steps import Change, UpdateStep

QUEUE_WAIT_SECONDS = 0.25
BARRIER_TIMEOUT = 15.0
BARRIER_TIMEOUT_IN_REPAIR = 2.0
_TIMEOUT_A_RULE = 0.005
"""Both timeouts are longer by this for each rule in the step."""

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
    forwarding = (Kind.ROUTE, Kind.REROUTE)
    return not step.repair and any(change.old and change.rule.kind in forwarding for change in step.changes)


class FlowModSender:
    """Owns the steps of the update under way, and the batch that each switch has yet to confirm.

    A step starts only when every switch has confirmed the one before, and a switch is sent rules no faster than its
    profile allows. Confirmed changes are recorded in `InstalledRules`.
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
        self._steps: deque[UpdateStep] = deque()
        self._pending: dict[int, _Batch] = {}
        self._owes_queue_wait = False
        self._last_active = 0.0

    @property
    def busy(self) -> bool:
        return bool(self._steps or self._pending)

    def is_changing(self, dpid: int, key: RuleKey | None = None) -> bool:
        return dpid in self._pending and (key is None or key in self._pending[dpid].changes)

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

    def begin(self, steps: Iterable[UpdateStep]) -> None:
        self._steps = deque(steps)
        # The steps that were done are not in the new plan's picture of what queues may hold.
        if self._owes_queue_wait and (first := next(filter(_may_turn_traffic, self._steps), None)):
            first.wait_for_queues = True
        self._owes_queue_wait = False

    def abandon(self) -> None:
        """Stop after the changes in flight. The rules are safe after any part of a step."""
        self._owes_queue_wait |= any(step.wait_for_queues for step in self._steps)
        self._steps.clear()
        for batch in self._pending.values():
            batch.unsent.clear()

    def refused(self, mod: FlowMod) -> None:
        if batch := self._pending.get(mod.dpid):
            batch.changes.pop(mod.rule.key, None)

    def confirmed(self, dpid: int, batch: int, uptime: float) -> None:
        if dpid not in self._pending or batch != self.batches[dpid]:
            return
        self._installed.record(dpid, self._pending.pop(dpid).changes)
        if not self._pending:
            self._last_active = uptime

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
        return bool(self._steps) and self._steps[0].repair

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

    def _send(self, dpid: int, batch: _Batch, uptime: float) -> list[Message]:
        changes = [batch.unsent.popleft() for _ in range(self._allowance(dpid, len(batch.unsent), uptime))]
        batch.changes |= {change.key: change.new for change in changes}
        self.flow_mods += len(changes)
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

    def advance(self, uptime: float) -> list[Message]:
        if (
            not self._pending
            and self._steps
            and not (self._steps[0].wait_for_queues and uptime < self._last_active + QUEUE_WAIT_SECONDS)
        ):
            for change in self._steps.popleft().changes:
                if change.dpid not in self._pending:
                    self._pending[change.dpid] = _Batch()
                    self.batches[change.dpid] += 1
                self._pending[change.dpid].unsent.append(change)
        unfinished = [(dpid, batch) for dpid, batch in self._pending.items() if not batch.asked]
        return [message for dpid, batch in unfinished for message in self._send(dpid, batch, uptime)]
