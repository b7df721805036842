"""The rules of every switch."""

from collections.abc import Iterable, Iterator, Mapping

from hybridsdn.rules.rule import Kind, Rule, RuleKey


class Table(Mapping[RuleKey, Rule]):
    """One switch's rules, with its reroutes at hand."""

    def __init__(self, rules: Iterable[Rule] = ()) -> None:
        self._rules: dict[RuleKey, Rule] = {}
        self.reroutes: dict[RuleKey, Rule] = {}
        self.find = self._rules.get
        for rule in rules:
            self.put(rule.key, rule)

    def put(self, key: RuleKey, rule: Rule | None) -> None:
        if self.reroutes:
            self.reroutes.pop(key, None)
        if rule is None:
            self._rules.pop(key, None)
            return
        self._rules[key] = rule
        if rule.kind == Kind.REROUTE:
            self.reroutes[key] = rule

    def __getitem__(self, key: RuleKey) -> Rule:
        return self._rules[key]

    def __iter__(self) -> Iterator[RuleKey]:
        return iter(self._rules)

    def __len__(self) -> int:
        return len(self._rules)


Tables = dict[int, Table]
"""By datapath id."""
