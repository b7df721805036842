"""What is measured of each plan."""

from typing import NamedTuple

import numpy as np

from hybridsdn.model.arrays import Floats, Ints
from hybridsdn.planning.problem import Plan, Problem
from hybridsdn.routing.graph import NO_LINK, stacked


class Metric(NamedTuple):
    """How a measured value is shown."""

    title: str
    scale: float = 1.0
    """From its value to the unit in its title."""


METRICS = {
    "max_reroute_rules": Metric("Reroute rules, most on a switch"),
    "mean_reroute_rules": Metric("Reroute rules, mean of a switch"),
    "max_rules": Metric("All rules, most on a switch"),
    "mean_rules": Metric("All rules, mean of a switch"),
    "max_utilization": Metric("Maximum utilization (%)", 100),
    "mean_utilization": Metric("Mean utilization (%)", 100),
    "quality": Metric("Share of the optimum (%)", 100),
    "throughput": Metric("Throughput (Gbit/s)", 1e-9),
    "supported_throughput": Metric("Supportable throughput (Gbit/s)", 1e-9),
    "moved_flows": Metric("Flows moved"),
    "moved_share": Metric("Flows moved (%)", 100),
    "default_bytes": Metric("Control traffic for default routes (MB)", 1e-6),
    "reroute_bytes": Metric("Control traffic for reroutes (MB)", 1e-6),
    "miss_packet_ins": Metric("Packet-ins, one for each miss"),
    "miss_bytes": Metric("Control traffic by table misses (MB)", 1e-6),
    "solve_seconds": Metric("Time to plan (s)"),
}
DISTRIBUTIONS = {
    "reroute_rules_cdf": Metric("Reroute rules on a switch"),
    "utilization_cdf": Metric("Link utilization (%)", 100),
}
QUANTILES = np.linspace(0, 1, 21)


def throughput(problem: Problem, plan: Plan) -> float:
    """Every flow gets a rising share of its demand, until it has all of it or a link on its path is full."""
    graph, pairs, (flows, paths) = problem.graph, problem.pairs, plan.table
    staying = pairs.demand - np.bincount(pairs.of_flow[flows], problem.demand[flows], len(pairs.demand))
    table = stacked([graph.walk(problem.trees_of(plan), pairs.tree, pairs.source), paths])
    demand: Floats = np.concatenate([np.maximum(staying, 0), problem.demand[flows]])
    table, demand, free, carried = table[demand > 0], demand[demand > 0], problem.capacity - problem.background, 0.0
    while len(demand):
        load = graph.load(table, demand)
        shares = np.divide(free, load, out=np.full(len(load), np.inf), where=load > 0)
        if (share := max(shares.min(), 0.0)) >= 1:
            break
        stopped = np.append(shares <= share * (1 + 1e-9) + 1e-12, False)[table].any(axis=1) & (table[:, 0] != NO_LINK)
        free = free - share * graph.load(table[stopped], demand[stopped])
        carried += share * float(demand[stopped].sum())
        table, demand = table[~stopped], demand[~stopped]
    return carried + float(demand.sum())


def table_misses(problem: Problem, receiver: Ints, tagged: bool) -> int:
    """The packet-ins for default routes if each rule is installed when a flow first misses it, as the papers count.

    A switch needs a rule for each `receiver` of the flows that cross it. With tags, only the first and the last do.
    """
    graph, sends = problem.graph, problem.demand > 0
    ways = np.unique(np.column_stack([receiver, problem.pairs.of_flow])[sends], axis=0)
    host, pair = ways[:, :1], ways[:, 1]
    source, tree = problem.pairs.source[pair], problem.pairs.tree[pair]
    onward = problem.roots[tree] if tagged else graph.head[graph.walk(problem.trees, tree, source)]
    switches = np.column_stack([source, onward])
    return len(np.unique((host * graph.switches + switches)[switches >= 0]))
