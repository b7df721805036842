"""From measurements to what the elephants want, and the load that is not theirs."""

import math
from collections import defaultdict, deque
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hybridsdn.control.telemetry.ecmp_inference import infer_path, possible_links
from hybridsdn.control.telemetry.flow_history import PERIODS_TO_END, PERIODS_TO_MATURE, FlowHistory
from hybridsdn.control.telemetry.flow_locator import FlowLocator
from hybridsdn.control.telemetry.measurements import Sighting, Telemetry
from hybridsdn.control.topology.view import NetworkView
from hybridsdn.model.arrays import Floats
from hybridsdn.model.flows import FlowKey, MeasuredFlow, Reroute
from hybridsdn.model.hosts import Host, Port
from hybridsdn.model.network import Path
from hybridsdn.planning.fairness import fair_rates
from hybridsdn.planning.question import ACKNOWLEDGEMENT_SHARE
from hybridsdn.routing.fabric import Fabric
from hybridsdn.routing.flow_route import FlowRoute, route_of
from hybridsdn.rules.matches import flow_match

MAX_ELEPHANTS = 5000

_BACKGROUND_PERIODS = 3
# TCP flows that share a bottleneck get rates of the same order. One far below the rest is limited elsewhere.
_FAR_BELOW = 0.05
# A TCP flow of small packets is an elephant in its own right only if it takes this much of a link.
_LARGE = 0.1
_LEAST_HOST_SHARE = 0.05
_ACKNOWLEDGEMENT_BYTES = 66
_PERIODS_AFTER_RESTART = 7


@dataclass
class ObservedFlow:
    """A flow between known hosts, and where it runs now."""

    history: FlowHistory
    sender: Host
    receiver: Host
    route: FlowRoute
    path: Path
    rerouted: bool
    host_links: tuple[int, int]
    """The sender's and the receiver's link, numbered after the links between switches."""
    demand: float = 0.0

    @property
    def key(self) -> FlowKey:
        return self.history.flow.key

    @property
    def links(self) -> list[int]:
        return [*self.path, *self.host_links]


class PeriodTraffic(NamedTuple):
    """The flows and link loads measured in one period. The arrays have an entry for each of the fabric's links."""

    fabric: Fabric
    flows: list[ObservedFlow]
    elephants: list[ObservedFlow]
    acknowledgements: list[ObservedFlow]
    """The return halves of the elephants that are TCP transfers."""
    background: Floats
    utilization: Floats
    default_utilization: Floats
    """With each rerouted flow's rate on its default route."""


def _total(flows: list[ObservedFlow], links: int) -> Floats:
    load = np.zeros(links)
    for flow in flows:
        load[flow.links] += flow.history.rate
    return load


def _infer_paths(flows: list[ObservedFlow], counted: Floats) -> None:
    """Where switches spread flows by a hash of their own."""
    loose = [flow for flow in flows if not flow.rerouted and len(possible_links(flow.route)) > len(flow.path)]
    unexplained = counted - _total(flows, len(counted)) + _total(loose, len(counted))
    for flow in sorted(loose, key=lambda flow: -flow.history.rate):
        flow.path = infer_path(flow.route, flow.history.rate, unexplained)


def _on_default_routes(flows: list[ObservedFlow], background: Floats) -> Floats:
    load = background.copy()
    for flow in flows:
        load[list(flow.route.default_path if flow.rerouted else flow.path)] += flow.history.rate
    return load


def _judge(flows: list[ObservedFlow], load: Floats, capacity: Floats) -> None:
    utilization = (load / capacity).tolist()
    fastest: dict[int, float] = defaultdict(float)
    for flow in flows:
        if flow.history.elastic:
            for link in flow.links:
                fastest[link] = max(fastest[link], flow.history.smoothed)
    for flow in flows:
        competing = [link for link in flow.links if flow.history.smoothed >= _FAR_BELOW * fastest[link]]
        flow.history.judge(
            share=flow.history.rate / capacity[flow.links].min(),
            busiest=max(utilization[link] for link in flow.links),
            contested=max((utilization[link] for link in competing), default=0.0),
        )


def _estimate(flows: list[ObservedFlow], capacity: Floats, fabric: Fabric) -> None:
    """A greedy flow wants its fair share of its hosts' links, as in Hedera; any other wants what it sends."""
    widest = [max((capacity[link] for link in links), default=math.inf) for links in fabric.network.outgoing]
    greedy = [flow for flow in flows if flow.history.greedy]
    steady = [flow for flow in flows if not flow.history.greedy]
    free = np.maximum(capacity - _total(steady, len(capacity)), _LEAST_HOST_SHARE * capacity)
    most = [
        min(widest[fabric.position[host.port.dpid]] for host in (flow.sender, flow.receiver)) if flow.path else math.inf
        for flow in greedy
    ]
    for flow, share in zip(greedy, fair_rates([flow.host_links for flow in greedy], free, np.array(most)), strict=True):
        flow.demand = float(share)
    for flow in steady:
        flow.demand = flow.history.steady_demand


def _acknowledgements(flows: list[ObservedFlow], elephants: list[ObservedFlow]) -> list[ObservedFlow]:
    """Their demand follows that of their transfer, so that both can be moved in the same update."""
    transfers = {flow.key: flow for flow in elephants}
    found = []
    for flow in flows:
        transfer = transfers.get(flow.key.reverse)
        if transfer and flow.path and flow.history.acknowledges and flow.key not in transfers:
            flow.demand = ACKNOWLEDGEMENT_SHARE * transfer.demand
            found.append(flow)
    return found


class DemandEstimator:
    """Owns the history of each flow, and the recent load of each link that no elephant explains.

    Call `run_period` once a period: histories count periods by it. A flow is forgotten a few periods after its last
    report.
    """

    def __init__(self, telemetry: Telemetry, view: NetworkView) -> None:
        self._telemetry = telemetry
        self.locator = FlowLocator(telemetry, view)
        self._view = view
        self.histories: dict[FlowKey, FlowHistory] = {}
        self._unexplained: dict[Port, deque[float]] = {}

    def _sightings(self, reroutes: Mapping[FlowKey, Reroute], now: float) -> dict[FlowKey, Sighting]:
        """What sources report, and the counters of rerouted flows that they leave out."""
        self.locator.begin_period(now)
        sightings = self._telemetry.flows(now, self.locator.objection)
        counted = self._telemetry.reroute_rates(now)
        for key in reroutes.keys() - sightings.keys():
            if rate := counted.get(flow_match(key, self._view.fabric.swids)):
                unseen = MeasuredFlow(key, 0, None, reroutes[key].sender.mac, reroutes[key].receiver.mac)
                sightings[key] = Sighting(rate, self.histories[key].flow if key in self.histories else unseen)
        return sightings

    def serves(self, reroute: Reroute, sender: Host, receiver: Host) -> bool:
        """Whether a reroute's rules are the right ones for a flow between these hosts."""
        alike = reroute.receiver.prefix == receiver.prefix if receiver.prefix else self.locator.by_switch(reroute.flow)
        same_exit = alike and reroute.receiver.port.dpid == receiver.port.dpid
        return reroute.sender.port.dpid == sender.port.dpid and (same_exit or reroute.receiver == receiver)

    def adopt(self, reroute: Reroute) -> None:
        """Give a flow that an earlier controller moved the time to be seen again."""
        flow = MeasuredFlow(reroute.flow, 0, _ACKNOWLEDGEMENT_BYTES if reroute.acknowledgements else None)
        self.histories[reroute.flow] = FlowHistory(flow, quiet=-_PERIODS_AFTER_RESTART)

    def _place(self, fabric: Fabric, reroutes: Mapping[FlowKey, Reroute], now: float) -> list[ObservedFlow]:
        sightings = self._sightings(reroutes, now)
        placed = []
        if not sightings:
            return []
        first = {port: len(fabric.ends) + 2 * n for n, port in enumerate(fabric.edge_capacity)}
        for key, (rate, flow, new) in sightings.items():
            if not rate or not (ends := self.locator.ends(flow)):
                continue
            sender, receiver = ends
            if route := route_of(fabric, key, sender, receiver):
                history = self.histories.setdefault(key, FlowHistory(flow))
                history.measured(flow, rate, new)
                rerouted = key in reroutes and self.serves(reroutes[key], sender, receiver)
                path = route.path_of(reroutes[key]) if rerouted else route.default_path
                host_links = first[sender.port], first[receiver.port] + 1
                placed.append(ObservedFlow(history, sender, receiver, route, path, rerouted, host_links))
        return placed

    def _is_elephant(self, flow: ObservedFlow, capacity: Floats) -> bool:
        if not flow.path or flow.history.periods < PERIODS_TO_MATURE:
            return False
        share = max(self._view.config.elephant_threshold, _LARGE if flow.history.acknowledges else 0)
        # A rerouted flow has a lower bar, so that one near the threshold does not come and go.
        return bool(flow.demand >= share * capacity[list(flow.path)].min() / (2 if flow.rerouted else 1))

    def _background(self, fabric: Fabric, unexplained: Floats) -> Floats:
        """The least unexplained load of the last periods.

        Just after a flow starts or moves, counters and reports disagree on where it was. That passes,
        while true background stays.
        """
        self._unexplained = {
            port: self._unexplained.get(port) or deque(maxlen=_BACKGROUND_PERIODS) for port, _ in fabric.ends
        }
        for recent, load in zip(self._unexplained.values(), unexplained.tolist(), strict=False):
            recent.append(max(load, 0.0))
        return np.array([min(recent) for recent in self._unexplained.values()])

    def run_period(self, fabric: Fabric, reroutes: Mapping[FlowKey, Reroute], now: float) -> PeriodTraffic:
        flows = self._place(fabric, reroutes, now)
        rates = [self._telemetry.port_rate(port, now) for port, _ in fabric.ends]
        links = len(rates)
        widths = np.array([link.capacity for link in fabric.network.links])
        if not flows and not self.histories:
            self._unexplained = {}
            utilization = np.array([rate or 0.0 for rate in rates]) / widths
            return PeriodTraffic(fabric, [], [], [], np.zeros(links), utilization, utilization)
        rates += [self._telemetry.port_rate(port, now, way) for port in fabric.edge_capacity for way in (False, True)]
        counted = [rate or 0.0 for rate in rates]
        if fabric.routes.spreading:
            _infer_paths(flows, np.array(counted))
        load = np.maximum(counted, _total(flows, len(counted)))
        host_links = np.repeat(list(fabric.edge_capacity.values()), 2)
        capacity = np.concatenate([widths, host_links])
        _judge(flows, load, capacity)
        # A host's link that carries more than it is said to is faster than that.
        capacity[links:] = np.maximum(host_links, counted[links:])
        _estimate(flows, capacity, fabric)

        elephants = [flow for flow in flows if self._is_elephant(flow, capacity)]
        elephants = sorted(elephants, key=lambda flow: (-flow.demand, flow.key))[:MAX_ELEPHANTS]
        acknowledgements = _acknowledgements(flows, elephants) if self._view.config.move_acknowledgements else []
        movable = elephants + acknowledgements
        large = {flow.key for flow in movable}
        seen = {flow.key for flow in flows}
        for key, history in list(self.histories.items()):
            history.quiet = 0 if key in large else history.quiet + 1
            if history.quiet >= PERIODS_TO_END and key not in seen:
                del self.histories[key]
        background = self._background(fabric, load - _total(movable, len(load)))
        # A report may place a flow on a link that its counter shows it has not reached yet.
        measured = np.array([load[link] if rate is None else rate for link, rate in enumerate(rates[:links])])
        default = _on_default_routes(movable, background) if any(flow.rerouted for flow in movable) else measured
        return PeriodTraffic(
            fabric, flows, elephants, acknowledgements, background, measured / widths, default / widths
        )

    def is_over(self, key: FlowKey) -> bool:
        """Whether a flow has ended or dwindled."""
        return key not in self.histories or self.histories[key].quiet >= PERIODS_TO_END
