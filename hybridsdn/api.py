"""The public Python interface. docs/planning.md describes it."""

from collections.abc import Callable, Collection
from typing import Any

from hybridsdn.evaluation.failures import Failure, FailureSweep, sweep
from hybridsdn.formats.topology import load_topology
from hybridsdn.formats.traffic import load_traffic
from hybridsdn.model.errors import UserError
from hybridsdn.model.network import Network
from hybridsdn.model.traffic import Traffic
from hybridsdn.planning import offline
from hybridsdn.planning.arguments import check_network, require_number
from hybridsdn.planning.outages import Cabling
from hybridsdn.planning.problem import Plan, Planner, PlanningError, Problem
from hybridsdn.planning.published.program import PathProgram, candidates, largest_flows, round_randomly
from hybridsdn.planning.published.rdsr import fit_rule_budgets
from hybridsdn.planning.result import Result

__all__ = [
    "Failure",
    "FailureSweep",
    "PathProgram",
    "Plan",
    "PlanningError",
    "Problem",
    "Result",
    "Traffic",
    "UserError",
    "candidates",
    "fit_rule_budgets",
    "largest_flows",
    "load_topology",
    "load_traffic",
    "plan",
    "plan_failures",
    "round_randomly",
]


def _network(network: Any) -> Network:
    return network if isinstance(network, Network) else load_topology(network)


def plan(
    network: Any,
    traffic: Any,
    algorithm: str | Planner = "default",
    *,
    matrix: int = 0,
    fail: str | Collection[str] = (),
    **options: Any,
) -> Result:
    """Plan one matrix, without the switches, cables or groups that `fail` names.

    `network` and `traffic` are what load_topology and load_traffic give, or anything that they take.
    """
    network = _network(network)
    traffic = traffic if isinstance(traffic, Traffic) else load_traffic(traffic, network)
    return offline.plan(network, traffic, algorithm, matrix=matrix, fail=fail, **options)


def plan_failures(
    network: Any,
    traffic: Any,
    failures: str | Collection[str] = "links",
    algorithm: str | Planner = "default",
    *,
    matrix: int = 0,
    fail: str | Collection[str] = (),
    jobs: int | None = 1,
    progress: Callable[[int, int], object] | None = None,
    **options: Any,
) -> FailureSweep:
    """Plan, and then fail each of the 'links', 'switches' or 'srlgs' in turn. With `jobs=None` it uses every core."""
    check_network(network := _network(network))
    cabling = Cabling(network)
    outages = [outage for kind in offline.names_in("failures", failures) for outage in cabling.outages(kind)]
    if jobs is not None:
        require_number("jobs", jobs, 1, whole=True)
    if progress is not None and not callable(progress):
        raise UserError("progress: expected a function of the number done and the number in all")
    result = plan(network, traffic, algorithm, matrix=matrix, fail=fail, **options)
    return sweep(result, outages, algorithm, offline.Options.checked(options), jobs, progress)
