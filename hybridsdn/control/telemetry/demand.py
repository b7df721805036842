"""From measurements to what the elephants want, and the load that is not theirs."""

import math
from collections import defaultdict, deque
from collections.abc import Container, Mapping

import numpy as np

from hybridsdn.control.telemetry.ecmp_inference import even_spread, infer_path, possible_links
from hybridsdn.control.telemetry.flow_history import Surroundings
from hybridsdn.control.telemetry.flow_sizes import Parts, SizeChoice, parts_of, stand_ins
from hybridsdn.control.telemetry.lagging_loads import LaggingLoads
from hybridsdn.control.telemetry.measurements import Telemetry
from hybridsdn.control.telemetry.observed_flow import (
    ObservedFlow,
    PeriodTraffic,
    load_of,
    own_rates,
    parents_among,
)
from hybridsdn.control.telemetry.observer import FlowObserver
from hybridsdn.control.topology.view import NetworkView
from hybridsdn.model.arrays import Floats
from hybridsdn.model.flows import SIZES, FlowKey, Reroute
from hybridsdn.model.hosts import Port
from hybridsdn.planning.fairness import fair_rates
from hybridsdn.planning.question import ACKNOWLEDGEMENT_SHARE
from hybridsdn.routing.fabric import Fabric

MAX_ELEPHANTS = 5000

_BACKGROUND_PERIODS = 3
# TCP flows that share a bottleneck get rates of the same order. One far below the rest is limited elsewhere.
_FAR_BELOW = 0.05
# A slow flow that is new is more likely a mouse than a transfer that is held back.
_FAR_BELOW_WHEN_NEW = 0.25
# Streams that share a short queue get very unequal rates from one period to the next, but want the same.
_ALIKE = 0.02
# Under this share of a link, a flow is an elephant only once it has lasted, and a flow of small packets never is.
_LARGE = 0.1
_LEAST_HOST_SHARE = 0.05
_MOSTLY_UNNAMED = 0.3
# The least and the most that acknowledgements take of their transfer's rate.
_ANSWERS = 0.002, 0.25


def _returns(flows: list[ObservedFlow]) -> dict[ObservedFlow, ObservedFlow]:
    """For each flow that has one, the stream of small packets that goes back. A tunnel's has other ports."""
    by_key = {flow.key: flow for flow in flows}
    small: dict[FlowKey, ObservedFlow] = {}
    for flow in sorted(flows, key=lambda flow: flow.history.rate):
        flow.history.answers = False
        if flow.key.size == "five-tuple" and flow.history.small_packets and not flow.history.flow.tcp:
            small[flow.key.pair] = flow
    found = {}
    for flow in flows:
        if flow.key.by_ingress or flow.history.small_packets:
            continue
        back = by_key.get(flow.key.reverse)
        if not flow.history.flow.tcp and not (back and back.history.small_packets):
            back = small.get(flow.key.pair.reverse)
        if back and back.history.small_packets:
            least, most = (share * flow.history.rate for share in _ANSWERS)
            if back.history.flow.tcp == flow.history.flow.tcp and (
                back.history.flow.tcp or least <= back.history.rate <= most
            ):
                back.history.answers = True
                found[flow] = back
    return found


def _infer_paths(flows: list[ObservedFlow], units: list[ObservedFlow], parts: Parts, counted: Floats) -> None:
    """Where switches spread flows by a hash of their own. `units` are disjoint, and each is hashed as one or spread."""
    loose = [flow for flow in units if not flow.carrier and len(possible_links(flow.route)) > len(flow.path)]
    single = [flow for flow in loose if not flow.spread]
    unexplained = counted - load_of(units, len(counted)) + load_of(single, len(counted))
    for flow in sorted(single, key=lambda flow: -flow.history.rate):
        flow.path = infer_path(flow.route, flow.history.rate, unexplained)
        for part in parts[flow]:
            part.path = part.path if part.carrier else flow.path
    # A sum of those takes the path of its largest part.
    for flow in sorted(set(flows).difference(units), key=lambda flow: SIZES.index(flow.key.size)):
        if not flow.carrier and parts[flow] and not parts[flow][0].carrier:
            flow.path = parts[flow][0].path


def _judge(
    flows: list[ObservedFlow], parts: Parts, utilization: list[float], capacity: Floats
) -> dict[ObservedFlow, Surroundings]:
    """A host pair's five-tuples may have paths of their own, and a full link on any of those holds it back."""
    fastest: dict[int, float] = defaultdict(float)
    for flow in flows:
        if flow.history.greedy or (flow.history.flow.tcp and not flow.history.acknowledges):
            for link in flow.links:
                fastest[link] = max(fastest[link], flow.history.smoothed)
    found = {}
    for flow in flows:
        links = list({*flow.links, *(link for part in parts[flow] if part.history.mature for link in part.path)})
        least = _FAR_BELOW if flow.history.lasts or flow.history.flow.started else _FAR_BELOW_WHEN_NEW
        competing = [link for link in links if flow.history.smoothed >= least * fastest[link]]
        found[flow] = Surroundings(
            share=flow.history.rate / capacity[links].min(),
            busiest=max(utilization[link] for link in links),
            contested=max((utilization[link] for link in competing), default=0.0),
            answered=False,
        )
    return found


def _streams(pair: ObservedFlow, parts: Parts) -> list[ObservedFlow]:
    """The five-tuples of a host pair that compete with its fastest on equal terms."""
    inside = [part for part in parts[pair] if not part.history.acknowledges]
    return [
        part
        for part in inside
        if part.key.protocol == inside[0].key.protocol and part.history.rate >= _ALIKE * inside[0].history.rate
    ]


class _Links:
    """The capacities that demands are estimated against, for one fabric."""

    def __init__(self, fabric: Fabric) -> None:
        self._position = fabric.position
        self.between_switches = np.array([link.capacity for link in fabric.network.links])
        self.capacity = np.concatenate([self.between_switches, np.repeat(list(fabric.edge_capacity.values()), 2)])
        """With two more for each edge port: from its host, and to it."""
        self._widest = [self.between_switches[list(links)].max(initial=0) for links in fabric.network.outgoing]

    def widest(self, flow: ObservedFlow) -> float:
        """The most that one path can carry between its switches."""
        ends = (self._position[host.port.dpid] for host in (flow.sender, flow.receiver))
        return min(self._widest[switch] for switch in ends) if flow.path else math.inf


def _estimate(judged: list[ObservedFlow], parts: Parts, links: _Links, load: Floats) -> None:
    """A greedy flow wants its fair share of its hosts' links, as in Hedera; any other wants what it sends."""
    greedy = [flow for flow in judged if flow.history.greedy and flow.history.mature]
    steady = [flow for flow in judged if not (flow.history.greedy and flow.history.mature)]
    free = np.maximum(links.capacity - load_of(steady, len(links.capacity)), _LEAST_HOST_SHARE * links.capacity)
    # Each stream that lasts could have a path of its own.
    paths = [max(sum(part.history.mature for part in _streams(flow, parts)), 1) for flow in greedy]
    most = np.array([links.widest(flow) for flow in greedy]) * paths
    # Where most of a host's traffic is in flows too small to be named, those compete for its link too.
    named = load_of(judged, len(load)) / np.maximum(load, 1.0)
    free = np.where(named < _MOSTLY_UNNAMED, np.minimum(free, named * links.capacity), free)
    for flow, share in zip(greedy, fair_rates([flow.host_links for flow in greedy], free, most), strict=True):
        flow.demand = float(share)
    for flow in steady:
        flow.demand = flow.history.steady_demand


def _share_out(pair: ObservedFlow, parts: Parts, links: _Links) -> None:
    """What a greedy host pair wants beyond its rate is wanted by its streams alike."""
    for part in parts[pair]:
        part.demand = part.history.smoothed
    if pair.history.greedy and (streams := _streams(pair, parts)):
        share = sum(part.history.rate for part in streams) / pair.history.rate
        for part in streams:
            part.demand = min(share * pair.demand / len(streams), links.widest(pair))


def _sum_up(flows: list[ObservedFlow], judged: Container[ObservedFlow], parts: Parts) -> None:
    """A sum wants what its parts want, and what the rest of it sends."""
    for flow in sorted(flows, key=lambda flow: SIZES.index(flow.key.size)):
        if flow not in judged and flow.key.size != "five-tuple":
            listed = sum(part.history.rate for part in parts[flow]) / flow.history.rate
            flow.demand = sum(part.demand for part in parts[flow]) + max(1 - listed, 0) * flow.history.smoothed


def _demanded(judged: list[ObservedFlow], load: Floats) -> Floats:
    """Each link's load, if the flows on it got what they want."""
    found = load.copy()
    for flow in judged:
        found[list(flow.path)] += flow.demand - flow.history.rate
    return found


def _acknowledgements(
    elephants: list[ObservedFlow], returns: Mapping[ObservedFlow, ObservedFlow]
) -> list[ObservedFlow]:
    """Their demand follows that of their transfer, so that both can be moved in the same update."""
    holders = {key for flow in elephants for key in (flow.key, *flow.around)}
    found = {}
    for flow, parent in parents_among(elephants).items():
        back = returns.get(flow)
        if back and back.path and back.key not in holders and (not parent or parent.key.by_ingress):
            back.demand = ACKNOWLEDGEMENT_SHARE * flow.demand
            found[back.key] = back
    return [back for back in found.values() if found.keys().isdisjoint(back.around)]


class DemandEstimator:
    """Owns the recent load of each link that no elephant explains.

    Call `run_period` once a period: histories count periods by it. `glance` may be called in between.
    """

    def __init__(self, telemetry: Telemetry, view: NetworkView, observer: FlowObserver) -> None:
        self._telemetry = telemetry
        self._view = view
        self._observer = observer
        self._lagging = LaggingLoads(telemetry)
        self._unexplained: dict[Port, deque[float]] = {}

    def _is_large(self, flow: ObservedFlow, capacity: Floats) -> bool:
        if not flow.path:
            return False
        doubtful = flow.history.acknowledges or not (flow.history.lasts or flow.rerouted)
        share = max(self._view.config.elephant_threshold, _LARGE if doubtful else 0)
        # A rerouted flow has a lower bar, so that one near the threshold does not come and go.
        return bool(flow.demand >= share * capacity[list(flow.path)].min() / (2 if flow.rerouted else 1))

    def _background(self, fabric: Fabric) -> Floats:
        """The least unexplained load of the last periods.

        Just after a flow starts or moves, counters and reports disagree on where it was. That passes,
        while true background stays.
        """
        return np.array([min(self._unexplained.get(port) or [0.0]) for port, _ in fabric.ends])

    def _note_unexplained(self, fabric: Fabric, unexplained: Floats) -> None:
        self._unexplained = {
            port: self._unexplained.get(port) or deque(maxlen=_BACKGROUND_PERIODS) for port, _ in fabric.ends
        }
        for recent, load in zip(self._unexplained.values(), unexplained.tolist(), strict=False):
            recent.append(max(load, 0.0))

    def _weigh(
        self, flows: list[ObservedFlow], counted: Floats, refused: Container[FlowKey], whole_period: bool
    ) -> tuple[list[ObservedFlow], list[ObservedFlow], Floats]:
        """Give each flow its demand. Returns the elephants, their acknowledgements, and the load of every link."""
        config, fabric = self._view.config, self._view.fabric
        nested, links, parts = bool(config.granularity.wider), _Links(fabric), parts_of(flows)
        judged = [flow for flow in flows if not nested or flow.key.size == "host-pair"]
        in_place = stand_ins(parts, judged, whole_period) if nested else {}
        units = [unit for flow in judged for unit in in_place.get(flow, [flow])]
        hashes_sums = nested and config.ecmp and fabric.mode.owns_default_routes
        if fabric.routes.spreading:
            for flow in judged:
                if hashes_sums and not flow.carrier and flow not in in_place:
                    flow.spread = even_spread(flow.route)
            _infer_paths(flows, units, parts, counted)
        load = np.maximum(counted, load_of([*judged, *units, *(flow for flow in flows if flow.rerouted)], len(counted)))
        returns = _returns(flows)
        for flow, around in _judge(judged, parts, (load / links.capacity).tolist(), links.capacity).items():
            if whole_period or not flow.history.periods:
                flow.history.judge(around._replace(answered=flow in returns))
        # A host's link that carries more than it is said to is faster than that.
        links.capacity[len(fabric.ends) :] = np.maximum(links.capacity, counted)[len(fabric.ends) :]
        _estimate(judged, parts, links, load)
        if nested:
            for pair in judged:
                _share_out(pair, parts, links)
            _sum_up(flows, set(judged), parts)
            wanted = (_demanded(judged, load) / links.capacity).tolist()
            choice = SizeChoice(
                parts,
                in_place,
                is_large=lambda flow: self._is_large(flow, links.capacity),
                widest_link=links.widest,
                most_wanted=lambda flow: max((wanted[link] for link in flow.path), default=0.0),
                refused=refused,
                whole_period=whole_period,
            )
            large = [unit for flow, parent in parents_among(flows).items() if not parent for unit in choice.of(flow)]
        else:
            large = [flow for flow in flows if flow.history.mature and self._is_large(flow, links.capacity)]
        elephants = sorted(large, key=lambda flow: (-flow.demand, flow.key))[:MAX_ELEPHANTS]
        # Under ECMP a reroute takes a rule at every fork, which is too dear for what hashing nearly does anyway.
        wanted = config.move_acknowledgements and not hashes_sums
        return elephants, _acknowledgements(elephants, returns) if wanted else [], load

    def glance(self, reroutes: Mapping[FlowKey, Reroute], refused: Container[FlowKey], now: float) -> PeriodTraffic:
        """The traffic by monitors' early reports. Counters are too old for that, so the background stands for them."""
        fabric = self._view.fabric
        flows = self._observer.observe(reroutes, now, whole_period=False)
        background = self._background(fabric)
        counted = np.concatenate([background, np.zeros(2 * len(fabric.edge_capacity))])
        elephants, acknowledgements, load = self._weigh(flows, counted, refused, whole_period=False)
        self._observer.keep(elephants + acknowledgements)
        utilization = load[: len(background)] / _Links(fabric).between_switches
        return PeriodTraffic(fabric, flows, elephants, acknowledgements, background, utilization, utilization)

    def run_period(self, reroutes: Mapping[FlowKey, Reroute], refused: Container[FlowKey], now: float) -> PeriodTraffic:
        """`refused` are the sums that could not be given rules lately."""
        fabric = self._view.fabric
        flows = self._observer.observe(reroutes, now, whole_period=True)
        rates = [self._telemetry.port_rate(port, now) for port, _ in fabric.ends]
        links = len(rates)
        widths = np.array([link.capacity for link in fabric.network.links])
        if not flows and not self._observer.histories:
            utilization = np.array([rate or 0.0 for rate in rates]) / widths
            self._note_unexplained(fabric, utilization * widths)
            return PeriodTraffic(fabric, [], [], [], np.zeros(links), utilization, utilization)
        rates += [self._telemetry.port_rate(port, now, way) for port in fabric.edge_capacity for way in (False, True)]
        counted = np.array([rate or 0.0 for rate in rates])
        elephants, acknowledgements, load = self._weigh(flows, counted, refused, whole_period=True)
        movable = elephants + acknowledgements
        self._observer.end_period(flows, movable)
        self._note_unexplained(fabric, load - self._lagging.explained(fabric, load_of(movable, len(load)), now))
        background = self._background(fabric)
        # A report may place a flow on a link that its counter shows it has not reached yet.
        measured = np.array([load[link] if rate is None else rate for link, rate in enumerate(rates[:links])])
        default = measured
        if any(flow.rerouted for flow in movable):
            default = background.copy()
            for flow, rate in own_rates(movable).items():
                default[list(flow.route.default_path if flow.carrier else flow.path)] += rate
        planned = set(movable)
        listed = [
            flow
            for flow in flows
            if flow in planned or flow.rerouted or flow.key.size == self._view.config.granularity.kind
        ]
        return PeriodTraffic(
            fabric, listed, elephants, acknowledgements, background, measured / widths, default / widths
        )
