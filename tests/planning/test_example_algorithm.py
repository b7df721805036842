from pathlib import Path

import pytest

from hybridsdn.planning.check import check_plan
from tests.planning.problems import drawn, problem_of, random_problem, solve

EXAMPLE = f"{Path(__file__).parents[2] / 'examples/least_loaded.py'}:plan"


def test_it_parts_two_flows_with_one_reroute():
    problem = problem_of(drawn("a b", "a c", "c b"), [("a", "b")] * 2, [1, 1])
    plan = solve(problem, EXAMPLE)
    assert len(plan.reroutes) == 1
    assert problem.max_utilization(plan) == pytest.approx(problem.max_utilization(problem.installed) / 2)


@pytest.mark.parametrize("budget", [0, 1, 9])
def test_it_keeps_the_rule_budget_and_never_does_harm(budget):
    problem = random_problem(5, 14, budget)
    check_plan(problem, plan := solve(problem, EXAMPLE))
    assert problem.max_utilization(plan) <= problem.max_utilization(problem.installed) * (1 + 1e-9)
