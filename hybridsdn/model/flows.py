"""Flows, and what monitors and collectors report about them."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple, get_args

from hybridsdn.model.addresses import prefix_of, within
from hybridsdn.model.hosts import NO_VLAN, Host, Port
from hybridsdn.model.network import Mode

TCP, UDP, SCTP = 6, 17, 132
PORTED = (TCP, UDP, SCTP)
ANY = -1
"""The protocol of a host pair or a prefix pair."""
MAX_REPORTED_FLOWS = 10_000
MAX_REPORT_ENTRIES = 12_000
"""Flows, pairs and sums of the rest together. So many of the longest kind fit the API's limit on a body."""
LONE_SHARE = 0.8
"""A flow with this share of a wider one's traffic stands for it."""

NO_SWITCH = -1

FlowKind = Literal["five-tuple", "host-pair", "prefix-pair"]
FlowSize = Literal["five-tuple", "host-pair", "prefix-pair", "switch-to-host", "switch-pair"]
SIZES: tuple[FlowSize, ...] = get_args(FlowSize)
"""From the narrowest to the widest. In a routed network, the host of 'switch-to-host' is a prefix."""
WIDER_FLOWS: Mapping[Mode, tuple[FlowSize, ...]] = {
    "bridged": ("host-pair", "switch-to-host", "switch-pair"),
    "routed": ("host-pair", "prefix-pair", "switch-to-host"),
    "ospf": ("host-pair", "prefix-pair"),
}
"""What 'flow: auto' may move beside five-tuples. Legacy routers hide where a packet entered."""

_DEVIATIONS = 3.0


@dataclass(frozen=True)
class FlowFields:
    """A flow as JSON has it. A host pair or a prefix pair has null for the last three."""

    src: str
    dst: str
    protocol: int | None
    src_port: int | None
    dst_port: int | None


@dataclass(frozen=True)
class VlanFlowFields(FlowFields):
    """A flow in one of the hosts' VLANs."""

    vlan: int


@dataclass(frozen=True)
class SwitchFlowFields(FlowFields):
    """All that enters at one switch for `dst`; or with `egress`, for any host of that switch."""

    ingress: str
    egress: str | None
    vlan: int | None = None


class FlowKey(NamedTuple):
    """A five-tuple, a pair of addresses or prefixes, or all that enters at one switch for a host or another switch.

    The ports are 0 where there are none.
    """

    src: str
    dst: str
    protocol: int = ANY
    src_port: int = 0
    dst_port: int = 0
    ingress: int = NO_SWITCH
    """The datapath id of the switch where it enters, if that and not `src` says whose it is."""
    egress: int = NO_SWITCH
    """That of the switch where it leaves, if that and not `dst` says whom it is for."""
    vlan: int = NO_VLAN
    """In a report, the outer tag that the source saw."""

    @property
    def by_ingress(self) -> bool:
        return self.ingress != NO_SWITCH

    @property
    def size(self) -> FlowSize:
        if self.by_ingress:
            return "switch-to-host" if self.egress == NO_SWITCH else "switch-pair"
        if self.protocol != ANY:
            return "five-tuple"
        return "prefix-pair" if self.prefixes else "host-pair"

    def from_switch(self, ingress: int, egress: int = NO_SWITCH) -> "FlowKey":
        """All that enters at a switch for this flow's destination; with `egress`, for any at that switch."""
        anyone = prefix_of(self.dst, 0)
        return self.pair._replace(
            src=anyone, dst=self.dst if egress == NO_SWITCH else anyone, ingress=ingress, egress=egress
        )

    def covers(self, other: "FlowKey") -> bool:
        """Whether its addresses take in those of a narrower flow. Where each enters and leaves is not looked at."""
        same_family = (":" in self.src) == (":" in other.src)
        return same_family and within(other.src, self.src) and within(other.dst, self.dst)

    @property
    def reverse(self) -> "FlowKey":
        return self._replace(src=self.dst, dst=self.src, src_port=self.dst_port, dst_port=self.src_port)

    @property
    def pair(self) -> "FlowKey":
        """The host pair that holds a five-tuple."""
        return self._replace(protocol=ANY, src_port=0, dst_port=0)

    @property
    def prefixes(self) -> bool:
        return "/" in self.src

    @property
    def fields(self) -> FlowFields:
        fields = FlowFields(self.src, self.dst, self.protocol, self.src_port, self.dst_port)
        if self.protocol == ANY:
            fields = FlowFields(self.src, self.dst, None, None, None)
        return VlanFlowFields(**vars(fields), vlan=self.vlan) if self.vlan else fields

    def named_fields(self, switch_name: Callable[[int], str]) -> FlowFields | VlanFlowFields | SwitchFlowFields:
        if not self.by_ingress:
            return self.fields
        egress = None if self.egress == NO_SWITCH else switch_name(self.egress)
        return SwitchFlowFields(**vars(self.fields), ingress=switch_name(self.ingress), egress=egress)

    def as_json(self) -> dict[str, str | int | None]:
        return dict(vars(self.fields))

    def described(self, switch_name: Callable[[int], str]) -> str:
        return self._ends(switch_name) + (f" in VLAN {self.vlan}" if self.vlan else "")

    def __str__(self) -> str:
        return self.described("switch {}".format)

    def _ends(self, switch_name: Callable[[int], str]) -> str:
        if self.size == "switch-pair":
            return f"{switch_name(self.ingress)} > {switch_name(self.egress)}, IPv{6 if ':' in self.dst else 4}"
        if self.by_ingress:
            return f"{switch_name(self.ingress)} > {self.dst}"
        if self.protocol == ANY:
            return f"{self.src} > {self.dst}"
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
    samples: int | None = None
    """How many sampled packets the size rests on; None if every packet was counted."""
    mostly_tcp: bool = False
    """For a pair, whose key has no protocol."""
    held: bool = False
    """Whether the size is carried over from earlier periods, with no new record or sample of the flow."""
    idle: float = 0.0
    """For how many seconds before the end of the report it sent nothing, if the source knows."""
    started: bool = False
    """Whether a monitor has just seen it become heavy."""

    @property
    def tcp(self) -> bool:
        return self.key.protocol == TCP or self.mostly_tcp


def count_once(sightings: Sequence[MeasuredFlow]) -> MeasuredFlow:
    """One flow as seen at several places, over the same time.

    The largest count is the one nearest to the sender. Counts within its sampling error are averaged,
    because the largest of several samples is too large.
    """
    best = max(sightings, key=lambda flow: flow.bytes)
    if len(sightings) == 1 or not best.samples:
        return best
    alike = [flow for flow in sightings if flow.bytes >= best.bytes * (1 - _DEVIATIONS / math.sqrt(best.samples))]
    if exact := [flow for flow in alike if not flow.samples]:
        return count_once(exact)
    samples = sum(flow.samples or 0 for flow in alike)
    return replace(best, bytes=sum(flow.bytes for flow in alike) // len(alike), samples=samples)


class Granularity(NamedTuple):
    """What counts as one flow."""

    kind: FlowKind = "five-tuple"
    ipv4_prefix: int = 24
    ipv6_prefix: int = 64
    wider: tuple[FlowSize, ...] = ()
    """The sizes that count as flows too, where the controller chooses among them."""
    by_vlan: bool = False
    """Whether sources tell flows apart by the id in their outermost VLAN tag."""

    def prefix_pair(self, key: FlowKey) -> FlowKey | None:
        """The one that holds a key's packets; None if the key is wider."""
        length = self.ipv6_prefix if ":" in key.src else self.ipv4_prefix
        src, dst = prefix_of(key.src, length), prefix_of(key.dst, length)
        whole = src.endswith(f"/{length}") and dst.endswith(f"/{length}")
        return key.pair._replace(src=src, dst=dst) if whole else None

    def around(self, key: FlowKey, ingress: int, egress: int) -> tuple[FlowKey, ...]:
        """The wider flows that hold one between two switches, the nearest first."""
        if not self.wider:
            return ()
        prefixes = self.prefix_pair(key) if "prefix-pair" in self.wider and not key.by_ingress else None
        keys = key.pair, prefixes, (prefixes or key).from_switch(ingress), key.from_switch(ingress, egress)
        wider = SIZES[SIZES.index(key.size) + 1 :]
        return tuple(dict.fromkeys(each for each in keys if each and each.size in wider and each.size in self.wider))

    def of(self, key: FlowKey) -> FlowKey | None:
        """The flow that holds a key's packets; None if the key is wider than one flow."""
        size = key.size if key.size in self.wider else self.kind
        if SIZES.index(key.size) > SIZES.index(size):
            return None
        if size == "prefix-pair":
            return self.prefix_pair(key)
        return key.pair if size == "host-pair" else key

    def rest_of(self, key: FlowKey, has_macs: bool) -> FlowKey:
        """The prefixes under which traffic outside the listed pairs is summed.

        With no MAC address to tell the receiver, the destination stays one address, as a /32 or /128.
        """
        length = self.ipv6_prefix if ":" in key.src else self.ipv4_prefix
        return key.pair._replace(src=prefix_of(key.src, length), dst=prefix_of(key.dst, length if has_macs else 128))

    def merge(self, flows: Iterable[MeasuredFlow]) -> list[MeasuredFlow]:
        """Sum flows into those that hold them, largest first. The largest part stands for each."""
        merged: dict[FlowKey, MeasuredFlow] = {}
        for flow in sorted(flows, key=lambda flow: -flow.bytes):
            if (key := self.of(flow.key)) is None:
                continue
            if whole := merged.get(key):
                samples = whole.samples and whole.samples + (flow.samples or 0)
                merged[key] = replace(whole, bytes=whole.bytes + flow.bytes, samples=samples)
            else:
                merged[key] = flow if key == flow.key else replace(flow, key=key, mostly_tcp=flow.tcp)
        return sorted(merged.values(), key=lambda flow: -flow.bytes)


class SourceFault(NamedTuple):
    """Why a source is unhealthy."""

    state: str
    detail: str


class ReportLimits(NamedTuple):
    """The most entries in each list of a report."""

    flows: int
    pairs: int
    rest: int

    @classmethod
    def of(cls, top: int, shared_by: int = 1) -> "ReportLimits":
        """For `monitor.top`. Exporters share the room of one report."""
        room, flows = MAX_REPORT_ENTRIES // shared_by, min(top, MAX_REPORTED_FLOWS // shared_by)
        pairs = min(top, (room - flows) * 3 // 4)
        return cls(flows, pairs, min(5 * top, room - flows - pairs))


@dataclass(frozen=True)
class FlowReport:
    """The largest flows that one source saw in one period."""

    source: str
    seconds: float
    flows: tuple[MeasuredFlow, ...]
    end: float | None = None
    """When the period ended, by the source's clock."""
    dropped_packets: int = 0
    """What the source's kernel dropped."""
    kind: str = "monitor"
    fault: SourceFault | None = None
    pairs: tuple[MeasuredFlow, ...] = ()
    """The largest host pairs, each summed over all its packets, those of `flows` included. Only beside five-tuples."""
    rest: tuple[MeasuredFlow, ...] = ()
    """All traffic outside `pairs`, summed by both MAC addresses and `Granularity.rest_of`. Keys can repeat."""
    early: bool = False
    """Whether it comes before the period's end, for a flow that has started. Its bytes stand for present rates."""
    left_out: tuple[tuple[str, int], ...] = ()
    """How many records or frames gave no flow, by reason."""


@dataclass(frozen=True)
class Collected:
    """What the collectors made of one period."""

    reports: tuple[FlowReport, ...]
    datagrams: dict[str, int]
    """By outcome."""


class Nesting(NamedTuple):
    """What a reroute's rules must allow for, because other reroutes match some of the same packets."""

    shields: frozenset[int] = frozenset()
    """The switches where a wider reroute's rule would take it off its path. It has a rule of its own on each."""
    in_ingress_table: bool = False
    """Whether the wider rule on its first switch is in the ingress table, so that its own must be too."""
    holds_narrower: bool = False


@dataclass(frozen=True)
class Reroute:
    """A flow and the path that it takes in place of its default route."""

    flow: FlowKey
    sender: Host
    receiver: Host
    hops: tuple[tuple[Port, Port], ...]
    """Both ends of each link on the path."""
    acknowledgements: bool = False
    """Whether the flow is the return half of a transfer."""
    nesting: Nesting = field(default_factory=Nesting)
