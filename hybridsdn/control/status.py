"""The controller's state as plain values, safe to hand to another thread."""

from dataclasses import dataclass

from hybridsdn.control.controller import Controller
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
    switches: int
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


def status(controller: Controller, now: float) -> Status:
    view, reconciler, optimizer = controller.view, controller.reconciler, controller.optimizer
    return Status(
        ready=controller.ready,
        switches=len(view.swids) + len(controller.joining),
        links=len(view.fabric.ends),
        hosts=len(view.hosts.by_mac),
        reroutes=len(optimizer.reroutes),
        elephants=len(optimizer.elephants),
        planned_utilization=optimizer.decision.max_utilization if optimizer.decision else 0.0,
        lower_bound=optimizer.decision.lower_bound if optimizer.decision else 0.0,
        monitors=controller.telemetry.sources.monitors(now),
        rules=sum(map(len, reconciler.installed.values())),
        reroute_rules=sum(map(reconciler.reroute_rules, reconciler.installed)),
        packet_ins=controller.relay.packet_ins,
        flow_mods=reconciler.flow_mods,
        switch_errors=controller.switch_errors,
        dropped_frames=dict(controller.relay.dropped),
        plans=dict(optimizer.plans),
        datagrams=dict(controller.telemetry.datagrams),
        sources=[_source(source, now) for source in controller.telemetry.sources.survey(now)],
    )


def reroutes(controller: Controller, now: float) -> list[RerouteStatus]:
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
