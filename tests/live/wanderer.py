"""An algorithm for testing updates: each flow gets the cheapest path under random link costs, shortest or not."""

import numpy as np
from numpy.random import Generator

from hybridsdn.api import Plan, Problem
from hybridsdn.routing.defaults import follow
from hybridsdn.routing.graph import Graph


def plan(problem: Problem, rng: Generator) -> Plan:
    """The best of several such routings, because the controller takes only a plan that gains something."""
    graph, plans = Graph(problem.network), []
    for _ in range(16):
        costs = rng.exponential(size=(len(problem.flows), graph.links + 1)) ** 2 + 0.01
        trees = graph.cheapest(costs, np.asarray(problem.target))[1]
        paths = {flow: follow(problem.network, trees[flow], int(problem.source[flow])) for flow in problem.flows}
        plans.append(Plan({flow: path for flow, path in paths.items() if problem.rules_at(flow, path)}))
    return min(plans, key=problem.max_utilization)
