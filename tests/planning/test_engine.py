from dataclasses import replace

import numpy as np
import pytest

from hybridsdn.formats.generated import fat_tree, hyperx
from hybridsdn.planning import optimum
from hybridsdn.planning.check import check_plan
from hybridsdn.planning.decision import decide, predicted_rates
from hybridsdn.planning.engine import plan as engine
from hybridsdn.planning.engine.attainable import attainable_demand
from hybridsdn.planning.problem import Plan
from hybridsdn.planning.question import SolveRequest
from tests.planning.problems import drawn, least_utilization, problem_of, random_problem, solve


@pytest.fixture(scope="module")
def many_flows():
    rng, count = np.random.default_rng(0), 60_000
    source = rng.integers(25, size=count)
    target = np.where(rng.random(count) < 0.3, (source * 7 + 3) % 25, rng.integers(25, size=count))
    sizes = np.where(rng.random(count) < 0.2, 4e-3, 2.5e-4) * rng.uniform(0.5, 1.5, count)
    apart = source != target
    return problem_of(hyperx(5, 5), np.column_stack([source, target])[apart].tolist(), sizes[apart], budget=1500)


@pytest.mark.parametrize("budget", [1, 9])
def test_it_matches_brute_force_on_small_cases(budget):
    ratios = []
    for seed in range(25):
        problem = random_problem(seed, 4, budget, most=3)
        ratios.append(least_utilization(problem) / problem.max_utilization(solve(problem)))
    assert min(ratios) > 0.85 and np.mean(np.minimum(ratios, 1)) > 0.99


@pytest.mark.parametrize("measured", [False, True])
@pytest.mark.parametrize("seed", range(25))
def test_it_is_valid_and_never_worse_than_the_default_routes(seed, measured):
    problem = random_problem(seed, 3 * seed + 1, measured=measured, max_stretch=[np.inf, 1, 2][seed % 3])
    rng = np.random.default_rng(seed)
    background = rng.uniform(0, 2e6, problem.graph.links)
    problem = replace(problem, rule_budget=rng.integers(3, size=problem.graph.switches), background=background)
    plan = solve(problem)
    check_plan(problem, plan)
    assert problem.max_utilization(plan) <= problem.max_utilization(Plan())


def test_it_nears_the_optimum_with_few_of_many_flows(many_flows):
    plan = solve(many_flows)
    check_plan(many_flows, plan)
    assert optimum.solve(many_flows).utilization / many_flows.max_utilization(plan) > 0.95
    assert len(plan.reroutes) < 0.1 * len(many_flows.flows)
    assert plan == solve(many_flows)


def test_more_budget_gives_more_and_none_still_balances_the_default_routes(many_flows):
    utilizations = [many_flows.max_utilization(Plan())]
    for budget in (0, 20, 100):
        problem = replace(many_flows, rule_budget=np.full(25, budget))
        check_plan(problem, plan := solve(problem))
        utilizations.append(problem.max_utilization(plan))
    assert (np.diff(utilizations) < 0).all()


def test_equal_cost_default_routes_are_picked_by_traffic_and_cost_no_rule():
    network = drawn("a m", "a n", "m x", "n x", "m y", "n y", "m z", "n z")
    problem = problem_of(network, [("a", "x"), ("a", "y"), ("a", "z")], [0.2, 0.2, 0.4])
    plans = [(rolled := replace(problem, demand=np.roll(problem.demand, n)), solve(rolled)) for n in range(3)]
    assert [(rolled.max_utilization(plan), plan.reroutes) for rolled, plan in plans] == [(0.4, {})] * 3
    assert any(plan.default_routes for _, plan in plans)


@pytest.mark.parametrize(("max_stretch", "utilization"), [(np.inf, 0.4), (8, 0.8)])
def test_it_finds_a_path_that_no_candidate_list_holds_if_the_stretch_allows(max_stretch, utilization):
    # Twelve shorter paths share the one link into z.
    network = drawn(*(f"a m{n}" for n in range(12)), *(f"m{n} y" for n in range(12)), "y z", "a far 15", "far z 15")
    problem = problem_of(network, [("a", "z")] * 2, [0.4, 0.4], max_stretch=max_stretch)
    assert problem.max_utilization(solve(problem)) == utilization
    assert problem.max_utilization(solve(problem, "rdsr")) == 0.8


def test_one_large_flow_moves_in_place_of_many_small_ones():
    problem = problem_of(drawn("a b", "a c", "c b"), [("a", "b")] * 11, [0.04] * 10 + [0.4])
    assert list(solve(problem).reroutes) == [10]


@pytest.mark.parametrize("seed", range(6))
def test_it_keeps_the_installed_plan_when_demands_barely_change(seed):
    problem = random_problem(seed, 40, largest=0.1)
    first = solve(problem)
    demand = problem.demand * np.random.default_rng(seed).uniform(0.999, 1.001, 40)
    again = replace(problem, trees=problem.trees_of(first), installed=Plan(first.reroutes), demand=demand)
    second = solve(again, seed=1)
    assert second == again.installed or again.max_utilization(second) < 0.999 * again.max_utilization(again.installed)


def test_it_gives_up_installed_reroutes_that_no_longer_fit():
    problem = problem_of(drawn("a b", "a c", "c b"), [("a", "b")] * 4, [0.2] * 4)
    smaller = replace(problem, installed=solve(problem), rule_budget=np.ones(3, int))
    plan = solve(smaller)
    assert len(plan.reroutes) == 1 and plan.reroutes.items() < smaller.installed.reroutes.items()


def test_with_no_time_it_gives_the_default_routes(many_flows):
    assert solve(replace(many_flows, seconds=0)) == Plan()


@pytest.mark.parametrize("seed", range(20))
def test_live_it_clears_every_collision_of_a_fat_tree_permutation_and_then_rests(seed):
    order = np.random.default_rng(seed).permutation(16)
    pairs = [(n // 2, m // 2) for n, m in enumerate(order) if n // 2 != m // 2]
    problem = problem_of(fat_tree(4), pairs, [0.97] * len(pairs), measured=True)
    plan = decide(SolveRequest(problem, min_gain=0.1), engine).plan
    assert problem.max_utilization(plan) == pytest.approx(0.97)
    assert decide(SolveRequest(replace(problem, installed=plan), min_gain=0.1, seed=1), engine).plan == plan


@pytest.mark.parametrize(
    ("demands", "searched"), [([0.95, 0.9], False), ([0.95, 0.5], True), ([1.5, 1.5], True)], ids=str
)
def test_live_no_search_is_made_where_no_plan_could_be_worth_it(demands, searched):
    problem = problem_of(drawn("a b", "b d", "a c", "c d"), [("a", "b"), ("a", "c")], demands, measured=True)
    asked = []
    decide(SolveRequest(problem, min_gain=0.1), lambda *question: asked.append(question) or Plan())
    assert bool(asked) == searched


def test_a_stage_of_a_plan_gives_up_no_utilization_to_save_rules():
    problem = problem_of(drawn("a b", "a c", "c b"), [("a", "b")] * 2, [1.0, 0.004])
    assert solve(problem) == Plan()
    assert problem.max_utilization(solve(replace(problem, staged=True))) == 1.0


def test_live_it_takes_no_detour_that_a_full_fat_tree_cannot_afford():
    pairs = [(n // 4, (m // 4 + 1) % 32) for n, m in enumerate(np.random.default_rng(1).permutation(128))]
    pairs = [(source, target) for source, target in pairs if source != target]
    problem = problem_of(fat_tree(8), pairs, [1.0] * len(pairs), measured=True)
    assert predicted_rates(problem, solve(problem)).sum() > 0.97 * problem.demand.sum()


@pytest.mark.parametrize("seed", range(3))
def test_live_chains_of_moves_clear_a_full_large_fat_tree(seed):
    order = np.random.default_rng(seed).permutation(128)
    pairs = [(n // 4, m // 4) for n, m in enumerate(order) if n // 4 != m // 4]
    problem = problem_of(fat_tree(8), pairs, [1.0] * len(pairs), measured=True)
    check_plan(problem, plan := solve(problem))
    assert problem.max_utilization(plan) == pytest.approx(1)


def test_live_it_does_not_part_flows_that_must_share_another_link_anyway():
    network = drawn("a b", "b c", "c d", "b x", "x c")
    problem = problem_of(network, [("a", "d")] * 2, [1.0] * 2, measured=True)
    wide = replace(network, links=tuple(replace(link, capacity=9e9) for link in network.links[:2]) + network.links[2:])
    assert solve(problem) == solve(replace(problem, network=wide)) == Plan()


@pytest.mark.parametrize("seed", range(5))
def test_live_in_a_crowded_network_each_move_speeds_flows_up(seed):
    rng = np.random.default_rng(seed)
    pairs = [(source, (source + rng.integers(2, 7)) % 8) for source in rng.integers(8, size=24)]
    problem = problem_of(fat_tree(4), pairs, [1.0] * len(pairs), budget=3, measured=True)
    check_plan(problem, plan := solve(problem))

    def value(reroutes):
        return np.log(predicted_rates(problem, Plan(reroutes))).sum()

    assert plan.reroutes and value(plan.reroutes) > value({}) + 1
    for moved in plan.reroutes:
        assert value({flow: path for flow, path in plan.reroutes.items() if flow != moved}) < value(plan.reroutes)


@pytest.mark.parametrize("flows", [4, 6, 8])
def test_live_it_shares_two_equal_paths_evenly_though_the_total_is_the_same(flows):
    problem = problem_of(drawn("a b", "b d", "a c", "c d"), [("a", "d")] * flows, [1.0] * flows, measured=True)
    assert len(decide(SolveRequest(problem, min_gain=0.1), engine).plan.reroutes) == flows / 2


def test_live_it_gives_up_a_detour_past_a_new_stretch_limit_in_a_crowded_network():
    problem = problem_of(drawn("a b", "a c", "c b"), [("a", "b")] * 4, [1.0] * 4, measured=True)
    limited = replace(problem, installed=solve(problem), max_stretch=1.5)
    assert len(limited.installed.reroutes) == 2 and solve(limited) == Plan()


def test_live_it_plans_with_what_a_switchs_links_can_give():
    pairs = [(0, 2), (0, 3), (0, 4), (0, 5), (0, 6), (1, 7)]
    problem = problem_of(fat_tree(4), pairs, [1.0, 1.0, 1.0, 1.0, 0.2, 1.0], measured=True)
    assert attainable_demand(problem) / problem.capacity[0] == pytest.approx([0.45] * 4 + [0.2, 1.0])
    plan = solve(problem)
    assert predicted_rates(problem, plan).sum() / problem.capacity[0] == pytest.approx(3)
    assert {len(problem.path(plan, flow)) for flow in problem.flows} == {4}


def test_live_it_balances_many_small_flows_down_to_what_is_good_enough():
    problem = problem_of(drawn("a b", "a c", "c b"), [("a", "b")] * 60, [0.015] * 60, measured=True)
    assert problem.max_utilization(solve(problem)) < 0.45 * 1.1
    assert 0.6 < problem.max_utilization(solve(replace(problem, good_enough=0.8))) <= 0.8
