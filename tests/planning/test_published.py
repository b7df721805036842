"""The published methods on their papers' examples, and against brute force."""

import itertools
from collections import Counter
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.sparse import csr_array

from hybridsdn.formats.generated import fat_tree
from hybridsdn.planning.offline import Options
from hybridsdn.planning.problem import Plan
from hybridsdn.planning.published import hybridflow, middlebox, rdsr, rrjd, variation_slope
from hybridsdn.planning.published.program import candidates, round_randomly
from tests.planning.problems import all_plans, drawn, path_through, problem_of, random_problem, solve, split_utilization

TRIANGLE = drawn("a b", "a c", "c b")


def names(problem, switches):
    return [problem.network.switches[switch].name for switch in switches]


def test_hybrid_switching_figure_2_takes_one_rule_where_devoflow_takes_four():
    problem = problem_of(drawn("s1 s2", "s2 s3", "s3 s6", "s1 s4 2", "s4 s5", "s5 s6"), [("s1", "s6")] * 2, [0.5, 0.5])
    for algorithm, holders in (("rdsr", ["s1"]), ("devoflow", ["s1", "s4", "s5", "s6"])):
        plans = (solve(problem, algorithm, seed) for seed in range(9))
        plan = next(plan for plan in plans if len(plan.reroutes) == 1)
        assert list(plan.reroutes.values()) == [path_through(problem, "s1 s4 s5 s6")]
        assert names(problem, np.flatnonzero(problem.rules_used(plan))) == holders


def test_rdsrs_rounding_example():
    row = {(1,): 0.2, (2,): 0.2, (3,): 0.3, (4,): 0.3}
    assert [round_randomly({0: row}, SimpleNamespace(random=lambda draw=draw: draw))[0] for draw in (0.3, 0.8)] == [
        (2,),
        (4,),
    ]
    counts = Counter(round_randomly(dict.fromkeys(range(4000), row), np.random.default_rng(0)).values())
    assert {path: count / 4000 for path, count in counts.items()} == pytest.approx(row, abs=0.03)


@pytest.mark.parametrize(("budget", "moved"), [(9, 2), (1, 1), (0, 0)])
def test_rdsrs_relaxation_splits_evenly_unless_the_table_forbids(budget, moved):
    problem = problem_of(TRIANGLE, [("a", "b")] * 4, [1] * 4, budget)
    shares = rdsr.solve_relaxation(problem)
    assert sum(1 - row[problem.default_path(0)] for row in shares.values()) == pytest.approx(moved)


def test_rdsrs_repair_gives_up_the_least_wanted_reroutes():
    problem = problem_of(TRIANGLE, [("a", "b")] * 3, [1] * 3, budget=1)
    default, other = problem.default_path(0), path_through(problem, "a c b")
    shares = {flow: {default: 1 - wanted, other: wanted} for flow, wanted in enumerate((0.3, 0.9, 0.5))}
    assert rdsr.fit_rule_budgets(problem, dict.fromkeys(shares, other), shares) == Plan({1: other})


def test_only_the_largest_flows_are_moved():
    problem = problem_of(TRIANGLE, [("a", "b")] * 12, [0.1] * 10 + [0.2] * 2, elephants=2)
    assert set(solve(problem, "rdsr").reroutes) == {10, 11}


@pytest.mark.parametrize("seed", range(10))
def test_rdsrs_relaxation_bounds_every_choice_of_paths(seed):
    problem = random_problem(seed, 3, budget=1, most=4)
    shares = rdsr.solve_relaxation(problem)
    assert split_utilization(problem, shares) <= min(map(problem.max_utilization, all_plans(problem, shares))) + 1e-6


@pytest.mark.parametrize("seed", range(8))
def test_middlebox_plans_congest_nothing_and_match_brute_force_when_there_is_room(seed):
    problem = random_problem(seed, 3, most=4, largest=0.3, middleboxes=frozenset({0}))

    def served(plan):
        return sum(
            problem.demand[f] for f in problem.flows if middlebox.passes_middlebox(problem, problem.path(plan, f))
        )

    plan = solve(problem, "middlebox")
    assert problem.max_utilization(plan) <= 1
    assert served(plan) == pytest.approx(max(map(served, all_plans(problem))))


@pytest.mark.parametrize("seed", range(5))
def test_a_middlebox_gets_only_what_its_links_hold(seed):
    problem = problem_of(TRIANGLE, [("a", "b")] * 3, [0.3] * 3, middleboxes=frozenset({2}))
    problem.background[path_through(problem, "c b")] = 0.25e9
    plan = solve(problem, "middlebox", seed)
    assert (len(plan.reroutes), problem.max_utilization(plan)) == (2, pytest.approx(0.85))


def test_rrjds_deployment_delay_example():
    assert set(Options(rule_budget=2000, deploy_time=3.3, time_per_rule=0.0033).budgets(TRIANGLE)) == {1000}
    assert set(Options(rule_budget=2000, deploy_time=33).budgets(TRIANGLE)) == {2000}


@pytest.mark.parametrize(("budget", "moved"), [(1, 0), (2, 1), (3, 2)])
def test_rrjd_counts_the_shared_tag_rule_beside_a_rule_at_every_hop(budget, moved):
    problem = problem_of(TRIANGLE, [("a", "b")] * 4, [0.2] * 4, budget)
    most = np.max([problem.rules_used(solve(problem, "rrjd", seed)) for seed in range(20)], axis=0)
    assert most.tolist() == [moved] * 3


def test_rrjd_first_removes_the_flow_likeliest_to_be_tagged():
    problem = problem_of(TRIANGLE, [("a", "b")] * 3, [1] * 3, budget=2)
    default, other = problem.default_path(0), path_through(problem, "a c b")
    shares = {flow: {default: tagged, other: 1 - tagged} for flow, tagged in enumerate((0.7, 0.1, 0.5))}
    assert list(rrjd.remove_rules(problem, dict.fromkeys(shares, other), shares).reroutes) == [1]


@pytest.mark.parametrize("seed", range(10))
def test_rrjds_relaxation_bounds_every_choice_that_fits_with_its_tag_rules(seed):
    problem = random_problem(seed, 3, budget=3, most=4)
    shares = rrjd.solve_relaxation(problem)

    def fits(plan):
        tags = Counter(switch for switch, _ in rrjd.tag_users(problem, without=list(plan.reroutes)))
        return all(used + tags[switch] <= 3 for switch, used in enumerate(problem.rules_used(plan)))

    plans = filter(fits, all_plans(problem, shares, partial(rrjd.per_flow_rules, problem)))
    assert split_utilization(problem, shares) <= min(map(problem.max_utilization, plans)) + 1e-6
    assert fits(solve(problem, "rrjd"))


def test_hybridflow_figure_4_stitches_shortest_paths_with_rules_at_s2_and_s3():
    network = drawn("S1 S2", "S2 S5", "S5 S6", "S2 S3", "S3 S7 2", "S7 S5")
    problem = problem_of(network, [("S1", "S6"), ("S1", "S2")], [0.5, 0.1])
    background = np.zeros(len(network.links))
    background[path_through(problem, "S2 S5")] = 0.6e9
    plan = solve(replace(problem, background=background), "hybridflow")
    assert plan.reroutes == {0: path_through(problem, "S1 S2 S3 S7 S5 S6")}
    assert names(problem, problem.rules_at(0, plan.reroutes[0])) == ["S2", "S3"]
    assert hybridflow.feasible_crossings(problem).sum(axis=0).tolist() == [3, 0]


def test_hybridflows_count_of_distinct_flows():
    found = variation_slope.combinations(csr_array(np.array([[1.0, 1, 0], [0, 1, 1]])), np.array([1.0, 2, 4]))
    assert [(set(c.links), c.amount, c.load) for c in found] == [(set(), 0, 0), ({1}, 2, 6), ({0, 1}, 3, 7)]


@pytest.mark.parametrize("seed", range(30))
def test_variation_slope_agrees_with_listing_every_combination(seed):
    rng = np.random.default_rng(seed)
    crossings, demand = rng.random((10, 40)) < 0.2, rng.exponential(size=40)
    listed = []
    for size in range(11):
        covered = [crossings[list(links)].any(axis=0) for links in itertools.combinations(range(10), size)]
        listed.append(max((flows.sum(), demand[flows].sum()) for flows in covered))
    listed = listed[: listed.index(listed[-1]) + 1]
    matrix = csr_array(crossings.astype(float))
    assert [(c.amount, c.load) for c in variation_slope.combinations(matrix, demand)] == listed
    slope = [None] + [(b[0] - a[0]) / (b[1] - a[1]) for a, b in itertools.pairwise(listed)]
    peak = next((i for i in range(2, len(slope) - 1) if slope[i - 1] < slope[i] > slope[i + 1]), -1)
    assert variation_slope.crucial(matrix, demand).amount == listed[peak][0]


def test_with_no_peak_every_flow_is_crucial():
    assert variation_slope.crucial(csr_array(np.eye(6)), np.arange(1.0, 7)).flows.all()


def test_hybridflows_rounding_passes_over_paths_that_do_not_fit():
    network = drawn("a b", "a c", "c b", "a d 2", "d b")
    problem = problem_of(network, [("a", "b")] * 3, [0.6] * 3, budget=2)
    direct, by_c, by_d = (path_through(problem, path) for path in ("a b", "a c b", "a d b"))
    shares = {0: {by_c: 0.9, direct: 0.1}, 1: {by_c: 0.6, by_d: 0.4}, 2: {by_d: 0.35, direct: 0.33, by_c: 0.32}}
    assert hybridflow.round_in_order(problem, shares) == {0: by_c, 1: by_d, 2: direct}


def test_total_load_is_hybridflows_second_objective():
    problem = problem_of(drawn("a b", "a c", "c b", "x a"), [("x", "a"), ("a", "b"), ("c", "b")], [0.9, 0.2, 0.3])
    assert solve(problem, "hybridflow") == Plan()


@pytest.mark.parametrize("seed", range(10))
def test_cfhr_is_the_best_choice_for_the_crucial_flows(seed):
    problem = random_problem(seed, 4, budget=2, most=4)
    crucial = variation_slope.crucial(hybridflow.feasible_crossings(problem), problem.demand).flows
    paths = candidates(problem, np.flatnonzero(crucial).tolist(), hybridflow.CANDIDATES)
    best = min(map(problem.max_utilization, all_plans(problem, paths)))
    assert problem.max_utilization(solve(problem, "cfhr")) == pytest.approx(best, rel=2e-3)
    assert problem.max_utilization(solve(problem, "hybridflow")) >= best - 1e-9


def test_maxu_moves_only_flows_of_the_hottest_links():
    problem = random_problem(5, 60, largest=0.05)
    count = len(variation_slope.crucial(hybridflow.feasible_crossings(problem), problem.demand).links)
    hottest = set(np.argsort(-problem.load(Plan()))[:count])
    moved = solve(problem, "maxu").reroutes
    assert moved and all(hottest & set(problem.default_path(flow)) for flow in moved)


def test_ecmp_splits_at_every_switch():
    problem = problem_of(drawn("a b", "a c", "b z 2", "c d", "c e", "d z", "e z"), [("a", "z")], [0.8])
    load = problem.load(solve(problem, "ecmp")) / 1e9
    assert [load[path_through(problem, hop)] for hop in ("a b", "a c", "c d", "e z", "z e")] == [0.4, 0.4, 0.2, 0.2, 0]


def test_per_flow_routing_spends_rules_even_on_shortest_paths_largest_flows_first():
    problem = problem_of(drawn("a b", "b c"), [("a", "c")] * 3, [0.1, 0.3, 0.2], budget=2)
    plan = solve(problem, "per-flow")
    assert (set(plan.reroutes), problem.rules_used(plan).tolist(), problem.rerouted_flows(plan)) == ({1, 2}, [2] * 3, 0)


def test_domainflow_keeps_half_of_the_switches_free_of_rules():
    problem = problem_of(drawn("a b", "a c", "c d", "d b"), [("a", "b")] * 4 + [("c", "a")], [0.2] * 4 + [0.1])
    assert names(problem, np.flatnonzero(problem.rules_used(solve(problem, "devoflow")))) == ["a", "b", "c", "d"]
    assert names(problem, np.flatnonzero(problem.rules_used(solve(problem, "domainflow")))) == ["a", "c"]


def test_mtmlb_makes_one_plan_against_the_worst_matrix():
    scenarios = np.array([[0.1, 0.1], [0.5, 0.4]]) * 1e9
    problem = problem_of(TRIANGLE, [("a", "b")] * 2, [0, 0], scenarios=scenarios)
    plans = [solve(replace(problem, demand=demand), "mtmlb") for demand in scenarios]
    assert plans[0] == plans[1] == Plan({0: path_through(problem, "a c b")})


def test_domainflow_chooses_the_way_up_on_a_fat_tree():
    problem = problem_of(fat_tree(4), [("s1", "s5")] * 8, [0.1] * 8)
    plan = solve(problem, "domainflow")
    assert (problem.max_utilization(Plan()), problem.max_utilization(plan)) == pytest.approx((0.8, 0.4))
