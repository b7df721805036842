"""What an operator tells a running controller: pause, pin and drain."""

import logging
from collections.abc import Container, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from hybridsdn.control.controller import Controller
from hybridsdn.control.topology.fabric_builder import links_of
from hybridsdn.model.declared import find_switch, implied_dpid
from hybridsdn.model.errors import NotFoundError, UserError
from hybridsdn.model.flows import NO_SWITCH, FlowFields, FlowKey, SwitchFlowFields
from hybridsdn.model.hosts import Port
from hybridsdn.model.orders import Place
from hybridsdn.routing.defaults import follow
from hybridsdn.routing.fabric import Fabric

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Pin:
    flow: FlowFields | SwitchFlowFields
    path: list[str]
    trouble: str | None
    """Why the flow is not on that path now."""


@dataclass(frozen=True)
class Drain:
    switch: str
    neighbour: str | None
    port: int | None
    state: Literal["draining", "drained", "needed"]
    """`needed`: some traffic has no other way."""
    stored: bool
    """Whether it would outlive this controller."""


def dpid_named(controller: Controller, name: str) -> int:
    known = {
        controller.config.switch_name(dpid): dpid
        for dpid in (*controller.view.fabric.position, *controller.view.switches.swids)
    }
    if name not in known and (dpid := implied_dpid(name)) is not None and dpid in known.values():
        return dpid
    try:
        return find_switch(name, known)
    except ValueError as error:
        raise NotFoundError(str(error) if known else "no switch is connected") from None


def set_paused(controller: Controller, paused: bool) -> None:
    controller.optimizer.set_paused(paused)


def from_switch(controller: Controller, key: FlowKey, ingress: str, egress: str | None) -> FlowKey:
    """All that enters at a switch for a key's destination, or for the hosts of `egress`."""
    granularity = controller.config.granularity
    if not egress and controller.view.fabric.mode.routes_by_prefix:
        key = granularity.prefix_pair(key._replace(src=key.dst)) or key
    return key.from_switch(dpid_named(controller, ingress), dpid_named(controller, egress) if egress else NO_SWITCH)


def _flow(controller: Controller, key: FlowKey) -> FlowKey:
    if (flow := controller.config.granularity.of(key)) is None:
        raise UserError(f"{key} is wider than one flow, as 'flow' is {controller.config.flow}")
    return flow


def pins(controller: Controller) -> list[Pin]:
    held = controller.optimizer.pins
    name = controller.config.switch_name
    return [
        Pin(key.named_fields(name), list(map(name, dpids)), held.troubles.get(key)) for key, dpids in held.paths.items()
    ]


def pin(controller: Controller, key: FlowKey, path: Sequence[str] | None) -> None:
    controller.optimizer.pins.pin(_flow(controller, key), tuple(dpid_named(controller, name) for name in path or ()))


def unpin(controller: Controller, key: FlowKey) -> None:
    if (flow := _flow(controller, key)) not in controller.optimizer.pins.paths:
        raise NotFoundError(f"{flow} is not pinned")
    controller.optimizer.pins.unpin(flow)


def _still_used(fabric: Fabric) -> set[int]:
    """The drained links that default routes between hosts and waypoints cannot do without."""
    steering = [policy for policy in fabric.policies if policy.steers and not fabric.flaw(policy)]
    ends = {port.dpid for port in fabric.edge_capacity} | {policy.via for policy in steering}
    at = [position for dpid, position in fabric.position.items() if dpid in ends]
    used = set[int]()
    heavy = min(fabric.network.links[link].weight for link in fabric.drained)
    for routes in {fabric.routes, *(fabric.routes.avoiding(policy.avoid) for policy in steering)}:
        distance = routes.working.graph.distance[np.ix_(at, at)]
        for target, source in np.argwhere((distance >= heavy) & np.isfinite(distance)).tolist():
            used.update(follow(fabric.network, routes.tree(at[target]), at[source]))
    return used & fabric.drained


def drains(controller: Controller, stored: Container[Place] = ()) -> list[Drain]:
    topology = controller.topology
    name = controller.config.switch_name
    found = []
    used = _still_used(topology.fabric) if topology.fabric.drained else set()
    for place in topology.drains.places:
        dpids = [place.dpid] if isinstance(place, Port) else sorted(place)
        state: Literal["draining", "drained", "needed"] = (
            "needed" if used & links_of(topology.fabric.ends, {place}) else "drained"
        )
        state = state if controller.ready else "draining"
        number = place.number if isinstance(place, Port) else None
        found.append(Drain(name(dpids[0]), name(dpids[1]) if len(dpids) > 1 else None, number, state, place in stored))
    return sorted(found, key=repr)


def _place(controller: Controller, switch: str, neighbour: str | None, port: int | None) -> tuple[Place, str]:
    """With its description."""
    dpid = dpid_named(controller, switch)
    if port is not None and neighbour is not None:
        raise UserError("name a link by its neighbour or by its port, not both")
    if port is not None:
        return Port(dpid, port), f"the link on port {port} of {switch}"
    if neighbour is None:
        return frozenset([dpid]), switch
    if (other := dpid_named(controller, neighbour)) == dpid:
        raise UserError("a link joins two different switches")
    return frozenset([dpid, other]), f"the links between {switch} and {neighbour}"


def _ordered_place(
    controller: Controller, switch: str, neighbour: str | None, port: int | None
) -> tuple[Place, str] | None:
    """Found by name among the orders, since a switch that was taken away for repair may be unknown by now."""
    name = controller.config.switch_name
    names = {switch, neighbour or switch}
    for place in controller.topology.drains.places:
        if isinstance(place, Port):
            if (name(place.dpid), None, place.number) == (switch, neighbour, port):
                return place, f"the link on port {port} of {switch}"
        elif port is None and set(map(name, place)) == names:
            return place, " and ".join(sorted(names))
    return None


def set_drained(controller: Controller, switch: str, neighbour: str | None, port: int | None, drained: bool) -> None:
    topology = controller.topology
    if not topology.fabric.mode.owns_default_routes:
        raise UserError("OSPF chooses the default routes; raise the link's cost there")
    ordered = None if drained else _ordered_place(controller, switch, neighbour, port)
    place, described = ordered or _place(controller, switch, neighbour, port)
    if drained and (neighbour or port) and not links_of(topology.fabric.routes.whole.ends, {place}):
        raise NotFoundError(f"cannot drain {described}: there is no such link")
    if not drained and place not in topology.drains.places:
        raise NotFoundError(f"no order drains {described}")
    topology.drains.set(place, drained)
    log.info("the operator %s %s", "drains" if drained else "no longer drains", described)
