"""What holds for every algorithm, and for the checks and bounds around them."""

import os
import signal
from dataclasses import replace

import numpy as np
import pytest

from hybridsdn.formats.generated import hyperx
from hybridsdn.model.algorithms import ALGORITHMS
from hybridsdn.planning import bound, optimum
from hybridsdn.planning.check import check_plan
from hybridsdn.planning.decision import is_worth_it
from hybridsdn.planning.fairness import fair_rates
from hybridsdn.planning.problem import Plan, PlanningError
from hybridsdn.planning.question import SolveRequest
from hybridsdn.planning.worker import Worker
from hybridsdn.routing.candidates import CandidatePaths
from tests.planning.problems import all_paths, all_plans, drawn, path_through, problem_of, random_problem, solve


@pytest.fixture
def collision():
    return problem_of(drawn("a b", "a c", "c b"), [("a", "b")] * 2, [1, 1])


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize(
    ("seed", "budget", "stretch"), [(0, 0, np.inf), (5, 1, np.inf), (6, 3, 1.5), (9, 99, 1.0), (7, 99, 3)]
)
def test_plans_pass_the_check_obey_the_bound_and_repeat_for_a_seed(algorithm, seed, budget, stretch):
    problem = random_problem(seed, 14, budget, max_stretch=stretch, middleboxes=frozenset({1}))
    plan = solve(problem, algorithm)
    check_plan(problem, plan)
    assert problem.max_utilization(plan) >= optimum.solve(problem).utilization * (1 - 1e-6)
    assert plan == solve(problem, algorithm)


@pytest.mark.parametrize("seed", range(10))
def test_load_and_rules_agree_with_a_walk_of_each_flow(seed):
    problem = random_problem(seed, 20)
    plan = solve(problem)
    chosen, load, rules = replace(problem, trees=problem.trees_of(plan)), np.zeros(problem.graph.links), 0
    for flow in problem.flows:
        path = problem.path(plan, flow)
        load[list(path)] += problem.demand[flow]
        rules += len(chosen.rules_at(flow, path))
    assert (problem.load(plan), problem.rules_used(plan).sum()) == (pytest.approx(load, abs=1e-3), rules)


@pytest.mark.parametrize("seed", range(10))
def test_candidates_are_the_shortest_of_all_paths(seed):
    problem = random_problem(seed, 1, most=6)
    found = CandidatePaths(problem.network, 5).between(int(problem.source[0]), int(problem.target[0]))

    def weights(paths):
        return sorted(problem.graph.weight[list(path)].sum() for path in paths)

    assert len(set(found)) == len(found) and set(found) <= set(all_paths(problem, 0))
    assert weights(found) == weights(all_paths(problem, 0))[:5]


@pytest.mark.parametrize("seed", range(10))
def test_no_plan_beats_the_optimum_and_its_prices_prove_it(seed):
    problem = random_problem(seed, 3, most=4)
    best = optimum.solve(problem)
    assert best.utilization <= min(map(problem.max_utilization, all_plans(problem))) + 1e-9
    assert (best.load / problem.capacity).max() == pytest.approx(best.utilization)
    assert bound.lower_bound(problem, 9 * problem.load(Plan())) == pytest.approx(best.utilization)


@pytest.mark.parametrize("seed", range(10))
def test_the_bound_for_large_networks_is_below_the_optimum_and_near_it(seed, monkeypatch):
    monkeypatch.setattr(bound, "_EXACT", 0)
    problem = random_problem(seed, 200, most=14, largest=0.02)
    if seed % 2:
        problem = replace(problem, background=np.random.default_rng(seed).uniform(0, 2e5, problem.graph.links))
    best = optimum.solve(problem).utilization
    assert 0.9 * best <= bound.lower_bound(problem, problem.load(solve(problem))) <= best * (1 + 1e-6)


def test_bad_plans_are_caught(collision):
    around = path_through(collision, "a c b")
    for plan, cause in (
        (Plan({0: around[:1]}), "does not lead"),
        (Plan({0: around[::-1]}), "does not lead"),
        (Plan({0: path_through(collision, "a c a b")}), "loop"),
        (Plan({0: (99,)}), "no such"),
        (Plan({0: (0, -1)}), "no such"),
        (Plan({2: around}), "no such"),
        (Plan({0: around}, rules_at={0: [2]}), "no rule"),
        (Plan(default_routes={(1, 0): around[0]}), "not a shortest path"),
        ({}, "not a Plan"),
    ):
        with pytest.raises(PlanningError, match=cause):
            check_plan(collision, plan)
    for change, cause in (({"rule_budget": np.zeros(3, int)}, "budget"), ({"max_stretch": 1.9}, "stretch")):
        with pytest.raises(PlanningError, match=cause):
            check_plan(replace(collision, **change), Plan({0: around}))


def test_a_live_networks_default_routes_are_left_alone():
    pairs = [(0, 4), (1, 3), (0, 8), (2, 6), (0, 5), (0, 7)]
    problem = problem_of(hyperx(), pairs, [0.9, 0.1, 0.9, 0.1, 0.1, 0.1], budget=0)
    tuned = next(
        filter(
            lambda plan: plan.default_routes,
            (solve(replace(problem, demand=np.roll(problem.demand, n))) for n in range(6)),
        )
    )
    with pytest.raises(PlanningError, match="not the planner's to change"):
        check_plan(replace(problem, measured=True), tuned)


def test_a_move_is_worth_it_if_it_frees_a_flow_though_the_worst_link_stays(collision):
    moved, elsewhere = Plan({0: path_through(collision, "a c b")}), np.zeros(6)
    elsewhere[path_through(collision, "b a")] = 5e9
    assert is_worth_it(replace(collision, background=elsewhere), moved, min_gain=0.1)
    assert not is_worth_it(replace(collision, demand=np.array([0.03e9, 1e9])), moved, min_gain=0.1)


def test_fair_rates():
    rates = fair_rates([[0], [0, 1], [1], [1], []], np.array([10.0, 9.0]), np.array([np.inf, np.inf, 1, np.inf, 7]))
    assert rates.tolist() == [6, 4, 1, 4, 7]


@pytest.mark.parametrize("fault", [signal.SIGKILL, signal.SIGSTOP])
def test_the_worker_is_another_process_and_is_replaced(collision, fault):
    worker, question = Worker("default"), SolveRequest(collision, 0.1)
    try:
        plan, utilization, lower_bound = worker.ask(question)
        assert (len(plan.reroutes), utilization, lower_bound) == (1, 1, 1)
        with pytest.raises(PlanningError, match="default failed"):
            worker.ask(replace(question, min_gain=None))
        os.kill(worker.child.process.pid, fault)
        with pytest.raises(PlanningError, match="replaced"):
            worker.ask(replace(question, problem=replace(collision, seconds=0.1)), grace=0)
        assert worker.ask(question).plan == plan
    finally:
        worker.close()
