"""Small problems, and their answers by brute force."""

import itertools

import networkx as nx
import numpy as np

from hybridsdn.model.network import Switch, cabled
from hybridsdn.planning.loading import load_planner
from hybridsdn.planning.problem import Problem
from hybridsdn.planning.published.program import plan_of
from hybridsdn.routing.defaults import DefaultRoutes
from tests.model.network import random_network


def drawn(*cables):
    """A network from cables such as "s1 s2" or, with a weight, "s1 s2 3"."""
    rows = [cable.split() for cable in cables]
    names = sorted({name for row in rows for name in row[:2]})
    switches = [Switch(name, n + 1) for n, name in enumerate(names)]
    return cabled("drawn", switches, [(names.index(a), names.index(b), 1e9, float(*w or [1])) for a, b, *w in rows])


def problem_of(network, pairs, shares, budget=100, **fields):
    routes, names = DefaultRoutes(network), [switch.name for switch in network.switches]
    source, target = np.array([[names.index(end) if isinstance(end, str) else end for end in pair] for pair in pairs]).T
    trees = np.array([routes.tree(switch) for switch in range(len(names))])
    demand, background = np.array(shares) * network.links[0].capacity, np.zeros(len(network.links))
    return Problem(network, trees, source, target, target, demand, background, np.full(len(names), budget), **fields)


def random_problem(seed, flows, budget=100, most=9, largest=0.5, **fields):
    network, rng = random_network(seed, most), np.random.default_rng(seed)
    pairs = [rng.choice(len(network.switches), 2, replace=False) for _ in range(flows)]
    return problem_of(network, pairs, rng.uniform(largest / 5, largest, flows), budget, **fields)


def path_through(problem, names):
    links = {link.name: position for position, link in enumerate(problem.network.links)}
    return tuple(links[f"{one}>{other}"] for one, other in itertools.pairwise(names.split()))


def all_paths(problem, flow):
    graph = nx.MultiDiGraph([(link.source, link.target, n) for n, link in enumerate(problem.network.links)])
    walks = nx.all_simple_edge_paths(graph, problem.source[flow], problem.target[flow])
    return [tuple(link for _, _, link in walk) for walk in walks]


def all_plans(problem, paths=None, rules=None):
    """Every plan that fits the budgets."""
    paths = paths or {flow: all_paths(problem, flow) for flow in problem.flows}
    choices = (dict(zip(paths, chosen, strict=True)) for chosen in itertools.product(*paths.values()))
    return [plan for choice in choices if problem.fits(plan := plan_of(problem, choice, rules))]


def least_utilization(problem):
    """Of `all_plans`. Every choice of paths is summed at once, and only the best are checked against the budgets."""
    paths, links = [all_paths(problem, flow) for flow in problem.flows], len(problem.capacity)
    loads = problem.background[None]
    for rate, options in zip(problem.demand, paths, strict=True):
        own = rate * np.array([np.bincount(path, minlength=links) for path in options])
        loads = (loads[:, None] + own).reshape(-1, links)
    choices = list(itertools.product(*paths))
    plans = (plan_of(problem, dict(enumerate(choices[n]))) for n in np.argsort((loads / problem.capacity).max(axis=1)))
    return problem.max_utilization(next(filter(problem.fits, plans)))


def split_utilization(problem, shares):
    load = np.zeros(len(problem.network.links))
    for flow in problem.flows:
        for path, share in shares.get(flow, {problem.default_path(flow): 1}).items():
            load[list(path)] += share * problem.demand[flow]
    return (load / problem.capacity).max()


def solve(problem, algorithm="default", seed=0):
    return load_planner(algorithm)(problem, np.random.default_rng(seed))
