"""The controller's state as plain values, safe to hand to another thread."""

from dataclasses import dataclass, field

from hybridsdn.control.controller import Controller
from hybridsdn.control.mastership import Mastership
from hybridsdn.control.telemetry.sources import Source, is_healthy
from hybridsdn.model.flows import FlowFields, FlowSize, SourceFault, SwitchFlowFields, VlanFlowFields


@dataclass(frozen=True)
class SourceStatus:
    name: str
    kind: str
    healthy: bool
    state: str
    detail: str
    seconds_ago: float
    flows: int
    left_out: dict[str, int]
    counter_factor: float | None


@dataclass(frozen=True)
class Status:
    """docs/api.md describes each field."""

    ready: bool
    updating: bool
    role: str
    mode: str
    paused: bool
    orders_stored: bool
    advisory: bool
    switches: int
    absent_switches: int
    links: int
    hosts: int
    vlans: int
    reroutes: int
    elephants: int
    advised_moves: int
    max_utilization: float
    default_max_utilization: float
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
    drained_links: int
    dropped_frames: dict[str, int]
    plans: dict[str, int]
    datagrams: dict[str, int]
    sources: list[SourceStatus]
    problems: list[str]
    capacity_sources: dict[str, int]
    onset_bytes: float | None = None
    parts: dict[str, bool] = field(default_factory=dict)
    errors: dict[str, int] = field(default_factory=dict)
    """These two are the runtime's to fill in."""


@dataclass(frozen=True)
class RerouteStatus:
    flow: FlowFields | VlanFlowFields | SwitchFlowFields
    size: FlowSize
    acknowledgements: bool
    path: list[str]
    default_path: list[str]
    rules_at: list[str]


def _source(source: Source, fault: SourceFault | None, now: float) -> SourceStatus:
    report = source.report
    state, detail = fault or ("healthy", "")
    return SourceStatus(
        report.source,
        report.kind,
        is_healthy(fault),
        state,
        detail,
        round(now - source.heard, 3),
        len(report.flows),
        dict(source.left_out),
        source.counter_factor,
    )


def status(core: Mastership, now: float) -> Status:
    controller = core.controller
    view = controller.view
    optimizer = controller.optimizer
    return Status(
        ready=controller.ready and not core.waiting,
        updating=controller.updating,
        role=core.role,
        mode=controller.config.mode,
        paused=optimizer.paused,
        orders_stored=core.orders.is_stored(controller),
        advisory=controller.config.advisory,
        switches=len({*view.switches.connected, *controller.datapaths.joining}) + core.waiting,
        absent_switches=len(view.switches.absent),
        links=view.switches.links_in_use(view.fabric),
        hosts=len(view.hosts.by_mac),
        vlans=len({vlan for _, vlan in view.hosts.vlans_at}),
        reroutes=len(controller.reroutes.active),
        elephants=len(optimizer.traffic.elephants),
        onset_bytes=optimizer.onset_bytes,
        advised_moves=len(optimizer.advice),
        max_utilization=optimizer.history[-1].measured if optimizer.history else 0.0,
        default_max_utilization=optimizer.history[-1].default if optimizer.history else 0.0,
        planned_utilization=optimizer.decision.max_utilization if optimizer.decision else 0.0,
        lower_bound=optimizer.decision.lower_bound if optimizer.decision else 0.0,
        monitors=controller.telemetry.sources.monitors(now),
        rules=sum(len(controller.installed[dpid]) for dpid in view.switches.connected),
        reroute_rules=sum(map(controller.installed.reroute_rules, view.switches.connected)),
        packet_ins=controller.packet_in.packet_ins,
        flow_mods=controller.sender.flow_mods,
        switch_errors=controller.switch_errors,
        mended_rules=controller.auditor.mended,
        noisy_ports=len(controller.packet_in.limiter.noisy),
        drained_links=len(view.fabric.drained),
        dropped_frames=dict(controller.packet_in.drops.counts),
        plans=dict(optimizer.plans),
        datagrams=dict(controller.telemetry.datagrams),
        sources=[_source(source, fault, now) for source, fault in controller.telemetry.sources.health(now)],
        capacity_sources=controller.capacity_watch.sources(),
        problems=core.problems() + controller.problems.confirmed,
    )


def reroutes(controller: Controller) -> list[RerouteStatus]:
    current = filter(None, map(controller.reroutes.current, controller.reroutes.active))
    network = controller.view.fabric.network
    return [
        RerouteStatus(
            flow=reroute.flow.named_fields(controller.config.switch_name),
            size=reroute.flow.size,
            acknowledgements=reroute.acknowledgements,
            path=network.switches_on(path),
            default_path=network.switches_on(route.default_path),
            rules_at=list(map(controller.config.switch_name, rules_at)),
        )
        for reroute, route, path, rules_at in current
    ]
