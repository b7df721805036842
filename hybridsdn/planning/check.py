"""What every plan must pass before it is used or shown."""

import numpy as np

from hybridsdn.model.arrays import Bools, Ints
from hybridsdn.planning.problem import Plan, PlanningError, Problem
from hybridsdn.routing.graph import NO_LINK


def _require(holds: Bools, flows: Ints, cause: str) -> None:
    if not holds.all():
        raise PlanningError(f"flow {flows[np.argmin(holds)]}: {cause}")


def _check_default_routes(problem: Problem, plan: Plan) -> None:
    if problem.measured or problem.fixed_defaults:
        raise PlanningError("these default routes are not the planner's to change")
    (tree, switch), link = np.array(list(plan.default_routes)).T, np.array(list(plan.default_routes.values()))
    graph = problem.graph
    known = (tree >= 0) & (tree < len(problem.trees)) & (link >= 0) & (link < graph.links)
    if not known.all() or not ((graph.tail[link] == switch) & graph.on_shortest_paths(problem.roots)[tree, link]).all():
        raise PlanningError("a default route is not a shortest path")


def check_plan(problem: Problem, plan: Plan) -> None:
    """Require loop-free paths between the right switches, within the stretch limit and every rule budget."""
    if not isinstance(plan, Plan):
        raise PlanningError(f"it gave a {type(plan).__name__}, not a Plan")
    if plan.default_routes:
        _check_default_routes(problem, plan)
    graph, (flows, table) = problem.graph, plan.table
    lengths = np.fromiter(map(len, plan.reroutes.values()), np.int64, len(flows))
    real = (table >= 0) & (table < graph.links)
    _require((flows >= 0) & (flows < len(problem.flows)) & (real.sum(axis=1) == lengths), flows, "no such flow or link")

    visited = np.column_stack([problem.source[flows], graph.head[table]])
    joined = ((graph.tail[table] == visited[:, :-1]) | ~real).all(axis=1)
    arrives = visited[np.arange(len(flows)), lengths] == problem.target[flows]
    _require(joined & arrives, flows, "its path does not lead from its source to its target")
    visited.sort(axis=1)
    _require(
        ~((visited[:, 1:] == visited[:, :-1]) & (visited[:, 1:] != NO_LINK)).any(axis=1), flows, "its path has a loop"
    )
    longest = problem.max_stretch * graph.distance[problem.target[flows], problem.source[flows]]
    _require(graph.weight[table].sum(axis=1) <= longest * (1 + 1e-9), flows, "its path is over the stretch limit")

    if plan.rules_at is not None:
        leaves = graph.deviations(problem.trees_of(plan), problem.tree[flows], table)
        needed = zip(flows.tolist(), graph.tail[table], leaves, strict=True)
        covered = [set(tails[mask].tolist()) <= set(plan.rules_at.get(flow, ())) for flow, tails, mask in needed]
        _require(np.array(covered, bool), flows, "it leaves its default route with no rule")
    for switch in np.flatnonzero(problem.rules_used(plan) > problem.rule_budget):
        raise PlanningError(f"switch {problem.network.switches[switch].name}: over its rule budget")
