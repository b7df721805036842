"""Plan a traffic matrix on a network, with no controller."""

import math
import time
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from hybridsdn.model.arrays import Ints
from hybridsdn.model.declared import find_switch
from hybridsdn.model.errors import UserError, suggest
from hybridsdn.model.network import Network
from hybridsdn.model.profile import SECONDS_A_RULE
from hybridsdn.model.traffic import Traffic
from hybridsdn.planning.arguments import check_network, checked_traffic, require_number
from hybridsdn.planning.bound import limiting_flow, lower_bound
from hybridsdn.planning.check import check_plan
from hybridsdn.planning.loading import load_planner
from hybridsdn.planning.outages import Cabling, without
from hybridsdn.planning.problem import Plan, Planner, PlanningError, Problem
from hybridsdn.planning.result import Result
from hybridsdn.routing.graph import NO_LINK
from hybridsdn.routing.tree_loads import default_trees

_UNLIMITED = 10**9
_SCENARIOS = 12
_MANY_FLOWS = 1_000_000
# The shares of the time limit by which each stage must stop. Each may overrun by one step.
_ROUTES_END = 0.4
_SEARCH_ENDS = 0.8
_BOUND_ENDS = 0.92
# A search does not begin a step that it could not finish, so it stops a little early.
_NEARLY = 0.85


def names_in(option: str, given: Any) -> list[str]:
    """From one name or several."""
    if not isinstance(given, Iterable):
        raise UserError(f"{option}: expected a list of names, not {given!r}")
    return [given] if isinstance(given, str) else list(map(str, given))


@dataclass(frozen=True)
class Options:
    """docs/planning.md describes each."""

    rule_budget: int | None = None
    max_stretch: float = math.inf
    time_limit: float = 60.0
    seed: int = 0
    elephants: int = 5000
    deploy_time: float = math.inf
    time_per_rule: float = SECONDS_A_RULE
    middleboxes: Collection[str] = ()

    @classmethod
    def checked(cls, given: Mapping[str, Any]) -> "Options":
        known = [field.name for field in fields(cls)]
        for name in given.keys() - known:
            raise UserError(f"'{name}' is not an option; {suggest(name, known)}")
        options = cls(**given)
        for name in ("max_stretch", "time_limit", "deploy_time", "time_per_rule"):
            require_number(name, getattr(options, name), 1e-9 if name == "time_per_rule" else 0)
        require_number("elephants", options.elephants, whole=True)
        if options.rule_budget is not None:
            require_number("rule_budget", options.rule_budget)
        try:
            np.random.default_rng(options.seed)
        except (TypeError, ValueError):
            raise UserError(f"seed: {options.seed!r} is not a whole number of 0 or more") from None
        return replace(options, middleboxes=names_in("middleboxes", options.middleboxes))

    def budgets(self, network: Network) -> Ints:
        """A switch's own budget, or else the general one, and no more rules than can be installed in time."""
        general = _UNLIMITED if self.rule_budget is None else int(min(self.rule_budget, _UNLIMITED))
        own = np.array([general if switch.rule_budget is None else switch.rule_budget for switch in network.switches])
        return np.minimum(own, int(min(self.deploy_time / self.time_per_rule + 1e-9, _UNLIMITED)))


def problem_for(
    network: Network, traffic: Traffic, matrix: int, options: Options, trees: Ints | None = None
) -> tuple[Problem, Ints, dict[int, float]]:
    """The problem, the flows of `traffic` that are in it, and those that have no path.

    `trees` are default routes to use in place of the network's own.
    """
    trees = default_trees(network)[1] if trees is None else trees
    rates = traffic.rates[matrix]
    routable = trees[traffic.target, traffic.source] != NO_LINK
    stranded = np.flatnonzero(~routable & (traffic.source != traffic.target) & (rates > 0))
    flows = np.flatnonzero(routable)
    # With millions of flows, copies of the arrays would be much of the memory.
    chosen = slice(None) if len(flows) == len(routable) > _MANY_FLOWS else flows
    names = {switch.name: position for position, switch in enumerate(network.switches)}
    try:
        middleboxes = frozenset(find_switch(name, names) for name in options.middleboxes)
    except ValueError as error:
        raise UserError(f"middlebox: {error}") from None
    samples = np.unique(np.linspace(0, len(traffic.rates) - 1, _SCENARIOS).astype(int))
    problem = Problem(
        network,
        trees,
        source=traffic.source[chosen],
        target=(target := traffic.target[chosen]),
        tree=target,
        demand=rates[chosen],
        background=np.zeros(len(network.links)),
        rule_budget=options.budgets(network),
        seconds=options.time_limit,
        max_stretch=options.max_stretch,
        elephants=options.elephants,
        middleboxes=middleboxes,
        scenarios=traffic.rates[samples][:, flows] if len(samples) > 1 else None,
    )
    return problem, flows, dict(zip(stranded.tolist(), rates[stranded].tolist(), strict=True))


def checked_plan(problem: Problem, planner: Planner, seed: int) -> Plan:
    try:
        found = planner(problem, np.random.default_rng(seed)) if problem.demand.any() else Plan()
        check_plan(problem, found)
    except PlanningError as error:
        raise UserError(f"no plan: {error}") from None
    return found


def timed(problem: Problem, started: float) -> Problem:
    """With the time that is left for its algorithm, for work that began at a reading of time.monotonic."""
    deadline = started + _SEARCH_ENDS * problem.seconds
    return replace(problem, seconds=max(deadline - time.monotonic(), 0.0), deadline=deadline)


def planner_of(algorithm: Any) -> Planner:
    if not isinstance(algorithm, str) and not callable(algorithm):
        raise UserError(f"algorithm: expected a name or a function, not {algorithm!r}")
    return load_planner(algorithm) if isinstance(algorithm, str) else algorithm


def plan(
    network: Network,
    traffic: Traffic,
    algorithm: str | Planner = "default",
    *,
    matrix: int = 0,
    fail: str | Collection[str] = (),
    **options: Any,
) -> Result:
    """Plan one of the traffic's matrices, without what `fail` names. `options` are the fields of Options."""
    settings, planner = Options.checked(options), planner_of(algorithm)
    started = time.monotonic()
    check_network(network)
    traffic = checked_traffic(network, traffic)
    if not isinstance(matrix, int | np.integer) or not -len(traffic.rates) <= matrix < len(traffic.rates):
        raise UserError(f"matrix: {matrix!r} is not one of the traffic's, which are 0 to {len(traffic.rates) - 1}")
    failed = Cabling(network).failing(names) if (names := names_in("fail", fail)) else frozenset()
    remaining = without(network, failed) if failed else network
    routes_end = started + _ROUTES_END * settings.time_limit
    _, trees = default_trees(remaining, lambda: time.monotonic() < routes_end)
    cut_short = time.monotonic() > routes_end
    problem, flows, unroutable = problem_for(remaining, traffic, matrix, settings, trees)
    problem = timed(problem, started)
    found = checked_plan(problem, planner, settings.seed)
    cut_short |= time.monotonic() - started > _NEARLY * _SEARCH_ENDS * settings.time_limit
    bound = lower_bound(problem, problem.load(found), started + _BOUND_ENDS * settings.time_limit)
    large_flow = limiting_flow(problem, bound) if found.split_load is None else None
    seconds = time.monotonic() - started
    intact = network if failed else None
    return Result(problem, found, traffic, flows, unroutable, bound, seconds, large_flow, intact, failed, cut_short)
