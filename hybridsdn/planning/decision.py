"""One period's decision: run an algorithm, and keep the installed plan unless the new one is worth it."""

import importlib
from dataclasses import dataclass

import numpy as np

from hybridsdn.planning.fairness import fair_rates
from hybridsdn.planning.problem import Floats, Plan, Planner, Problem

# Only the worker process imports these, so the controller never loads a solver.
_MODULES = {"default": "hybridsdn.planning.engine", "rdsr": "hybridsdn.planning.rdsr"}
# TCP keeps a sliver of a link even when other traffic fills it.
_SLIVER = 0.01


@dataclass(frozen=True)
class Question:
    problem: Problem
    algorithm: str
    min_gain: float
    min_utilization: float
    seed: int = 0


def load_planner(algorithm: str) -> Planner:
    if algorithm == "shortest-path":
        return lambda problem, rng: Plan()
    planner: Planner = importlib.import_module(_MODULES[algorithm]).plan
    return planner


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


def decide(question: Question) -> Plan:
    problem = question.problem
    if problem.max_utilization(problem.installed) < question.min_utilization:
        return problem.installed
    plan = load_planner(question.algorithm)(problem, np.random.default_rng(question.seed))
    return plan if is_worth_it(problem, plan, question.min_gain) else problem.installed
