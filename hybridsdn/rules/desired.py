"""The desired rules, kept in units that are each made again only when their inputs change."""

from collections import defaultdict
from collections.abc import Callable, Collection, Hashable
from typing import Any, NamedTuple

from hybridsdn.rules.forwarding import SwitchRules
from hybridsdn.rules.rule import RuleKey
from hybridsdn.rules.tables import Table


class _Unit(NamedTuple):
    """The rules that one set of inputs gave."""

    inputs: tuple[Any, ...]
    keys: dict[RuleKey, list[int]]
    """The switches that hold a rule with each key."""


_NO_UNIT = _Unit((), {})
# Beside the work of one changed rule, which is also ordered, encoded and sent.
_WORK_A_UNIT = 0.2
_WORK_A_RULE = 0.03


class DesiredRules:
    """Owns the rules that each switch should hold, and notes which of them change.

    They are kept in named units, such as all the rules of one host. No two units may have a rule with the same key on
    one switch.
    """

    def __init__(self, yield_cpu: Callable[[], None]) -> None:
        self._yield_cpu = yield_cpu
        self._units: dict[Hashable, _Unit] = {}
        self._stale: set[Hashable] = set()
        self.tables: dict[int, Table] = defaultdict(Table)
        self._changed: dict[int, set[RuleKey]] = defaultdict(set)
        """The keys whose desired rule has changed since `take_changes`."""
        self.rechecked: set[int] = set()
        """The switches whose rules count as changed whenever their unit is made, as they may hold anything."""
        self.work = 0.0
        """A measure of the time spent so far, and of what the changes will take to send, in changed rules."""
        self.changed_units = 0

    def _put(self, name: Hashable, rules: SwitchRules) -> dict[RuleKey, list[int]]:
        self._yield_cpu()
        keys: dict[RuleKey, list[int]] = {}
        shared: dict[RuleKey, RuleKey] = {}
        changed = compiled = 0
        for dpid, rule in rules:
            key = shared.setdefault(rule.key, rule.key)
            keys.setdefault(key, []).append(dpid)
            compiled += 1
            if (table := self.tables[dpid]).find(key) != rule or dpid in self.rechecked:
                table.put(key, rule)
                self._changed[dpid].add(key)
                changed += 1
        for key, dpids in self._units.pop(name, _NO_UNIT).keys.items():
            for dpid in set(dpids).difference(keys.get(key, ())):
                self.tables[dpid].put(key, None)
                self._changed[dpid].add(key)
                changed += 1
        self.work += changed + _WORK_A_RULE * compiled
        self.changed_units += changed > 0
        return keys

    def make(self, name: Hashable, maker: Callable[..., SwitchRules], *inputs: Any) -> None:
        """Replace a unit's rules by `maker(*inputs)`, unless those inputs made them."""
        self._stale.discard(name)
        self.work += _WORK_A_UNIT
        if (old := self._units.get(name)) is None or old.inputs != inputs:
            self._units[name] = _Unit(inputs, self._put(name, maker(*inputs)))
            return
        # Other units share the newer inputs, and the older ones can then be freed.
        self._units[name] = _Unit(inputs, old.keys)
        if self.rechecked:
            for key, dpids in old.keys.items():
                for dpid in self.rechecked.intersection(dpids):
                    self._changed[dpid].add(key)
                    self.work += 1

    def replace(self, name: Hashable, rules: SwitchRules) -> None:
        self._stale.discard(name)
        self._units[name] = _Unit((), self._put(name, rules))

    def remove(self, name: Hashable) -> None:
        self._stale.discard(name)
        if name in self._units:
            self._put(name, iter(()))

    def mark(self) -> None:
        """Every unit is stale until it is made again."""
        self._stale = set(self._units)

    @property
    def has_stale(self) -> bool:
        return bool(self._stale)

    def sweep_one(self) -> None:
        self.remove(self._stale.pop())

    def sweep_all(self, kind: type) -> None:
        """Remove the stale units whose names are of one type."""
        for name in [name for name in self._stale if isinstance(name, kind)]:
            self.remove(name)

    def keep_only(self, dpids: Collection[int]) -> None:
        """Drop the tables of the switches that have left the fabric."""
        for dpid in self.tables.keys() - dpids:
            del self.tables[dpid]
            self._changed.pop(dpid, None)

    def take_changes(self) -> dict[int, set[RuleKey]]:
        """For each switch, the keys whose desired rule has changed since the last call."""
        changed = self._changed
        self._changed = defaultdict(set)
        return changed
