"""Plan a traffic matrix on a network, with no controller."""

import math
import time
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from hybridsdn.model.arrays import Ints
from hybridsdn.model.declared import find_switch
from hybridsdn.model.errors import UserError
from hybridsdn.model.network import Network
from hybridsdn.model.profile import SECONDS_A_RULE
from hybridsdn.model.traffic import Traffic
from hybridsdn.planning.bound import lower_bound
from hybridsdn.planning.check import check_plan
from hybridsdn.planning.loading import load_planner
from hybridsdn.planning.problem import Plan, Planner, PlanningError, Problem
from hybridsdn.routing.defaults import DefaultRoutes, deviations
from hybridsdn.routing.graph import NO_LINK

_UNLIMITED = 10**9
_SCENARIOS = 12


@dataclass(frozen=True)
class Options:
    """docs/planning.md describes each."""

    rule_budget: int | None = None
    max_stretch: float = math.inf
    time_limit: float = 60.0
    seed: int = 0
    elephants: int = 5000
    deploy_time: float = math.inf
    time_per_rule: float = SECONDS_A_RULE
    middleboxes: Collection[str] = ()

    def budgets(self, network: Network) -> Ints:
        """A switch's own budget, or else the general one, and no more rules than can be installed in time."""
        general = _UNLIMITED if self.rule_budget is None else self.rule_budget
        own = np.array([general if switch.rule_budget is None else switch.rule_budget for switch in network.switches])
        return np.minimum(own, int(min(self.deploy_time / self.time_per_rule + 1e-9, _UNLIMITED)))


@dataclass(frozen=True)
class Result:
    problem: Problem
    plan: Plan
    traffic: Traffic
    flows: Ints
    """The position in `traffic` of each of the problem's flows."""
    unroutable: dict[int, float]
    """The demand of each flow of `traffic` that has no path."""
    lower_bound: float
    solve_seconds: float

    @cached_property
    def max_utilization(self) -> float:
        return self.problem.max_utilization(self.plan)

    @property
    def rerouted_flows(self) -> int:
        return self.problem.rerouted_flows(self.plan)

    @cached_property
    def _trees(self) -> Ints:
        return self.problem.trees_of(self.plan)

    def flow_name(self, flow: int) -> str:
        return self.traffic.names[self.flows[flow]]

    def rules_at(self, flow: int) -> list[str]:
        network, tree = self.problem.network, self._trees[self.problem.tree[flow]]
        holders = (self.plan.rules_at or {}).get(flow) or deviations(network, tree, self.plan.reroutes[flow])
        return [network.switches[switch].name for switch in holders]

    def _middlebox_share(self) -> float:
        problem, graph, (flows, table) = self.problem, self.problem.graph, self.plan.table
        boxes = list(problem.middleboxes)
        passes = np.zeros(len(problem.flows), bool)
        passes[:] = np.isin(graph.head[graph.walk(self._trees, problem.tree, problem.source)], boxes).any(axis=1)
        passes[flows] = np.isin(graph.head[table], boxes).any(axis=1)
        return float(problem.demand[passes | np.isin(problem.source, boxes)].sum() / (problem.demand.sum() or 1))

    def summary(self) -> dict[str, Any]:
        problem, plan = self.problem, self.plan
        rules = problem.rules_used(plan)
        return {
            "max_utilization": self.max_utilization,
            "default_max_utilization": problem.max_utilization(Plan(default_routes=plan.default_routes)),
            "shortest_path_max_utilization": problem.max_utilization(Plan()),
            "lower_bound": self.lower_bound,
            "solve_seconds": self.solve_seconds,
            "flows": int(np.count_nonzero(problem.demand)),
            "rerouted_flows": self.rerouted_flows,
            "rules": int(rules.sum()),
            "max_rules": int(rules.max()),
            "splits_flows": plan.split_load is not None,
        } | ({"middlebox_share": self._middlebox_share()} if problem.middleboxes else {})

    def as_json(self) -> dict[str, Any]:
        network, traffic = self.problem.network, self.traffic
        switches, links = [switch.name for switch in network.switches], [link.name for link in network.links]
        return self.summary() | {
            "default_routes": {
                switch: {switches[target]: links[link] for target, link in enumerate(row) if link != NO_LINK}
                for switch, row in zip(switches, self._trees.T.tolist(), strict=True)
            },
            "reroutes": [
                {"flow": self.flow_name(flow), "links": [links[link] for link in path], "rules_at": self.rules_at(flow)}
                for flow, path in self.plan.reroutes.items()
            ],
            "unroutable": [
                {
                    "flow": traffic.names[flow],
                    "source": switches[traffic.source[flow]],
                    "target": switches[traffic.target[flow]],
                    "demand": demand,
                }
                for flow, demand in self.unroutable.items()
            ],
        }


@lru_cache(maxsize=1)
def _default_trees(network: Network) -> Ints:
    routes = DefaultRoutes(network)
    trees = np.array([routes.tree(switch) for switch in range(len(network.switches))])
    trees.flags.writeable = False
    return trees


def problem_for(
    network: Network, traffic: Traffic, matrix: int, options: Options
) -> tuple[Problem, Ints, dict[int, float]]:
    """The problem, the flows of `traffic` that are in it, and those that have no path."""
    trees, rates = _default_trees(network), traffic.rates[matrix]
    routable = trees[traffic.target, traffic.source] != NO_LINK
    stranded = np.flatnonzero(~routable & (traffic.source != traffic.target) & (rates > 0))
    flows = np.flatnonzero(routable)
    names = {switch.name: position for position, switch in enumerate(network.switches)}
    try:
        middleboxes = frozenset(find_switch(name, names) for name in options.middleboxes)
    except ValueError as error:
        raise UserError(f"middlebox: {error}") from None
    samples = np.unique(np.linspace(0, len(traffic.rates) - 1, _SCENARIOS).astype(int))
    problem = Problem(
        network,
        trees,
        source=traffic.source[flows],
        target=(target := traffic.target[flows]),
        tree=target,
        demand=rates[flows],
        background=np.zeros(len(network.links)),
        rule_budget=options.budgets(network),
        seconds=options.time_limit,
        max_stretch=options.max_stretch,
        elephants=options.elephants,
        middleboxes=middleboxes,
        scenarios=traffic.rates[samples][:, flows] if len(samples) > 1 else None,
    )
    return problem, flows, dict(zip(stranded.tolist(), rates[stranded].tolist(), strict=True))


def checked_plan(problem: Problem, planner: Planner, seed: int) -> Plan:
    try:
        found = planner(problem, np.random.default_rng(seed)) if problem.demand.any() else Plan()
        check_plan(problem, found)
    except PlanningError as error:
        raise UserError(f"no plan: {error}") from None
    return found


def plan(
    network: Network, traffic: Traffic, algorithm: str | Planner = "default", *, matrix: int = 0, **options: Any
) -> Result:
    """Plan one of the traffic's matrices. `options` are the fields of Options."""
    settings = Options(**options)
    planner = load_planner(algorithm) if isinstance(algorithm, str) else algorithm
    started = time.perf_counter()
    problem, flows, unroutable = problem_for(network, traffic, matrix, settings)
    found = checked_plan(problem, planner, settings.seed)
    bound = lower_bound(problem, problem.load(found))
    return Result(problem, found, traffic, flows, unroutable, bound, time.perf_counter() - started)
