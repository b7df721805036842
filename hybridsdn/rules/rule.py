"""A flow rule as an immutable value, in OpenFlow 1.3's terms and with no framework."""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

CONTROLLER = 0xFFFFFFFD
VID_PRESENT = 0x1000
UNTAGGED = 0
IPV4, IPV6 = 0x0800, 0x86DD

Value = int | str | tuple[int, int] | tuple[str, str]
"""A match value, or a value and its mask."""
Match = tuple[tuple[str, Value], ...]
RuleKey = tuple[int, int, Match]


def match(**fields: Value) -> Match:
    return tuple(sorted(fields.items()))


class Kind(IntEnum):
    """What a rule is for. It is stored in the cookie, so the numbers never change."""

    SETUP = 1
    DELIVERY = 2
    ROUTE = 3
    INGRESS = 4
    REROUTE = 5


class Meter(IntEnum):
    """Packet-ins are limited in classes, so that a flood of one does not starve the others."""

    PROBES = 1
    HOSTS = 2
    REFUSED = 3
    NOISY = 4


@dataclass(frozen=True, slots=True)
class Output:
    port: int

    @property
    def ports(self) -> tuple[int, ...]:
        return (self.port,)


@dataclass(frozen=True, slots=True)
class Failover:
    """A fast-failover group. Its ports are its identity, so it never changes and many rules share it."""

    port: int
    backup: int

    @property
    def ports(self) -> tuple[int, ...]:
        return self.port, self.backup


@dataclass(frozen=True, slots=True)
class PushTag:
    pass


@dataclass(frozen=True, slots=True)
class SetTag:
    swid: int


@dataclass(frozen=True, slots=True)
class PopTag:
    pass


@dataclass(frozen=True, slots=True)
class Foreign:
    """Something read from a switch that this controller never writes."""


Exit = Output | Failover
Action = Exit | PushTag | SetTag | PopTag | Foreign


class Rule(NamedTuple):
    kind: Kind
    table: int
    priority: int
    match: Match
    actions: tuple[Action, ...] = ()
    goto: int | None = None
    meter: int | None = None
    note: int = 0
    """24 bits that are kept in the cookie."""

    @property
    def key(self) -> RuleKey:
        """What a switch tells rules apart by."""
        return self.table, self.priority, self.match

    @property
    def exit(self) -> Exit | None:
        last = self.actions[-1] if self.actions else None
        return last if isinstance(last, Output | Failover) else None

    @property
    def destination(self) -> Value | None:
        """What default routes steer this rule's packets by: their SwID, or else their receiver."""
        for action in self.actions:
            if isinstance(action, SetTag):
                return VID_PRESENT | action.swid
        fields = dict(self.match)
        return fields.get("vlan_vid") or fields.get("eth_dst")

    @property
    def flow_match(self) -> Match:
        return tuple(field for field in self.match if field[0] not in ("vlan_vid", "eth_dst"))
