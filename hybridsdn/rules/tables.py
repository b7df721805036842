"""The rules of every switch."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping

from hybridsdn.model.flows import FlowSize
from hybridsdn.model.hosts import Destination
from hybridsdn.rules.matches import Match, size_of
from hybridsdn.rules.rule import Kind, Rule, RuleKey


class RerouteIndex:
    """One switch's reroute rules, by destination and flow."""

    def __init__(self) -> None:
        self.to: dict[Destination, dict[Match, dict[RuleKey, Rule]]] = {}
        self.flow_sizes: dict[Destination, Counter[FlowSize]] = defaultdict(Counter)

    def add(self, key: RuleKey, rule: Rule) -> None:
        destination = rule.destination
        flow = rule.flow_match
        self.to.setdefault(destination, {}).setdefault(flow, {})[key] = rule
        self.flow_sizes[destination][size_of(flow)] += 1

    def remove(self, key: RuleKey, rule: Rule) -> None:
        destination = rule.destination
        flow = rule.flow_match
        flows = self.to[destination]
        del flows[flow][key]
        self.flow_sizes[destination] -= Counter([size_of(flow)])
        if not flows[flow]:
            del flows[flow]
        if not flows:
            del self.to[destination], self.flow_sizes[destination]


class Table(Mapping[RuleKey, Rule]):
    """One switch's rules, with its reroutes at hand."""

    def __init__(self, rules: Iterable[Rule] = ()) -> None:
        self._rules: dict[RuleKey, Rule] = {}
        self.reroutes: dict[RuleKey, Rule] = {}
        self.sizes: Counter[int] = Counter()
        """How many rules each OpenFlow table has."""
        self.reroute_sizes: Counter[int] = Counter()
        """How many of those are reroutes."""
        self._index: RerouteIndex | None = None
        self.find = self._rules.get
        for rule in rules:
            self.put(rule.key, rule)

    @property
    def index(self) -> RerouteIndex:
        """Built when it is first needed, and then kept up to date."""
        if self._index is None:
            self._index = RerouteIndex()
            for key, rule in self.reroutes.items():
                self._index.add(key, rule)
        return self._index

    def put(self, key: RuleKey, rule: Rule | None) -> None:
        if self.reroutes and (old := self.reroutes.pop(key, None)):
            self.reroute_sizes[key[0]] -= 1
            if self._index:
                self._index.remove(key, old)
        before = len(self._rules)
        if rule is None:
            self._rules.pop(key, None)
        else:
            self._rules[key] = rule
            if rule.kind == Kind.REROUTE:
                self.reroutes[key] = rule
                self.reroute_sizes[key[0]] += 1
                if self._index:
                    self._index.add(key, rule)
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
