"""Where flows go, and why."""

from dataclasses import dataclass

from hybridsdn.control.controller import Controller
from hybridsdn.control.rerouting.reroutes import PlacedReroute
from hybridsdn.control.telemetry.observed_flow import ObservedFlow
from hybridsdn.model.errors import NotFoundError, UserError
from hybridsdn.model.flows import ANY, FlowFields, FlowKey, FlowSize, MeasuredFlow, SwitchFlowFields, VlanFlowFields
from hybridsdn.model.hosts import NO_VLAN, UNSEEN_PORT, Host
from hybridsdn.model.network import Path
from hybridsdn.model.units import format_rate
from hybridsdn.routing.flow_route import FlowRoute, route_of


@dataclass(frozen=True)
class FlowState:
    name: str
    flow: FlowFields | VlanFlowFields | SwitchFlowFields
    size: FlowSize
    rate: float
    """Bit/s in the last period."""
    demand: float
    elephant: bool
    acknowledgements: bool
    moved: bool
    pinned: bool
    policy: str | None
    path: list[str]
    default_path: list[str]
    advised_path: list[str] | None
    """What an advisory controller would move it to."""
    rules_at: list[str]
    why: str


@dataclass(frozen=True)
class Step:
    switch: str
    in_port: int | None


@dataclass(frozen=True)
class Trace:
    packet: FlowFields | VlanFlowFields
    """The one that was asked about, or else the largest flow between its addresses."""
    src_mac: str
    dst_mac: str
    """Those that the sender puts on it."""
    flow: FlowState
    steps: list[Step]
    last_port: int | None
    """The one that it should leave by."""
    src_tag: int | None
    dst_tag: int | None
    """The VLAN ids that it is sent with and should arrive with."""


def _why_it_stays(
    controller: Controller, key: FlowKey, route: FlowRoute, seen: ObservedFlow | None, large: bool
) -> str:
    config = controller.config
    optimizer = controller.optimizer
    if not route.default_path:
        return "both ends are on one switch"
    if route.policy and not any(leg.movable for leg in route.legs):
        whole = route.policy.covers(key)
        return f"policy '{route.policy.name}' {'does not let it move' if whole else 'has only a part of it'}"
    if not seen:
        return (
            "no source reports it, so it is small or idle"
            if controller.telemetry.sources.known
            else "no monitor or exporter reports"
        )
    if not large:
        if wider := next((flow for flow in optimizer.traffic.elephants if flow.key in seen.around), None):
            return f"it is planned as a part of {wider.key.described(config.switch_name)}"
        if not seen.history.mature:
            return "it has been seen in one period only"
        return f"it is no elephant: it wants {format_rate(seen.demand)}"
    if key in optimizer.advice:
        return "the plan would move it, but the controller is advisory"
    if optimizer.paused:
        return "the optimizer is paused"
    if key in optimizer.mover.held_back:
        return f"the plan would move it, but {optimizer.mover.held_back[key]}"
    if optimizer.decision is None:
        return "no plan has been made for it yet"
    if optimizer.decision.max_utilization <= config.min_utilization:
        return f"no link is above 'min_utilization', {config.min_utilization:.0%}"
    full = [
        dpid
        for dpid in {seen.route.fabric.ends[link][0].dpid for link in seen.path}
        if controller.reroutes.is_full(dpid)
    ]
    room = f"; there is no room for a rule on {', '.join(sorted(map(config.switch_name, full)))}" if full else ""
    return f"no other path for it would gain 'min_gain', {config.min_gain:.0%}{room}"


def _carrying(controller: Controller, key: FlowKey, ends: tuple[Host, Host]) -> PlacedReroute | None:
    """The reroute that a flow follows: its own, or else that of the nearest flow around it."""
    observer, reroutes = controller.optimizer.observer, controller.reroutes
    wider = (each for each in observer.around(key, *ends) if observer.carrier([each], ends, reroutes.active))
    return next(filter(None, map(reroutes.current, (key, *wider))), None)


def _state(
    controller: Controller,
    key: FlowKey,
    route: FlowRoute,
    seen: ObservedFlow | None,
    placed: PlacedReroute | None,
    large: bool,
) -> FlowState:
    optimizer = controller.optimizer
    name = controller.config.switch_name

    def names(of: FlowRoute, path: Path) -> list[str]:
        network = of.fabric.network
        return network.switches_on(path) if path else [network.switches[of.legs[0].source].name]

    if key in optimizer.pins.paths:
        why = "the operator pinned it"
    elif placed and (wider := placed.reroute.flow) != key:
        why = f"it goes with {wider.described(name)}: {controller.reroutes.reasons[wider]}"
    elif placed:
        why = controller.reroutes.reasons[key]
    else:
        why = _why_it_stays(controller, key, route, seen, large)
    usual = seen.path if seen and not seen.carrier else route.default_path
    return FlowState(
        name=key.described(name),
        flow=key.named_fields(name),
        size=key.size,
        rate=seen.history.rate if seen else 0.0,
        demand=seen.demand if seen else 0.0,
        elephant=large and not (seen and seen.history.acknowledges),
        acknowledgements=bool(seen and seen.history.acknowledges),
        moved=bool(placed and placed.deviates),
        pinned=key in optimizer.pins.paths,
        policy=route.policy.name if route.policy else None,
        path=names(placed.route, placed.path) if placed else names(route, usual),
        default_path=names(route, usual),
        advised_path=optimizer.advice.get(key),
        rules_at=list(map(name, placed.rules_at)) if placed else [],
        why=why,
    )


def _large(controller: Controller) -> set[FlowKey]:
    traffic = controller.optimizer.traffic
    return {flow.key for flow in traffic.elephants + traffic.acknowledgements}


def flows(controller: Controller, limit: int) -> list[FlowState]:
    """Those of the last period, the largest first."""
    seen = sorted(controller.optimizer.traffic.flows, key=lambda flow: (-flow.demand, flow.key))
    large = _large(controller)
    placed = ((flow, _carrying(controller, flow.key, (flow.sender, flow.receiver))) for flow in seen[:limit])
    return [_state(controller, flow.key, flow.route, flow, reroute, flow.key in large) for flow, reroute in placed]


def _ends(controller: Controller, packet: FlowKey, seen: ObservedFlow | None) -> tuple[Host, Host]:
    locator = controller.optimizer.observer.locator
    if ends := locator.look_up(seen.history.flow if seen and not seen.key.prefixes else MeasuredFlow(packet, 0)):
        return ends
    unknown = packet.dst if locator.look_up(MeasuredFlow(packet._replace(dst=packet.src), 0)) else packet.src
    raise NotFoundError(
        controller.view.fabric.mode.why_unknown(f"{unknown} in VLAN {packet.vlan}" if packet.vlan else unknown)
    )


def _vlan_of(controller: Controller, packet: FlowKey) -> int:
    """The one that was asked for, or else the one that has both addresses."""
    if controller.view.fabric.mode.routes_by_prefix:
        return NO_VLAN
    senders, receivers = (set(controller.view.hosts.vlans_of(address)) for address in packet[:2])
    shared = senders & receivers
    if packet.vlan or NO_VLAN in shared:
        return packet.vlan
    if len(shared) > 1:
        raise UserError(
            f"both addresses are in the VLANs {', '.join(map(str, sorted(shared)[:8]))}; choose one with 'vlan'"
        )
    if senders and receivers and not shared:
        raise NotFoundError(f"{packet.src} and {packet.dst} are in different VLANs, and no frame passes between VLANs")
    return min(shared or senders or receivers, default=NO_VLAN)


def _tag(controller: Controller, host: Host, address: str) -> int | None:
    fabric = controller.view.fabric
    attachment = fabric.prefixes.longest(address) if host.prefix else None
    return fabric.edge.settings.of(host.port).tag_for(attachment.vlan if attachment else host.vlan)


def trace(controller: Controller, packet: FlowKey) -> Trace:
    fabric = controller.view.fabric
    name = controller.config.switch_name
    packet = packet._replace(vlan=_vlan_of(controller, packet))
    known = {flow.key: flow for flow in sorted(controller.optimizer.traffic.flows, key=lambda flow: -flow.demand)}
    if packet.protocol == ANY:
        between = (key for key in (*known, *controller.reroutes.active) if key.pair == packet and key.protocol != ANY)
        packet = next(between, packet._replace(protocol=58 if ":" in packet.src else 1))
    key = controller.config.granularity.of(packet) or packet
    seen = known.get(key)
    sender, receiver = _ends(controller, packet, known.get(key))
    if (route := route_of(fabric, key if seen else packet, sender, receiver)) is None:
        policy = fabric.policy_of(packet)
        cause = f"policy '{policy.name}' allows no path" if policy and policy.steers else "no working links lead"
        raise NotFoundError(f"{cause} from {name(sender.port.dpid)} to {name(receiver.port.dpid)}")
    placed = _carrying(controller, key, (sender, receiver))
    ports = [
        sender.port,
        *(fabric.ends[link][1] for link in (placed.path if placed else route.default_path)),
        receiver.port,
    ]
    numbers = [port.number if port.number < UNSEEN_PORT else None for port in ports]
    steps = [Step(name(port.dpid), number) for port, number in zip(ports[:-1], numbers, strict=False)]
    state = _state(controller, key, seen.route if seen else route, seen, placed, key in _large(controller))
    own = controller.view.hosts.locate(packet.src)
    return Trace(
        packet.fields,
        own.mac if own and sender.prefix else sender.mac,
        receiver.mac,
        state,
        steps,
        numbers[-1],
        _tag(controller, sender, packet.src),
        _tag(controller, receiver, packet.dst),
    )
