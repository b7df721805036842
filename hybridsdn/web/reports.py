"""Flow reports on the wire, in both directions."""

from dataclasses import fields, replace
from ipaddress import ip_address, ip_network
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, Field, model_validator

from hybridsdn.measure.reasons import MAX_REASONS
from hybridsdn.model.flows import ANY, MAX_REPORTED_FLOWS, PORTED, FlowKey, FlowReport, MeasuredFlow


def _address_or_prefix(text: str) -> str:
    address, slash, length = text.partition("/")
    # Going through the packed form drops an IPv6 zone, which no switch could match.
    plain = str(ip_address(ip_address(address).packed))
    return str(ip_network(f"{plain}/{length}", strict=False)) if slash else plain


_Address = Annotated[
    str, Field(examples=["10.0.0.1"], description="An IP address or prefix."), AfterValidator(_address_or_prefix)
]
_Mac = Annotated[str, Field(pattern=r"^([0-9a-fA-F]{2}:){5}[0-9a-fA-F]{2}$"), AfterValidator(str.lower)]
_Port = Annotated[int, Field(ge=0, le=0xFFFF)]


_Protocol = Annotated[int, Field(ge=0, le=255)]
_MEASURES = [field.name for field in fields(MeasuredFlow) if field.name != "key"]


class Flow(BaseModel):
    src: _Address
    dst: _Address
    protocol: _Protocol | None = None
    src_port: _Port | None = 0
    dst_port: _Port | None = 0
    vlan: Annotated[int, Field(ge=0, le=4095)] | None = None

    @model_validator(mode="after")
    def _same_family(self) -> "Flow":
        if (":" in self.src) != (":" in self.dst):
            raise ValueError("src and dst are of different address families")
        if ("/" in self.src) != ("/" in self.dst) or ("/" in self.src and self.protocol is not None):
            raise ValueError("a prefix pair has two prefixes, and null for its protocol")
        return self

    @property
    def key(self) -> FlowKey:
        ports = (self.src_port or 0, self.dst_port or 0) if self.protocol in PORTED else (0, 0)
        return FlowKey(self.src, self.dst, ANY if self.protocol is None else self.protocol, *ports, vlan=self.vlan or 0)


class ReportedFlow(Flow):
    protocol: _Protocol | None
    bytes: Annotated[int, Field(ge=0, lt=2**63)]
    packet_size: Annotated[int, Field(ge=1, lt=2**32)] | None = None
    src_mac: _Mac | None = None
    dst_mac: _Mac | None = None
    samples: Annotated[int, Field(ge=1, lt=2**63)] | None = None
    mostly_tcp: bool = False
    held: bool = False
    idle: Annotated[float, Field(ge=0, le=7200)] = 0.0
    started: bool = False

    def measured(self) -> MeasuredFlow:
        return MeasuredFlow(self.key, **{name: getattr(self, name) for name in _MEASURES})


_Reason = Annotated[str, Field(pattern=r"^[a-z0-9_]{1,32}$")]
_Flows = Annotated[list[ReportedFlow], Field(max_length=MAX_REPORTED_FLOWS)]


class Report(BaseModel):
    source: Annotated[str, Field(min_length=1, max_length=200)]
    seconds: Annotated[float, Field(ge=0.001, le=7200)]
    flows: _Flows
    end: Annotated[float, Field(ge=0, le=1e11)] | None = None
    dropped_packets: Annotated[int, Field(ge=0, lt=2**63)] = 0
    pairs: _Flows = []
    rest: _Flows = []
    early: bool = False
    left_out: Annotated[dict[_Reason, Annotated[int, Field(ge=0, lt=2**63)]], Field(max_length=MAX_REASONS)] = {}

    @model_validator(mode="after")
    def _require_sums(self) -> "Report":
        if any(flow.protocol is not None or "/" in flow.src for flow in self.pairs):
            raise ValueError("each of 'pairs' has two addresses, and null for its protocol")
        if any("/" not in flow.src for flow in self.rest):
            raise ValueError("each of 'rest' has two prefixes")
        return self

    def measured(self) -> FlowReport:
        flows, pairs, rest = (tuple(flow.measured() for flow in part) for part in (self.flows, self.pairs, self.rest))
        report = FlowReport(self.source, self.seconds, flows, self.end, self.dropped_packets, early=self.early)
        return replace(report, pairs=pairs, rest=rest, left_out=tuple(self.left_out.items()))


def _encode_flow(flow: MeasuredFlow) -> dict[str, Any]:
    stated = {name: value for name, value in (vars(flow) | {"vlan": flow.key.vlan}).items() if name != "key" and value}
    return flow.key.as_json() | {"bytes": 0} | stated


def encode_report(report: FlowReport) -> dict[str, Any]:
    lists = {name: list(map(_encode_flow, getattr(report, name))) for name in ("flows", "pairs", "rest")}
    return {name: getattr(report, name) for name in Report.model_fields} | lists | {"left_out": dict(report.left_out)}
