"""RDSR, from Xu et al., "Achieving High Scalability Through Hybrid Switching in Software-Defined Networking"."""

from numpy.random import Generator

from hybridsdn.planning.problem import Plan, Problem
from hybridsdn.planning.published.program import (
    Candidates,
    Choice,
    PathProgram,
    RuleCount,
    Shares,
    candidates,
    largest_flows,
    plan_of,
    round_randomly,
)

CANDIDATES = 8


def plan(problem: Problem, rng: Generator, rules: RuleCount | None = None, paths: Candidates | None = None) -> Plan:
    """Algorithm 2: relax, round, then give up the least wanted reroutes until the tables fit."""
    shares = solve_relaxation(problem, rules, paths)
    choice = round_randomly(shares, rng)
    return fit_rule_budgets(problem, choice, shares, rules)


def solve_relaxation(problem: Problem, rules: RuleCount | None = None, paths: Candidates | None = None) -> Shares:
    """Equation 2 with flows that may split."""
    program = PathProgram(problem, candidates(problem, largest_flows(problem), CANDIDATES) if paths is None else paths)
    program.limit_rules(rules or problem.rules_at, problem.rule_budget)
    return program.least_level()


def fit_rule_budgets(problem: Problem, choice: Choice, shares: Shares, rules: RuleCount | None = None) -> Plan:
    """Step 3: return flows that use a full table to their default routes, those least likely to move first."""
    kept = dict(choice)
    used = problem.rules_used(plan_of(problem, choice, rules))
    moving = {flow: 1 - row.get(problem.path(problem.installed, flow), 0) for flow, row in shares.items()}
    for flow in sorted(choice, key=moving.__getitem__):
        switches = (rules or problem.rules_at)(flow, choice[flow])
        if (used[switches] > problem.rule_budget[switches]).any():
            used[switches] -= 1
            del kept[flow]
    return plan_of(problem, kept, rules)
