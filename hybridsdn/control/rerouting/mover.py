"""Puts a plan's moves into effect, as far as the switches' budgets and pace allow."""

import math
from collections import Counter, defaultdict
from itertools import groupby

from hybridsdn.control.rerouting.pacing import BURST_SECONDS, Allowance
from hybridsdn.control.rerouting.problem_builder import Move
from hybridsdn.control.rerouting.reroutes import PlacedReroute, Reroutes
from hybridsdn.control.telemetry.observed_flow import ObservedFlow
from hybridsdn.control.topology.view import FabricView
from hybridsdn.model.flows import SIZES, FlowKey, Reroute
from hybridsdn.model.profile import SECONDS_A_RULE
from hybridsdn.model.units import format_rate

PERIODS_REFUSED = 30


def _width(move: Move) -> int:
    return SIZES.index(move.flow.key.size)


class Mover:
    """Owns each switch's allowance of rule changes, and the reasons for the moves that it did not make."""

    def __init__(self, view: FabricView, reroutes: Reroutes) -> None:
        self._view = view
        self._reroutes = reroutes
        self._allowances: dict[int, Allowance] = defaultdict(Allowance)
        self.held_back: dict[FlowKey, str] = {}
        """Why a move of the last plan was not made."""
        self.refused: Counter[FlowKey] = Counter()
        """The sums whose rules could not be placed, and for how many more periods their parts are planned instead."""

    def end_period(self, any_elephants: bool) -> None:
        self.refused -= Counter(self.refused.keys())
        if not any_elephants:
            self.held_back = {}
        for dpid in self._allowances.keys() - self._view.fabric.swids.keys():
            del self._allowances[dpid]

    def _in_time(self, dpid: int) -> float:
        config, profiles = self._view.config, self._view.fabric.profiles
        seconds = 1 / (profiles[dpid].rules_per_second if dpid in profiles else math.inf) or SECONDS_A_RULE
        return math.floor(config.deploy_time / seconds + 1e-9) if config.deploy_time else math.inf

    def most_changes(self, dpid: int, now: float) -> float:
        """How many of a switch's rules one plan may change now."""
        rate = self._view.config.reroute_rate
        return min(
            self._in_time(dpid), math.floor(self._allowances[dpid].left(rate, max(BURST_SECONDS * rate, 2), now))
        )

    def _place(self, flow: ObservedFlow, reroute: Reroute) -> PlacedReroute | None:
        if isinstance(placement := self._reroutes.place(reroute), str):
            self.held_back[flow.key] = placement
            if flow.key.by_ingress:
                self.refused[flow.key] = PERIODS_REFUSED
            return None
        return placement

    def _affordable(self, moves: list[Move], left: dict[int, float]) -> list[tuple[ObservedFlow, PlacedReroute]]:
        found = []
        for flow, path in moves:
            assert path
            hops = tuple(self._view.fabric.ends[link] for link in path)
            reroute = Reroute(flow.key, flow.sender, flow.receiver, hops, flow.history.acknowledges)
            if placement := self._place(flow, reroute):
                # An old rule may go out before its successor comes in, so both count.
                cost = placement.rules_at + self._reroutes.rules_of(flow.key)
                if any(count > left[dpid] for dpid, count in cost.items()):
                    self.held_back[flow.key] = "its rules would take longer than 'deploy_time' or 'reroute_rate' allows"
                    continue
                for dpid, count in cost.items():
                    left[dpid] -= count
                    self._allowances[dpid].spend(count)
                found.append((flow, placement))
        return found

    def _put(self, wanted: list[tuple[ObservedFlow, PlacedReroute]], gain: str) -> None:
        reroutes = self._reroutes
        # One move may need the room that another gives up, so all give theirs up first.
        free = Counter({dpid: reroutes.budget(dpid) - reroutes.used[dpid] for dpid in self._view.fabric.swids})
        for flow, _ in wanted:
            free.update(reroutes.rules_of(flow.key))
        for flow, planned in wanted:
            # Sums that are told by their switch may clash with each other.
            placement = self._place(flow, planned.reroute) if flow.key.by_ingress else planned
            if placement and all(free[dpid] >= count for dpid, count in placement.rules_at.items()):
                free.subtract(placement.rules_at)
                reroutes.put(placement, f"it wants {format_rate(flow.demand)}, and the plan takes {gain}")
            else:
                reroutes.withdraw(flow.key, self.held_back.setdefault(flow.key, "a switch has no room for its rule"))

    def move(self, moves: list[Move], gain: str, now: float) -> None:
        """The widest first, because what rules a flow needs depends on the flows around it."""
        self.held_back = {}
        for flow, path in moves:
            if path is None:
                self._reroutes.withdraw(flow.key, "it goes with the wider flow around it")
        self._reroutes.prune()
        left = {dpid: self.most_changes(dpid, now) for dpid in self._view.fabric.swids}
        for _, same in groupby(sorted((move for move in moves if move.path), key=_width, reverse=True), _width):
            self._put(self._affordable(list(same), left), gain)
            self._reroutes.prune()
