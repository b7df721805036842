"""SDN path first: each new flow gets the least loaded path, while its first switch has room for a rule."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping

import numpy as np

from hybridsdn.control.rerouting.reroutes import Reroutes
from hybridsdn.control.telemetry.flow_locator import FlowLocator
from hybridsdn.control.topology.view import FabricView
from hybridsdn.model.arrays import Floats
from hybridsdn.model.flows import FlowKey, MeasuredFlow, Reroute
from hybridsdn.model.hosts import Host
from hybridsdn.model.network import Path
from hybridsdn.routing.defaults import follow
from hybridsdn.routing.flow_route import FlowRoute, route_of
from hybridsdn.rules.matches import Match
from hybridsdn.rules.reroutes import reroute_match

IDLE_PERIODS = 5

# A link costs this much more when it is full, and for each flow that has been put on it.
_WHEN_FULL = 8.0
_A_FLOW = 1e-3


class SdnPathFirst:
    """Places new flows under 'new_flows: sdn-path'. Owns its picture of the links' load, and how long each flow has
    idled.
    """

    def __init__(self, view: FabricView, reroutes: Reroutes, locator: FlowLocator) -> None:
        self._view = view
        self._reroutes = reroutes
        self._locator = locator
        self._utilization: Floats = np.zeros(0)
        self._placed: Counter[int] = Counter()
        self._idle: dict[FlowKey, int] = {}

    def begin_period(self, utilization: Floats, rates: Mapping[Match, float]) -> None:
        self._utilization = utilization
        self._placed = Counter(link for placement in self._reroutes.placed.values() for link in placement.path)
        fabric = self._view.fabric
        self._idle = {
            key: 0 if rates.get(reroute_match(fabric, reroute)) else self._idle.get(key, 0) + 1
            for key, reroute in self._reroutes.active.items()
        }

    def is_idle(self, key: FlowKey) -> bool:
        return self._idle.get(key, 0) >= IDLE_PERIODS

    def _least_loaded(self, route: FlowRoute) -> Path:
        fabric = self._view.fabric
        (leg,) = route.legs
        graph = fabric.routes.working.graph
        load = np.zeros(len(fabric.ends) + 1)
        if len(self._utilization) == len(fabric.ends):
            load[:-1] = _WHEN_FULL * self._utilization**2
            load[list(self._placed)] += _A_FLOW * np.array(list(self._placed.values()))
        # Where nothing speaks against the default route, it wins, as it needs the fewest rules.
        load[list(leg.default_path)] -= _A_FLOW / 2
        tree = graph.cheapest(graph.weight * (1 + load), np.array([leg.target]))[1][0]
        path = follow(fabric.network, tree, leg.source)
        most = self._view.config.max_stretch or math.inf
        return (
            path
            if graph.weight[list(path)].sum() <= most * graph.distance[leg.target, leg.source]
            else leg.default_path
        )

    def admit(self, flows: Iterable[tuple[FlowKey, Host, Host]], paused: bool) -> None:
        fabric = self._view.fabric
        reroutes = self._reroutes
        reroutes.prune()
        for packet, sender, receiver in flows:
            key = self._view.config.granularity.of(packet)
            ends = key and (self._locator.ends(MeasuredFlow(key, 0)) if key.prefixes else (sender, receiver))
            if not key or not ends or key in reroutes.active or not (route := route_of(fabric, key, *ends)):
                continue
            free = len(route.legs) == 1 and route.legs[0].movable and not paused
            for path in (self._least_loaded(route), route.default_path) if free else (route.default_path,):
                placement = reroutes.place(Reroute(key, *ends, tuple(fabric.ends[link] for link in path)))
                if not isinstance(placement, str) and reroutes.fits(placement):
                    reroutes.put(placement, "it is a new flow, and SDN paths come first", quietly=True)
                    self._placed.update(path)
                    self._idle.pop(key, None)
                    break
