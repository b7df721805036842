"""The network, its hosts and its rules, as plain values for the API."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any, Literal

from hybridsdn.control.controller import Controller
from hybridsdn.control.topology.capacities import CapacitySource
from hybridsdn.model.hosts import UNSEEN_PORT
from hybridsdn.rules.matches import Value
from hybridsdn.rules.rule import (
    Rule,
)
from hybridsdn.rules.wording import describe_action


@dataclass(frozen=True)
class SwitchState:
    name: str
    dpid: str
    """16 hexadecimal digits."""
    state: Literal["connected", "absent", "legacy"]
    swid: int | None
    position: tuple[float, float] | None
    edge: bool
    """Whether traffic enters or leaves the network here."""
    hosts: int
    vlans: list[int]
    """Those in which its hosts have rules."""
    rules: int
    reroute_rules: int
    rule_budget: int
    table_size: int | None
    """Of the table that holds reroutes."""


@dataclass(frozen=True)
class LinkState:
    source: str
    target: str
    port: int | None
    """On `source`; null on a router that OpenFlow does not show."""
    state: Literal["up", "drained", "down"]
    capacity: float
    weight: float
    utilization: float
    capacity_source: CapacitySource


@dataclass(frozen=True)
class Topology:
    switches: list[SwitchState]
    links: list[LinkState]


@dataclass(frozen=True)
class HostState:
    mac: str
    addresses: list[str]
    switch: str
    port: int
    has_rules: bool
    vlan: int | None
    """Null in the untagged network."""
    capacity: float
    """Of its link."""
    capacity_source: CapacitySource


@dataclass(frozen=True)
class RuleState:
    switch: str
    kind: str
    table: int
    priority: int
    match: dict[str, int | str]
    actions: list[str]


def _switches(controller: Controller) -> list[SwitchState]:
    fabric = controller.view.fabric
    config = controller.config
    found = []
    hosts = controller.view.hosts.on_switches()
    vlans = defaultdict(list)
    for dpid, vlan in sorted(controller.view.hosts.vlans_at):
        vlans[dpid].append(vlan)
    edges = fabric.mode.edge_switches(fabric)
    for dpid in fabric.position:
        table = controller.installed.get(dpid)
        profile = fabric.profiles.get(dpid)
        entry = config.by_dpid.get(dpid)
        found.append(
            SwitchState(
                name=config.switch_name(dpid),
                dpid=f"{dpid:016x}",
                state="legacy"
                if profile is None
                else "absent"
                if dpid in controller.view.switches.absent
                else "connected",
                swid=fabric.swids.get(dpid),
                position=entry.position if entry else None,
                edge=dpid in edges,
                hosts=hosts[dpid],
                vlans=vlans[dpid],
                rules=len(table or ()),
                reroute_rules=len(table.reroutes) if table else 0,
                rule_budget=controller.reroutes.budget(dpid),
                table_size=profile.table_sizes.get(profile.pipeline.reroute) if profile else None,
            )
        )
    return found


def topology(controller: Controller) -> Topology:
    fabric = controller.view.fabric
    traffic = controller.optimizer.traffic
    links = []
    whole = fabric.routes.whole
    loads = dict(zip(traffic.fabric.ends, traffic.utilization.tolist(), strict=False))
    names = [switch.name for switch in whole.network.switches]
    for link, hop in zip(whole.network.links, whole.ends, strict=True):
        state: Any = (
            "down"
            if hop[0] not in fabric.peers
            else "drained"
            if fabric.link_between.get(hop) in fabric.drained
            else "up"
        )
        port = hop[0].number if hop[0].number < UNSEEN_PORT else None
        load = round(loads.get(hop, 0.0), 4)
        source = controller.topology.capacities.of_link(controller.config, *hop).source
        links.append(
            LinkState(names[link.source], names[link.target], port, state, link.capacity, link.weight, load, source)
        )
    return Topology(_switches(controller), links)


def hosts(controller: Controller) -> list[HostState]:
    table = controller.view.hosts
    name = controller.config.switch_name
    return [
        HostState(
            host.mac,
            table.addresses(key),
            name(host.port.dpid),
            host.port.number,
            key in table.programmed,
            host.vlan or None,
            *controller.topology.capacities.of_edge(controller.config, host.port),
        )
        for key, host in table.by_mac.items()
    ]


def _value(value: Value) -> int | str:
    return f"{value[0]}/{value[1]}" if isinstance(value, tuple) else value


def with_meter_id(controller: Controller, dpid: int, rule: Rule) -> Rule:
    """As the switch has it, where the core has the meter's role."""
    return rule._replace(meter=controller.auditor.meters.id_of(dpid, rule.meter)) if rule.meter else rule


def describe_rule(switch: str, rule: Rule) -> RuleState:
    actions = [*([f"meter {rule.meter:d}"] if rule.meter else []), *map(describe_action, rule.actions)]
    actions += [] if rule.goto is None else [f"table {rule.goto}"]
    fields = {name: _value(value) for name, value in rule.match}
    return RuleState(switch, rule.kind.name.lower(), rule.table, int(rule.priority), fields, actions)
