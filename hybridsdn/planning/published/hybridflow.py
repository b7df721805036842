"""HybridFlow, from Guo et al., "HybridFlow: Achieving Load Balancing in Software-Defined WANs With Scalable
Routing", and the two baselines that differ from it in one step."""

import networkx as nx
import numpy as np
from numpy.random import Generator
from scipy.sparse import csr_array, hstack

from hybridsdn.model.arrays import Bools
from hybridsdn.planning.clock import require_time
from hybridsdn.planning.problem import Plan, Problem
from hybridsdn.planning.published import variation_slope
from hybridsdn.planning.published.program import (
    Choice,
    PathProgram,
    Shares,
    candidates,
    default_paths,
    largest_flows,
    plan_of,
)
from hybridsdn.routing.graph import NO_LINK

CANDIDATES = 5
# The paper's weight of total load depends on its units. This one gives it the same last place in any network.
_TOTAL_LOAD = 1e-3


def plan(problem: Problem, rng: Generator) -> Plan:
    """Select the crucial flows, reroute them, and make rules where their paths leave the shortest ones."""
    crucial = variation_slope.crucial(feasible_crossings(problem), problem.demand, lambda: require_time(problem))
    return plan_of(problem, round_in_order(problem, solve(problem, crucial.flows)))


def cfhr(problem: Problem, rng: Generator) -> Plan:
    """The same flows, placed by the integer program."""
    crucial = variation_slope.crucial(feasible_crossings(problem), problem.demand, lambda: require_time(problem))
    shares = solve(problem, crucial.flows, whole=True)
    return plan_of(problem, {flow: max(row, key=row.__getitem__) for flow, row in shares.items()})


def max_u(problem: Problem, rng: Generator) -> Plan:
    """As many links, but the most utilized ones."""
    crossings = feasible_crossings(problem)
    count = len(variation_slope.crucial(crossings, problem.demand, lambda: require_time(problem)).links)
    hottest = np.argsort(-problem.load(Plan()) / problem.capacity, kind="stable")[:count]
    return plan_of(problem, round_in_order(problem, solve(problem, crossings[hottest].sum(axis=0) > 0)))


def feasible_crossings(problem: Problem) -> csr_array:
    """Which links the default route of each flow crosses, for the flows that have another path."""
    links, graph = problem.network.links, problem.graph
    cables = nx.Graph((link.source, link.target) for link in links)
    bridges = {frozenset(ends) for ends in nx.bridges(cables)}
    repeats = nx.MultiDiGraph((link.source, link.target) for link in links).number_of_edges
    avoidable = [frozenset((k.source, k.target)) not in bridges or repeats(k.source, k.target) > 1 for k in links]
    parts = []
    for flows, table in default_paths(problem):
        feasible = np.array([*avoidable, False])[table].any(axis=1) & (problem.demand[flows] > 0)
        rows, hops = np.nonzero((table != NO_LINK) & feasible[:, None])
        parts.append(csr_array((np.ones(len(rows)), (table[rows, hops], rows)), shape=(graph.links, len(table))))
    return hstack(parts, format="csr")


def solve(problem: Problem, crucial: Bools, whole: bool = False) -> Shares:
    """Problem P', or with `whole` problem P: the least maximum utilization, then the least total load."""
    flows = largest_flows(problem, among=np.flatnonzero(crucial))
    program = PathProgram(problem, candidates(problem, flows, CANDIDATES), whole)
    program.limit_rules(problem.rules_at, problem.rule_budget)
    scale = problem.capacity.sum()
    total_load = program.total(lambda flow, path: problem.demand[flow] * len(path) / scale)
    return program.minimize(program.level + _TOTAL_LOAD * total_load)


def round_in_order(problem: Problem, shares: Shares) -> Choice:
    """Algorithm 2: try paths from the largest share down, and give each flow its first that fits."""
    load, room, choice = problem.load(Plan()), problem.rule_budget.copy(), {}
    relaxed = load.copy()
    for flow, row in shares.items():
        relaxed[list(problem.default_path(flow))] -= problem.demand[flow]
        for path, share in row.items():
            relaxed[list(path)] += share * problem.demand[flow]
    # Where even split flows overload a link, no path would pass the paper's test against capacity.
    limit = problem.capacity * max(1.0, (relaxed / problem.capacity).max(initial=0)) * (1 + 1e-9)

    options = [(share, flow, path) for flow, row in shares.items() for path, share in row.items()]
    for _, flow, path in sorted(options, key=lambda option: -option[0]):
        if flow in choice:
            continue
        old, rate, switches = problem.default_path(flow), problem.demand[flow], problem.rules_at(flow, path)
        joined = [link for link in path if link not in old]
        if (load[joined] + rate <= limit[joined]).all() and (room[switches] > 0).all():
            choice[flow] = path
            load[list(old)] -= rate
            load[list(path)] += rate
            room[switches] -= 1
    return choice
