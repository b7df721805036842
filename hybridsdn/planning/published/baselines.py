"""What the papers compare their methods with. docs/algorithms.md gives the reading of each."""

from collections.abc import Container
from functools import partial

import numpy as np
from numpy.random import Generator

from hybridsdn.model.network import Path
from hybridsdn.planning.clock import require_time
from hybridsdn.planning.problem import Plan, Problem
from hybridsdn.planning.published import rdsr, rrjd
from hybridsdn.planning.published.program import (
    PathProgram,
    candidates,
    default_paths,
    largest_flows,
    plan_of,
    round_randomly,
)
from hybridsdn.routing.defaults import follow
from hybridsdn.routing.tree_loads import tree_load

_KEY_PAIRS = 0.1
# Destinations are split over together, as many as keep destinations times links under this.
_ECMP_CELLS = 200_000


def shortest_path(problem: Problem, rng: Generator) -> Plan:
    return Plan()


def ecmp(problem: Problem, rng: Generator) -> Plan:
    """Every switch splits what it sends to a destination evenly over its equal-cost links."""
    graph, load = problem.graph, problem.background.copy()
    targets = np.flatnonzero(problem.matrix.any(axis=1))
    for some in np.array_split(targets, len(targets) * graph.links // _ECMP_CELLS + 1):
        row, link = np.nonzero(graph.on_shortest_paths(some))
        tail, head = (row * graph.switches + ends[link] for ends in (graph.tail, graph.head))
        sending = problem.matrix[some].ravel()
        share = 1 / np.bincount(tail)[tail]
        while (step := sending[tail] * share).any():
            load += np.bincount(link, step, graph.links)
            sending = np.bincount(head, step, len(sending)).astype(np.float64)
    return Plan(split_load=load)


def devoflow(problem: Problem, rng: Generator) -> Plan:
    """RDSR, with a rule on every switch of a rerouted elephant's path."""
    return rdsr.plan(problem, rng, rules=partial(rrjd.per_flow_rules, problem))


def per_flow(problem: Problem, rng: Generator) -> Plan:
    """Every flow has a rule on every switch of its path, which is rounded from the multi-commodity flow."""
    program = PathProgram(problem, candidates(problem, largest_flows(problem), rdsr.CANDIDATES))
    choice, room, admitted = round_randomly(program.least_level(), rng), problem.rule_budget.copy(), {}
    for flow in np.argsort(-problem.demand, kind="stable")[: np.count_nonzero(problem.demand)].tolist():
        require_time(problem)
        if room[problem.source[flow]] > 0 and room[problem.target[flow]] > 0:
            path = choice.get(flow) or problem.default_path(flow)
            if (room[switches := problem.network.visited(path)] > 0).all():
                room[switches] -= 1
                admitted[flow] = path
    return plan_of(problem, admitted, lambda flow, path: problem.network.visited(path))


def _leaving_once(problem: Problem, default: Path, tree: int, at: Container[int]) -> list[Path]:
    """The loop-free paths that leave a default route at one of some switches, and follow default routes from there."""
    network, found = problem.network, []
    for hop, usual in enumerate(default):
        if (switch := network.links[usual].source) in at:
            for link in network.outgoing[switch]:
                path = (*default[:hop], link, *follow(network, problem.trees[tree], network.links[link].target))
                arrives = network.links[path[-1]].target == network.links[default[-1]].target
                if link != usual and arrives and len(set(network.visited(path))) > len(path):
                    found.append(path)
    return found


def domainflow(problem: Problem, rng: Generator) -> Plan:
    """The half of the switches at which most traffic enters route flow by flow, and the rest by wildcard rules.

    On a fat-tree that is the edge, where a flow's way up is chosen.
    """
    graph = problem.graph
    entering = np.bincount(problem.source, problem.demand, graph.switches)
    sent = np.bincount(graph.tail[:-1], problem.load(Plan()), graph.switches)
    exact = set(np.lexsort((-sent, -entering))[: (graph.switches + 1) // 2].tolist())
    known: dict[object, list[Path]] = {}
    paths = {}
    for flow, (default, *others) in candidates(problem, largest_flows(problem), rdsr.CANDIDATES).items():
        if (alike := (problem.pairs.of_flow[flow], problem.installed.reroutes.get(flow))) not in known:
            require_time(problem)
            # Few of the shortest paths need rules only inside the domain, so those that do are added.
            others += _leaving_once(problem, default, int(problem.tree[flow]), exact)
            allowed = [
                path
                for path in dict.fromkeys(others)
                if exact.issuperset(problem.rules_at(flow, path)) and problem.within_stretch(flow, path)
            ]
            allowed.sort(key=lambda path: graph.weight[list(path)].sum())
            known[alike] = [default, *allowed[: rdsr.CANDIDATES]]
        paths[flow] = known[alike]

    def rules(flow: int, path: Path) -> list[int]:
        return [switch for switch in rrjd.per_flow_rules(problem, flow, path) if switch in exact]

    return rdsr.plan(problem, rng, rules, paths)


def mtmlb(problem: Problem, rng: Generator) -> Plan:
    """One routing for all traffic matrices: explicit paths for a few key pairs, against the worst case."""
    scenarios = problem.demand[None] if problem.scenarios is None else problem.scenarios
    graph = problem.graph
    loads = [tree_load(graph, problem.trees, problem.tree, problem.source, demand) for demand in scenarios]
    worst = np.append((problem.background + np.max(loads, axis=0)) / problem.capacity, 0)
    # A key pair is large, and crosses links that get hot.
    heat = np.concatenate([worst[table].max(axis=1) for _, table in default_paths(problem)])
    importance = scenarios.max(axis=0) * heat**4
    key = np.argsort(-importance, kind="stable")[: int(np.ceil(_KEY_PAIRS * len(heat)))]
    paths = candidates(problem, largest_flows(problem, key, importance), rdsr.CANDIDATES)
    program = PathProgram(problem, paths, demands=scenarios)
    program.limit_rules(problem.rules_at, problem.rule_budget)
    shares = program.minimize(program.level + 1e-6 * program.total(lambda flow, path: path != paths[flow][0]))
    return rdsr.fit_rule_budgets(problem, {flow: max(row, key=row.__getitem__) for flow, row in shares.items()}, shares)
