"""The hybrid-switching paper's other objective: the most traffic through middleboxes, with no congestion."""

import numpy as np
from numpy.random import Generator

from hybridsdn.model.network import Path
from hybridsdn.planning.clock import require_time
from hybridsdn.planning.problem import Plan, PlanningError, Problem
from hybridsdn.planning.published import rdsr
from hybridsdn.planning.published.program import PathProgram, candidates, largest_flows, round_randomly
from hybridsdn.routing.candidates import CandidatePaths

_LEGS = 3


def passes_middlebox(problem: Problem, path: Path) -> bool:
    return not problem.middleboxes.isdisjoint(problem.network.visited(path))


def _add_paths_through_middleboxes(problem: Problem, paths: dict[int, list[Path]]) -> None:
    legs = CandidatePaths(problem.network, _LEGS)
    for flow, options in paths.items():
        require_time(problem)
        source, target = int(problem.source[flow]), int(problem.target[flow])
        for box in sorted(problem.middleboxes - {source, target}):
            for path in (there + on for there in legs.between(source, box) for on in legs.between(box, target)):
                if (
                    len(set(problem.network.visited(path))) > len(path)
                    and path not in options
                    and problem.within_stretch(flow, path)
                ):
                    options.append(path)


def _relieve(problem: Problem, rounded: Plan, limit: float) -> Plan:
    """Rounding can overload a link. Undo reroutes, smallest first, until none is; at worst that undoes all."""
    kept, load = dict(rounded.reroutes), problem.load(rounded)
    while (over := load > limit * problem.capacity * (1 + 1e-9)).any() and kept:
        crossing = [flow for flow, path in kept.items() if over[list(path)].any()]
        flow = min(crossing or kept, key=problem.demand.__getitem__)
        load[list(kept.pop(flow))] -= problem.demand[flow]
        load[list(problem.default_path(flow))] += problem.demand[flow]
    return Plan(kept)


def plan(problem: Problem, rng: Generator) -> Plan:
    if not problem.middleboxes:
        raise PlanningError("name the switches that have a middlebox")
    paths = candidates(problem, largest_flows(problem), rdsr.CANDIDATES)
    _add_paths_through_middleboxes(problem, paths)
    program = PathProgram(problem, paths)
    program.limit_rules(problem.rules_at, problem.rule_budget)
    limit = max(1.0, problem.max_utilization(Plan()))
    program.lp += program.level <= limit
    worth = problem.demand / np.max(problem.demand, initial=1)
    # The small second term keeps a flow at home when a move gains nothing.
    served = program.total(
        lambda flow, path: worth[flow] * (passes_middlebox(problem, path) - 1e-3 * (path != paths[flow][0]))
    )
    shares = program.minimize(-served)
    return _relieve(problem, rdsr.fit_rule_budgets(problem, round_randomly(shares, rng), shares), limit)
