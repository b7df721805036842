"""One trial: its network and traffic, a plan, and the plan's metrics."""

import math
import time
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from hybridsdn.evaluation import workloads
from hybridsdn.evaluation.deployment import Deployment, packet_in_bytes
from hybridsdn.evaluation.experiment import Settings, Trial, parse_skew
from hybridsdn.evaluation.metrics import QUANTILES, table_misses, throughput
from hybridsdn.evaluation.replay import best_possible
from hybridsdn.evaluation.sizes import SizedPlanning
from hybridsdn.evaluation.workloads import Workload
from hybridsdn.formats.topology import load_topology
from hybridsdn.formats.traffic import load_traffic
from hybridsdn.model.declared import find_switch
from hybridsdn.model.errors import UserError
from hybridsdn.model.network import Network
from hybridsdn.model.traffic import Traffic
from hybridsdn.model.units import parse_duration, parse_rate
from hybridsdn.planning.engine.default_routes import balanced_trees
from hybridsdn.planning.loading import load_planner
from hybridsdn.planning.offline import Options, checked_plan, problem_for
from hybridsdn.planning.problem import Problem

_HASHES = 8
"""Under ECMP, a flow follows one of so many random trees to its destination."""
# Larger problems are measured against a lower bound, as their optimum takes far longer than a plan.
_EXACT, _EXACT_ON_REQUEST = 20_000, 1_000_000


@lru_cache(maxsize=4)
def _network(name: str, capacity: str, hosts: int | None) -> Network:
    network = load_topology(name)
    if capacity != "none":
        network = replace(network, links=tuple(replace(link, capacity=parse_rate(capacity)) for link in network.links))
    return workloads.with_hosts(network, hosts) if hosts else network


def network_of(settings: Settings) -> Network:
    network = _network(settings.network, settings.link_capacity[0], settings.hosts)
    if settings.traffic and not all(switch.hosts for switch in network.switches):
        return replace(network, switches=tuple(replace(switch, hosts=switch.hosts or 1) for switch in network.switches))
    return network


series_of = lru_cache(maxsize=2)(load_traffic)


def _workload(trial: Trial, network: Network) -> tuple[Workload, Traffic]:
    settings, home = trial.settings, workloads.homes(network)
    if trial.matrix is not None:
        series = series_of(settings.traffic, network, settings.unit)
        return Workload(
            np.searchsorted(home, series.source), np.searchsorted(home, series.target), series.rates[trial.matrix]
        ), series
    names = {switch.name: position for position, switch in enumerate(network.switches)}
    try:
        pairs = [(find_switch(one, names), find_switch(other, names)) for one, other in settings.pairs]
    except ValueError as error:
        raise UserError(f"pairs: {error}") from None
    flows, skew = int(settings.flows[0]), parse_skew(settings.skew[0])
    made = workloads.generate(network, flows, trial.seed, settings.mean_rate, skew, settings.kinds, pairs)
    return made, Traffic((), home[made.sender], home[made.receiver], made.rates[None])


def _hashed(problem: Problem, seed: int) -> Problem:
    graph, rng = problem.graph, np.random.default_rng(seed)
    trees = np.repeat(problem.trees, _HASHES, axis=0)
    for row, shortest in enumerate(np.repeat(graph.on_shortest_paths(np.arange(graph.switches)), _HASHES, axis=0)):
        links = rng.permutation(np.flatnonzero(shortest))
        trees[row, graph.tail[links]] = links
    return replace(
        problem, trees=trees, tree=problem.target * _HASHES + rng.integers(_HASHES, size=len(problem.target))
    )


def _options(trial: Trial, network: Network) -> Options:
    settings, labels = trial.settings, trial.labels
    elephants = settings.reported * sum(bool(switch.hosts) for switch in network.switches)
    if trial.matrix is None:
        elephants = min(elephants, math.ceil(parse_skew(labels["skew"])[0] * int(labels["flows"])))
    return Options(
        rule_budget=None if labels["rule_budget"] == "none" else int(labels["rule_budget"]),
        deploy_time=math.inf if labels["deploy_time"] == "none" else parse_duration(labels["deploy_time"]),
        time_limit=settings.time_limit,
        elephants=elephants,
    )


def _with_default_routes(problem: Problem, trial: Trial) -> Problem:
    """Every method gets the same ones: those of the live controller, unless they are to be balanced."""
    if trial.labels["defaults"] == "balanced":
        problem = replace(problem, trees=balanced_trees(problem, math.inf))
    elif trial.labels["defaults"] == "ecmp":
        problem = _hashed(problem, trial.seed)
    return replace(problem, fixed_defaults=True)


def run_trial(trial: Trial) -> dict[str, Any]:
    labels, network = trial.labels, network_of(trial.settings)
    workload, traffic = _workload(trial, network)
    problem, flows, _ = problem_for(network, traffic, trial.matrix or 0, _options(trial, network))
    problem = _with_default_routes(problem, trial)
    tagged, ecmp = labels["default_routes"] == "tags", labels["defaults"] == "ecmp"
    misses = table_misses(problem, workload.receiver[flows], tagged)
    # Where switches hash, the controller moves no sum that is told by its switch.
    sized = labels["flow"] == "auto" and not ecmp
    own_trees = sized or labels["defaults"] == "balanced"
    deployment = Deployment(network, workload, tagged, ecmp, problem.trees if own_trees else None)
    planner, started = load_planner(labels["algorithm"]), time.perf_counter()
    if sized:
        planning = SizedPlanning(problem, flows, workload.receiver[flows], deployment)
        plan = planning.plan(planner, trial.seed)
        seconds = time.perf_counter() - started
        problem = planning.nested.flattened(plan)
        reroute_rules, reroute_bytes = deployment.of_nested(planning.reroutes(plan))
    else:
        plan = checked_plan(problem, planner, trial.seed)
        seconds = time.perf_counter() - started
        reroute_rules, reroute_bytes = deployment.of(plan, flows)
    utilization = problem.load(plan) / problem.capacity
    rules = deployment.default_rules + reroute_rules
    peak = float(utilization.max(initial=0))
    moved = len(plan.reroutes) if sized else problem.rerouted_flows(plan)
    most_variables = _EXACT_ON_REQUEST if trial.settings.exact_optimum else _EXACT
    local = float(workload.rates[traffic.source == traffic.target].sum())
    return {
        "max_reroute_rules": int(reroute_rules.max()),
        "mean_reroute_rules": float(reroute_rules.mean()),
        "max_rules": int(rules.max()),
        "mean_rules": float(rules.mean()),
        "max_utilization": peak,
        "mean_utilization": float(utilization.mean()) if len(utilization) else 0.0,
        "quality": min(best_possible(problem, plan, most_variables)[0] / peak, 1.0) if peak else 1.0,
        "throughput": None if plan.split_load is not None else local + throughput(problem, plan),
        "supported_throughput": (local + float(problem.demand.sum())) / peak if peak else None,
        "moved_flows": moved,
        "moved_share": moved / max(len(flows), 1),
        "default_bytes": deployment.default_bytes,
        "reroute_bytes": reroute_bytes,
        "miss_packet_ins": misses + len(plan.reroutes),
        "miss_bytes": misses * deployment.miss_bytes + len(plan.reroutes) * packet_in_bytes() + reroute_bytes,
        "solve_seconds": seconds,
        "reroute_rules_cdf": np.quantile(reroute_rules, QUANTILES).tolist(),
        "utilization_cdf": np.quantile(utilization if len(utilization) else [0], QUANTILES).round(4).tolist(),
    }
