"""Which flows are rerouted: a question to the solver each period, and its answer put into effect."""

import logging
import math
from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hybridsdn.control.demand import DemandEstimator, Placed
from hybridsdn.control.events import Solved
from hybridsdn.control.messages import Solve
from hybridsdn.control.telemetry import Telemetry
from hybridsdn.control.view import NetworkView
from hybridsdn.model.arrays import Floats
from hybridsdn.model.config import Config
from hybridsdn.model.flows import FlowKey, Reroute
from hybridsdn.model.hosts import Host
from hybridsdn.planning.check import check_plan
from hybridsdn.planning.problem import Plan, PlanningError, Problem
from hybridsdn.planning.question import Decision, Question
from hybridsdn.routing.fabric import Fabric

log = logging.getLogger(__name__)

LIMIT_SECONDS = 300.0
"""After this, a switch that was full is tried with its whole budget again."""

_SOLVER_SHARE_OF_PERIOD = 0.4
_LATE_PERIODS = 3


class _Asked(NamedTuple):
    at: float
    fabric: Fabric
    flows: list[Placed]
    problem: Problem


class Optimizer:
    def __init__(self, config: Config, telemetry: Telemetry, view: NetworkView) -> None:
        self._config = config
        self._view = view
        self._estimator = DemandEstimator(telemetry, view, config)
        self._asked: _Asked | None = None
        self._telemetry = telemetry
        self._limits: dict[int, int] = {}
        """How many reroute rules a switch turned out to hold."""
        self._limit_periods: dict[int, int] = {}
        self.reroutes: dict[FlowKey, Reroute] = {}
        self.elephants: list[Placed] = []
        self.decision: Decision | None = None
        """The last one, while there are elephants."""
        self.plans: Counter[str] = Counter()
        """The solver's answers, by outcome."""
        self.version = 0
        """Rises when the reroutes change."""

    @property
    def unknown_addresses(self) -> list[str]:
        """Those of the last period's flows that no known host has."""
        return list(self._estimator.locator.unknown)

    def budget(self, dpid: int) -> int:
        budget = self._config.switch_budget(dpid)
        return min(budget, self._limits.get(dpid, budget))

    def limit(self, dpid: int, rules: int) -> None:
        self._limits[dpid], self._limit_periods[dpid] = rules, math.ceil(LIMIT_SECONDS / self._config.period)

    def forget(self, dpid: int) -> None:
        self._telemetry.forget(dpid)
        self._limits.pop(dpid, None)
        self._limit_periods.pop(dpid, None)

    def adopt(self, reroute: Reroute) -> None:
        self.reroutes[reroute.flow] = reroute
        self._estimator.adopt(reroute)
        self.version += 1

    def withdraw(self, key: FlowKey, why: str) -> None:
        if self.reroutes.pop(key, None):
            log.info("%s is back on its default route: %s", key, why)
            self.version += 1

    def _has_rules(self, host: Host) -> bool:
        reach = self._view.hosts.reach.get(host.mac)
        return reach is not None and reach.host == host

    def _follow_hosts(self, flows: list[Placed]) -> None:
        for flow in flows:
            reroute = self.reroutes.get(flow.key)
            if not reroute or (reroute.sender, reroute.receiver) == (flow.sender, flow.receiver):
                continue
            if self._estimator.serves(reroute, flow.sender, flow.receiver):
                self.reroutes[flow.key] = replace(reroute, sender=flow.sender, receiver=flow.receiver)
            else:
                self.withdraw(flow.key, "its hosts are elsewhere")

    def prune(self) -> None:
        """Withdraw the reroutes that the network no longer allows or needs."""
        fabric = self._view.fabric
        used: Counter[int] = Counter()
        for key, reroute in list(self.reroutes.items()):
            if not all(self._has_rules(host) for host in (reroute.sender, reroute.receiver)):
                self.withdraw(key, "a host moved or left")
            elif any(hop not in fabric.link_between for hop in reroute.hops):
                self.withdraw(key, "a link on its path is gone")
            elif any(port.dpid in fabric.absent for hop in reroute.hops for port in hop):
                self.withdraw(key, "a switch on its path has no connection")
            elif not (dpids := [fabric.network.switches[switch].dpid for switch in fabric.rules_at(reroute)]):
                self.withdraw(key, "that is now the same path")
            elif any(used[dpid] >= self.budget(dpid) for dpid in dpids):
                self.withdraw(key, "a switch has no room for its rule")
            else:
                used.update(dpids)

    def run_period(self, now: float, may_move: bool) -> list[Solve]:
        fabric = self._view.fabric
        self.prune()
        self.elephants, acknowledgements, background = self._estimator.run_period(fabric, self.reroutes, now)
        self._follow_hosts(self.elephants + acknowledgements)
        self._limit_periods = {dpid: left - 1 for dpid, left in self._limit_periods.items() if left}
        self._limits = {dpid: self._limits[dpid] for dpid in self._limit_periods}
        for key in [key for key in self.reroutes if self._estimator.is_over(key)]:
            self.withdraw(key, "it ended or shrank")
        if not self.elephants:
            self.decision = None
        if self._asked or not may_move or not any(flow.history.new for flow in self.elephants):
            return []
        config, flows = self._config, self.elephants + acknowledgements
        problem = self._problem(fabric, flows, background)
        self._asked = _Asked(now, fabric, flows, problem)
        return [Solve(Question(problem, config.min_gain, len(acknowledgements), self.plans.total()))]

    def _problem(self, fabric: Fabric, flows: list[Placed], background: Floats) -> Problem:
        receivers = {host: position for position, host in enumerate(dict.fromkeys(flow.receiver for flow in flows))}
        trees = np.array([fabric.tree_to(host) for host in receivers])
        room = np.array([self.budget(switch.dpid) for switch in fabric.network.switches])
        # A flow that has gone quiet keeps its rules for a while.
        for key in self.reroutes.keys() - {flow.key for flow in flows}:
            room[fabric.rules_at(self.reroutes[key])] -= 1
        return Problem(
            network=fabric.network,
            trees=trees,
            source=np.array([fabric.position[flow.sender.port.dpid] for flow in flows]),
            target=np.array([fabric.position[flow.receiver.port.dpid] for flow in flows]),
            tree=np.array([receivers[flow.receiver] for flow in flows]),
            demand=np.array([flow.demand for flow in flows]),
            background=background,
            rule_budget=room,
            installed=Plan({position: flow.path for position, flow in enumerate(flows) if flow.key in self.reroutes}),
            seconds=_SOLVER_SHARE_OF_PERIOD * self._config.period,
            max_stretch=self._config.max_stretch or math.inf,
            measured=True,
            good_enough=self._config.min_utilization,
        )

    def solved(self, answer: Solved, now: float) -> None:
        asked, self._asked = self._asked, None
        if asked is None:
            return
        try:
            if answer.decision is None:
                raise PlanningError(answer.error)
            check_plan(asked.problem, answer.decision.plan)
        except PlanningError as error:
            log.warning("no plan this period: %s", error)
            self.plans["failed"] += 1
            return
        if asked.fabric is not self._view.fabric or now - asked.at > _LATE_PERIODS * self._config.period:
            self.plans["outdated"] += 1
        else:
            self.decision = answer.decision
            self.plans["applied" if self._apply(asked, answer.decision.plan) else "unchanged"] += 1

    def _apply(self, asked: _Asked, plan: Plan) -> bool:
        before, network = self.version, asked.fabric.network
        for position, flow in enumerate(asked.flows):
            path = asked.problem.path(plan, position)
            if path == flow.path or self._estimator.is_over(flow.key):
                continue
            if position not in plan.reroutes:
                self.withdraw(flow.key, "that is the better path now")
                continue
            hops = tuple(asked.fabric.ends[link] for link in path)
            if any(port.dpid in asked.fabric.absent for hop in hops for port in hop):
                continue
            self.reroutes[flow.key] = Reroute(flow.key, flow.sender, flow.receiver, hops, flow.history.acknowledges)
            self.version += 1
            log.info("%s moves to %s", flow.key, " ".join(network.switches_on(path)))
        return self.version != before
