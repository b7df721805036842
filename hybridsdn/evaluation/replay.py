"""Plan every matrix of a series from scratch, and compare each plan with the optimum."""

import multiprocessing
import os
import signal
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from typing import NamedTuple

from hybridsdn.model.network import Network
from hybridsdn.model.traffic import Traffic
from hybridsdn.planning import optimum
from hybridsdn.planning.bound import lower_bound
from hybridsdn.planning.loading import load_planner
from hybridsdn.planning.offline import Options, checked_plan, problem_for
from hybridsdn.planning.problem import Plan, PlanningError

# Past this many variables, the optimum would take far longer than the plans.
_EXACT = 150_000


class Outcome(NamedTuple):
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

    def quality(self, achieved: float | None = None) -> float:
        achieved = self.max_utilization if achieved is None else achieved
        return min(self.optimum / achieved, 1.0) if achieved else 1.0


@dataclass(frozen=True)
class Replay:
    network: Network
    traffic: Traffic
    algorithm: str
    options: Options

    def one(self, matrix: int) -> Outcome:
        planner, started = load_planner(self.algorithm), time.perf_counter()
        problem, _, unroutable = problem_for(self.network, self.traffic, matrix, self.options)
        plan = checked_plan(problem, planner, self.options.seed)
        seconds = time.perf_counter() - started
        try:
            exact = optimum.size(problem) <= _EXACT
            # The time limit is the algorithm's, and must not cut the yardstick short.
            best = optimum.solve(replace(problem, seconds=600)).utilization if exact else 0.0
        except PlanningError:
            exact = False
        return Outcome(
            matrix,
            problem.max_utilization(plan),
            problem.max_utilization(Plan()),
            best if exact else lower_bound(problem, problem.load(plan)),
            exact,
            problem.rerouted_flows(plan),
            int(problem.rules_used(plan).sum()),
            len(unroutable),
            seconds,
        )

    def run(self, matrices: Sequence[int], jobs: int | None = None) -> Iterator[Outcome]:
        """In order, over `jobs` processes or one for each core."""
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        jobs = min(jobs or cores, len(matrices))
        if jobs <= 1:
            yield from map(self.one, matrices)
            return
        pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), _begin, (self,))
        try:
            yield from pool.map(_one, matrices)
        finally:
            pool.shutdown(cancel_futures=True)


_this_process: list[Replay] = []


def _begin(replay: Replay) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    _this_process.append(replay)


def _one(matrix: int) -> Outcome:
    return _this_process[0].one(matrix)
