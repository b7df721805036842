"""Flow reports on the wire, in both directions."""

import json
from ipaddress import ip_address
from typing import Annotated

from pydantic import AfterValidator, BaseModel, Field, model_validator

from hybridsdn.model.flows import MAX_REPORTED_FLOWS, SCTP, TCP, UDP, FlowKey, FlowReport, MeasuredFlow

# Going through the packed form drops an IPv6 zone, which no switch could match.
_Address = Annotated[str, AfterValidator(lambda text: str(ip_address(ip_address(text).packed)))]
_Mac = Annotated[str, Field(pattern=r"^([0-9a-fA-F]{2}:){5}[0-9a-fA-F]{2}$"), AfterValidator(str.lower)]
_Port = Annotated[int, Field(ge=0, le=0xFFFF)]


class _Flow(BaseModel):
    src: _Address
    dst: _Address
    protocol: Annotated[int, Field(ge=0, le=255)]
    src_port: _Port = 0
    dst_port: _Port = 0
    bytes: Annotated[int, Field(ge=0, lt=2**63)]
    packet_size: Annotated[int, Field(ge=1, lt=2**32)] | None = None
    src_mac: _Mac | None = None
    dst_mac: _Mac | None = None

    @model_validator(mode="after")
    def _same_family(self) -> "_Flow":
        if (":" in self.src) != (":" in self.dst):
            raise ValueError("src and dst are of different address families")
        return self

    def measured(self) -> MeasuredFlow:
        ports = (self.src_port, self.dst_port) if self.protocol in (TCP, UDP, SCTP) else (0, 0)
        key = FlowKey(self.src, self.dst, self.protocol, *ports)
        return MeasuredFlow(key, self.bytes, self.packet_size, self.src_mac, self.dst_mac)


class _Report(BaseModel):
    source: Annotated[str, Field(min_length=1, max_length=200)]
    seconds: Annotated[float, Field(ge=0.001, le=7200)]
    flows: Annotated[list[_Flow], Field(max_length=MAX_REPORTED_FLOWS)]


def decode_report(body: bytes) -> FlowReport:
    """Raises pydantic's ValidationError."""
    report = _Report.model_validate_json(body)
    return FlowReport(report.source, report.seconds, tuple(flow.measured() for flow in report.flows))


def encode_report(report: FlowReport) -> bytes:
    flows = [
        flow.key._asdict() | {name: value for name, value in vars(flow).items() if name != "key"}
        for flow in report.flows
    ]
    return json.dumps({"source": report.source, "seconds": report.seconds, "flows": flows}).encode()
