"""What all the export protocols decode to."""

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

from hybridsdn.measure.frames import Link
from hybridsdn.measure.headers import address
from hybridsdn.model.flows import PORTED, TCP, FlowKey

_FIN_OR_RESET = 0x05


class MalformedDatagramError(ValueError):
    pass


class Sender(NamedTuple):
    address: str
    port: int


class Sampling(NamedTuple):
    """What an exporter says of the share of packets that it looks at."""

    rate: float | None = None
    """One packet in this many. None if it says nothing, or nothing that can be used."""
    doubt: str = ""
    """'unknown' if there are signs of sampling and no rate, and 'absurd' if the rate that it states cannot be."""
    detail: str = ""


class Span(NamedTuple):
    """The time that a record covers."""

    seconds: float | None = None
    """None if the record does not say."""
    end: float | None = None
    """By the exporter's clock."""
    age: float = 0.0
    """How long before the record's arrival that was."""


class Record(NamedTuple):
    """A sampled packet, or a flow's traffic over some time."""

    key: FlowKey
    bytes: int
    packets: int
    """Both as exported, before sampling is made up for."""
    sampling: Sampling
    place: Hashable
    """Tells apart the points at which one exporter can see the same packet."""
    span: Span = Span(0.0)
    finished: bool = False
    """Whether the exporter says that the flow has ended."""
    closed: bool = False
    """Whether TCP's own flags say so."""
    cumulative: bool = False
    """Whether the counts include those of the flow's earlier records."""
    framed: bool = False
    """Whether the bytes include the Ethernet header."""
    src_mac: str | None = None
    dst_mac: str | None = None
    segment: tuple[int, int] | None = None
    """A sampled TCP packet's sequence number, and that of the byte after it."""
    vlan: int = 0

    @property
    def ended(self) -> bool:
        return self.finished or self.closed


class SampledHeader(NamedTuple):
    """The first bytes of one packet, which are still to be parsed."""

    data: bytes
    link: Link
    length: int | None
    """Of the whole packet; None if only its IP header tells."""
    sampling: Sampling
    place: Hashable
    age: float = 0.0


@dataclass
class Export:
    """All that one datagram gave. Each of its records or samples is in `records` or is counted in `left_out`."""

    kind: str
    exporter: str
    records: list[Record] = field(default_factory=list)
    headers: list[SampledHeader] = field(default_factory=list)
    """The decoder turns these into records before it returns."""
    left_out: Counter[str] = field(default_factory=Counter)
    waiting: bool = False
    """Whether some of its records wait for their template."""
    active_timeout: float | None = None
    """How often the exporter says that it reports on a long flow."""

    @property
    def source(self) -> tuple[str, str]:
        return self.kind, self.exporter


_address = lru_cache(maxsize=65_536)(address)


def five_tuple(src: bytes, dst: bytes, protocol: int, src_port: int, dst_port: int) -> FlowKey:
    """Exporters put other things, such as ICMP's type, in the ports of protocols that have none."""
    ports = (src_port & 0xFFFF, dst_port & 0xFFFF) if protocol in PORTED else (0, 0)
    return FlowKey(_address(src), _address(dst), protocol & 0xFF, *ports)


def closes(protocol: int, tcp_flags: int) -> bool:
    return protocol == TCP and bool(tcp_flags & _FIN_OR_RESET)


def signed_difference(later: int, earlier: int) -> int:
    """Between two readings of a 32-bit counter that wraps."""
    return (later - earlier + 2**31) % 2**32 - 2**31
