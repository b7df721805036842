"""The public Python interface. docs/planning.md describes it."""

from hybridsdn.formats.topology import load_topology
from hybridsdn.formats.traffic import load_traffic
from hybridsdn.model.errors import UserError
from hybridsdn.model.traffic import Traffic
from hybridsdn.planning.offline import Result, plan
from hybridsdn.planning.problem import Plan, PlanningError, Problem
from hybridsdn.planning.published.program import PathProgram, candidates, largest_flows, round_randomly
from hybridsdn.planning.published.rdsr import fit_rule_budgets

__all__ = [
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
    "round_randomly",
]
