"""A fresh reading of all that the switches hold, other applications' rules too, for `hybridsdn verify`."""

from collections import deque
from collections.abc import Iterable
from typing import Any

from hybridsdn.control.events import TablesRead
from hybridsdn.control.flow_tables.sender import FlowModSender
from hybridsdn.control.messages import Message, ReadTables

ANSWER_SECONDS = 15.0

_AT_ONCE = 4
_KEPT_SECONDS = 30.0


class Inspection:
    """Owns the last reading of the switches, for half a minute. It asks a few at a time, and gives up on a silent
    one.
    """

    def __init__(self, sender: FlowModSender) -> None:
        self._sender = sender
        self._waiting: deque[int] = deque()
        self._asked: dict[int, float] = {}
        self._flow_mods = 0
        self._touched = 0.0
        self.tables: dict[int, dict[str, Any]] = {}
        self.steady = True
        """Whether no rule was being changed while they were read."""

    @property
    def done(self) -> bool:
        return not self._waiting and not self._asked

    def begin(self, dpids: Iterable[int], uptime: float) -> None:
        """One that is under way serves all who ask."""
        if self.done:
            self.tables = {}
            self._touched = uptime
            self._flow_mods = self._sender.flow_mods
            self.steady = not self._sender.busy
        known = {*self.tables, *self._asked, *self._waiting}
        self._waiting += (dpid for dpid in dpids if dpid not in known)

    def take(self, event: TablesRead, uptime: float) -> list[Message]:
        if self._asked.pop(event.dpid, None) is not None:
            self.tables[event.dpid] = event.content
            self._touched = uptime
            self.steady &= self._flow_mods == self._sender.flow_mods
        return self.advance(uptime)

    def advance(self, uptime: float) -> list[Message]:
        self._asked = {dpid: at for dpid, at in self._asked.items() if uptime - at < ANSWER_SECONDS}
        if self.done and uptime - self._touched > _KEPT_SECONDS:
            self.tables = {}
        due = [self._waiting.popleft() for _ in range(min(_AT_ONCE - len(self._asked), len(self._waiting)))]
        self._asked |= dict.fromkeys(due, uptime)
        return list(map(ReadTables, due))
