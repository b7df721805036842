"""Flows that the operator holds to a path."""

import logging
from collections.abc import Mapping
from itertools import pairwise

from hybridsdn.control.rerouting.reroutes import Reroutes
from hybridsdn.control.telemetry.observer import FlowObserver
from hybridsdn.control.topology.view import FabricView
from hybridsdn.model.errors import UserError
from hybridsdn.model.flows import FlowKey, Reroute
from hybridsdn.routing.flow_route import route_of

log = logging.getLogger(__name__)

MAX_PINS = 1000


class Pins:
    """Owns the operator's pins. A pin is an order, and outlasts its reroute.

    While its path is broken the flow takes its default route. `keep` puts it back each period, if it can.
    """

    def __init__(self, view: FabricView, reroutes: Reroutes, observer: FlowObserver) -> None:
        self._view = view
        self._reroutes = reroutes
        self._observer = observer
        self.paths: dict[FlowKey, tuple[int, ...]] = {}
        """The datapath ids on each one's path."""
        self.troubles: dict[FlowKey, str] = {}
        """Why a flow is not on its path now."""

    def _path_now(self, key: FlowKey) -> tuple[int, ...]:
        fabric = self._view.fabric
        ends = self._observer.ends_of(key)
        if not ends or not (route := route_of(fabric, key, *ends)):
            raise UserError(f"{key} cannot be pinned: its hosts are not known, or no path joins them")
        path = self._reroutes.placed[key].path if key in self._reroutes.placed else route.default_path
        return ends[0].port.dpid, *(fabric.ends[link][1].dpid for link in path)

    def _hold(self, key: FlowKey, dpids: tuple[int, ...]) -> str | None:
        """Returns why it cannot be done."""
        fabric = self._view.fabric
        reroutes = self._reroutes
        name = self._view.config.switch_name
        if (now := reroutes.active.get(key)) and (now.hops[0][0].dpid, *(hop[1].dpid for hop in now.hops)) == dpids:
            return None
        if not (ends := self._observer.ends_of(key)):
            return "its hosts are not known"
        if ends[0].port.dpid != dpids[0]:
            return f"it enters at {name(ends[0].port.dpid)}"
        route = route_of(fabric, key, *ends)
        hops = []
        usual = route.default_path if route else ()
        for one, other in pairwise(dpids):
            links = fabric.network.outgoing[fabric.position[one]] if one in fabric.position else ()
            if not (joining := [link for link in links if fabric.ends[link][1].dpid == other]):
                return f"no link joins {name(one)} and {name(other)}"
            hops.append(fabric.ends[min(joining, key=lambda link: (link in fabric.drained, link not in usual))])
        if isinstance(placement := reroutes.place(Reroute(key, *ends, tuple(hops))), str):
            return placement
        if not reroutes.fits(placement):
            return "a switch has no room for its rule"
        reroutes.put(placement, "the operator pinned it")
        return None

    def pin(self, key: FlowKey, dpids: tuple[int, ...] | None) -> None:
        """With no path, to the one that it has."""
        if key not in self.paths and len(self.paths) >= MAX_PINS:
            raise UserError(f"the limit is {MAX_PINS} pins")
        self._reroutes.prune()
        dpids = dpids or self._path_now(key)
        if why := self._hold(key, dpids):
            raise UserError(f"{key} cannot take that path: {why}")
        self.paths[key] = dpids
        self.troubles.pop(key, None)
        log.info("%s is pinned to %s", key, " ".join(map(self._view.config.switch_name, dpids)))

    def unpin(self, key: FlowKey) -> None:
        self.troubles.pop(key, None)
        if self.paths.pop(key, None):
            log.info("%s is no longer pinned", key)

    def restore(self, paths: Mapping[FlowKey, tuple[int, ...]]) -> None:
        """Take an earlier controller's pins in place of these. `keep` puts their flows on their paths."""
        granularity = self._view.config.granularity
        self.paths = {key: dpids for key, dpids in paths.items() if granularity.of(key) == key}
        self.troubles = {}
        for key in paths.keys() - self.paths.keys():
            log.warning("the stored pin of %s is dropped, as 'flow' is now %s", key, self._view.config.flow)

    def keep(self) -> None:
        """Put flows back on their paths, once those work again."""
        self.troubles = {key: why for key, dpids in self.paths.items() if (why := self._hold(key, dpids))}
