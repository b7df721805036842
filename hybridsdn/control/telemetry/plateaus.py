"""Links whose flows behave as if they were full, far below the capacity that they are thought to have.

Flows that merely send at a steady rate also have a flat total. So a flat total counts only with a sign that the flows
share a limit: one gains what another loses, or another link has the same total with a different number of flows.
"""

import math
from collections import deque
from collections.abc import Hashable, Mapping
from statistics import fmean, pvariance
from typing import NamedTuple

from hybridsdn.routing.fabric import Hop

PERIODS = 10
FAR_BELOW = 0.5
"""The utilization under which a link should limit no flow."""

# Each is a share of the link's total.
_FLAT = 0.03
_SAME_TOTAL = 0.03
_LEAST_SWING = 0.02
_MOST_OTHER_TRAFFIC = 0.25
# The variance of the flows' sum, over the sum of their variances. It is about 1 for flows that ignore each other.
_TRADING = 0.25
# Chance gives any of these signs now and then, but not for this many periods in a row.
_CONFIRMING_PERIODS = 5


class SharedLink(NamedTuple):
    """One period on a link that two or more transfers cross, with no known bottleneck on their way."""

    total: float
    """Bit/s, by the port's counter."""
    rates: Mapping[Hashable, float]


def _level(periods: deque[SharedLink]) -> float | None:
    """The total, if it has been flat and was mostly these flows'."""
    totals = [period.total for period in periods]
    level = fmean(totals)
    flat = len(periods) == PERIODS and pvariance(totals) <= (_FLAT * level) ** 2
    theirs = fmean(sum(period.rates.values()) for period in periods) >= (1 - _MOST_OTHER_TRAFFIC) * level
    return level if flat and theirs and level else None


def _trade(periods: deque[SharedLink], level: float) -> bool:
    flows = {flow for period in periods for flow in period.rates}
    swings = sum(pvariance([period.rates.get(flow, 0.0) for period in periods]) for flow in flows)
    together = pvariance([sum(period.rates.values()) for period in periods])
    return swings >= (_LEAST_SWING * level) ** 2 and together <= _TRADING * swings


class Plateaus:
    """Owns the last periods of each shared link. A link is in `found` only while the evidence lasts."""

    def __init__(self) -> None:
        self._periods: dict[Hop, deque[SharedLink]] = {}
        self._streaks: dict[Hop, int] = {}
        self.found: dict[Hop, float] = {}
        """The rate at which each link's flows had levelled off when it was found."""

    def take(self, links: Mapping[Hop, SharedLink]) -> None:
        """One period's links, of those that are far below their capacity."""
        self._periods = {hop: self._periods.get(hop) or deque(maxlen=PERIODS) for hop in links}
        for hop, link in links.items():
            self._periods[hop].append(link)
        levels = {hop: level for hop, periods in self._periods.items() if (level := _level(periods))}

        def has_a_twin(hop: Hop) -> bool:
            return any(
                math.isclose(level, levels[hop], rel_tol=_SAME_TOTAL)
                and len(links[other].rates) != len(links[hop].rates)
                and links[other].rates.keys().isdisjoint(links[hop].rates)
                for other, level in levels.items()
            )

        signs = [hop for hop, level in levels.items() if _trade(self._periods[hop], level) or has_a_twin(hop)]
        self._streaks = {hop: self._streaks.get(hop, 0) + 1 for hop in signs}
        confirmed = {hop: levels[hop] for hop, streak in self._streaks.items() if streak >= _CONFIRMING_PERIODS}
        self.found = confirmed | {hop: level for hop, level in self.found.items() if hop in levels}
