"""Reads each switch's rules back in turn, so that any that were changed by hand are mended."""

import logging
from collections.abc import Collection, Iterator, Sequence

from hybridsdn.control import events, messages
from hybridsdn.control.flow_tables.foreign import ForeignRules
from hybridsdn.control.flow_tables.installed import InstalledRules
from hybridsdn.control.flow_tables.meters import MeterKeeper
from hybridsdn.control.flow_tables.misreports import Misreports
from hybridsdn.control.flow_tables.sender import FlowModSender
from hybridsdn.control.messages import Message
from hybridsdn.control.recent import ExpiringCache
from hybridsdn.control.topology.view import NetworkView
from hybridsdn.rules.rule import Group, Rule, RuleKey
from hybridsdn.rules.tables import Table

log = logging.getLogger(__name__)

ROUND_SECONDS = 10.0
RULES_A_SECOND = 500
"""A round takes longer where it would read more."""

# Between audits of a switch that says it has lost rules.
_SOON = 0.5
_ANSWER_SECONDS = 60.0
_COMPARED_AT_ONCE = 2000
_LONGEST_PAUSE = 60.0

_Found = dict[RuleKey, Rule | None]


def _differences(listed: Sequence[Rule], known: Table) -> Iterator[_Found | None]:
    """Gives None after each slice of the work but the last, and then the result. `known` may change in between."""
    wrong: _Found = {}
    keys = set[RuleKey]()
    for first in range(0, len(listed), _COMPARED_AT_ONCE):
        if first:
            yield None
        found = {rule.key: rule for rule in listed[first : first + _COMPARED_AT_ONCE]}
        wrong |= {key: rule for key, rule in found.items() if known.find(key) != rule}
        keys.update(found)
    yield wrong | dict.fromkeys(set(known) - keys)


class Auditor:
    """Owns the schedule of audits, and the count of what they mended.

    It reports a difference only for a rule that the controller has not changed since the switch was asked, so an
    update is never taken for tampering.
    """

    def __init__(self, installed: InstalledRules, sender: FlowModSender, view: NetworkView) -> None:
        self.meters = MeterKeeper(view)
        self.foreign = ForeignRules(view)
        self.misreports = Misreports(view)
        self._installed = installed
        self._sender = sender
        self._last: dict[int, float] = {}
        self._asked: dict[int, int] = {}
        """How many batches each switch had been sent when it was asked."""
        self._removed: dict[int, set[RuleKey]] = {}
        """The keys that each switch has reported as removed since it was asked."""
        self._comparing: dict[int, Iterator[_Found | None]] = {}
        self._suspects: set[int] = set()
        self._next = 0.0
        self._warned: ExpiringCache[int, bool] = ExpiringCache(seconds=10.0, size=1024)
        self.mended = 0

    def forget(self, dpid: int) -> None:
        self._last.pop(dpid, None)
        self._asked.pop(dpid, None)
        self._removed.pop(dpid, None)
        self._comparing.pop(dpid, None)
        self._sender.unwatch(dpid)
        self._suspects.discard(dpid)
        self.meters.forget(dpid)
        self.foreign.forget(dpid)
        self.misreports.forget(dpid)

    def suspect(self, dpid: int) -> None:
        self._suspects.add(dpid)

    def advance(
        self, uptime: float, dpids: Collection[int], with_groups: Collection[int], backlog: bool
    ) -> list[Message]:
        """While a large update has a `backlog`, routine audits are put off, but not for ever."""
        sender = self._sender

        def is_free(dpid: int, pause: float) -> bool:
            waited = uptime - self._last.setdefault(dpid, uptime - _SOON)
            is_busy = sender.is_changing(dpid) or dpid in self._comparing
            return not is_busy and waited >= (_ANSWER_SECONDS if dpid in self._asked else pause)

        due = [dpid for dpid in self._suspects if dpid in dpids and is_free(dpid, _SOON)]
        if uptime >= self._next + backlog * _LONGEST_PAUSE and dpids:
            self._next = uptime + ROUND_SECONDS / len(dpids)
            if free := [dpid for dpid in dpids if dpid not in due and is_free(dpid, ROUND_SECONDS)]:
                due.append(min(free, key=self._last.__getitem__))
                self._next = max(self._next, uptime + len(self._installed[due[-1]]) / RULES_A_SECOND)
        sent: list[Message] = []
        for dpid in due:
            # An unanswered audit may have had a rule of someone else's that the framework cannot parse.
            foreign_too = dpid not in self._asked
            self._last[dpid] = uptime
            self._asked[dpid] = sender.batches[dpid]
            self._suspects.discard(dpid)
            self._removed[dpid] = set()
            sender.watch(dpid)
            sent += [messages.ReadGroups(dpid), messages.Barrier(dpid)] if dpid in with_groups else []
            sent += [*self.meters.audit(dpid), messages.ReadRules(dpid, foreign_too)]
        return sent

    def foreign_read(self, event: events.RulesRead) -> list[Message]:
        """Look at other applications' rules, and delete the meters that no rule uses any more."""
        if event.foreign is None:
            return []
        self._next += len(event.foreign) / RULES_A_SECOND
        self.foreign.take(event.dpid, event.foreign, event.rules)
        return self.meters.rules_read(event)

    def groups_read(self, event: events.GroupsRead) -> list[Message]:
        """Mend the groups that were changed, and remove those that no rule uses."""
        dpid = event.dpid
        if dpid not in self._asked:
            return []
        used = {way for rule in self._installed[dpid].values() if isinstance(way := rule.exit, Group)}
        present = event.sound | event.altered
        # An update since the switch was asked may have added or used others.
        current = self._asked[dpid] == self._sender.batches[dpid]
        unused = present - used if current else frozenset()
        if current:
            self._installed.set_groups(dpid, present - unused)
        self.mended += len(event.altered - unused)
        mods: list[Message] = [messages.GroupMod(dpid, group, exists=True) for group in event.altered - unused]
        mods += [messages.GroupMod(dpid, group, remove=True) for group in unused]
        return [*mods, messages.Barrier(dpid)] if mods else []

    def _found(self, dpid: int, wrong: _Found, uptime: float) -> _Found:
        if wrong and self._warned.is_new(dpid, True, uptime):
            log.warning("switch %d: someone else has changed our rules; mending them", dpid)
        self.mended += len(wrong)
        return wrong

    def removed(self, event: events.RuleRemoved, uptime: float) -> _Found:
        dpid = event.dpid
        key = event.key
        if key not in self._installed[dpid] or self._sender.is_changing(dpid, key):
            return {}
        # Its group or its meter may have gone with it.
        self.suspect(dpid)
        # A barrier does not wait for the notice of our own delete, which may come after the rule has been added again.
        if self._sender.has_just_deleted(dpid, key, uptime):
            return {}
        self._removed.get(dpid, set()).add(key)
        return self._found(dpid, {key: None}, uptime)

    def rules_read(self, event: events.RulesRead, uptime: float) -> _Found:
        """What to mend. A large table's comparison only begins here, and `compare` goes on with it."""
        if event.dpid not in self._asked:
            return {}
        self._comparing[event.dpid] = _differences(event.rules, self._installed[event.dpid])
        return self._compare(event.dpid, uptime)

    def compare(self, uptime: float) -> dict[int, _Found]:
        """Go on with one switch's comparison. Gives what to mend, once that is done."""
        dpid = next(iter(self._comparing), None)
        return {dpid: found} if dpid is not None and (found := self._compare(dpid, uptime)) else {}

    def _compare(self, dpid: int, uptime: float) -> _Found:
        """Where a switch's rules are not what it was thought to hold, apart from those changed since it was asked."""
        if (wrong := next(self._comparing[dpid])) is None:
            return {}
        del self._comparing[dpid], self._asked[dpid]
        for key in self._sender.unwatch(dpid) | self._removed.pop(dpid):
            wrong.pop(key, None)
        return self._found(dpid, self.misreports.sift(dpid, wrong, self._installed[dpid]), uptime)

    def problems(self, uptime: float) -> list[str]:
        return self.meters.problems(uptime) + self.foreign.problems() + self.misreports.problems()
