"""What if something fails? Each cable, switch or shared-risk group in turn, before and after a new plan."""

import time
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hybridsdn.evaluation.parallel import on_cores_if_worth_it
from hybridsdn.model.arrays import Floats, Ints
from hybridsdn.model.errors import UserError
from hybridsdn.model.network import Network
from hybridsdn.planning import engine
from hybridsdn.planning.bound import lower_bound
from hybridsdn.planning.failover import Deployed
from hybridsdn.planning.offline import Options, checked_plan, planner_of, problem_for, timed
from hybridsdn.planning.outages import Outage, without
from hybridsdn.planning.problem import Plan, Planner, Problem
from hybridsdn.planning.published import baselines
from hybridsdn.planning.result import Result
from hybridsdn.routing.graph import Graph

STAGES = ("failover", "repaired", "replanned")
# A plan that goes on from the one in force is taken if it is proved to be within this factor of the optimum.
_NEAR_THE_BOUND = 1.015
_CLOSE_ENOUGH = 1.007


class Failure(NamedTuple):
    """One failure. Loads are bit/s on each link of the network, and None at a stage that the algorithm lacks."""

    failed: str
    """As `fail` takes it."""
    max_utilization: float
    """After replanning."""
    cut_off: float
    """The bit/s that had a path before and have none now."""
    cut_off_flows: int
    failover_dropped: float | None
    """The bit/s that are lost until the controller has repaired the routes, those cut off included."""
    rerouted_flows: int
    rules: int
    failover: Floats | None
    """While the switches use their backups."""
    repaired: Floats | None
    """With the default routes repaired, and the reroutes that still hold."""
    replanned: Floats


class _Replanner:
    """Owns what all failures share: the plan in force, its backups, and the traffic. Each process gets a copy."""

    def __init__(self, result: Result, algorithm: str | Planner, options: Options) -> None:
        problem = result.problem
        self._result = result
        self._algorithm = algorithm
        self._options = options
        self._deployed = Deployed(problem, result.plan) if result.plan.split_load is None else None
        self._may_go_on = result.max_utilization <= _NEAR_THE_BOUND * result.lower_bound
        """Where even the intact network's plan is far from its bound, no plan would be proved good enough."""

    @cached_property
    def _planner(self) -> Planner:
        return planner_of(self._algorithm)

    def __getstate__(self) -> dict[str, Any]:
        # A function from a user's file cannot be pickled, and is loaded again.
        return {name: value for name, value in vars(self).items() if name != "_planner"}

    def _problem(self, remaining: Network, trees: Ints | None) -> tuple[Problem, Ints]:
        """With the position in it of each flow of the plan in force, which is meaningless for one that is cut off."""
        result, before = self._result, self._result.problem
        rates = before.demand[None]
        traffic = replace(result.traffic, source=before.source, target=before.target, rates=rates)
        problem, flows, _ = problem_for(remaining, traffic, 0, self._options, trees)
        scenarios = None if before.scenarios is None else before.scenarios[:, flows]
        return replace(problem, scenarios=scenarios), np.searchsorted(flows, np.arange(len(before.flows)))

    def _going_on(self, problem: Problem, kept: Plan, load: Floats, started: float) -> Plan | None:
        """A plan from the one in force, if a bound proves it about as good as any from scratch."""
        problem = timed(problem, started)
        bound = lower_bound(problem, load, problem.deadline, steps=0)
        if (load / problem.capacity).max(initial=0) <= _NEAR_THE_BOUND * bound:
            return kept
        warm = replace(problem, installed=kept, good_enough=bound, stop_at=_CLOSE_ENOUGH * bound)
        plan = checked_plan(warm, self._planner, self._options.seed)
        peak = problem.max_utilization(plan)
        if peak > _NEAR_THE_BOUND * bound:
            bound = lower_bound(problem, problem.load(plan), problem.deadline, steps=0)
        return plan if peak <= _NEAR_THE_BOUND * bound else None

    def one(self, outage: Outage) -> Failure:
        try:
            return self._one(outage)
        except UserError as error:
            raise UserError(f"without {outage.name}: {error}") from None

    def _one(self, outage: Outage) -> Failure:
        result, started = self._result, time.monotonic()
        failed = frozenset(np.flatnonzero(np.isin(result.working, list(outage.links))).tolist())
        remaining = without(result.problem.network, failed)
        failover = dropped = repaired = plan = None

        def on_every_link(load: Floats) -> Floats:
            return result.on_every_link(np.insert(load, np.array(sorted(failed), int) - np.arange(len(failed)), 0))

        if self._deployed:
            load, dropped = self._deployed.on_backups(failed)
            failover = result.on_every_link(load)
            problem, position = self._problem(remaining, self._deployed.repaired_trees(failed, remaining))
            kept = self._deployed.surviving_reroutes(failed, problem, position)
            repaired = on_every_link(load := problem.load(kept))
            if self._planner is engine.plan and self._may_go_on:
                plan = self._going_on(problem, kept, load, started)
        if plan is None:
            trees = None
            if self._planner is baselines.ecmp:
                # It uses every shortest path, so any tree will do, and these are the quickest to find.
                graph = Graph(remaining)
                trees = graph.cheapest(graph.weight, np.arange(graph.switches))[1]
            restarted = time.monotonic()
            problem = timed(self._problem(remaining, trees)[0], restarted)
            plan = checked_plan(problem, self._planner, self._options.seed)
        replanned = on_every_link(problem.load(plan))
        before = result.problem.demand
        stranded = problem.trees[result.problem.target, result.problem.source] < 0
        return Failure(
            failed=outage.name,
            max_utilization=float((replanned / result.capacity).max(initial=0)),
            cut_off=float(before[stranded].sum()),
            cut_off_flows=int(np.count_nonzero(before[stranded])),
            failover_dropped=dropped,
            rerouted_flows=problem.rerouted_flows(plan),
            rules=int(problem.rules_used(plan).sum()),
            failover=failover,
            repaired=replanned if self._planner is baselines.ecmp else repaired,
            replanned=replanned,
        )


@dataclass(frozen=True)
class FailureSweep:
    """The plan for the intact network, and what each failure does to it, in the order of the network's file."""

    result: Result
    failures: list[Failure]
    seconds: float

    def peak(self, failure: Failure, stage: str) -> float | None:
        load = getattr(failure, stage)
        return None if load is None else float((load / self.result.capacity).max(initial=0))

    def worst(self, stage: str = "replanned") -> tuple[Floats, list[str | None]] | None:
        """Each link's highest utilization at a stage, and the failure that causes it: None if none raises it."""
        if stage not in STAGES:
            raise UserError(f"stage: '{stage}' is not one of {', '.join(STAGES)}")
        highest = self.result.load.copy()
        causes: list[str | None] = [None] * len(highest)
        for failure in self.failures:
            if (load := getattr(failure, stage)) is None:
                return None
            for link in np.flatnonzero(load > highest * (1 + 1e-9)).tolist():
                highest[link] = load[link]
                causes[link] = failure.failed
        return highest / self.result.capacity, causes

    def links(self) -> list[dict[str, Any]]:
        rows = self.result.links()
        for stage in STAGES:
            name, worst = "worst" if stage == "replanned" else f"worst_{stage}", self.worst(stage)
            for link, row in enumerate(rows):
                row[f"{name}_utilization"] = worst and float(worst[0][link])
                row[f"{name}_cause"] = worst and worst[1][link]
        return rows

    def rows(self) -> list[dict[str, Any]]:
        links = self.result.network.links
        return [
            {
                "failed": failure.failed,
                "failover_max_utilization": self.peak(failure, "failover"),
                "failover_dropped": failure.failover_dropped,
                "repaired_max_utilization": self.peak(failure, "repaired"),
                "max_utilization": failure.max_utilization,
                "busiest_link": links[(failure.replanned / self.result.capacity).argmax()].name
                if failure.max_utilization
                else None,
                "cut_off": failure.cut_off,
                "cut_off_flows": failure.cut_off_flows,
                "rerouted_flows": failure.rerouted_flows,
                "rules": failure.rules,
            }
            for failure in self.failures
        ]

    def as_json(self) -> dict[str, Any]:
        return self.result.as_json() | {"links": self.links(), "failures": self.rows(), "sweep_seconds": self.seconds}


def sweep(
    result: Result,
    outages: Collection[Outage],
    algorithm: str | Planner,
    options: Options,
    jobs: int | None,
    progress: Callable[[int, int], object] | None = None,
) -> FailureSweep:
    """`result` must be of the same algorithm and options. `progress` is told how many are done, and of how many."""
    started = time.monotonic()
    left = [outage for outage in dict.fromkeys(outages) if not outage.links or outage.links - result.failed]
    # A function may be a lambda, which cannot be sent to another process.
    done: Iterable[tuple[Outage, Failure]] = on_cores_if_worth_it(
        _Replanner(result, algorithm, options).one, left, jobs if isinstance(algorithm, str) else 1
    )
    found = {}
    for outage, failure in done:
        found[outage] = failure
        if progress:
            progress(len(found), len(left))
    return FailureSweep(result, [found[outage] for outage in left], time.monotonic() - started)
