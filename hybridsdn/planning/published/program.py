"""The linear program that the published methods share: each flow takes shares of its candidate paths.

This is the general framework of Xu et al., "Achieving High Scalability Through Hybrid Switching in
Software-Defined Networking", equation 1. A method brings its flows, its way of counting rules and its objective.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import pulp
from numpy.random import Generator

from hybridsdn.model.arrays import Floats, Ints
from hybridsdn.model.errors import UserError
from hybridsdn.model.network import Path
from hybridsdn.planning.clock import require_time, seconds_left
from hybridsdn.planning.problem import Plan, PlanningError, Problem
from hybridsdn.routing.candidates import CandidatePaths

Candidates = Mapping[int, list[Path]]
Shares = dict[int, dict[Path, float]]
"""For each flow, the share of it that each candidate path carries."""
Choice = dict[int, Path]
RuleCount = Callable[[int, Path], list[int]]
"""The switches at which a flow needs a rule to take a path."""

# The same network is asked about period after period.
_shortest_paths = lru_cache(maxsize=2)(CandidatePaths)
_SIMPLEX_VARIABLES = 3000
_LEVEL_FIRST = 1000
_BATCH = 20_000
# Past this many flows, those with the same candidates and sizes within this factor take the same shares.
_MOST_SINGLE_FLOWS, _SIZE_CLASS = 10_000, 4


def largest_flows(problem: Problem, among: Ints | None = None, demand: Floats | None = None) -> list[int]:
    demand = problem.demand if demand is None else demand
    flows = np.flatnonzero(demand > 0) if among is None else among[demand[among] > 0]
    return sorted(flows[np.argsort(-demand[flows], kind="stable")[: problem.elephants]].tolist())


def default_paths(problem: Problem) -> Iterator[tuple[Ints, Ints]]:
    """Some flows and the table of their default paths, in batches between which the time limit is checked."""
    for start in range(0, max(len(problem.flows), 1), _BATCH):
        require_time(problem)
        flows = np.arange(start, min(start + _BATCH, len(problem.flows)))
        yield flows, problem.graph.walk(problem.trees, problem.tree[flows], problem.source[flows])


def candidates(problem: Problem, flows: Iterable[int], count: int) -> dict[int, list[Path]]:
    """Each flow's default route first, then its installed path and the `count` shortest."""
    shortest, found, known = _shortest_paths(problem.network, count), {}, dict[object, list[Path]]()
    for flow in flows:
        if not 0 <= flow < len(problem.demand):
            raise UserError(f"candidates: {flow} is not a flow; the problem has 0 to {len(problem.demand) - 1}")
        if (alike := (problem.pairs.of_flow[flow], problem.installed.reroutes.get(flow))) not in known:
            require_time(problem)
            others = [
                problem.path(problem.installed, flow),
                *shortest.between(int(problem.source[flow]), int(problem.target[flow])),
            ]
            allowed = (path for path in others if problem.within_stretch(flow, path))
            known[alike] = list(dict.fromkeys([problem.default_path(flow), *allowed]))
        found[flow] = list(known[alike])
    return found


def _groups(problem: Problem, paths: Candidates) -> list[list[int]]:
    if len(paths) <= _MOST_SINGLE_FLOWS:
        return [[flow] for flow in paths]
    groups, rates, largest = defaultdict(list), problem.demand.tolist(), problem.demand.max()
    for flow, options in paths.items():
        size = int(math.log(largest / rates[flow], _SIZE_CLASS)) if rates[flow] else -1
        # Rules depend on the default route from every switch, and not only on the default path.
        groups[size, problem.tree[flow], problem.installed.reroutes.get(flow), tuple(options)].append(flow)
    return list(groups.values())


def plan_of(problem: Problem, choice: Choice, rules: RuleCount | None = None) -> Plan:
    """`rules` is for a method that does not deploy only where a path leaves the default route."""
    holders = {flow: at for flow, path in choice.items() if (at := (rules or problem.rules_at)(flow, path))}
    return Plan({flow: choice[flow] for flow in holders}, rules_at=holders if rules else None)


class PathProgram:
    """Shares that sum to 1, and a `level` that bounds every link's utilization. Set an objective and solve it.

    The papers also bound utilization by 1. That is left to the caller, so that an overloaded network gets a plan.
    """

    def __init__(self, problem: Problem, paths: Candidates, whole: bool = False, demands: Floats | None = None) -> None:
        """`whole` makes it an integer program. `demands` has a row for each traffic matrix that must fit."""
        self.problem = problem
        self.lp = pulp.LpProblem("routing", pulp.LpMinimize)
        self.level = self.lp.add_variable("level", lowBound=0)
        kind = {"lowBound": 0, "upBound": 1, "cat": "Integer" if whole else "Continuous"}
        self._rows = [
            (flows, {path: self.lp.add_variable(f"y_{flows[0]}_{n}", **kind) for n, path in enumerate(paths[flows[0]])})
            for flows in _groups(problem, paths)
        ]
        self.share: dict[int, dict[Path, Any]] = {flow: row for flows, row in self._rows for flow in flows}
        self._whole = whole
        crossing = defaultdict(list)
        for group, (_, row) in enumerate(self._rows):
            require_time(problem)
            self.lp += pulp.lpSum(row.values()) == 1
            for path, share in row.items():
                for link in path:
                    crossing[link].append((group, share))
        for demand in [problem.demand] if demands is None else demands:
            others = demand.copy()
            others[list(paths)] = 0
            background = replace(problem, demand=others).load(Plan()).tolist()
            rates = [float(demand[flows].sum()) for flows, _ in self._rows]
            for link, capacity in enumerate(problem.capacity.tolist()):
                require_time(problem)
                load = pulp.lpSum(share * (rates[group] / capacity) for group, share in crossing[link])
                self.lp += load + background[link] / capacity <= self.level

    def limit_rules(self, rules: RuleCount, budget: Ints, more: Mapping[int, Any] | None = None) -> None:
        """`more` is an expression for the other rules on each switch."""
        held = defaultdict(list, {switch: [count] for switch, count in (more or {}).items()})
        for flows, row in self._rows:
            for path, share in row.items():
                for switch in rules(flows[0], path):
                    held[switch].append(share * len(flows))
        for switch, terms in held.items():
            require_time(self.problem)
            self.lp += pulp.lpSum(terms) <= int(budget[switch])

    def total(self, value: Callable[[int, Path], float]) -> Any:
        """The sum over flows of a value of the path that each takes."""
        return pulp.lpSum(
            share * sum(value(flow, path) for flow in flows) for flows, row in self._rows for path, share in row.items()
        )

    def least_level(self) -> Shares:
        """The least maximum utilization. Of the many solutions that reach it, one that moves few flows."""
        problem = self.problem
        installed = {flow: problem.path(problem.installed, flow) for flow in self.share}
        weight = _LEVEL_FIRST * max(len(self.share), 1) / (problem.max_utilization(Plan()) or 1)
        return self.minimize(weight * self.level + self.total(lambda flow, path: float(path != installed[flow])))

    def minimize(self, objective: Any) -> Shares:
        self.lp += objective
        large = not self._whole and sum(len(row) for _, row in self._rows) > _SIMPLEX_VARIABLES
        require_time(self.problem)
        self.lp.solve(
            pulp.HiGHS(msg=False, timeLimit=seconds_left(self.problem), **({"solver": "ipm"} if large else {}))
        )
        solved = ((flows, {path: max(y.value() or 0.0, 0.0) for path, y in row.items()}) for flows, row in self._rows)
        shares = {flow: dict(row) for flows, row in solved for flow in flows}
        # The status that PuLP gives after a time limit cannot be trusted, so look at the solution.
        if not all(abs(sum(row.values()) - 1) < 1e-4 for row in shares.values()):
            raise PlanningError("HiGHS found no solution within the time limit; allow more time or fewer elephants")
        return shares


def round_randomly(shares: Shares, rng: Generator) -> Choice:
    """Give each flow one path, with its share as the probability."""
    choice = {}
    for flow, row in shares.items():
        edges = np.cumsum(list(row.values()))
        choice[flow] = list(row)[int(np.searchsorted(edges, rng.random() * edges[-1], side="right"))]
    return choice
