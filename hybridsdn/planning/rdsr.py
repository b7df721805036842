"""RDSR, from Xu et al., "Achieving High Scalability Through Hybrid Switching in Software-Defined
Networking", Algorithm 2."""

from collections import defaultdict
from functools import lru_cache
from typing import Any

import numpy as np
import pulp
from numpy.random import Generator

from hybridsdn.model.network import Path
from hybridsdn.planning.problem import Plan, PlanningError, Problem
from hybridsdn.routing.candidates import CandidatePaths

CANDIDATES = 8

Shares = list[dict[Path, float]]
"""For each flow, the share of it that each candidate path carries."""

# The controller asks about the same network period after period.
_candidate_paths = lru_cache(maxsize=1)(CandidatePaths)


def plan(problem: Problem, rng: Generator) -> Plan:
    """Relax, round, then give up the least wanted reroutes until the tables fit."""
    shares = solve_relaxation(problem)
    choice = round_randomly(shares, rng)
    return fit_rule_budgets(problem, choice, shares)


def _candidates(problem: Problem, flow: int) -> list[Path]:
    paths = _candidate_paths(problem.network, CANDIDATES)
    shortest = paths.between(int(problem.source[flow]), int(problem.target[flow]))
    return list(dict.fromkeys([problem.default_path(flow), problem.path(problem.installed, flow), *shortest]))


def solve_relaxation(problem: Problem) -> Shares:
    """Minimise the maximum utilization when flows may split.

    The paper also bounds utilization by 1. That is left out, so that an overloaded network gets a plan.
    """
    program = pulp.LpProblem("rdsr", pulp.LpMinimize)
    utilization = program.add_variable("utilization", lowBound=0)
    program += utilization
    capacity = problem.capacity
    variables: list[dict[Path, Any]] = []
    on_link, on_switch = defaultdict(list), defaultdict(list)
    for flow in problem.flows:
        paths = enumerate(_candidates(problem, flow))
        variables.append({path: program.add_variable(f"y_{flow}_{n}", lowBound=0) for n, path in paths})
        program += pulp.lpSum(variables[flow].values()) == 1
        for path, share in variables[flow].items():
            for link in path:
                on_link[link].append(share * float(problem.demand[flow] / capacity[link]))
            for switch in problem.rules_at(flow, path):
                on_switch[switch].append(share)
    for link, background in enumerate(problem.background / capacity):
        program += pulp.lpSum(on_link[link]) + float(background) <= utilization
    for switch, rules in on_switch.items():
        program += pulp.lpSum(rules) <= int(problem.rule_budget[switch])
    program.solve(pulp.HiGHS(msg=False, timeLimit=problem.seconds))

    shares = [{path: max(share.value() or 0.0, 0.0) for path, share in row.items()} for row in variables]
    # The status that PuLP gives after a time limit cannot be trusted, so look at the solution.
    if not all(abs(sum(row.values()) - 1) < 1e-4 for row in shares):
        raise PlanningError(f"HiGHS did not solve the relaxation in {problem.seconds:g} s")
    return shares


def round_randomly(shares: Shares, rng: Generator) -> list[Path]:
    """Give each flow one path, with its share as the probability."""
    choice = []
    for row in shares:
        weights = np.array(list(row.values()))
        choice.append(list(row)[rng.choice(len(row), p=weights / weights.sum())])
    return choice


def fit_rule_budgets(problem: Problem, choice: list[Path], shares: Shares) -> Plan:
    """Return flows that use a full table to their default routes, those least likely to move first."""
    paths = list(choice)
    used = problem.rules_used(problem.plan_of(paths))
    moving = [1 - shares[flow][problem.path(problem.installed, flow)] for flow in problem.flows]
    for flow in sorted(problem.flows, key=moving.__getitem__):
        switches = problem.rules_at(flow, paths[flow])
        if (used[switches] > problem.rule_budget[switches]).any():
            used[switches] -= 1
            paths[flow] = problem.default_path(flow)
    return problem.plan_of(paths)
