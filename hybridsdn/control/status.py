"""The controller's state as plain values, safe to hand to another thread."""

from dataclasses import dataclass
from typing import Any

from hybridsdn.control.mastership import Mastership
from hybridsdn.control.sources import Source
from hybridsdn.model.flows import FlowKey


@dataclass(frozen=True)
class SourceStatus:
    name: str
    kind: str
    healthy: bool
    state: str
    detail: str
    seconds_ago: float
    flows: int


@dataclass(frozen=True)
class Status:
    """docs/api.md describes each field."""

    ready: bool
    updating: bool
    role: str
    switches: int
    absent_switches: int
    links: int
    hosts: int
    reroutes: int
    elephants: int
    planned_utilization: float
    lower_bound: float
    monitors: int
    rules: int
    reroute_rules: int
    packet_ins: int
    flow_mods: int
    switch_errors: int
    mended_rules: int
    noisy_ports: int
    dropped_frames: dict[str, int]
    plans: dict[str, int]
    datagrams: dict[str, int]
    sources: list[SourceStatus]


@dataclass(frozen=True)
class RerouteStatus:
    flow: FlowKey
    acknowledgements: bool
    path: list[str]
    default_path: list[str]
    rules_at: list[str]


def _source(source: Source, now: float) -> SourceStatus:
    report, (state, detail) = source.report, source.ailment or ("healthy", "")
    return SourceStatus(
        report.source, report.kind, not source.ailment, state, detail, round(now - source.heard, 3), len(report.flows)
    )


def status(core: Mastership, now: float) -> Status:
    controller = core.controller
    view, reconciler, optimizer = controller.view, controller.reconciler, controller.optimizer
    return Status(
        ready=controller.ready and not core.waiting,
        updating=reconciler.busy or bool(view.hosts.changed),
        role=core.role,
        switches=len({*view.connected, *controller.switches.joining}) + core.waiting,
        absent_switches=len(view.absent),
        links=view.links,
        hosts=len(view.hosts.by_mac),
        reroutes=len(optimizer.reroutes),
        elephants=len(optimizer.elephants),
        planned_utilization=optimizer.decision.max_utilization if optimizer.decision else 0.0,
        lower_bound=optimizer.decision.lower_bound if optimizer.decision else 0.0,
        monitors=controller.telemetry.sources.monitors(now),
        rules=sum(len(reconciler.installed[dpid]) for dpid in view.connected),
        reroute_rules=sum(map(reconciler.reroute_rules, view.connected)),
        packet_ins=controller.relay.packet_ins,
        flow_mods=reconciler.flow_mods,
        switch_errors=controller.switch_errors,
        mended_rules=controller.auditor.mended,
        noisy_ports=len(controller.relay.overload.noisy),
        dropped_frames=dict(controller.relay.dropped),
        plans=dict(optimizer.plans),
        datagrams=dict(controller.telemetry.datagrams),
        sources=[_source(source, now) for source in controller.telemetry.sources.survey(now)],
    )


def reroutes(core: Mastership, now: float) -> list[RerouteStatus]:
    controller = core.controller
    controller.optimizer.prune()
    fabric = controller.view.fabric
    network = fabric.network
    return [
        RerouteStatus(
            flow=reroute.flow,
            acknowledgements=reroute.acknowledgements,
            path=network.switches_on(fabric.path_of(reroute)),
            default_path=network.switches_on(fabric.default_path(reroute.sender, reroute.receiver)),
            rules_at=[network.switches[switch].name for switch in fabric.rules_at(reroute)],
        )
        for reroute in controller.optimizer.reroutes.values()
    ]


def tables(core: Mastership, now: float) -> dict[str, Any] | None:
    """The last inspection with the network around it; None while it is under way."""
    controller = core.controller
    view, inspection, name = controller.view, controller.inspection, controller.config.switch_name
    if not inspection.done:
        return None
    switches = [
        {
            "name": name(dpid),
            "dpid": dpid,
            "ports_up": [number for number, state in view.ports.switches[dpid].items() if state.info.up],
            "tables": inspection.tables.get(dpid),
        }
        for dpid in view.swids
    ]
    addresses = {mac: set(view.hosts.addresses(mac)) for mac in view.hosts.reach}
    for key, reroute in controller.optimizer.reroutes.items():
        for host, address in () if key.prefixes else ((reroute.sender, key.src), (reroute.receiver, key.dst)):
            addresses.get(host.mac, set()).add(address)
    hosts = [
        {
            "mac": mac,
            "port": host.port,
            "addresses": sorted(addresses[mac]),
            "senders": None if senders is None else sorted(senders),
            "by_destination": not view.fabric.tagged,
        }
        for mac, (host, senders) in view.hosts.reach.items()
    ]
    steady = inspection.steady and controller.ready and not view.hosts.changed
    return {
        "role": core.role,
        "steady": steady,
        "switches": switches,
        "cables": sorted(view.ports.working),
        "hosts": hosts,
    }
