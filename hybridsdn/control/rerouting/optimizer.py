"""Which flows are rerouted: a request to the solver each period, and its plan put into effect."""

import logging
from collections import Counter, deque
from dataclasses import dataclass

import numpy as np

from hybridsdn.control.events import Solved
from hybridsdn.control.messages import Solve
from hybridsdn.control.rerouting.pins import Pins
from hybridsdn.control.rerouting.problem_builder import ProblemMapping, build_problem, most_changes
from hybridsdn.control.rerouting.reroutes import PlacedReroute, Reroutes
from hybridsdn.control.rerouting.sdn_path_first import SdnPathFirst
from hybridsdn.control.telemetry.demand import DemandEstimator, ObservedFlow, PeriodTraffic
from hybridsdn.control.telemetry.ecmp_inference import possible_links
from hybridsdn.control.telemetry.measurements import Telemetry
from hybridsdn.control.topology.view import NetworkView
from hybridsdn.model.flows import FlowKey, Reroute
from hybridsdn.model.network import Path
from hybridsdn.model.units import format_rate
from hybridsdn.planning.check import check_plan
from hybridsdn.planning.problem import PlanningError
from hybridsdn.planning.question import Decision

log = logging.getLogger(__name__)

HISTORY = 600
"""Periods."""

_LATE_PERIODS = 3


@dataclass(frozen=True)
class Sample:
    """One period's maximum utilization: as measured, with the same rates on default routes, and as planned."""

    time: float
    measured: float
    default: float
    planned: float | None


class Optimizer:
    """Owns the period's traffic, the request that the solver is working on, and what became of its last plan.

    At most one request is outstanding. A plan that is invalid, late or made for an older fabric changes nothing.
    """

    def __init__(self, telemetry: Telemetry, view: NetworkView, reroutes: Reroutes) -> None:
        self._view = view
        self._telemetry = telemetry
        self._reroutes = reroutes
        self.estimator = DemandEstimator(telemetry, view)
        self.pins = Pins(view, reroutes, self.estimator.locator)
        self.sdn_path_first = SdnPathFirst(view, reroutes, self.estimator.locator)
        self._asked: tuple[float, ProblemMapping] | None = None
        self.paused = False
        self.traffic = PeriodTraffic(view.fabric, [], [], [], np.zeros(0), np.zeros(0), np.zeros(0))
        self.history: deque[Sample] = deque(maxlen=HISTORY)
        self.decision: Decision | None = None
        """The last one, while there are elephants."""
        self.advice: dict[FlowKey, list[str]] = {}
        """The paths that the last plan gave, if the controller is advisory."""
        self.held_back: dict[FlowKey, str] = {}
        """Why a move of the last plan was not made."""
        self.plans: Counter[str] = Counter()
        """The solver's answers, by outcome."""

    def set_paused(self, paused: bool) -> None:
        if self.paused != paused:
            self.paused = paused
            log.info("the operator has %s the optimizer", "paused" if paused else "resumed")

    def adopt(self, reroute: Reroute) -> bool:
        if reroute.flow in self._reroutes.active or isinstance(placement := self._reroutes.place(reroute), str):
            return False
        self._reroutes.put(placement, "it was moved before the controller started", quietly=True)
        self.estimator.adopt(reroute)
        return True

    def _follow_hosts(self, flows: list[ObservedFlow]) -> None:
        for flow in flows:
            reroute = self._reroutes.active.get(flow.key)
            if not reroute or (reroute.sender, reroute.receiver) == (flow.sender, flow.receiver):
                continue
            if self.estimator.serves(reroute, flow.sender, flow.receiver):
                self._reroutes.update_hosts(flow.key, flow.sender, flow.receiver)
            else:
                self._reroutes.withdraw(flow.key, "its hosts are elsewhere")

    def _retire(self, now: float) -> None:
        reroutes = self._reroutes
        punts_new_flows = self._view.fabric.punts_new_flows
        if punts_new_flows:
            self.sdn_path_first.begin_period(self.traffic.utilization, self._telemetry.reroute_rates(now))
        for key in [key for key in reroutes.active if key not in self.pins.paths and self.estimator.is_over(key)]:
            if not punts_new_flows or self.sdn_path_first.is_idle(key):
                reroutes.withdraw(key, "it ended or shrank", quietly=punts_new_flows)

    def run_period(self, now: float, may_move: bool) -> list[Solve]:
        fabric = self._view.fabric
        reroutes = self._reroutes
        reroutes.prune()
        reroutes.age_limits()
        traffic = self.traffic = self.estimator.run_period(fabric, reroutes.active, now)
        self._follow_hosts(traffic.flows)
        self._retire(now)
        self.pins.keep()
        if not traffic.elephants:
            self.decision = None
            self.advice = {}
            self.held_back = {}
        measured, default = (float(each.max(initial=0)) for each in (traffic.utilization, traffic.default_utilization))
        self.history.append(Sample(now, measured, default, self.decision.max_utilization if self.decision else None))
        if self._asked or self.paused or not may_move or not any(flow.history.new for flow in traffic.elephants):
            return []
        if not (
            mapping := build_problem(self._view.config, fabric, traffic, reroutes, self.pins.paths, self.plans.total())
        ):
            return []
        self._asked = now, mapping
        return [Solve(mapping.request)]

    def solved(self, answer: Solved, now: float) -> None:
        if self._asked is None:
            return
        at, mapping = self._asked
        self._asked = None
        try:
            if answer.decision is None:
                raise PlanningError(answer.error)
            check_plan(mapping.request.problem, answer.decision.plan)
        except PlanningError as error:
            log.warning("no plan this period: %s", error)
            self.plans["failed"] += 1
            return
        if (
            mapping.fabric is not self._view.fabric
            or now - at > _LATE_PERIODS * self._view.config.period
            or self.paused
        ):
            self.plans["outdated"] += 1
        else:
            self.decision = answer.decision
            self.plans[self._carry_out(mapping, answer.decision)] += 1

    def _carry_out(self, mapping: ProblemMapping, decision: Decision) -> str:
        """Returns the outcome."""
        problem = mapping.request.problem
        before = self._reroutes.version
        paths = [entry for entry in mapping.paths(decision.plan) if not self._is_settled(entry[0].key)]
        moves = [(flow, path) for flow, path in paths if path != flow.path]
        gain = (
            f"the busiest link from {problem.max_utilization(problem.installed):.0%} to {decision.max_utilization:.0%}"
        )
        if self._view.config.advisory:
            advice = {flow.key: mapping.fabric.network.switches_on(path) for flow, path in moves}
            if advice.keys() != self.advice.keys() and advice:
                log.info("advice: moving %d flows would take %s", len(advice), gain)
            self.advice = advice
            return "advised" if advice else "unchanged"
        if moves and mapping.fabric.routes.spreading:
            # The plan counts on where these are thought to be, and only a rule makes that certain.
            changed = {link for flow, path in moves for link in {*flow.path} ^ {*path}}
            loose = [
                (flow, path) for flow, path in paths if path == flow.path and flow.key not in self._reroutes.active
            ]
            moves += [(flow, path) for flow, path in loose if not changed.isdisjoint(possible_links(flow.route))]
        self._move(mapping, moves, gain)
        return "applied" if self._reroutes.version != before else "unchanged"

    def _is_settled(self, key: FlowKey) -> bool:
        """Whether a flow has ended or been pinned while the solver worked."""
        return self.estimator.is_over(key) or key in self.pins.paths

    def _move(self, mapping: ProblemMapping, moves: list[tuple[ObservedFlow, Path]], gain: str) -> None:
        fabric = mapping.fabric
        reroutes = self._reroutes
        changes = Counter[int]()
        reroutes.prune()
        self.held_back = {}
        wanted = list[tuple[ObservedFlow, PlacedReroute]]()
        for flow, path in moves:
            hops = tuple(fabric.ends[link] for link in path)
            placement = reroutes.place(Reroute(flow.key, flow.sender, flow.receiver, hops, flow.history.acknowledges))
            if isinstance(placement, str):
                self.held_back[flow.key] = placement
                continue
            # An old rule may go out before its successor comes in, so both count.
            cost = placement.rules_at + reroutes.rules_of(flow.key)
            if any(
                changes[dpid] + count > most_changes(self._view.config, fabric, dpid) for dpid, count in cost.items()
            ):
                self.held_back[flow.key] = "its rules would take longer than 'deploy_time'"
            else:
                changes += cost
                wanted.append((flow, placement))
        # One move may need the room that another gives up, so all give theirs up first.
        free = Counter({dpid: reroutes.budget(dpid) - reroutes.used[dpid] for dpid in changes})
        for flow, _ in wanted:
            free.update(reroutes.rules_of(flow.key))
        for flow, placement in wanted:
            if all(free[dpid] >= count for dpid, count in placement.rules_at.items()):
                free.subtract(placement.rules_at)
                reroutes.put(placement, f"it wants {format_rate(flow.demand)}, and the plan takes {gain}")
            else:
                self.held_back[flow.key] = "a switch has no room for its rule"
                reroutes.withdraw(flow.key, self.held_back[flow.key])
