"""What Python programs may hand to hybridsdn.api, and what they get for a mistake."""

import math
import re
from dataclasses import replace
from types import SimpleNamespace

import networkx as nx
import numpy as np
import pytest

from hybridsdn import api
from hybridsdn.formats.generated import hyperx
from hybridsdn.planning import bound, optimum
from hybridsdn.planning.engine import affordable, search
from hybridsdn.routing import tree_loads
from tests.planning.problems import drawn, problem_of, random_problem

LINE = drawn("a b", "b c")
GOOD = api.Traffic(["x"], [0], [2], [[5e8]])


@pytest.mark.parametrize(
    "traffic",
    [
        GOOD,
        api.Traffic((), ["a"], ["C"], [5e8]),
        [[0, 0, 5e8], [0, 0, 0], [0, 0, 0]],
        np.array([[[0, 0, 500_000_000], [0, 0, 0], [0, 0, 0]]]),
        [("a", "c", 5e8)],
        [["a", "c", "500 Mbit/s"]],
        {("a", "c"): 5e8},
        {"a": {"c": 5e8}},
        [{"source": "a", "target": "c", "Mbps": 500}],
    ],
)
def test_lists_and_mappings(traffic):
    assert [link["load"] for link in api.plan(LINE, traffic).as_json()["links"]] == [5e8, 0, 5e8, 0]


def test_a_networkx_graph_keeps_its_numbers():
    graph = nx.Graph([(0, 2, {"capacity": 1e9}), (0, 1, {"capacity": "100M"})])
    for traffic in (api.Traffic(["x"], [0], [1], [[5e7]]), {(0, 1): 5e7}, [(0, 1, 5e7)]):
        assert api.plan(graph, traffic).max_utilization == 0.5


@pytest.mark.parametrize(
    ("traffic", "options", "message"),
    [
        (replace(GOOD, rates=[[1, 2]]), {}, "the shape is (1, 2)"),
        (replace(GOOD, rates=[[1], [2, 3]]), {}, "rows of equally many numbers"),
        (replace(GOOD, rates=np.zeros((0, 1))), {}, "the shape is (0, 1)"),
        (replace(GOOD, rates=[[1], [math.nan]]), {}, "rates[1][0]: nan is not a demand"),
        (replace(GOOD, rates=[[-1]]), {}, "-1.0 is not a demand"),
        (replace(GOOD, rates=[[math.inf]]), {}, "inf is not a demand"),
        (replace(GOOD, source=[3]), {}, "source[0]: 3 is not a switch"),
        (replace(GOOD, target=[-1]), {}, "target[0]: -1 is not a switch"),
        (replace(GOOD, target=[1.5]), {}, "1.5 is not a switch"),
        (replace(GOOD, target=[None]), {}, "a switch's position or name"),
        (replace(GOOD, target=[1, 2]), {}, "1 sources and 2 targets"),
        (replace(GOOD, names=["x", "y"]), {}, "a name for each"),
        ([[0, 1], [1, 0]], {}, "2 by 2 values; drawn has 3 switches"),
        ([[0, 1, 2], [1, 0, math.nan], [0, 0, 0]], {}, "[1, 2]: the demand nan"),
        ({("a", "z"): 1}, {}, "no switch 'z'"),
        ({("a", "b"): -1}, {}, "the demand '-1'"),
        (None, {}, "traffic"),
        (GOOD, {"matrix": 1}, "which are 0 to 0"),
        (GOOD, {"rule_budget": -1}, "rule_budget"),
        (GOOD, {"time_limit": "10s"}, "time_limit"),
        (GOOD, {"max_stretch": math.nan}, "max_stretch"),
        (GOOD, {"seed": -1}, "seed"),
        (GOOD, {"rule_bugdet": 1}, "did you mean 'rule_budget'"),
        (GOOD, {"algorithm": 5}, "a name or a function"),
        (GOOD, {"fail": "a,c"}, "names no link"),
        (GOOD, {"algorithm": lambda problem, rng: api.candidates(problem, [7], 2)}, "7 is not a flow"),
    ],
)
def test_a_mistake_is_a_user_error(traffic, options, message):
    with pytest.raises(api.UserError, match=re.escape(message)):
        api.plan(LINE, traffic, **options)


@pytest.mark.parametrize(
    "network", [None, nx.Graph(), nx.Graph([(0, 1, {"capacity": math.nan})]), nx.empty_graph(2001)]
)
def test_a_bad_network_is_a_user_error(network):
    with pytest.raises(api.UserError):
        api.load_topology(network)


def test_a_large_flow_is_named_as_the_reason_for_a_gap():
    result = api.plan(drawn("a b", "a c", "c b"), [("a", "b", 9e8), ("c", "a", 1e8)])
    summary = result.summary()
    assert (summary["lower_bound"], summary["unsplit_bound"]) == pytest.approx((0.45, 0.9))
    assert (summary["limiting_flow"], summary["max_utilization"]) == ("a>b", 0.9)
    assert api.plan(drawn("a b", "a c", "c b"), [("a", "b", 3e8)] * 2).large_flow is None


@pytest.mark.parametrize("seed", range(5))
def test_the_bound_of_one_flow_is_what_its_best_path_gives(seed):
    problem = random_problem(seed, 1, most=6)
    rng = np.random.default_rng(seed)
    links = tuple(replace(link, capacity=rng.uniform(1e6, 9e6)) for link in problem.network.links)
    graph = nx.MultiDiGraph([(link.source, link.target, link.capacity) for link in links])
    paths = nx.all_simple_edge_paths(graph, problem.source[0], problem.target[0])
    widest = max(min(capacity for _, _, capacity in path) for path in paths)
    assert bound.limiting_flow(replace(problem, network=replace(problem.network, links=links)), 0).capacity == widest


def test_a_small_plan_solves_the_optimum_once(monkeypatch):
    calls, solve = [], optimum.linprog
    monkeypatch.setattr(optimum, "linprog", lambda *given, **options: calls.append(1) or solve(*given, **options))
    assert api.plan(hyperx(), {("s1", "s5"): 9e8, ("s2", "s5"): 1e8}).lower_bound == pytest.approx(0.25)
    assert len(calls) == 1


def test_a_large_optimum_is_solved_in_a_process_that_can_be_stopped(monkeypatch):
    monkeypatch.setattr(optimum, "_OWN_PROCESS", 0)
    network, traffic = drawn("a b", "a c", "c b"), [("a", "b", 6e8)]
    assert api.plan(network, traffic, "optimum").max_utilization == pytest.approx(0.3)
    with pytest.raises(api.UserError, match="time limit"):
        api.plan(network, traffic, "optimum", time_limit=0.01)


def test_with_no_time_to_spread_them_the_default_routes_are_still_shortest():
    graph, trees = tree_loads.default_trees(hyperx(8, 8), in_time=lambda: False)
    shortest = np.take_along_axis(graph.on_shortest_paths(np.arange(64)), trees, axis=1)
    assert (shortest | np.eye(64, dtype=bool)).all() and (trees != tree_loads.default_trees(hyperx(8, 8))[1]).any()


def test_with_no_time_the_engine_keeps_the_default_routes_and_a_linear_program_says_so():
    network, traffic = drawn("a b", "a c", "c b"), [("a", "b", 3e8)] * 2
    result = api.plan(network, traffic, time_limit=0)
    assert (result.max_utilization, result.cut_short) == (0.6, True)
    for algorithm in ("rdsr", "hybridflow"):
        with pytest.raises(api.UserError, match="time limit"):
            api.plan(network, traffic, algorithm, time_limit=0)


def test_a_slow_machine_moves_only_the_largest_pairs(monkeypatch):
    readings = iter([0.0, 1e9])
    monkeypatch.setattr(affordable, "_SAMPLE", 20)
    monkeypatch.setattr(affordable, "time", SimpleNamespace(monotonic=lambda: next(readings)))
    rng = np.random.default_rng(0)
    pairs = [rng.choice(9, 2, replace=False) for _ in range(150)]
    problem = problem_of(hyperx(), pairs, rng.uniform(0, 0.1, 150), fixed_defaults=True)
    plan = search.plan(problem, np.random.default_rng(0))
    assert problem.max_utilization(plan) < problem.max_utilization(api.Plan())
    assert set(problem.pairs.of_flow[list(plan.reroutes)]) <= set(np.argsort(-problem.pairs.demand)[:5])


def test_loads_added_up_along_trees_are_those_of_the_paths():
    graph, trees = tree_loads.default_trees(hyperx(4, 5))
    target, source = np.random.default_rng(0).integers(20, size=(2, 3000))
    rates = np.arange(3000.0)
    walked = graph.load(graph.walk(trees, target, source), rates)
    assert (tree_loads.tree_load(graph, trees, target, source, rates) == walked).all()
