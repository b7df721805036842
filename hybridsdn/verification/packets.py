"""Sets of packets: the header bits that are known, and the matches that the packets are known to miss."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from ipaddress import IPv4Address, IPv6Address

Bits = tuple[int, int]
"""A value, and the mask of its bits that count. -1 is all of them."""
Fields = Mapping[str, Bits]

FREE: Bits = 0, 0


def mac_number(mac: str) -> int:
    return int(mac.replace(":", ""), 16)


def agree(one: Bits, other: Bits) -> bool:
    return not (one[0] ^ other[0]) & one[1] & other[1]


def shown(name: str, value: int, mask: int = -1) -> str | int:
    if mask != -1:
        return f"{shown(name, value)}/{mask.bit_count() if name.startswith('ipv') else shown(name, mask)}"
    if name == "vlan_vid":
        return value & 0xFFF or ("any" if value else "none")
    if name in ("eth_src", "eth_dst"):
        return value.to_bytes(6, "big").hex(":")
    if name.endswith(("_src", "_dst")) and name.startswith("ipv"):
        return str(IPv4Address(value) if name.startswith("ipv4") else IPv6Address(value))
    return f"{value:#06x}" if name == "eth_type" else value


@dataclass(frozen=True)
class Packets:
    sent: Fields
    """What is known of them as they were sent."""
    now: Fields = field(default_factory=dict)
    """What switches have set since: the port, the tag, and rewritten fields."""
    missed: tuple[Fields, ...] = ()

    def bits(self, name: str) -> Bits:
        return self.now.get(name) or self.sent.get(name, FREE)

    def with_fields(self, **values: int) -> "Packets":
        return replace(self, now={**self.now, **{name: (value, -1) for name, value in values.items()}})

    def still_open(self, match: Fields) -> Fields | None:
        """The part of a match that some of the packets meet and others do not. None if none meets it."""
        undecided = {}
        for name, wanted in match.items():
            known = self.bits(name)
            if not agree(known, wanted):
                return None
            if wanted[1] & ~known[1]:
                undecided[name] = wanted
        return undecided

    def split(self, undecided: Fields) -> Iterator[tuple[bool, "Packets"]]:
        """Those that meet it, if any can, and then those that do not."""
        narrowed = dict(self.sent)
        for name, (value, mask) in undecided.items():
            known = narrowed.get(name, FREE)
            narrowed[name] = known[0] | value & mask, known[1] | mask
        meeting = Packets(narrowed)
        if all(meeting.still_open(match) != {} for match in self.missed):
            yield True, replace(self, sent=narrowed)
        yield False, replace(self, missed=(*self.missed, undecided))

    def example(self) -> dict[str, str | int]:
        return {name: shown(name, value) for name, (value, _) in self.sent.items()}
