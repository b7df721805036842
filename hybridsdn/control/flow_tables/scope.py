"""What an update touches, to tell whether two updates can be sent side by side."""

from collections.abc import Iterable
from itertools import chain

from hybridsdn.model.addresses import network_of
from hybridsdn.model.hosts import Destination
from hybridsdn.rules.rule import Kind
from hybridsdn.rules.update_steps import Change


def _span(prefix: str) -> tuple[int, int]:
    """Its first and last address as numbers, IPv6 above all of IPv4."""
    network = network_of(prefix)
    first = int(network.network_address) + (network.version << 128)
    return first, first + (1 << network.max_prefixlen - network.prefixlen) - 1


class Scope:
    """The destinations whose routes some changes alter. Each destination is ordered by itself."""

    def __init__(self, changes: Iterable[Change]) -> None:
        rules = {rule for change in changes for rule in (change.old, change.new) if rule}
        self._destinations: set[Destination] = {
            rule.destination for rule in rules if rule.kind in (Kind.ROUTE, Kind.REROUTE)
        }
        self._spans = [_span(each.receiver) for each in self._destinations if "/" in each.receiver]
        self._has_reroutes = any(rule.kind == Kind.REROUTE for rule in rules)

    def meets(self, other: "Scope") -> bool:
        """Reroutes share the switches' budgets, and a prefix's packets fall back on the routes of a shorter one."""
        if (self._has_reroutes and other._has_reroutes) or not self._destinations.isdisjoint(other._destinations):
            return True
        reached = [-1, -1]
        sides = chain(((*span, 0) for span in self._spans), ((*span, 1) for span in other._spans))
        for first, last, side in sorted(sides):
            if first <= reached[1 - side]:
                return True
            reached[side] = max(reached[side], last)
        return False
