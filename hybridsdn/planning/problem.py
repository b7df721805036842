"""The planner interface: every algorithm is a function from a Problem to a Plan."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from hybridsdn.model.network import Network, Path
from hybridsdn.routing.defaults import Tree, deviations, follow

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]


@dataclass(frozen=True)
class Plan:
    reroutes: Mapping[int, Path] = field(default_factory=dict)
    """The path of each flow that leaves its default route."""


@dataclass(frozen=True)
class Problem:
    """Unsplittable flows to place. `source`, `target`, `tree` and `demand` have an entry for each flow."""

    network: Network
    trees: Sequence[Tree]
    source: Ints
    target: Ints
    tree: Ints
    """Which of `trees` holds the flow's default route."""
    demand: Floats
    background: Floats
    """The load on each link from traffic that cannot be moved."""
    rule_budget: Ints
    """The room for these flows' rules on each switch."""
    installed: Plan = field(default_factory=Plan)
    seconds: float = 10.0
    """How long the algorithm may take."""
    good_enough: float = 0.0
    """A utilization that is not worth a rule to lower."""

    @property
    def flows(self) -> range:
        return range(len(self.demand))

    @property
    def capacity(self) -> Floats:
        return np.array([link.capacity for link in self.network.links])

    def default_path(self, flow: int) -> Path:
        return follow(self.network, self.trees[self.tree[flow]], int(self.source[flow]))

    def path(self, plan: Plan, flow: int) -> Path:
        return plan.reroutes.get(flow) or self.default_path(flow)

    def rules_at(self, flow: int, path: Path) -> list[int]:
        return deviations(self.network, self.trees[self.tree[flow]], path)

    def plan_of(self, paths: Sequence[Path]) -> Plan:
        """The plan that gives each flow the path at its position."""
        return Plan({flow: path for flow, path in enumerate(paths) if self.rules_at(flow, path)})

    def rules_used(self, plan: Plan) -> Ints:
        used = np.zeros(len(self.network.switches), np.int64)
        for flow, path in plan.reroutes.items():
            used[self.rules_at(flow, path)] += 1
        return used

    def fits(self, plan: Plan) -> bool:
        return bool((self.rules_used(plan) <= self.rule_budget).all())

    def load(self, plan: Plan) -> Floats:
        load = self.background.copy()
        for flow in self.flows:
            load[list(self.path(plan, flow))] += self.demand[flow]
        return load

    def max_utilization(self, plan: Plan) -> float:
        return float((self.load(plan) / self.capacity).max(initial=0))

    def only(self, flows: range) -> "Problem":
        """The problem of placing some of the flows, which are numbered from 0 in it."""
        reroutes = {flows.index(flow): path for flow, path in self.installed.reroutes.items() if flow in flows}
        source, target, tree = self.source[flows], self.target[flows], self.tree[flows]
        return replace(
            self, source=source, target=target, tree=tree, demand=self.demand[flows], installed=Plan(reroutes)
        )


Planner = Callable[[Problem, Generator], Plan]


class PlanningError(Exception):
    """An algorithm gave no plan, or one that must not be used."""


def check_plan(problem: Problem, plan: Plan) -> None:
    """Require loop-free paths between the right switches, within every rule budget."""
    links = problem.network.links
    for flow, path in plan.reroutes.items():
        if flow not in problem.flows or not all(0 <= link < len(links) for link in path):
            raise PlanningError(f"flow {flow}: no such flow or link")
        visited = [int(problem.source[flow]), *(links[link].target for link in path)]
        if [links[link].source for link in path] != visited[:-1] or visited[-1] != problem.target[flow]:
            raise PlanningError(f"flow {flow}: its path does not lead from its source to its target")
        if len(set(visited)) < len(visited):
            raise PlanningError(f"flow {flow}: its path has a loop")
    for switch in np.flatnonzero(problem.rules_used(plan) > problem.rule_budget):
        raise PlanningError(f"switch {problem.network.switches[switch].name}: over its rule budget")
