"""The configuration that the controller and the monitor share. docs/configuration.md describes each key."""

from dataclasses import replace
from functools import cached_property
from ipaddress import IPv4Address
from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from hybridsdn.config.edge_ports import (
    MAX_PORT_ENTRIES,
    PortsEntry,
    VlanEntry,
    all_or_entries,
    edge_port_settings,
    require_untagged,
)
from hybridsdn.config.policies import MAX_POLICIES, PolicyEntry, policies
from hybridsdn.config.profiles import PipelineName, ProfileEntry
from hybridsdn.config.sections import (
    ClusterSection,
    CollectorsSection,
    HttpSection,
    LogSection,
    MonitorSection,
    OpenFlowSection,
    OspfSection,
)
from hybridsdn.config.subnets import MAX_ROUTES, MAX_SUBNETS, RouteEntry, SubnetEntry, attachments
from hybridsdn.config.values import File, Share, Word, parse_period, seconds
from hybridsdn.model.algorithms import OFFLINE_ONLY, algorithm_name
from hybridsdn.model.declared import (
    LinkEntry,
    MisplacedError,
    Name,
    Rate,
    RuleBudget,
    Section,
    SwitchEntry,
    find_switch,
    implied_dpid,
    require_distinct,
)
from hybridsdn.model.edge_ports import EdgePortSettings
from hybridsdn.model.errors import suggest
from hybridsdn.model.flows import WIDER_FLOWS, FlowKind, Granularity
from hybridsdn.model.hosts import Port, port_name
from hybridsdn.model.network import Mode
from hybridsdn.model.policy import Policy
from hybridsdn.model.profile import Abilities, Pipeline, Profile
from hybridsdn.model.subnets import Attachment

CONFIG_VARIABLE = "HYBRIDSDN_CONFIG"
STATE_VARIABLE = "STATE_DIRECTORY"
"""The folder for the state file, under the name that systemd gives it."""


_LEGACY = 0xFFFFFFFF << 32


def legacy_dpid(router_id: str) -> int:
    """What stands for the datapath id of a router that has no OpenFlow."""
    return _LEGACY | int(IPv4Address(router_id))


def _live_algorithm(text: str) -> str:
    if (name := algorithm_name(text)) in OFFLINE_ONLY:
        raise ValueError(f"'{text}' is only for 'plan' and 'replay'; use another, such as default")
    return name


def _router_id(text: str) -> str:
    try:
        return str(IPv4Address(text))
    except ValueError:
        raise ValueError(f"'{text}' is not a router id; write it like 10.255.0.1") from None


class PrefixLengthSection(Section):
    ipv4: Annotated[int, Field(ge=1, le=32)] = 24
    ipv6: Annotated[int, Field(ge=1, le=128)] = 64


class ConfiguredSwitch(SwitchEntry):
    profile: Name | None = None
    router_id: Annotated[str, AfterValidator(_router_id)] | None = None
    drained: bool = False


class ConfiguredLink(LinkEntry):
    ports: Annotated[list[Annotated[int, Field(ge=1)]], Field(min_length=2, max_length=2)] | None = None
    drained: bool = False


class Config(Section):
    mode: Annotated[Mode, Word] = "bridged"
    period: Annotated[float, BeforeValidator(parse_period)] = 1.0
    link_capacity: Rate | None = None
    host_link_capacity: Rate | None = None
    default_routes: Annotated[Literal["tags", "destination"], Word] = "tags"
    ecmp: bool = False
    new_flows: Annotated[Literal["default-route", "sdn-path"], Word] = "default-route"
    pipeline: PipelineName = "multi-table"
    profile: Name | None = None
    flow: Annotated[Literal["auto", FlowKind], Word] = "auto"
    prefix_length: PrefixLengthSection = PrefixLengthSection()
    algorithm: Annotated[str, AfterValidator(_live_algorithm)] = "default"
    advisory: bool = False
    max_stretch: Annotated[float, Field(ge=1)] | None = None
    rule_budget: RuleBudget = 1000
    deploy_time: Annotated[float, seconds(0.001, 3600)] | None = None
    elephant_threshold: Share = 0.005
    min_gain: Share = 0.1
    min_utilization: Share = 0.5
    reroute_rate: Annotated[float, Field(ge=0.1, le=100_000)] = 50.0
    move_acknowledgements: bool = True
    packet_in_rate: Annotated[int, Field(ge=10, le=100_000)] = 500
    hosts_per_port: Annotated[int, Field(ge=1, le=100_000)] = 1024
    host_timeout: Annotated[float, seconds(10, 7 * 86_400)] = 300.0
    proactive_hosts: Annotated[int, Field(ge=0, le=100_000)] = 1000
    topology: Annotated[Literal["discovered", "declared"], Word] = "discovered"
    probe_interval: Annotated[float, seconds(0.1, 60)] = 1.0
    failover: bool = True
    restart_wait: Annotated[float, seconds(0, 600)] = 15.0
    state_file: File | None = None
    cluster: ClusterSection = ClusterSection()
    openflow: OpenFlowSection = OpenFlowSection()
    http: HttpSection = HttpSection()
    log: LogSection = LogSection()
    monitor: MonitorSection = MonitorSection()
    collectors: CollectorsSection = CollectorsSection()
    ospf: OspfSection = OspfSection()
    profiles: list[ProfileEntry] = Field(default_factory=list)
    switches: list[ConfiguredSwitch] = Field(default_factory=list)
    links: list[ConfiguredLink] = Field(default_factory=list)
    vlans: Annotated[list[VlanEntry], BeforeValidator(all_or_entries), Field(max_length=MAX_PORT_ENTRIES)] = Field(
        default_factory=list
    )
    hairpin: Annotated[list[PortsEntry], Field(max_length=MAX_PORT_ENTRIES)] = Field(default_factory=list)
    subnets: Annotated[list[SubnetEntry], Field(max_length=MAX_SUBNETS)] = Field(default_factory=list)
    routes: Annotated[list[RouteEntry], Field(max_length=MAX_ROUTES)] = Field(default_factory=list)
    policies: Annotated[list[PolicyEntry], Field(max_length=MAX_POLICIES)] = Field(default_factory=list)

    @cached_property
    def by_dpid(self) -> dict[int, ConfiguredSwitch]:
        dpids = []
        for position, entry in enumerate(self.switches):
            dpid = implied_dpid(entry.name) if entry.dpid is None else entry.dpid
            if dpid is None and entry.router_id:
                dpid = legacy_dpid(entry.router_id)
            if dpid is None:
                raise MisplacedError(f"'{entry.name}' has no dpid; add one, like 'dpid: 1'", "switches", position)
            dpids.append(dpid)
        require_distinct([entry.name for entry in self.switches], dpids)
        return dict(zip(dpids, self.switches, strict=True))

    @cached_property
    def _named(self) -> dict[str, int]:
        return {entry.name: dpid for dpid, entry in self.by_dpid.items()}

    def dpid_of(self, name: str, *place: str | int) -> int:
        dpid = None if name in self._named else implied_dpid(name)
        return find_switch(name, self._named, *place) if dpid is None else dpid

    @cached_property
    def _links(self) -> dict[frozenset[int | Port], ConfiguredLink]:
        found: dict[frozenset[int | Port], ConfiguredLink] = {}
        taken: set[int | Port] = set()
        for position, entry in enumerate(self.links):
            dpids = [self.dpid_of(name, "links", position, "between") for name in entry.between]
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

    @cached_property
    def attachments(self) -> dict[str, Attachment]:
        return attachments(self.subnets, self.routes, self.dpid_of)

    @cached_property
    def subnet_ports(self) -> frozenset[Port]:
        return frozenset(Port(at.dpid, number) for at in self.attachments.values() if not at.via for number in at.ports)

    @cached_property
    def edge_ports(self) -> EdgePortSettings:
        subnets = (attachment for attachment in self.attachments.values() if not attachment.via)
        return edge_port_settings(self.vlans, self.hairpin, subnets, self.dpid_of)

    @cached_property
    def resolved_policies(self) -> tuple[Policy, ...]:
        return policies(self.policies, self.dpid_of)

    @cached_property
    def device_ports(self) -> frozenset[Port]:
        return frozenset(port for policy in self.resolved_policies for port in policy.device or ())

    @cached_property
    def routers(self) -> dict[str, int]:
        """The datapath id for each router id that is listed."""
        found: dict[str, int] = {}
        for row, (dpid, entry) in enumerate(self.by_dpid.items()):
            if entry.router_id and found.setdefault(entry.router_id, dpid) != dpid:
                raise MisplacedError("two switches have this router id", "switches", row, "router_id")
        return found

    @cached_property
    def _profiles(self) -> dict[str | None, ProfileEntry]:
        found: dict[str | None, ProfileEntry] = {None: ProfileEntry(name="none")}
        for row, entry in enumerate(self.profiles):
            if found.setdefault(entry.name, entry) is not entry:
                raise MisplacedError("two profiles have this name", "profiles", row, "name")
        users = [((), self.profile), *((("switches", row), entry.profile) for row, entry in enumerate(self.switches))]
        for place, name in users:
            if name and name not in found:
                fix = suggest(name, filter(None, found)) if self.profiles else "list it under 'profiles'"
                raise MisplacedError(f"no profile is named '{name}'; {fix}", *place, "profile")
        return found

    @cached_property
    def swids(self) -> range:
        """The VLAN ids that every profile in use allows, since a tag crosses switches of any kind."""
        used = {self.profile, *(entry.profile for entry in self.switches)}
        allowed = range(1, 4095)
        for row, entry in enumerate(self.profiles):
            if entry.swids and entry.name in used:
                allowed = range(max(allowed.start, entry.swids[0]), min(allowed.stop, entry.swids[1] + 1))
                if not allowed:
                    raise MisplacedError("the profiles in use have no id in common", "profiles", row, "swids")
        return allowed

    def _check_mode(self) -> None:
        if self.mode != "routed" and (self.subnets or self.routes):
            raise MisplacedError(
                "these are for a routed network; add 'mode: routed'", "subnets" if self.subnets else "routes"
            )
        if self.mode != "bridged" and self.new_flows == "sdn-path":
            raise MisplacedError("'sdn-path' is for 'mode: bridged' only", "new_flows")
        if self.mode == "ospf":
            if self.vlans or self.hairpin:
                raise MisplacedError(
                    "beside OSPF the routers forward; set it on them", "vlans" if self.vlans else "hairpin"
                )
            if not self.routers:
                raise MisplacedError("list each OpenFlow switch under 'switches', with its 'router_id'", "mode")
            for row, policy in enumerate(self.resolved_policies):
                if policy.steers:
                    raise MisplacedError(
                        "OSPF chooses the default routes, so only 'move: false' can hold", "policies", row
                    )

    @model_validator(mode="after")
    def _resolve_names(self) -> "Config":
        _ = self._links, self._profiles, self.swids, self.routers
        self._check_mode()
        if self.edge_ports.vlans:
            require_untagged(self.resolved_policies, self.attachments.values())
        taken = {*self.declared_peers, *self.subnet_ports}
        for row, policy in enumerate(self.resolved_policies):
            if taken.intersection(policy.device or ()):
                raise MisplacedError("one of these ports is in a link or a subnet", "policies", row, "ports")
        return self

    @property
    def granularity(self) -> Granularity:
        """What sources count as one flow. For 'auto' they count five-tuples, and the sums of those."""
        lengths = self.prefix_length.ipv4, self.prefix_length.ipv6
        if self.flow != "auto":
            return Granularity(self.flow, *lengths, by_vlan=bool(self.vlans))
        # A flow that is put on a path as it starts has nothing to be summed with yet.
        wider = () if self.new_flows == "sdn-path" else WIDER_FLOWS[self.mode]
        return Granularity("five-tuple", *lengths, wider, by_vlan=bool(self.vlans))

    def switch_name(self, dpid: int) -> str:
        if entry := self.by_dpid.get(dpid):
            return entry.name
        return str(IPv4Address(dpid - _LEGACY)) if self.mode == "ospf" and dpid >= _LEGACY else f"s{dpid}"

    def port_name(self, port: Port) -> str:
        return f"{self.switch_name(port.dpid)} port {port_name(port.number)}"

    def switch_budget(self, dpid: int) -> int:
        entry = self.by_dpid.get(dpid)
        return self.rule_budget if entry is None or entry.rule_budget is None else entry.rule_budget

    def switch_profile(self, dpid: int, says: Abilities) -> Profile:
        entry = self.by_dpid.get(dpid)
        usual = self.pipeline if "pipeline" in self.model_fields_set else None
        profile = self._profiles[(entry and entry.profile) or self.profile].resolve(says, usual)
        # Beside OSPF there are only reroutes.
        one_table = Pipeline.over(profile.pipeline.tables[:1], profile.pipeline.read_only_table_0)
        return replace(profile, pipeline=one_table) if self.mode == "ospf" else profile

    def link(self, one: Port, other: Port) -> ConfiguredLink | None:
        """The entry for a cable: by its ports, or else by its switches."""
        return self._links.get(frozenset((one, other))) or self._links.get(frozenset((one.dpid, other.dpid)))
