"""The linear program that the published methods share: each flow takes shares of its candidate paths.

This is the general framework of Xu et al., "Achieving High Scalability Through Hybrid Switching in
Software-Defined Networking", equation 1. A method brings its flows, its way of counting rules and its objective.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import pulp
from numpy.random import Generator

from hybridsdn.model.arrays import Floats, Ints
from hybridsdn.model.network import Path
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


def largest_flows(problem: Problem, among: Ints | None = None, demand: Floats | None = None) -> list[int]:
    demand = problem.demand if demand is None else demand
    flows = np.flatnonzero(demand > 0) if among is None else among[demand[among] > 0]
    return sorted(flows[np.argsort(-demand[flows], kind="stable")[: problem.elephants]].tolist())


def candidates(problem: Problem, flows: Iterable[int], count: int) -> dict[int, list[Path]]:
    """Each flow's default route first, then its installed path and the `count` shortest."""
    shortest, found = _shortest_paths(problem.network, count), {}
    for flow in flows:
        others = [
            problem.path(problem.installed, flow),
            *shortest.between(int(problem.source[flow]), int(problem.target[flow])),
        ]
        allowed = (path for path in others if problem.within_stretch(flow, path))
        found[flow] = list(dict.fromkeys([problem.default_path(flow), *allowed]))
    return found


def switches_on(problem: Problem, path: Path) -> list[int]:
    links = problem.network.links
    return [links[path[0]].source, *(links[link].target for link in path)]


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
        self.share: dict[int, dict[Path, Any]] = {
            flow: {path: self.lp.add_variable(f"y_{flow}_{n}", **kind) for n, path in enumerate(options)}
            for flow, options in paths.items()
        }
        self._whole = whole
        crossing = defaultdict(list)
        for flow, row in self.share.items():
            self.lp += pulp.lpSum(row.values()) == 1
            for path, share in row.items():
                for link in path:
                    crossing[link].append((flow, share))
        for demand in [problem.demand] if demands is None else demands:
            others = demand.copy()
            others[list(paths)] = 0
            background = replace(problem, demand=others).load(Plan()).tolist()
            rates = demand.tolist()
            for link, capacity in enumerate(problem.capacity.tolist()):
                load = pulp.lpSum(share * (rates[flow] / capacity) for flow, share in crossing[link])
                self.lp += load + background[link] / capacity <= self.level

    def limit_rules(self, rules: RuleCount, budget: Ints, more: Mapping[int, Any] | None = None) -> None:
        """`more` is an expression for the other rules on each switch."""
        held = defaultdict(list, {switch: [count] for switch, count in (more or {}).items()})
        for flow, row in self.share.items():
            for path, share in row.items():
                for switch in rules(flow, path):
                    held[switch].append(share)
        for switch, terms in held.items():
            self.lp += pulp.lpSum(terms) <= int(budget[switch])

    def total(self, value: Callable[[int, Path], float]) -> Any:
        """The sum over flows of a value of the path that each takes."""
        return pulp.lpSum(share * value(flow, path) for flow, row in self.share.items() for path, share in row.items())

    def least_level(self) -> Shares:
        """The least maximum utilization. Of the many solutions that reach it, one that moves few flows."""
        problem = self.problem
        installed = {flow: problem.path(problem.installed, flow) for flow in self.share}
        weight = _LEVEL_FIRST * max(len(self.share), 1) / (problem.max_utilization(Plan()) or 1)
        return self.minimize(weight * self.level + self.total(lambda flow, path: float(path != installed[flow])))

    def minimize(self, objective: Any) -> Shares:
        self.lp += objective
        large = not self._whole and sum(map(len, self.share.values())) > _SIMPLEX_VARIABLES
        self.lp.solve(pulp.HiGHS(msg=False, timeLimit=self.problem.seconds, **({"solver": "ipm"} if large else {})))
        shares = {
            flow: {path: max(y.value() or 0.0, 0.0) for path, y in row.items()} for flow, row in self.share.items()
        }
        # The status that PuLP gives after a time limit cannot be trusted, so look at the solution.
        if not all(abs(sum(row.values()) - 1) < 1e-4 for row in shares.values()):
            raise PlanningError(
                f"HiGHS found no solution in {self.problem.seconds:g} s; allow more time or fewer elephants"
            )
        return shares


def round_randomly(shares: Shares, rng: Generator) -> Choice:
    """Give each flow one path, with its share as the probability."""
    choice = {}
    for flow, row in shares.items():
        edges = np.cumsum(list(row.values()))
        choice[flow] = list(row)[int(np.searchsorted(edges, rng.random() * edges[-1], side="right"))]
    return choice
