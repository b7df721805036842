"""Flows, and what monitors report about them."""

from dataclasses import dataclass
from typing import NamedTuple

from hybridsdn.model.hosts import Host, Port

TCP, UDP, SCTP = 6, 17, 132
MAX_REPORTED_FLOWS = 10_000


class FlowKey(NamedTuple):
    """A five-tuple. The ports are 0 for fragments and for protocols that have none."""

    src: str
    dst: str
    protocol: int
    src_port: int
    dst_port: int

    @property
    def reverse(self) -> "FlowKey":
        return FlowKey(self.dst, self.src, self.protocol, self.dst_port, self.src_port)

    def __str__(self) -> str:
        name = {TCP: "tcp", UDP: "udp", SCTP: "sctp"}.get(self.protocol, f"protocol {self.protocol}")
        src, dst = (f"[{address}]" if ":" in address else address for address in (self.src, self.dst))
        return f"{name} {src}:{self.src_port} > {dst}:{self.dst_port}"


@dataclass(frozen=True)
class MeasuredFlow:
    key: FlowKey
    bytes: int
    packet_size: int | None = None
    """The length of a typical packet, which tells a transfer from its acknowledgements."""
    src_mac: str | None = None
    dst_mac: str | None = None


@dataclass(frozen=True)
class FlowReport:
    """The largest flows that one source saw in one period."""

    source: str
    seconds: float
    flows: tuple[MeasuredFlow, ...]


@dataclass(frozen=True)
class Reroute:
    """A flow and the path that it takes in place of its default route."""

    flow: FlowKey
    sender: Host
    receiver: Host
    hops: tuple[tuple[Port, Port], ...]
    """Both ends of each link on the path."""
    acknowledgements: bool = False
    """Whether the flow is the return half of a TCP transfer."""
