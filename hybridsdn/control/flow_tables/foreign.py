"""Other applications' rules that get no packets, or not all that they match, because of ours."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import lru_cache
from ipaddress import ip_address
from itertools import islice

from hybridsdn.control.events import ForeignRule
from hybridsdn.control.topology.view import NetworkView
from hybridsdn.rules.matches import Match, Value
from hybridsdn.rules.rule import Rule

ABOVE_OURS = 10_000
"""No rule of ours has this priority, or a higher one."""

# These bound the time that one switch's audit takes, and the length of the status.
_MOST_COMPARISONS = 50_000
_MOST_PROBLEMS = 8
_MOST_NAMES = 4


def _number(value: int | str) -> int:
    if isinstance(value, int):
        return value
    is_mac = len(value) == 17 and value.count(":") == 5 and "::" not in value
    return int(value.replace(":", ""), 16) if is_mac else int(ip_address(value))


@lru_cache(maxsize=4096)
def _bits(value: Value) -> tuple[int, int]:
    """With their mask."""
    return (_number(value[0]), _number(value[1])) if isinstance(value, tuple) else (_number(value), -1)


def overlap(one: Match, other: Match) -> bool:
    """Whether some packet matches both."""
    values = dict(one)
    for name, value in other:
        if name in values:
            (bits, mask), (other_bits, other_mask) = _bits(values[name]), _bits(value)
            if (bits ^ other_bits) & mask & other_mask:
                return False
    return True


def _shadowed(foreign: Sequence[ForeignRule], ours: Sequence[Rule]) -> Iterator[ForeignRule]:
    """At equal priority the switch may choose either rule, so that counts too."""
    widest_first = defaultdict(list)
    for own in sorted(ours, key=lambda own: len(own.match)):
        widest_first[own.table].append(own)
    comparisons = 0
    for rule in foreign:
        if rule.priority >= ABOVE_OURS or comparisons > _MOST_COMPARISONS:
            continue
        for own in widest_first[rule.table]:
            comparisons += 1
            if own.priority >= rule.priority and overlap(rule.match, own.match):
                yield rule
                break


def _unreachable(foreign: Sequence[ForeignRule], ours: Sequence[Rule]) -> Iterator[ForeignRule]:
    if not any(rule.has_extensions for rule in foreign):
        reached = {0, *(rule.goto for rule in foreign), *(rule.goto for rule in ours)}
        yield from (rule for rule in foreign if rule.table not in reached)


def _describe(rule: ForeignRule) -> str:
    fields = ",".join(
        f"{name}={'/'.join(map(str, value)) if isinstance(value, tuple) else value}" for name, value in rule.match
    )
    return f"another application's rule (table {rule.table}, priority {rule.priority}, match {fields or 'all'})"


class ForeignRules:
    """Owns what each connected switch's last audit showed of other applications' rules. It changes none of them."""

    def __init__(self, view: NetworkView) -> None:
        self._view = view
        self._faults: dict[int, list[str]] = {}

    def forget(self, dpid: int) -> None:
        self._faults.pop(dpid, None)

    def take(self, dpid: int, foreign: Sequence[ForeignRule], ours: Sequence[Rule]) -> None:
        if not foreign:
            self.forget(dpid)
            return
        fix = f"give it a priority of {ABOVE_OURS} or more in table 0"
        if self._view.switches.profiles[dpid].pipeline.admit:
            fix = "put it in table 0, above priority 0"
        else:
            fix += ", or leave table 0 to that application with a profile's 'tables'"
        self._faults[dpid] = [
            *(
                f"{_describe(rule)} is shadowed by ours; {fix}"
                for rule in islice(_shadowed(foreign, ours), _MOST_PROBLEMS)
            ),
            *(
                f"{_describe(rule)} gets no packets, as no rule leads to its table; {fix}"
                for rule in islice(_unreachable(foreign, ours), _MOST_PROBLEMS)
            ),
        ]

    def problems(self) -> list[str]:
        """An application usually puts the same rule on every switch, which is then one problem."""
        switches = defaultdict(list)
        for dpid, faults in sorted(self._faults.items()):
            for fault in faults:
                switches[fault].append(self._view.config.switch_name(dpid))
        found = []
        for fault, names in islice(switches.items(), _MOST_PROBLEMS):
            more = f" and {len(names) - _MOST_NAMES} more" if len(names) > _MOST_NAMES else ""
            found.append(f"{', '.join(names[:_MOST_NAMES])}{more}: {fault}")
        return found
