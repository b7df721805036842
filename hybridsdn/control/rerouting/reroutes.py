"""The flows that have rules of their own, and the room for those rules."""

import logging
import math
from collections import Counter
from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

from hybridsdn.config.schema import Config
from hybridsdn.control.rerouting.refusals import RerouteRefusals
from hybridsdn.control.topology.view import NetworkView
from hybridsdn.model.flows import SIZES, FlowKey, Reroute
from hybridsdn.model.hosts import Host
from hybridsdn.model.network import Path
from hybridsdn.routing.fabric import Fabric
from hybridsdn.routing.flow_route import FlowRoute, route_of
from hybridsdn.routing.overlaps import Overlaps

log = logging.getLogger(__name__)

LIMIT_SECONDS = 300.0
"""After this, a switch that was full is tried with its whole budget again."""


class PlacedReroute(NamedTuple):
    """A reroute in one fabric."""

    reroute: Reroute
    route: FlowRoute
    path: Path
    rules_at: Counter[int]

    @property
    def fabric(self) -> Fabric:
        return self.route.fabric

    @property
    def deviates(self) -> bool:
        """False if it only holds its flow to a default route."""
        links = self.fabric.network.links
        return any(
            link not in leg.choices[links[link].source] for leg, part in self.route.parts(self.path) for link in part
        )


class Reroutes:
    """Owns the reroutes that should be in force, and each switch's rule budget.

    After `prune`, every reroute is possible in the present fabric and all fit the budgets together. `version` rises
    with each change that needs other rules. `place` and `current` change nothing. A reroute that is put or withdrawn
    can change the rules of those inside it, which the next `prune` works out.
    """

    def __init__(self, view: NetworkView) -> None:
        self._view = view
        self.active: dict[FlowKey, Reroute] = {}
        self.placed: dict[FlowKey, PlacedReroute] = {}
        """Each of `active`, as of the last `prune`."""
        self.reasons: dict[FlowKey, str] = {}
        self.used: Counter[int] = Counter()
        self._room: dict[int, int] = {}
        """What the default rules leave of a small table."""
        self._limits: dict[int, tuple[int, int]] = {}
        """How many reroute rules a switch turned out to hold, and for how many more periods that counts."""
        self._overlaps = Overlaps(view.config.granularity)
        self.refusals = RerouteRefusals()
        self.avoided: frozenset[int] = frozenset()
        """The switches that lack default rules, on which a reroute would count."""
        self.version = 0
        """Rises when the reroutes change."""
        self._changed: dict[FlowKey, None] = {}
        self._pruned_for: tuple[Fabric, Config, int] | None = None
        """What the last `prune` went by, unless a change since calls for another."""

    def take_changes(self) -> Collection[FlowKey]:
        """The flows whose entry in `active` has come, changed or gone since the last call."""
        changed = self._changed
        self._changed = {}
        return changed

    def _set(self, reroute: Reroute) -> None:
        if self.active.get(reroute.flow) is not reroute:
            self.active[reroute.flow] = reroute
            self._changed[reroute.flow] = None

    def budget(self, dpid: int) -> int:
        budget = self._view.config.switch_budget(dpid) if dpid in self._view.fabric.swids else 0
        return min(budget, self._room.get(dpid, budget), self._limits.get(dpid, (budget,))[0])

    def is_full(self, dpid: int) -> bool:
        return self.used[dpid] >= self.budget(dpid)

    def set_room(self, room: dict[int, int]) -> None:
        """Take how many rules the default rules leave free, on each switch whose table sizes are known."""
        self._room = room

    def limit(self, dpid: int, rules: int) -> None:
        self._limits[dpid] = rules, math.ceil(LIMIT_SECONDS / self._view.config.period)

    def avoid(self, dpids: frozenset[int]) -> None:
        self.version += not dpids <= self.avoided and bool(self.active)
        self.avoided = dpids

    def age_limits(self) -> None:
        self.refusals.age(math.ceil(LIMIT_SECONDS / self._view.config.period))
        self._limits = {dpid: (rules, left - 1) for dpid, (rules, left) in self._limits.items() if left}

    def forget(self, dpid: int) -> None:
        self._limits.pop(dpid, None)
        self.refusals.forget(dpid)

    def _is_known(self, host: Host, address: str) -> bool:
        if host.prefix:
            attachment = self._view.fabric.prefixes.longest(address)
            return attachment is not None and attachment[:2] == (host.prefix, host.port.dpid)
        programmed = self._view.hosts.programmed.get(host.key)
        return programmed is not None and programmed.host == host

    def _hosts_are_known(self, reroute: Reroute) -> bool:
        flow = reroute.flow
        sender = flow.by_ingress or self._is_known(reroute.sender, flow.src)
        return sender and (flow.size == "switch-pair" or self._is_known(reroute.receiver, flow.dst))

    def _nested(self, placement: PlacedReroute) -> PlacedReroute | str:
        reroute, route, path, _ = placement
        if isinstance(nesting := self._overlaps.nesting_of(reroute.flow, route, path), str):
            return nesting
        nesting = nesting._replace(holds_narrower=reroute.nesting.holds_narrower)
        if nesting == reroute.nesting:
            return placement
        rules_at = Counter(route.rules_at(path, nesting.shields))
        return PlacedReroute(replace(reroute, nesting=nesting), route, path, rules_at)

    def place(self, reroute: Reroute) -> PlacedReroute | str:
        """Or why the network or the wider reroutes do not allow it. Budgets are not looked at."""
        return placement if isinstance(placement := self._place_alone(reroute), str) else self._nested(placement)

    def _place_alone(self, reroute: Reroute) -> PlacedReroute | str:
        fabric = self._view.fabric
        flow = reroute.flow
        if self._view.config.advisory:
            return "the controller is advisory"
        if not self._hosts_are_known(reroute):
            return "a host moved or left"
        if self.avoided and any(port.dpid in self.avoided for hop in reroute.hops for port in hop):
            return "a switch on its path lacks default rules"
        if (known := self.placed.get(flow)) and known.reroute is reroute and known.fabric is fabric:
            return known
        if any(hop not in fabric.link_between or hop[0] not in fabric.peers for hop in reroute.hops):
            return "a link on its path is gone"
        if any(port.dpid in fabric.absent for hop in reroute.hops for port in hop):
            return "a switch on its path has no connection"
        if reroute.receiver.prefix and fabric.prefixes.is_split(flow.dst):
            return "a part of it has another route"
        if flow.vlan and not all(
            fabric.vlans.carries(host.port, flow.vlan) for host in (reroute.sender, reroute.receiver)
        ):
            return "a port has left its VLAN"
        if (route := route_of(fabric, flow, reroute.sender, reroute.receiver)) is None:
            return "its VLAN has no way there" if flow.vlan else "its policy leaves it no way"
        path = route.path_of(reroute)
        rules_at = Counter(route.rules_at(path, reroute.nesting.shields))
        if self.refusals.any_refuses(rules_at, flow):
            return "a switch on its path refuses rules for such flows"
        return route.objection(path) or PlacedReroute(reroute, route, path, rules_at)

    def current(self, key: FlowKey) -> PlacedReroute | None:
        """A flow's reroute in the present fabric, unless the next `prune` will find it impossible or needless."""
        placement = self._place_alone(self.active[key]) if key in self.active else None
        return placement if isinstance(placement, PlacedReroute) and placement.rules_at else None

    def rules_of(self, key: FlowKey) -> Counter[int]:
        """How many rules of each switch's budget a flow takes."""
        return self.placed[key].rules_at if key in self.placed else Counter()

    def fits(self, placement: PlacedReroute) -> bool:
        """Beside the others, and in place of the same flow's."""
        old = self.placed.get(placement.reroute.flow)
        needed = placement.rules_at - old.rules_at if old else placement.rules_at
        return all(self.used[dpid] + count <= self.budget(dpid) for dpid, count in needed.items())

    def _release(self, key: FlowKey) -> None:
        # Where all flows have one size, no reroute depends on another.
        if self._view.config.granularity.wider:
            self._pruned_for = None
        if old := self.placed.pop(key, None):
            self.used.subtract(old.rules_at)
            self._overlaps.remove(key, old.route, old.path)

    def _admit(self, placement: PlacedReroute) -> None:
        key = placement.reroute.flow
        self._set(placement.reroute)
        self.placed[key] = placement
        self.used.update(placement.rules_at)
        self._overlaps.admit(key, placement.route, placement.path, frozenset(placement.rules_at))

    def put(self, placement: PlacedReroute, why: str, quietly: bool = False) -> None:
        key = placement.reroute.flow
        if not placement.rules_at:
            self.withdraw(key, why)
            return
        self._release(key)
        self._admit(placement)
        self.reasons[key] = why
        self.version += 1
        path = " ".join(placement.fabric.network.switches_on(placement.path))
        verb = "moves to" if placement.deviates else "is held to"
        log.log(logging.DEBUG if quietly else logging.INFO, "%s %s %s: %s", key, verb, path, why)

    def update_hosts(self, key: FlowKey, sender: Host, receiver: Host) -> None:
        """Note that a flow runs between other hosts, which the same path serves."""
        reroute = self.active[key]
        names_receiver = key.size == "switch-to-host" or reroute.nesting.in_ingress_table
        self.version += names_receiver and reroute.receiver.mac != receiver.mac
        self.version += bool(key.vlan) and reroute.sender.port != sender.port
        self._set(replace(reroute, sender=sender, receiver=receiver))
        self._pruned_for = None

    def withdraw(self, key: FlowKey, why: str, quietly: bool = False) -> None:
        if self.active.pop(key, None):
            log.log(logging.DEBUG if quietly else logging.INFO, "%s is back on its default route: %s", key, why)
            self._release(key)
            self._changed[key] = None
            del self.reasons[key]
            self.version += 1

    def _is_pruned(self) -> bool:
        if self._pruned_for is None:
            return False
        fabric, config, departures = self._pruned_for
        view = self._view
        same = fabric is view.fabric and config is view.config and departures == view.hosts.departures
        return same and all(count <= self.budget(dpid) for dpid, count in self.used.items())

    def prune(self) -> None:
        """Withdraw the reroutes that the network no longer allows or needs."""
        if self._is_pruned():
            return
        view = self._view
        widest_first = sorted(self.active, key=lambda key: -SIZES.index(key.size))
        found = {key: self._place_alone(self.active[key]) for key in widest_first}
        self.placed = {}
        self.used = Counter()
        self._overlaps = Overlaps(self._view.config.granularity)
        for key, alone in found.items():
            placement = alone if isinstance(alone, str) else self._nested(alone)
            if isinstance(placement, str):
                self.withdraw(key, placement)
            elif not placement.rules_at:
                self.withdraw(key, "that is now the same path")
            elif not self.fits(placement):
                self.withdraw(key, "a switch has no room for its rule")
            else:
                self.version += placement.reroute.nesting != self.active[key].nesting
                self._admit(placement)
        for key, placement in self.placed.items():
            nesting = placement.reroute.nesting
            if nesting.holds_narrower != (key in self._overlaps.holders):
                self._set(
                    replace(placement.reroute, nesting=nesting._replace(holds_narrower=not nesting.holds_narrower))
                )
                self.placed[key] = placement._replace(reroute=self.active[key])
                self.version += 1
        self._pruned_for = view.fabric, view.config, view.hosts.departures
