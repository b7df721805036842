"""What the controller asks its solver each period, and the answer."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hybridsdn.model.arrays import Ints
from hybridsdn.planning.nesting import NO_FLOW, NestedProblem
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
    parents: Ints | None = None
    """The flow around each, where some lie inside others."""
    carried_by_hashing: float = 0.0
    """The elephants' measured total, if the plan would take sums of many flows away from ECMP."""

    @property
    def nested(self) -> NestedProblem:
        none = np.full(len(self.problem.flows), NO_FLOW)
        return NestedProblem(self.problem, none if self.parents is None else self.parents)


class Decision(NamedTuple):
    plan: Plan
    max_utilization: float
    """Of the elephants' demands and the background, under the plan."""
    lower_bound: float
