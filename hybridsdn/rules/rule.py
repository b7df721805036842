"""A flow rule as an immutable value, in OpenFlow 1.3's terms and with no framework."""

import zlib
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from hybridsdn.model.addresses import length_of, prefix_of
from hybridsdn.model.hosts import CONTROLLER_MAC, Destination
from hybridsdn.rules.matches import Match, address_in, between_switches, under_tag
from hybridsdn.rules.pipeline import TAGGED, Priority

IN_PORT = 0xFFFFFFF8
TABLE = 0xFFFFFFF9
NORMAL = 0xFFFFFFFA
CONTROLLER = 0xFFFFFFFD
VID_PRESENT = 0x1000
UNTAGGED = 0
ANY_TAG = (VID_PRESENT, VID_PRESENT)

RuleKey = tuple[int, int, Match]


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
class Select:
    """A group that sends each flow out of one of its live ports, by a hash of the switch's own."""

    ports: tuple[int, ...]

    @property
    def port(self) -> int:
        return self.ports[0]

    @property
    def number(self) -> int:
        """24 bits that stand for the ports."""
        return zlib.crc32(repr(self.ports).encode()) & 0xFFFFFF


@dataclass(frozen=True, slots=True)
class DecTtl:
    pass


@dataclass(frozen=True, slots=True)
class SetMac:
    field: str
    mac: str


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


Group = Failover | Select
Exit = Output | Group
Action = Exit | PushTag | SetTag | PopTag | DecTtl | SetMac | Foreign


class CookieMetadata(NamedTuple):
    """What a rule's match and actions do not tell. It takes 23 bits of the cookie."""

    length: int | None
    """That of the prefix whose routes its packets follow."""
    ingress: int
    """For a reroute, the SwID of the switch where its flow enters. For any other rule, the VLAN that it is for."""
    acknowledgements: bool
    keeps_vlan: bool = False
    """Whether its packets go by their VLAN's id and their receiver, and not by a SwID."""
    vlan_flow: bool = False
    """Whether it is a reroute of a flow in a VLAN. Another VLAN may have a flow with the same addresses."""

    @staticmethod
    def of(destination: Destination, ingress: int = 0, acknowledgements: bool = False, vlan_flow: bool = False) -> int:
        tag, receiver, policy = destination
        length = length_of(receiver) + 1 if "/" in receiver else 0
        keeps_vlan = bool(tag and receiver and not policy)
        return vlan_flow << 22 | keeps_vlan << 21 | length << 13 | ingress << 1 | acknowledgements

    @staticmethod
    def in_vlan(vlan: int) -> int:
        return vlan << 1

    @classmethod
    def read(cls, bits: int) -> "CookieMetadata":
        length = bits >> 13 & 0xFF
        return cls(
            length - 1 if length else None,
            bits >> 1 & 0xFFF,
            bool(bits & 1),
            bool(bits >> 21 & 1),
            bool(bits >> 22 & 1),
        )


class Rule(NamedTuple):
    """One flow entry. Equal rules mean the same to a switch, so comparing them shows what must be sent."""

    kind: Kind
    table: int
    priority: int
    match: Match
    actions: tuple[Action, ...] = ()
    goto: int | None = None
    meter: int | None = None
    cookie_bits: int = 0
    """24 bits that are kept in the cookie."""

    @property
    def key(self) -> RuleKey:
        """What a switch tells rules apart by."""
        return self.table, self.priority, self.match

    @property
    def plain_priority(self) -> int:
        """The one that it would have for frames of the untagged network."""
        return self.priority % TAGGED

    @property
    def vlan(self) -> int:
        """That of the hosts that it is for, unless it is a reroute."""
        return 0 if self.kind == Kind.REROUTE else CookieMetadata.read(self.cookie_bits).ingress

    @property
    def exit(self) -> Exit | None:
        last = self.actions[-1] if self.actions else None
        return last if isinstance(last, Exit) else None

    @property
    def destination(self) -> Destination:
        """What default routes steer this rule's packets by."""
        fields = dict(self.match)
        cookie = CookieMetadata.read(self.cookie_bits)
        policy = self.plain_priority > Priority.REROUTE
        tag = fields.get("vlan_vid")
        mac = fields.get("eth_dst")
        tag = next((a.swid for a in self.actions if isinstance(a, SetTag)), tag & 0xFFF if isinstance(tag, int) else 0)
        if tag and not policy and not cookie.keeps_vlan:
            return Destination(tag)
        if cookie.length is not None and (address := address_in(self.match, "dst")):
            return Destination(tag, prefix_of(address, cookie.length), policy)
        return Destination(tag, mac if isinstance(mac, str) and mac != CONTROLLER_MAC else "", policy)

    @property
    def flow_match(self) -> Match:
        """What all rules of one reroute have in common, as `matches.flow_match` gives it for the flow."""
        fields = tuple(field for field in self.match if field[0] not in ("vlan_vid", "eth_dst", "in_port"))
        cookie = CookieMetadata.read(self.cookie_bits)
        if cookie.vlan_flow:
            fields = under_tag(fields, self.destination.tag)
        if self.plain_priority not in (Priority.SWITCH_TO_HOST, Priority.SWITCH_PAIR):
            return fields
        egress = self.destination.tag if self.plain_priority == Priority.SWITCH_PAIR else 0
        return between_switches(fields, cookie.ingress, egress)
