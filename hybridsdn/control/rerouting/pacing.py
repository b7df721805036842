"""Limits on how fast reroutes change, and on how often the solver is asked, whatever the traffic does."""

import math
from collections.abc import Collection, Iterable
from statistics import median

import numpy as np

from hybridsdn.config.schema import Config
from hybridsdn.control.rerouting.problem_builder import ProblemMapping
from hybridsdn.model.flows import FlowKey
from hybridsdn.routing.fabric import Fabric

BURST_SECONDS = 10.0
"""A switch may be sent at once what 'reroute_rate' allows in this time."""

_EARLY_PLANS_A_SECOND, _EARLY_PLANS_AT_ONCE = 4.0, 10.0
# A flow is placed at once when it has sent what a link carries in this time, and at least ten full packets.
_ONSET_SECONDS, _LEAST_ONSET_BYTES = 0.05, 15_000
# A rule has paid off if its flow still runs after this long.
_PAYS_OFF = 0.5
_MANY, _MOST_CAUTION, _RELAXING = 0.25, 16.0, 0.95
# After so many plans in a row have changed nothing, the solver rests for so many periods between plans.
_FRUITLESS, _RESTING_PERIODS = 3, 4


class Allowance:
    """A token bucket that starts full."""

    def __init__(self) -> None:
        self._owed = 0.0
        self._at = -math.inf

    def left(self, rate: float, most: float, now: float) -> float:
        self._owed = max(self._owed - rate * max(now - self._at, 0.0), 0.0)
        self._at = now
        return most - self._owed

    def spend(self, amount: float) -> None:
        self._owed += amount


class EarlyPlacement:
    """Owns how much a new flow must send to be placed before the period ends, and how often that may happen.

    Nothing tells how long a new flow will last, except how long the ones before it did. So the bar doubles while many
    flows that were planned for early end before a rule would pay off, and sinks again when they do not.
    """

    def __init__(self) -> None:
        self._plans = Allowance()
        self._caution = 1.0
        self._planned_at: dict[FlowKey, float] = {}

    def onset_bytes(self, fabric: Fabric) -> float | None:
        if not fabric.network.links:
            return None
        usual = median(link.capacity for link in fabric.network.links)
        return self._caution * max(_ONSET_SECONDS * usual / 8, _LEAST_ONSET_BYTES)

    def may_plan(self, now: float) -> bool:
        if self._plans.left(_EARLY_PLANS_A_SECOND, _EARLY_PLANS_AT_ONCE, now) < 1:
            return False
        self._plans.spend(1)
        return True

    def planned_for(self, flows: Iterable[FlowKey], now: float) -> None:
        self._planned_at = dict.fromkeys(flows, now) | self._planned_at

    def end_period(self, running: Collection[FlowKey], now: float) -> None:
        judged = [key for key, at in self._planned_at.items() if now - at >= _PAYS_OFF]
        wasted = sum(key not in running for key in judged)
        if wasted > _MANY * len(judged):
            self._caution = min(2 * self._caution, _MOST_CAUTION)
        else:
            self._caution = max(_RELAXING * self._caution, 1.0)
        for key in judged:
            del self._planned_at[key]


def _are_alike(one: ProblemMapping, other: ProblemMapping) -> bool:
    """Whether they have the same flows and rules, and no link's demand differs by enough to be worth a move."""
    before, now = one.request.problem, other.request.problem
    if one.fabric is not other.fabric or one.links != other.links or one.paths != other.paths:
        return False
    change = np.abs(now.load(now.installed) - before.load(before.installed)) / now.capacity
    return np.array_equal(before.rule_budget, now.rule_budget) and change.max(initial=0) < other.request.min_gain


class SolverRest:
    """Owns the last problem whose plan changed nothing, and counts the periods that have had one like it.

    Searching steady traffic anew in every period takes time from software switches on the same machine.
    """

    def __init__(self) -> None:
        self._steady: ProblemMapping | None = None
        self._config: Config | None = None
        self._fruitless = 0
        self._rested = 0

    def may_skip(self, mapping: ProblemMapping, config: Config) -> bool:
        if config is not self._config or not self._steady or not _are_alike(self._steady, mapping):
            self._fruitless = 0
        self._config = config
        self._rested = self._rested + 1 if self._fruitless >= _FRUITLESS and self._rested < _RESTING_PERIODS else 0
        return bool(self._rested)

    def planned(self, mapping: ProblemMapping, in_vain: bool) -> None:
        self._steady = mapping if in_vain else None
        self._fruitless += in_vain
