"""Plan every matrix of a series from scratch, and compare each plan with the optimum."""

import contextlib
import time
from dataclasses import dataclass
from typing import NamedTuple

from hybridsdn.model.network import Network
from hybridsdn.model.traffic import Traffic
from hybridsdn.planning import optimum
from hybridsdn.planning.bound import limiting_flow, lower_bound
from hybridsdn.planning.loading import load_planner
from hybridsdn.planning.offline import Options, checked_plan, problem_for, timed
from hybridsdn.planning.problem import Plan, PlanningError, Problem

# Past this many variables, the optimum would take far longer than the plans.
_EXACT = 150_000


def best_possible(problem: Problem, plan: Plan, most_variables: int) -> tuple[float, bool]:
    """The optimum's utilization and True, or where that is too large to compute, a lower bound and False."""
    if optimum.size(problem) <= most_variables:
        with contextlib.suppress(PlanningError):
            # The time limit is the algorithm's, and must not cut the yardstick short.
            return optimum.solve(problem, seconds=600).utilization, True
    return lower_bound(problem, problem.load(plan)), False


class Outcome(NamedTuple):
    """The plan for one matrix of a series, beside the best possible."""

    matrix: int
    max_utilization: float
    shortest_path_max_utilization: float
    optimum: float
    exact: bool
    """False if `optimum` is only a lower bound."""
    rerouted_flows: int
    rules: int
    unroutable_flows: int
    seconds: float
    unsplit_bound: float
    """Above `optimum` where one flow is too large for any plan to reach it."""

    def quality(self, achieved: float | None = None) -> float:
        achieved = self.max_utilization if achieved is None else achieved
        return min(self.optimum / achieved, 1.0) if achieved else 1.0


@dataclass(frozen=True)
class Replay:
    """All that a process needs to plan any matrix of a series. No plan depends on another."""

    network: Network
    traffic: Traffic
    algorithm: str
    options: Options

    def one(self, matrix: int) -> Outcome:
        planner = load_planner(self.algorithm)
        started = time.monotonic()
        problem, _, unroutable = problem_for(self.network, self.traffic, matrix, self.options)
        problem = timed(problem, started)
        plan = checked_plan(problem, planner, self.options.seed)
        seconds = time.monotonic() - started
        best, exact = best_possible(problem, plan, _EXACT)
        large_flow = limiting_flow(problem, best) if plan.split_load is None else None
        return Outcome(
            matrix,
            problem.max_utilization(plan),
            problem.max_utilization(Plan()),
            best,
            exact,
            problem.rerouted_flows(plan),
            int(problem.rules_used(plan).sum()),
            len(unroutable),
            seconds,
            large_flow.utilization if large_flow else best,
        )
