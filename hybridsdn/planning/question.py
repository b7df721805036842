"""What the controller asks its solver each period, and the answer."""

from dataclasses import dataclass
from typing import NamedTuple

from hybridsdn.planning.problem import Plan, Problem

ACKNOWLEDGEMENT_SHARE = 0.03
"""TCP's acknowledgements, as a share of the transfer's own rate."""


@dataclass(frozen=True)
class SolveRequest:
    problem: Problem
    min_gain: float
    acknowledgements: int = 0
    """How many of the problem's last flows are the acknowledgements of transfers."""
    seed: int = 0


class Decision(NamedTuple):
    plan: Plan
    max_utilization: float
    """Of the elephants' demands and the background, under the plan."""
    lower_bound: float
