"""One period's decision: run an algorithm, and keep the installed plan unless the new one is worth it."""

import time
from dataclasses import replace

import numpy as np

from hybridsdn.model.arrays import Floats
from hybridsdn.planning.bound import lower_bound, plain_bound
from hybridsdn.planning.check import check_plan
from hybridsdn.planning.fairness import SLIVER, fair_rates
from hybridsdn.planning.nesting import NestedProblem, merged
from hybridsdn.planning.problem import FULL, Plan, Planner, Problem
from hybridsdn.planning.question import ACKNOWLEDGEMENT_SHARE, Decision, SolveRequest

# Of the time for a plan. The rules wait for the bound too.
_BOUND_SHARE = 0.1


def predicted_rates(problem: Problem, plan: Plan) -> Floats:
    return fair_rates(problem.paths(plan), problem.spare_capacity(SLIVER), problem.demand)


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


def _is_beyond_improving(problem: Problem, min_gain: float) -> bool:
    """Whether it is certain that no plan would be worth it. A search would only take time from software switches."""
    peak = problem.max_utilization(problem.installed)
    if peak <= problem.good_enough * (1 + 1e-6):
        return True
    none_is_held_back = (problem.demand <= (1 + 2 * min_gain) * predicted_rates(problem, problem.installed)).all()
    return bool(none_is_held_back and plain_bound(problem) > (1 - min_gain) * peak)


def _choose(problem: Problem, planner: Planner, request: SolveRequest) -> Plan:
    fits = problem.fits(problem.installed)
    if fits and _is_beyond_improving(problem, request.min_gain):
        return problem.installed
    found = planner(problem, np.random.default_rng(request.seed))
    check_plan(problem, found)
    # The controller always deploys by hybrid paths, whatever rules the method counted.
    plan = Plan({flow: path for flow, path in found.reroutes.items() if problem.rules_at(flow, path)})
    return plan if not fits or is_worth_it(problem, plan, request.min_gain) else problem.installed


def _in_the_gaps(acknowledgements: Problem) -> Problem:
    """The acknowledgements' problem, in the bandwidth that the elephants leave.

    Beside a whole link they are too small to weigh, yet each stream of them on a full link slows the transfer
    there by several percent. So a link has its spare capacity here, plus room for one link's worth of them.
    """
    network, capacity = acknowledgements.network, acknowledgements.capacity
    room = np.maximum(FULL * capacity - acknowledgements.background, 0) + ACKNOWLEDGEMENT_SHARE * capacity
    # Where most links are full, a detour only crosses more of them, and lengthens its transfer's round trip.
    mostly_full = 2 * np.count_nonzero(acknowledgements.background >= FULL * capacity) > len(capacity)
    links = tuple(replace(link, capacity=gap) for link, gap in zip(network.links, room.tolist(), strict=True))
    return replace(
        acknowledgements,
        network=replace(network, links=links),
        background=np.zeros(len(links)),
        seconds=acknowledgements.seconds / 2,
        good_enough=1.0,
        max_stretch=1.0 if mostly_full else acknowledgements.max_stretch,
    )


def _place_elephants(elephants: NestedProblem, planner: Planner, request: SolveRequest) -> Decision:
    """The widest flows first. Narrower ones then trim, for as long as a link is busier than it need be."""
    plan, bound = elephants.problem.installed, 0.0
    for depth in range(elephants.depth.max(initial=0) + 1):
        members = np.flatnonzero(elephants.depth == depth)
        part = replace(elephants.part(members, plan), seconds=elephants.problem.seconds / (3 if depth else 1))
        settled = part.max_utilization(part.installed) <= min(bound, 1.0) * (1 + request.min_gain)
        found = part.installed if settled and part.fits(part.installed) else _choose(part, planner, request)
        plan = elephants.within_budgets(merged(plan, members, found))
        if not depth:
            whole = elephants.flattened(plan)
            bound = lower_bound(whole, whole.load(plan), time.monotonic() + _BOUND_SHARE * whole.seconds)
    return Decision(plan, elephants.flattened(plan).max_utilization(plan), bound)


def _beats_hashing(elephants: NestedProblem, plan: Plan, request: SolveRequest) -> bool:
    """A sum of many flows is in the problem on one path, though hashing spreads it. Only its measured rate is fair."""
    whole = elephants.flattened(plan)
    return bool(predicted_rates(whole, plan).sum() > (1 + request.min_gain) * request.carried_by_hashing)


def decide(request: SolveRequest, planner: Planner) -> Decision:
    problem, parents = request.problem, request.nested.parent
    count = len(problem.flows) - request.acknowledgements
    elephants = NestedProblem(problem.only(problem.flows[:count]), parents[:count])
    decision = _place_elephants(elephants, planner, request)
    if request.carried_by_hashing and not _beats_hashing(elephants, decision.plan, request):
        return decision._replace(plan=problem.installed)
    if not request.acknowledgements:
        return decision
    members = np.arange(count, len(problem.flows))
    installed = {flow: path for flow, path in problem.installed.reroutes.items() if flow >= count}
    plan = Plan({**decision.plan.reroutes, **installed})
    found = _choose(_in_the_gaps(request.nested.part(members, plan)), planner, request)
    return decision._replace(plan=request.nested.within_budgets(merged(plan, members, found)))
