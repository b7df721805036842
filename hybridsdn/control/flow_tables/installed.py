"""What each switch is known to hold."""

from collections.abc import Iterable, Iterator, Mapping, Set

from hybridsdn.rules.rule import Group, Rule, RuleKey
from hybridsdn.rules.tables import Table


class InstalledRules(Mapping[int, Table]):
    """Owns the record of our rules and groups in each switch, by datapath id. Others only read its tables.

    A rule is here only once its switch has confirmed it with a barrier, or has listed it. A group is here from the
    moment that it is sent, so that it is sent once.
    """

    def __init__(self) -> None:
        self._tables: dict[int, Table] = {}
        self._groups: dict[int, set[Group]] = {}

    def __getitem__(self, dpid: int) -> Table:
        return self._tables[dpid]

    def __iter__(self) -> Iterator[int]:
        return iter(self._tables)

    def __len__(self) -> int:
        return len(self._tables)

    def groups(self, dpid: int) -> Set[Group]:
        return self._groups[dpid]

    def reroute_rules(self, dpid: int) -> int:
        return len(self._tables[dpid].reroutes)

    def adopt(self, dpid: int, table: Table, groups: Iterable[Group]) -> None:
        """Take all that a switch listed when it connected."""
        self._tables[dpid] = table
        self.set_groups(dpid, groups)

    def record(self, dpid: int, rules: Mapping[RuleKey, Rule | None]) -> None:
        """Take what a switch now holds under some keys. None stands for no rule."""
        table = self._tables[dpid]
        for key, rule in rules.items():
            table.put(key, rule)

    def share_memory(self, dpid: int, desired: Table) -> None:
        """Keep one object for each rule that is both installed and desired."""
        self._tables[dpid].share_with(desired)

    def set_groups(self, dpid: int, groups: Iterable[Group]) -> None:
        self._groups[dpid] = set(groups)

    def add_groups(self, dpid: int, groups: Iterable[Group]) -> None:
        self._groups[dpid].update(groups)

    def discard_group(self, dpid: int, group: Group) -> None:
        self._groups[dpid].discard(group)

    def forget(self, dpid: int) -> None:
        del self._tables[dpid]
        del self._groups[dpid]
