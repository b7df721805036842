"""The rules of every switch."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping

from hybridsdn.rules.rule import Kind, Rule, RuleKey


class Table(Mapping[RuleKey, Rule]):
    """One switch's rules, with its reroutes at hand."""

    def __init__(self, rules: Iterable[Rule] = ()) -> None:
        self._rules: dict[RuleKey, Rule] = {}
        self.reroutes: dict[RuleKey, Rule] = {}
        self.sizes: Counter[int] = Counter()
        """How many rules each OpenFlow table has."""
        self.find = self._rules.get
        for rule in rules:
            self.put(rule.key, rule)

    def put(self, key: RuleKey, rule: Rule | None) -> None:
        if self.reroutes:
            self.reroutes.pop(key, None)
        before = len(self._rules)
        if rule is None:
            self._rules.pop(key, None)
        else:
            self._rules[key] = rule
            if rule.kind == Kind.REROUTE:
                self.reroutes[key] = rule
        self.sizes[key[0]] += len(self._rules) - before

    def share_with(self, other: "Table") -> None:
        """Hold the other's rules in place of equal ones. Those read from a switch would otherwise each take memory."""
        for key, rule in other._rules.items():
            if self._rules.get(key) == rule:
                del self._rules[key]
                self._rules[key] = rule

    def __getitem__(self, key: RuleKey) -> Rule:
        return self._rules[key]

    def __iter__(self) -> Iterator[RuleKey]:
        return iter(self._rules)

    def __len__(self) -> int:
        return len(self._rules)


Tables = Mapping[int, Table]
"""By datapath id."""
