"""Carries out an update one step at a time, and knows what each switch has confirmed."""

from collections import deque
from collections.abc import Iterable

from hybridsdn.control.messages import Barrier, FlowMod, Message
from hybridsdn.rules.rule import Kind, Rule, Tables
from hybridsdn.rules.update import Step

DRAIN_SECONDS = 0.25
BARRIER_TIMEOUT = 15.0


class Reconciler:
    def __init__(self) -> None:
        self.installed: Tables = {}
        self.flow_mods = 0
        self._steps: deque[Step] = deque()
        self._pending: dict[int, list[FlowMod]] = {}
        self._last_active = 0.0

    @property
    def busy(self) -> bool:
        return bool(self._steps or self._pending)

    def reroute_rules(self, dpid: int) -> int:
        return sum(rule.kind == Kind.REROUTE for rule in self.installed[dpid].values())

    def adopt(self, dpid: int, rules: Iterable[Rule]) -> None:
        self.installed[dpid] = {rule.key: rule for rule in rules}

    def forget(self, dpid: int) -> None:
        self.installed.pop(dpid, None)
        self._pending.pop(dpid, None)
        self.abandon()

    def begin(self, steps: Iterable[Step]) -> None:
        self._steps = deque(steps)

    def abandon(self) -> None:
        """Stop after the step in flight. The rules are safe between any two steps."""
        self._steps.clear()

    def refused(self, mod: FlowMod) -> None:
        if mod in self._pending.get(mod.dpid, ()):
            self._pending[mod.dpid].remove(mod)

    def confirmed(self, dpid: int, now: float) -> None:
        for mod in self._pending.pop(dpid, ()):
            if mod.remove:
                del self.installed[dpid][mod.rule.key]
            else:
                self.installed[dpid][mod.rule.key] = mod.rule
        if not self._pending:
            self._last_active = now

    def stalled(self, now: float) -> list[int]:
        """The switches whose barrier reply is overdue."""
        return list(self._pending) if now - self._last_active > BARRIER_TIMEOUT else []

    def advance(self, now: float) -> list[Message]:
        if self._pending or not self._steps or (self._steps[0].drain and now < self._last_active + DRAIN_SECONDS):
            return []
        self._last_active = now
        for dpid, rule, remove in self._steps.popleft().changes:
            self._pending.setdefault(dpid, []).append(FlowMod(dpid, rule, remove))
            self.flow_mods += 1
        return [message for dpid, mods in self._pending.items() for message in (*mods, Barrier(dpid))]
