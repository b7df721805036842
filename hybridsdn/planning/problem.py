"""The planner interface: every algorithm is a function from a Problem and a random generator to a Plan.

Switches, links and flows are positions: in `network.switches`, in `network.links`, and in the flow arrays.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from hybridsdn.model.arrays import Floats, Ints
from hybridsdn.model.network import Network, Path
from hybridsdn.routing.defaults import deviations, follow
from hybridsdn.routing.graph import Graph, paths_in, table_of
from hybridsdn.routing.tree_loads import tree_load

FULL = 0.9
"""The utilization from which a measured link counts as full: what it has spare is within the error of measurement."""


@dataclass(frozen=True)
class Plan:
    """Where flows go. It is not changed once made, and means nothing without the Problem that it was made for."""

    reroutes: Mapping[int, Path] = field(default_factory=dict)
    """The path of each flow that has rules of its own."""
    default_routes: Mapping[tuple[int, int], int] = field(default_factory=dict)
    """Other equal-cost links for the default routes, by tree and switch."""
    rules_at: Mapping[int, Sequence[int]] | None = None
    """The switches with a rule for each reroute, from a method that uses more than the path needs."""
    split_load: Floats | None = field(default=None, compare=False)
    """The load on each link, from a baseline that splits flows and so has no paths to give."""

    @cached_property
    def table(self) -> tuple[Ints, Ints]:
        """The rerouted flows, and the table of their paths."""
        return np.fromiter(self.reroutes, np.int64, len(self.reroutes)), table_of(self.reroutes.values())


class Pairs(NamedTuple):
    """Flows with the same source and default tree, summed."""

    source: Ints
    tree: Ints
    demand: Floats
    of_flow: Ints


@dataclass(frozen=True, eq=False)
class Problem:
    """Unsplittable flows to place. `source`, `target`, `tree` and `demand` have an entry for each flow."""

    network: Network
    trees: Ints
    """Default routes: each row has the link on which each switch sends to one destination, or -1."""
    source: Ints
    target: Ints
    tree: Ints
    """The row of `trees` that holds the flow's default route."""
    demand: Floats
    background: Floats
    """The load on each link from traffic that cannot be moved."""
    rule_budget: Ints
    """The room for these flows' rules on each switch."""
    installed: Plan = field(default_factory=Plan)
    seconds: float = 60.0
    """How long the algorithm may take."""
    max_stretch: float = math.inf
    """How many times the weight of its shortest path a flow's path may have."""
    good_enough: float = 0.0
    """A utilization that is not worth a rule to lower."""
    measured: bool = False
    """Whether these are a live network's estimates: the default routes are fixed, small differences are noise,
    and every overloaded link holds flows back, not only the worst."""
    elephants: int = 5000
    """How many of the largest flows a method that solves a linear program may move."""
    middleboxes: frozenset[int] = frozenset()
    scenarios: Floats | None = None
    """Other demands for the same flows, a row each, for a method that makes one plan for all."""
    fixed_defaults: bool = False
    """Whether the default routes must stay as they are, though the demands are exact."""
    deadline: float = math.inf
    """The reading of time.monotonic at which a method that has no plan yet gives up."""
    stop_at: float = 0.0
    """A utilization at which a search may stop at once, without trying to save rules."""
    staged: bool = False
    """Whether this is one stage of a plan that has other flows too. The budgets are then the stage's own to spend,
    `installed` is only where it starts, and the next stage needs all the capacity that this one can spare."""

    @cached_property
    def known(self) -> dict[type, Any]:
        """What has been worked out about this very problem at some cost, by its type."""
        return {}

    @property
    def flows(self) -> range:
        return range(len(self.demand))

    @cached_property
    def graph(self) -> Graph:
        return Graph(self.network)

    @property
    def capacity(self) -> Floats:
        return self.graph.capacity[:-1]

    def spare_capacity(self, least_share: float) -> Floats:
        """What the background leaves of each link, but no less than a share of it."""
        return np.maximum(self.capacity - self.background, least_share * self.capacity)

    @cached_property
    def pairs(self) -> Pairs:
        keys = self.tree * self.graph.switches + self.source
        used = np.bincount(keys, minlength=self.trees.size) > 0
        tree, source = np.divmod(np.flatnonzero(used), self.graph.switches)
        of_flow = (np.cumsum(used) - 1)[keys]
        return Pairs(source, tree, np.bincount(of_flow, self.demand, len(tree)).astype(np.float64), of_flow)

    @cached_property
    def roots(self) -> Ints:
        """The destination of each tree that a flow uses."""
        roots = np.zeros(len(self.trees), np.int64)
        roots[self.tree] = self.target
        return roots

    @cached_property
    def matrix(self) -> Floats:
        """Total demand, indexed by destination and then source."""
        size, pairs = self.graph.switches, self.pairs
        cells = np.bincount(self.roots[pairs.tree] * size + pairs.source, pairs.demand, size * size)
        return cells.reshape(size, size).astype(np.float64)

    def default_path(self, flow: int) -> Path:
        return follow(self.network, self.trees[self.tree[flow]], int(self.source[flow]))

    def path(self, plan: Plan, flow: int) -> Path:
        return plan.reroutes.get(flow) or follow(
            self.network, self.trees_of(plan)[self.tree[flow]], int(self.source[flow])
        )

    def paths(self, plan: Plan) -> list[Path]:
        defaults = paths_in(self.graph.walk(self.trees_of(plan), self.tree, self.source))
        return [plan.reroutes.get(flow, path) for flow, path in enumerate(defaults)]

    def rules_at(self, flow: int, path: Path) -> list[int]:
        """The switches at which a path leaves the flow's default route."""
        return deviations(self.network, self.trees[self.tree[flow]], path)

    def within_stretch(self, flow: int, path: Path) -> bool:
        shortest = self.graph.distance[self.target[flow], self.source[flow]]
        return bool(sum(self.network.links[link].weight for link in path) <= self.max_stretch * shortest * (1 + 1e-9))

    def trees_of(self, plan: Plan) -> Ints:
        if not plan.default_routes:
            return self.trees
        trees = self.trees.copy()
        trees[tuple(zip(*plan.default_routes, strict=True))] = list(plan.default_routes.values())
        return trees

    def rules_used(self, plan: Plan) -> Ints:
        flows, table = plan.table
        if plan.rules_at is None:
            holders = self.graph.tail[table[self.graph.deviations(self.trees_of(plan), self.tree[flows], table)]]
        else:
            holders = np.array([switch for switches in plan.rules_at.values() for switch in switches], np.int64)
        return np.bincount(holders, minlength=self.graph.switches)

    def rerouted_flows(self, plan: Plan) -> int:
        flows, table = plan.table
        return int(self.graph.deviations(self.trees_of(plan), self.tree[flows], table).any(axis=1).sum())

    def fits(self, plan: Plan) -> bool:
        return bool((self.rules_used(plan) <= self.rule_budget).all())

    def load(self, plan: Plan) -> Floats:
        if plan.split_load is not None:
            return plan.split_load
        graph, pairs, (flows, table) = self.graph, self.pairs, plan.table
        staying = pairs.demand - np.bincount(pairs.of_flow[flows], self.demand[flows], len(pairs.demand))
        on_defaults = tree_load(graph, self.trees_of(plan), pairs.tree, pairs.source, np.maximum(staying, 0))
        return self.background + on_defaults + graph.load(table, self.demand[flows])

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
