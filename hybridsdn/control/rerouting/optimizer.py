"""Which flows are rerouted: a request to the solver each period and when heavy flows start, and its plan."""

import logging
from collections import Counter, deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hybridsdn.control.events import Solved
from hybridsdn.control.messages import Solve
from hybridsdn.control.rerouting.mover import Mover
from hybridsdn.control.rerouting.pacing import EarlyPlacement, SolverRest
from hybridsdn.control.rerouting.pins import Pins
from hybridsdn.control.rerouting.problem_builder import ProblemMapping, Turn, build_problem
from hybridsdn.control.rerouting.reroutes import Reroutes
from hybridsdn.control.rerouting.sdn_path_first import SdnPathFirst
from hybridsdn.control.telemetry.demand import DemandEstimator
from hybridsdn.control.telemetry.ecmp_inference import possible_links
from hybridsdn.control.telemetry.measurements import Telemetry
from hybridsdn.control.telemetry.observed_flow import ObservedFlow, PeriodTraffic
from hybridsdn.control.telemetry.observer import FlowObserver
from hybridsdn.control.topology.view import NetworkView
from hybridsdn.model.flows import FlowKey, Reroute
from hybridsdn.planning.check import check_plan
from hybridsdn.planning.problem import PlanningError
from hybridsdn.planning.question import Decision

log = logging.getLogger(__name__)

HISTORY = 600
"""Periods."""

_LATE_PERIODS = 3
# Longer than the runtime waits for a solver that hangs.
_LOST_SECONDS = 30.0
_SOLVER_SHARE_OF_PERIOD = 0.4
# New flows wait for this plan. The period's plan has more time, and finishes what is left.
_EARLY_SOLVER_SECONDS = 0.1


class _Request(NamedTuple):
    at: float
    mapping: ProblemMapping
    early: bool
    """Whether it was made for flows that had just started, and not at the end of a period."""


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
        self.observer = FlowObserver(telemetry, view)
        self._estimator = DemandEstimator(telemetry, view, self.observer)
        self.mover = Mover(view, reroutes)
        self._early = EarlyPlacement()
        self._rest = SolverRest()
        self.has_new_flows = False
        self._period_put_off = False
        """Whether the next plan stands in for a period's, and so has its time."""
        self.onset_bytes: float | None = None
        """What a flow must send for monitors to report it at once; None while that is of no use."""
        self.pins = Pins(view, reroutes, self.observer)
        self.sdn_path_first = SdnPathFirst(view, reroutes, self.observer.locator)
        self._asked: _Request | None = None
        self.paused = False
        self.traffic = PeriodTraffic(view.fabric, [], [], [], np.zeros(0), np.zeros(0), np.zeros(0))
        self.history: deque[Sample] = deque(maxlen=HISTORY)
        self.decision: Decision | None = None
        """The last one, while there are elephants."""
        self.advice: dict[FlowKey, list[str]] = {}
        """The paths that the last plan gave, if the controller is advisory."""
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
        self.observer.adopt(reroute)
        return True

    def _follow_hosts(self, flows: list[ObservedFlow]) -> None:
        for flow in flows:
            reroute = self._reroutes.active.get(flow.key)
            if not reroute or (reroute.sender, reroute.receiver) == (flow.sender, flow.receiver):
                continue
            if self.observer.serves(reroute, flow.sender, flow.receiver):
                self._reroutes.update_hosts(flow.key, flow.sender, flow.receiver)
            else:
                self._reroutes.withdraw(flow.key, "its hosts are elsewhere")

    def _retire(self, now: float) -> None:
        reroutes = self._reroutes
        punts_new_flows = self._view.fabric.punts_new_flows
        if punts_new_flows:
            self.sdn_path_first.begin_period(self.traffic.utilization, self._telemetry.reroute_rates(now))
        for key in [key for key in reroutes.active if key not in self.pins.paths and self.observer.is_over(key)]:
            if not punts_new_flows or self.sdn_path_first.is_idle(key):
                reroutes.withdraw(key, "it ended or shrank", quietly=punts_new_flows)

    def _ask(self, traffic: PeriodTraffic, now: float, early: bool) -> list[Solve]:
        config = self._view.config
        seconds = _SOLVER_SHARE_OF_PERIOD * config.period
        hurried, self._period_put_off = early and not self._period_put_off, False
        turn = Turn(
            self.plans.total(),
            min(seconds, _EARLY_SOLVER_SECONDS) if hurried else seconds,
            self.pins.paths,
            lambda dpid: self.mover.most_changes(dpid, now),
        )
        mapping = build_problem(config, traffic, self._reroutes, turn)
        if not mapping or (not early and self._rest.may_skip(mapping, config)):
            return []
        self._asked = _Request(now, mapping, early)
        return [Solve(mapping.request)]

    def run_period(self, now: float, may_move: bool) -> list[Solve]:
        if self._asked and now - self._asked.at > _LOST_SECONDS + _LATE_PERIODS * self._view.config.period:
            self.solved(Solved(None, "the solver never answered"), now)
        reroutes = self._reroutes
        reroutes.prune()
        reroutes.age_limits()
        traffic = self.traffic = self._estimator.run_period(reroutes.active, self.mover.refused, now)
        self._follow_hosts(traffic.flows)
        self._retire(now)
        self.pins.keep()
        self.mover.end_period(bool(traffic.elephants))
        self._early.end_period({flow.key for flow in traffic.flows}, now)
        self._invite_early_reports()
        if not traffic.elephants:
            self.decision = None
            self.advice = {}
        measured, default = (float(each.max(initial=0)) for each in (traffic.utilization, traffic.default_utilization))
        self.history.append(Sample(now, measured, default, self.decision.max_utilization if self.decision else None))
        if self.paused or not any(flow.history.new for flow in traffic.elephants):
            return []
        if self._asked or not may_move:
            # An early plan is in the way, and it knows less than this period does.
            self._period_put_off = self._asked is None or self._asked.early
            self.has_new_flows |= self._period_put_off
            return []
        self.has_new_flows = False
        return self._ask(traffic, now, early=False)

    def _invite_early_reports(self) -> None:
        """Where switches hash, only a period's counters tell which way a new flow went."""
        fabric = self._view.fabric
        self.onset_bytes = None if fabric.routes.spreading else self._early.onset_bytes(fabric)

    def flows_started(self) -> None:
        """A monitor has reported a new heavy flow before the end of the period."""
        self.has_new_flows = True

    def place_new_flows(self, now: float) -> list[Solve]:
        """Plan for the flows that have started, beside those in place."""
        if not self.onset_bytes or self._asked or self.paused or not self._early.may_plan(now):
            return []
        self.has_new_flows = False
        self._reroutes.prune()
        traffic = self._estimator.glance(self._reroutes.active, self.mover.refused, now)
        self._early.planned_for((flow.key for flow in traffic.elephants if flow.history.flow.started), now)
        return self._ask(traffic, now, early=True)

    def solved(self, answer: Solved, now: float) -> None:
        if self._asked is None or (answer.request and answer.request is not self._asked.mapping.request):
            return
        request = self._asked
        at, mapping, _ = request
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
            self.plans[self._carry_out(request, answer.decision, now)] += 1
            self._rest.planned(mapping, in_vain=answer.decision.plan == mapping.request.problem.installed)

    def _carry_out(self, request: _Request, decision: Decision, now: float) -> str:
        """Returns the outcome."""
        mapping = request.mapping
        moves, staying = (
            [move for move in some if not self._is_settled(move.flow.key)] for some in mapping.moves(decision.plan)
        )
        installed = mapping.request.problem.installed
        before = mapping.request.nested.flattened(installed).max_utilization(installed)
        gain = f"the busiest link from {before:.0%} to {decision.max_utilization:.0%}"
        if self._view.config.advisory:
            advice = {flow.key: mapping.fabric.network.switches_on(path) for flow, path in moves if path}
            if advice.keys() != self.advice.keys() and advice:
                log.info("advice: moving %d flows would take %s", len(advice), gain)
            self.advice = advice
            return "advised" if advice else "unchanged"
        if moves and mapping.fabric.routes.spreading:
            # The plan counts on where these are thought to be, and only a rule makes that certain.
            changed = {link for flow, path in moves for link in {*flow.path} ^ {*(path or flow.path)}}
            moves += [
                move for move in staying if move.flow.spread or not changed.isdisjoint(possible_links(move.flow.route))
            ]
        version = self._reroutes.version
        self.mover.move(moves, gain, now)
        self.pins.keep()
        return "applied" if self._reroutes.version != version else "unchanged"

    def _is_settled(self, key: FlowKey) -> bool:
        """Whether a flow has ended or been pinned while the solver worked."""
        return self.observer.is_over(key) or key in self.pins.paths
