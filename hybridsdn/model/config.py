"""The configuration that the controller and the monitor share. docs/configuration.md describes each key."""

import ipaddress
from functools import cached_property
from typing import Annotated, Literal
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from hybridsdn.model.algorithms import OFFLINE_ONLY, algorithm_name
from hybridsdn.model.declared import (
    LinkEntry,
    MisplacedError,
    Rate,
    RuleBudget,
    Section,
    SwitchEntry,
    find_switch,
    implied_dpid,
    require_distinct,
)
from hybridsdn.model.flows import MAX_REPORTED_FLOWS, FlowKind, Granularity
from hybridsdn.model.hosts import Port
from hybridsdn.model.units import parse_duration, parse_share

CONFIG_VARIABLE = "HYBRIDSDN_CONFIG"


def parse_period(value: object) -> float:
    seconds = parse_duration(value)
    if not 0.1 <= seconds <= 3600:
        raise ValueError(f"'{value}' is out of range; use 100ms to 60min")
    return seconds


def _address(text: str) -> str:
    try:
        return str(ipaddress.ip_address("127.0.0.1" if text.lower() == "localhost" else text))
    except ValueError:
        raise ValueError(f"'{text}' is not an IP address; write it like 127.0.0.1 or 0.0.0.0") from None


def _network(text: str) -> str:
    try:
        return str(ipaddress.ip_network(text, strict=False))
    except ValueError:
        raise ValueError(f"'{text}' is not an address or a prefix; write it like 192.0.2.1 or 192.0.2.0/24") from None


def _url(text: str) -> str:
    parts = urlsplit(text if "://" in text else f"http://{text}")
    if parts.scheme not in ("http", "https") or not parts.hostname or not parts.port or parts.username:
        raise ValueError(f"'{text}' is not the URL of an etcd server; write it like http://127.0.0.1:2379")
    return f"{parts.scheme}://{parts.netloc}"


def _seconds(least: float, most: float) -> BeforeValidator:
    def parse(value: object) -> float:
        if not least <= (seconds := parse_duration(value)) <= most:
            raise ValueError(f"'{value}' is out of range; use {least:g}s to {most:g}s")
        return seconds

    return BeforeValidator(parse)


def _live_algorithm(text: str) -> str:
    if (name := algorithm_name(text)) in OFFLINE_ONLY:
        raise ValueError(f"'{text}' is only for 'plan' and 'replay'; use another, such as default")
    return name


_Word = BeforeValidator(lambda value: value.lower().replace("_", "-") if isinstance(value, str) else value)
_Share = Annotated[float, BeforeValidator(parse_share)]
_Address = Annotated[str, AfterValidator(_address)]
_TcpPort = Annotated[int, Field(ge=1, le=65535)]
_OneOrMore = BeforeValidator(lambda value: [value] if isinstance(value, str) else value)
_Off = BeforeValidator(lambda value: 0 if str(value).lower() in ("off", "no", "false", "none") else value)
_OptionalPort = Annotated[int, _Off, Field(ge=0, le=65535)]


class OpenFlowSection(Section):
    host: _Address = "127.0.0.1"
    port: _TcpPort = 6653


class HttpSection(Section):
    host: _Address = "127.0.0.1"
    port: _TcpPort = 8080

    @property
    def url(self) -> str:
        """Where a client on the same machine finds the API."""
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(self.host, self.host)
        return f"http://[{host}]:{self.port}" if ":" in host else f"http://{host}:{self.port}"


class MonitorSection(Section):
    top: Annotated[int, Field(ge=1, le=MAX_REPORTED_FLOWS)] = 200
    counters: Annotated[int, Field(ge=1024, le=2**26)] = 65_536
    estimator: Annotated[Literal["robust", "published"], _Word] = "robust"


class PrefixLengthSection(Section):
    ipv4: Annotated[int, Field(ge=1, le=32)] = 24
    ipv6: Annotated[int, Field(ge=1, le=128)] = 64


class ExporterEntry(Section):
    address: Annotated[str, AfterValidator(_network)]
    sampling: Annotated[int, Field(ge=1, le=2**24)] | None = None

    @model_validator(mode="before")
    @classmethod
    def _bare_address(cls, value: object) -> object:
        return {"address": value} if isinstance(value, str) else value


class CollectorsSection(Section):
    host: _Address = "127.0.0.1"
    sflow_port: _OptionalPort = 6343
    netflow_port: _OptionalPort = 2055
    exporters: list[ExporterEntry] = Field(default_factory=list)

    @model_validator(mode="after")
    def _require_exporters(self) -> "CollectorsSection":
        if not self.exporters and not ipaddress.ip_address(self.host).is_loopback:
            message = "beyond loopback anyone could report flows; say who may, like 'exporters: [192.0.2.0/24]'"
            raise MisplacedError(message, "host")
        return self


class ClusterSection(Section):
    etcd: Annotated[list[Annotated[str, AfterValidator(_url)]], _OneOrMore] = Field(default_factory=list)
    key: Annotated[str, Field(min_length=1, max_length=200)] = "/hybridsdn/leader"
    lease: Annotated[float, _seconds(2, 600)] = 3.0


class ConfiguredLink(LinkEntry):
    ports: Annotated[list[Annotated[int, Field(ge=1)]], Field(min_length=2, max_length=2)] | None = None


class Config(Section):
    period: Annotated[float, BeforeValidator(parse_period)] = 1.0
    link_capacity: Rate | None = None
    host_link_capacity: Rate | None = None
    default_routes: Annotated[Literal["tags", "destination"], _Word] = "tags"
    pipeline: Annotated[Literal["multi-table", "single-table"], _Word] = "multi-table"
    flow: Annotated[FlowKind, _Word] = "five-tuple"
    prefix_length: PrefixLengthSection = PrefixLengthSection()
    algorithm: Annotated[str, AfterValidator(_live_algorithm)] = "default"
    max_stretch: Annotated[float, Field(ge=1)] | None = None
    rule_budget: RuleBudget = 1000
    elephant_threshold: _Share = 0.005
    min_gain: _Share = 0.1
    min_utilization: _Share = 0.5
    move_acknowledgements: bool = True
    packet_in_rate: Annotated[int, Field(ge=10, le=100_000)] = 500
    hosts_per_port: Annotated[int, Field(ge=1, le=100_000)] = 1024
    proactive_hosts: Annotated[int, Field(ge=0, le=100_000)] = 1000
    topology: Annotated[Literal["discovered", "declared"], _Word] = "discovered"
    probe_interval: Annotated[float, _seconds(0.1, 60)] = 1.0
    failover: bool = True
    restart_wait: Annotated[float, _seconds(0, 600)] = 15.0
    cluster: ClusterSection = ClusterSection()
    openflow: OpenFlowSection = OpenFlowSection()
    http: HttpSection = HttpSection()
    monitor: MonitorSection = MonitorSection()
    collectors: CollectorsSection = CollectorsSection()
    switches: list[SwitchEntry] = Field(default_factory=list)
    links: list[ConfiguredLink] = Field(default_factory=list)

    @cached_property
    def _switches(self) -> dict[int, SwitchEntry]:
        dpids = []
        for position, entry in enumerate(self.switches):
            dpid = implied_dpid(entry.name) if entry.dpid is None else entry.dpid
            if dpid is None:
                raise MisplacedError(f"'{entry.name}' has no dpid; add one, like 'dpid: 1'", "switches", position)
            dpids.append(dpid)
        require_distinct([entry.name for entry in self.switches], dpids)
        return dict(zip(dpids, self.switches, strict=True))

    @cached_property
    def _links(self) -> dict[frozenset[int | Port], LinkEntry]:
        named = {entry.name: dpid for dpid, entry in self._switches.items()}
        found: dict[frozenset[int | Port], LinkEntry] = {}
        taken: set[int | Port] = set()
        for position, entry in enumerate(self.links):
            dpids = []
            for name in entry.between:
                dpid = None if name in named else implied_dpid(name)
                dpids.append(find_switch(name, named, "links", position, "between") if dpid is None else dpid)
            ends: frozenset[int | Port] = frozenset(map(Port, dpids, entry.ports) if entry.ports else dpids)
            if self.topology == "declared" and not entry.ports:
                raise MisplacedError(
                    "a declared topology needs each link's ports, like 'ports: [1, 2]'", "links", position
                )
            if entry.ports and any(end in taken for end in ends):
                raise MisplacedError("one of these ports is already in another link", "links", position, "ports")
            taken |= ends if self.topology == "declared" else set()
            if ends in found:
                message = "this link is listed twice; tell parallel links apart with 'ports: [1, 2]'"
                raise MisplacedError(message, "links", position)
            found[ends] = entry
        return found

    @cached_property
    def declared_peers(self) -> dict[Port, Port]:
        pairs = [[end for end in ends if isinstance(end, Port)] for ends in self._links]
        return {one: other for pair in pairs if len(pair) == 2 for one, other in (pair, pair[::-1])}

    @model_validator(mode="after")
    def _resolve_names(self) -> "Config":
        _ = self._links
        return self

    @property
    def granularity(self) -> Granularity:
        return Granularity(self.flow, self.prefix_length.ipv4, self.prefix_length.ipv6)

    def switch_name(self, dpid: int) -> str:
        entry = self._switches.get(dpid)
        return entry.name if entry else f"s{dpid}"

    def switch_budget(self, dpid: int) -> int:
        entry = self._switches.get(dpid)
        return self.rule_budget if entry is None or entry.rule_budget is None else entry.rule_budget

    def link(self, one: Port, other: Port) -> LinkEntry | None:
        """The entry for a cable: by its ports, or else by its switches."""
        return self._links.get(frozenset((one, other))) or self._links.get(frozenset((one.dpid, other.dpid)))
