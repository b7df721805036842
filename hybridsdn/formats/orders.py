"""Standing orders as JSON, for the state file and for etcd. docs/resilience.md describes the format."""

import ipaddress
import json
from typing import Annotated

from pydantic import Field, ValidationError, field_validator, model_validator

from hybridsdn.model.declared import Dpid, Section
from hybridsdn.model.errors import UserError
from hybridsdn.model.flows import FlowKey
from hybridsdn.model.hosts import Port
from hybridsdn.model.orders import NetworkOrders, Orders, Place, StoredOrders

VERSION = 1
MAX_BYTES = 16 * 2**20


class _Drain(Section):
    switch: Dpid
    neighbour: Dpid | None = None
    port: Annotated[int, Field(ge=1, le=0xFFFFFF00)] | None = None

    @model_validator(mode="after")
    def _require_one_end(self) -> "_Drain":
        if self.port is not None and self.neighbour is not None:
            raise ValueError("a link is named by its neighbour or by its port, not both")
        return self

    @property
    def place(self) -> Place:
        if self.port is not None:
            return Port(self.switch, self.port)
        return frozenset([self.switch] if self.neighbour is None else [self.switch, self.neighbour])


class _Pin(Section):
    flow: FlowKey
    """By the names of its fields. One that is left out has its default."""
    path: Annotated[tuple[Dpid, ...], Field(min_length=1)]

    @field_validator("flow")
    @classmethod
    def _require_addresses(cls, flow: FlowKey) -> FlowKey:
        for address in filter(None, (flow.src, flow.dst)):
            ipaddress.ip_network(address)
        return flow


class _Network(Section):
    paused: bool = False
    drains: list[_Drain] = Field(default_factory=list)
    pins: list[_Pin] = Field(default_factory=list)
    port_macs: dict[Dpid, tuple[str, ...]] = Field(default_factory=dict)


class _Document(Section):
    version: int
    networks: list[_Network]


def _drain(place: Place) -> dict[str, object]:
    if isinstance(place, Port):
        return {"switch": hex(place.dpid), "port": place.number}
    return dict(zip(("switch", "neighbour"), map(hex, sorted(place)), strict=False))


def _pin(flow: FlowKey, path: tuple[int, ...]) -> dict[str, object]:
    """Fields at their defaults are left out, so a release that lacks a field reads pins that do not use it."""
    defaults = FlowKey._field_defaults
    fields = {name: value for name, value in flow._asdict().items() if name not in defaults or value != defaults[name]}
    return {"flow": fields, "path": list(map(hex, path))}


def write_orders(stored: StoredOrders) -> str:
    networks = [
        {
            "paused": network.orders.paused,
            "drains": sorted(map(_drain, network.orders.drains), key=repr),
            "pins": [_pin(flow, path) for flow, path in network.orders.pins.items()],
            "port_macs": {hex(dpid): macs for dpid, macs in network.port_macs.items()},
        }
        for network in stored
    ]
    return json.dumps({"version": VERSION, "networks": networks}) + "\n"


def read_orders(text: str, source: str) -> StoredOrders:
    """`source` names the file or the key in errors."""
    try:
        values = json.loads(text)
    except json.JSONDecodeError as error:
        raise UserError(f"{source}:{error.lineno}: not JSON at column {error.colno}: {error.msg}") from None
    except (RecursionError, ValueError):
        raise UserError(f"{source}: nested too deeply, or a number is too long") from None
    if not isinstance(values, dict) or "version" not in values:
        raise UserError(f"{source}: these are not hybridsdn's orders, which have a 'version'")
    if str(values["version"]) != str(VERSION):
        raise UserError(f"{source}: it has version {values['version']!r:.20}, and this release reads version {VERSION}")
    try:
        document = _Document.model_validate(values)
    except ValidationError as invalid:
        first = invalid.errors()[0]
        raise UserError(f"{source}: {'.'.join(map(str, first['loc']))}: {first['msg']}") from None
    return tuple(
        NetworkOrders(
            Orders(
                network.paused,
                frozenset(drain.place for drain in network.drains),
                {pin.flow: pin.path for pin in network.pins},
            ),
            network.port_macs,
        )
        for network in document.networks
    )
