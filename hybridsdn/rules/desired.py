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

    def _put(self, name: Hashable, rules: SwitchRules) -> dict[RuleKey, list[int]]:
        self._yield_cpu()
        keys: dict[RuleKey, list[int]] = {}
        shared: dict[RuleKey, RuleKey] = {}
        for dpid, rule in rules:
            key = shared.setdefault(rule.key, rule.key)
            keys.setdefault(key, []).append(dpid)
            if (table := self.tables[dpid]).find(key) != rule:
                table.put(key, rule)
                self._changed[dpid].add(key)
        for key, dpids in self._units.pop(name, _NO_UNIT).keys.items():
            for dpid in set(dpids).difference(keys.get(key, ())):
                self.tables[dpid].put(key, None)
                self._changed[dpid].add(key)
        return keys

    def make(self, name: Hashable, maker: Callable[..., SwitchRules], *inputs: Any) -> None:
        """Replace a unit's rules by `maker(*inputs)`, unless those inputs made them."""
        self._stale.discard(name)
        if (old := self._units.get(name)) is None or old.inputs != inputs:
            self._units[name] = _Unit(inputs, self._put(name, maker(*inputs)))
        else:
            # Other units share the newer inputs, and the older ones can then be freed.
            self._units[name] = _Unit(inputs, old.keys)

    def replace(self, name: Hashable, rules: SwitchRules) -> None:
        self._stale.discard(name)
        self._units[name] = _Unit((), self._put(name, rules))

    def remove(self, name: Hashable) -> None:
        if name in self._units:
            self._put(name, iter(()))

    def mark(self) -> None:
        self._stale = set(self._units)

    def sweep(self) -> None:
        """Remove the units that were not made since `mark`."""
        while self._stale:
            self.remove(self._stale.pop())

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
