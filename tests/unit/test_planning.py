import itertools
import os
import signal
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from hybridsdn.formats.generated import fat_tree, leaf_spine
from hybridsdn.planning import engine, rdsr
from hybridsdn.planning.decision import Question, decide, is_worth_it
from hybridsdn.planning.fairness import fair_rates
from hybridsdn.planning.problem import Plan, PlanningError, Problem, check_plan
from hybridsdn.planning.worker import Worker
from hybridsdn.routing.candidates import CandidatePaths
from hybridsdn.routing.defaults import DefaultRoutes
from tests.model.network import random_network


def problem_of(network, pairs, shares, budget=100):
    routes = DefaultRoutes(network)
    source, target = np.array(pairs).T
    return Problem(
        network,
        [routes.tree(switch) for switch in range(len(network.switches))],
        source,
        target,
        target,
        np.array(shares) * network.links[0].capacity,
        np.zeros(len(network.links)),
        np.full(len(network.switches), budget),
        seconds=60,
    )


def random_problem(seed, flows, budget, most=9):
    network, rng = random_network(seed, most), np.random.default_rng(seed)
    pairs = [rng.choice(len(network.switches), 2, replace=False) for _ in range(flows)]
    return problem_of(network, pairs, rng.uniform(0.1, 0.5, flows), budget)


def other_path(problem, flow):
    paths = CandidatePaths(problem.network, 2).between(problem.source[flow], problem.target[flow])
    return next(path for path in paths if path != problem.default_path(flow))


@pytest.fixture
def collision():
    return problem_of(leaf_spine(2, 2), [(0, 1)] * 2, [1, 1])


@pytest.mark.parametrize("planner", [engine.plan, rdsr.plan])
@pytest.mark.parametrize("budget", [0, 1, 3])
@pytest.mark.parametrize("seed", range(8))
def test_plans_are_valid_within_budget_and_the_same_for_a_seed(planner, budget, seed):
    problem = random_problem(seed, 12, budget)
    plan = planner(problem, np.random.default_rng(1))
    check_plan(problem, plan)
    assert plan == planner(problem, np.random.default_rng(1))


@pytest.mark.parametrize("seed", range(10))
def test_the_relaxation_bounds_every_choice_of_paths(seed):
    problem = random_problem(seed, 3, budget=1, most=4)
    shares = rdsr.solve_relaxation(problem)
    load = np.zeros(len(problem.network.links))
    for flow, row in enumerate(shares):
        for path, share in row.items():
            load[list(path)] += share * problem.demand[flow]
    plans = [plan for plan in map(problem.plan_of, itertools.product(*shares)) if problem.fits(plan)]
    assert (load / problem.capacity).max() <= min(map(problem.max_utilization, plans)) + 1e-6


def test_the_relaxation_splits_evenly_unless_the_table_forbids(collision):
    def off_default(problem):
        return sum(1 - row[problem.default_path(0)] for row in rdsr.solve_relaxation(problem))

    four = problem_of(collision.network, [(0, 1)] * 4, [1] * 4)
    assert off_default(four) == pytest.approx(2)
    assert off_default(replace(four, rule_budget=np.full(4, 1))) == pytest.approx(1)


def test_rounding_follows_the_shares():
    row = {(1,): 0.2, (2,): 0.2, (3,): 0.3, (4,): 0.3}
    counts = Counter(rdsr.round_randomly([row] * 4000, np.random.default_rng(0)))
    assert {path: count / 4000 for path, count in counts.items()} == pytest.approx(row, abs=0.03)


def test_the_repair_gives_up_the_least_wanted_reroutes(collision):
    problem = problem_of(collision.network, [(0, 1)] * 3, [1] * 3, budget=1)
    default, other = problem.default_path(0), other_path(problem, 0)
    shares = [{default: 1 - wanted, other: wanted} for wanted in (0.3, 0.9, 0.5)]
    assert rdsr.fit_rule_budgets(problem, [other] * 3, shares) == Plan({1: other})


@pytest.mark.parametrize("seed", range(20))
def test_the_engine_clears_every_collision_of_a_fat_tree_permutation_and_then_rests(seed):
    order = np.random.default_rng(seed).permutation(16)
    pairs = [(n // 2, m // 2) for n, m in enumerate(order) if n // 2 != m // 2]
    problem = problem_of(fat_tree(4), pairs, [0.97] * len(pairs))
    plan = decide(Question(problem, "default", min_gain=0.1))
    assert problem.max_utilization(plan) == pytest.approx(0.97)
    assert decide(Question(replace(problem, installed=plan), "default", min_gain=0.1, seed=1)) == plan


def test_the_engine_gives_a_valid_plan_with_no_time(collision):
    assert engine.plan(replace(collision, seconds=0), np.random.default_rng(0)) == Plan()


def test_a_move_is_worth_it_if_it_frees_a_flow_though_the_worst_link_stays(collision):
    moved = Plan({0: other_path(collision, 0)})
    elsewhere = np.zeros(8)
    elsewhere[next(link for link in range(8) if link not in collision.default_path(0) + moved.reroutes[0])] = 5e9
    assert is_worth_it(replace(collision, background=elsewhere), moved, min_gain=0.1)
    assert not is_worth_it(replace(collision, demand=np.array([0.03e9, 1e9])), moved, min_gain=0.1)


def test_fair_rates():
    rates = fair_rates([[0], [0, 1], [1], [1], []], np.array([10.0, 9.0]), np.array([np.inf, np.inf, 1, np.inf, 7]))
    assert rates.tolist() == [6, 4, 1, 4, 7]


def test_bad_plans_are_caught(collision):
    out, onward = other_path(collision, 0)
    for path, cause in (((out,), "does not lead"), ((out, out ^ 1, out, onward), "loop"), ((99,), "no such")):
        with pytest.raises(PlanningError, match=cause):
            check_plan(collision, Plan({0: path}))
    with pytest.raises(PlanningError, match="budget"):
        check_plan(replace(collision, rule_budget=np.zeros(4, int)), Plan({0: (out, onward)}))


@pytest.mark.parametrize("fault", [signal.SIGKILL, signal.SIGSTOP])
def test_the_worker_is_another_process_and_is_replaced(collision, fault):
    worker, question = Worker("default"), Question(collision, "default", 0.1)
    try:
        assert len(worker.ask(question).reroutes) == 1
        with pytest.raises(PlanningError, match="KeyError"):
            worker.ask(replace(question, algorithm="unknown"))
        os.kill(worker.process.pid, fault)
        with pytest.raises(PlanningError, match="replaced"):
            worker.ask(replace(question, problem=replace(collision, seconds=0.1)), grace=0)
        assert len(worker.ask(question).reroutes) == 1
    finally:
        worker.close()
