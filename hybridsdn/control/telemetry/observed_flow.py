"""Flows as one period saw them, and the load that they put on links."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hybridsdn.control.telemetry.flow_history import FlowHistory
from hybridsdn.model.arrays import Floats
from hybridsdn.model.flows import FlowKey
from hybridsdn.model.hosts import Host
from hybridsdn.model.network import Path
from hybridsdn.routing.fabric import Fabric
from hybridsdn.routing.flow_route import FlowRoute


@dataclass(eq=False)
class ObservedFlow:
    """A flow between known hosts, and where it runs now. Its rate and its demand include the flows inside it."""

    history: FlowHistory
    sender: Host
    receiver: Host
    route: FlowRoute
    path: Path
    host_links: tuple[int, int]
    """The sender's and the receiver's link, numbered after the links between switches."""
    around: tuple[FlowKey, ...]
    """The wider flows that hold it, the nearest first."""
    carrier: FlowKey | None
    """The flow whose reroute it follows: itself, one around it, or none."""
    demand: float = 0.0
    spread: Mapping[int, float] | None = None
    """Its share on each link, if it is a sum of many flows that the switches' hashes spread."""

    @property
    def key(self) -> FlowKey:
        return self.history.flow.key

    @property
    def rerouted(self) -> bool:
        return self.carrier == self.key

    @property
    def links(self) -> list[int]:
        return [*self.path, *self.host_links]


class PeriodTraffic(NamedTuple):
    """The flows and link loads measured in one period. The arrays have an entry for each of the fabric's links."""

    fabric: Fabric
    flows: list[ObservedFlow]
    """Each five-tuple or other reported flow, and the sums that are planned as one."""
    elephants: list[ObservedFlow]
    """What the solver may move. Some may lie inside others."""
    acknowledgements: list[ObservedFlow]
    """The return halves of the elephants that are transfers."""
    background: Floats
    utilization: Floats
    default_utilization: Floats
    """With each rerouted flow's rate on its default route."""


def parents_among(flows: Iterable[ObservedFlow]) -> dict[ObservedFlow, ObservedFlow | None]:
    """For each of some flows, the nearest of them that holds it."""
    by_key = {flow.key: flow for flow in flows}
    return {flow: next((by_key[key] for key in flow.around if key in by_key), None) for flow in by_key.values()}


def own_parts(flows: Collection[ObservedFlow], amount: Callable[[ObservedFlow], float]) -> dict[ObservedFlow, float]:
    """Each flow's amount, less that of those among the others that lie inside it."""
    own = {flow: amount(flow) for flow in flows}
    for flow, parent in parents_among(flows).items():
        if parent:
            own[parent] -= amount(flow)
    return {flow: max(part, 0.0) for flow, part in own.items()}


def own_rates(flows: Collection[ObservedFlow]) -> dict[ObservedFlow, float]:
    return own_parts(flows, lambda flow: flow.history.rate)


def load_of(flows: Collection[ObservedFlow], links: int) -> Floats:
    """What some flows send on each link, hosts' links included. Traffic that is in two of them counts once."""
    load = np.zeros(links)
    for flow, rate in own_rates(flows).items():
        shares = flow.spread or dict.fromkeys(flow.path, 1.0)
        for link, share in shares.items():
            load[link] += share * rate
        # A sum that is told by its switch comes from many hosts' links.
        if not flow.key.by_ingress:
            load[list(flow.host_links)] += rate
    return load
