from dataclasses import replace

import numpy as np
import pytest

from hybridsdn.formats.topology import load_topology
from hybridsdn.planning.decision import decide
from hybridsdn.planning.engine import plan as engine
from hybridsdn.planning.nesting import NO_FLOW, NestedProblem
from hybridsdn.planning.problem import Plan, Problem
from hybridsdn.planning.question import SolveRequest
from hybridsdn.routing.defaults import DefaultRoutes

NETWORK = load_topology("leaf-spine:2x3x1")
CAPACITY = NETWORK.links[0].capacity


def request(shares, parents, budget=10):
    """Flows from one leaf to the other, each with its share of a link apart from the flows inside it."""
    zeros = np.zeros(len(shares), np.int64)
    problem = Problem(
        NETWORK,
        trees=np.array([DefaultRoutes(NETWORK).tree(1)]),
        source=zeros,
        target=zeros + 1,
        tree=zeros,
        demand=CAPACITY * np.array(shares, float),
        background=np.zeros(len(NETWORK.links)),
        rule_budget=np.full(len(NETWORK.switches), budget),
        measured=True,
        good_enough=0.5,
    )
    return SolveRequest(problem, 0.1, parents=np.array(parents))


def test_a_sum_moves_whole_where_that_does_the_job():
    asked = request([0, 0, *[0.1] * 20], [NO_FLOW, NO_FLOW, *[0] * 10, *[1] * 10], budget=1)
    decision = decide(asked, engine)
    assert len(decision.plan.reroutes) == 1 and set(decision.plan.reroutes) <= {0, 1}
    assert decision.max_utilization == pytest.approx(1)


def test_a_narrower_flow_trims_a_sum_that_fits_on_no_path_and_the_plan_then_stays():
    asked = request([0.9, 0.9, 0.9], [NO_FLOW, NO_FLOW, 1])
    decision = decide(asked, engine)
    assert decision.max_utilization == pytest.approx(0.9)
    assert len({asked.nested.path(decision.plan, flow) for flow in range(3)}) == 3
    again = replace(asked, problem=replace(asked.problem, installed=decision.plan), seed=1)
    assert decide(again, engine).plan == decision.plan


def test_a_flow_that_keeps_to_the_default_route_inside_a_moved_sum_takes_a_rule():
    problem = request([0.4, 0.3, 0.2], [NO_FLOW, 0, 1], budget=1).problem
    nested, default = NestedProblem(problem, np.array([NO_FLOW, 0, 1])), problem.default_path(0)
    uplink = next(link for link in NETWORK.outgoing[0] if link != default[0])
    other = uplink, int(problem.trees[0][NETWORK.links[uplink].target])
    plan = Plan({0: other, 1: default})
    assert nested.path(plan, 2) == default
    assert nested.flattened(plan).load(plan)[[other[0], default[0]]] / CAPACITY == pytest.approx([0.4, 0.5])
    assert nested.within_budgets(plan) == Plan({0: other})
