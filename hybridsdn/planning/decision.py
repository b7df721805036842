"""One period's decision: run an algorithm, and keep the installed plan unless the new one is worth it."""

from dataclasses import replace

import numpy as np

from hybridsdn.model.arrays import Floats
from hybridsdn.planning.bound import lower_bound
from hybridsdn.planning.check import check_plan
from hybridsdn.planning.fairness import fair_rates
from hybridsdn.planning.problem import Plan, Planner, Problem
from hybridsdn.planning.question import ACKNOWLEDGEMENT_SHARE, Decision, SolveRequest

# TCP keeps a sliver of a link even when other traffic fills it.
_SLIVER = 0.01
# What a link has spare past this utilization is within the error of measurement.
_FULL = 0.9


def predicted_rates(problem: Problem, plan: Plan) -> Floats:
    capacity = problem.capacity
    free = np.maximum(capacity - problem.background, _SLIVER * capacity)
    return fair_rates([problem.path(plan, flow) for flow in problem.flows], free, problem.demand)


def is_worth_it(problem: Problem, plan: Plan, min_gain: float) -> bool:
    """Whether a plan lowers the maximum utilization, or frees flows that are held back, by enough.

    Once links are full, the worst link alone cannot tell a good routing from a bad one.
    """
    before, after = predicted_rates(problem, problem.installed), predicted_rates(problem, plan)
    gain = after.sum() - before.sum()
    if problem.max_utilization(plan) <= (1 - min_gain) * problem.max_utilization(problem.installed):
        return bool(gain >= -min_gain * after.max(initial=0))
    moved = [flow for flow in problem.flows if problem.path(plan, flow) != problem.path(problem.installed, flow)]
    # A move reorders a flow's packets, and a gain of a few percent is within the error of measurement.
    return bool(gain > min_gain * before[moved].sum() and (after > (1 + 2 * min_gain) * before).any())


def _choose(problem: Problem, planner: Planner, question: SolveRequest) -> Plan:
    fits = problem.fits(problem.installed)
    if fits and problem.max_utilization(problem.installed) <= problem.good_enough * (1 + 1e-6):
        return problem.installed
    found = planner(problem, np.random.default_rng(question.seed))
    check_plan(problem, found)
    # The controller always deploys by hybrid paths, whatever rules the method counted.
    plan = Plan({flow: path for flow, path in found.reroutes.items() if problem.rules_at(flow, path)})
    return plan if not fits or is_worth_it(problem, plan, question.min_gain) else problem.installed


def _in_the_gaps(acknowledgements: Problem, elephants: Problem, plan: Plan) -> Problem:
    """The acknowledgements' problem, in the bandwidth and the rules that the elephants leave.

    Beside a whole link they are too small to weigh, yet each stream of them on a full link slows the transfer
    there by several percent. So a link has its spare capacity here, plus room for one link's worth of them.
    """
    network, capacity = elephants.network, elephants.capacity
    room = np.maximum(_FULL * capacity - elephants.load(plan), 0) + ACKNOWLEDGEMENT_SHARE * capacity
    links = tuple(replace(link, capacity=gap) for link, gap in zip(network.links, room.tolist(), strict=True))
    return replace(
        acknowledgements,
        network=replace(network, links=links),
        background=np.zeros(len(links)),
        rule_budget=elephants.rule_budget - elephants.rules_used(plan),
        seconds=elephants.seconds / 2,
        good_enough=1.0,
    )


def decide(question: SolveRequest, planner: Planner) -> Decision:
    problem = question.problem
    count = len(problem.flows) - question.acknowledgements
    elephants = problem.only(problem.flows[:count])
    plan = _choose(elephants, planner, question)
    reroutes = dict(plan.reroutes)
    if question.acknowledgements:
        rest = _choose(_in_the_gaps(problem.only(problem.flows[count:]), elephants, plan), planner, question)
        reroutes |= {count + flow: path for flow, path in rest.reroutes.items()}
    return Decision(Plan(reroutes), elephants.max_utilization(plan), lower_bound(elephants, elephants.load(plan)))
