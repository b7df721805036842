"""What all the export protocols decode to."""

from collections.abc import Hashable
from functools import lru_cache
from typing import NamedTuple

from hybridsdn.measure.headers import address
from hybridsdn.model.flows import PORTED, TCP, FlowKey

_FIN_OR_RESET = 0x05


class MalformedDatagramError(ValueError):
    pass


class Sender(NamedTuple):
    address: str
    port: int


class Record(NamedTuple):
    """A sampled packet, or a flow's traffic over some time."""

    key: FlowKey
    bytes: int
    packets: int
    """Both as exported, before sampling is made up for."""
    sampling: int | None
    """One packet in this many was looked at; None if the exporter does not say."""
    place: Hashable
    """Tells apart the points at which one exporter can see the same packet."""
    seconds: float = 0.0
    end: float = 0.0
    """By the exporter's clock."""
    age: float = 0.0
    """How long ago that was."""
    finished: bool = False
    cumulative: bool = False
    """Whether the counts include those of the flow's earlier records."""
    framed: bool = False
    """Whether the bytes include the Ethernet header."""
    src_mac: str | None = None
    dst_mac: str | None = None


class Export(NamedTuple):
    """One datagram."""

    kind: str
    exporter: str
    records: list[Record]
    waiting: bool = False
    """Whether some of its records wait for their template."""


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
