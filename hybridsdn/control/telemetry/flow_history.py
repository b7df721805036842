"""One flow's history, from which the controller judges what it wants."""

from dataclasses import dataclass
from typing import NamedTuple

from hybridsdn.model.flows import FlowKey, MeasuredFlow

# A flow must be seen in this many periods before a rule is spent on it, unless a monitor has seen it start.
PERIODS_TO_MATURE = 2
# A short flow can be in two periods by lying across the end of one. A flow in three has lasted a whole period.
PERIODS_TO_LAST = 3
# TCP is erratic after a loss, so a flow is over only after this many periods as no elephant.
PERIODS_TO_END = 3
# TCP can take ten seconds to fill the room that a move gave it. Meanwhile the room is kept for it.
PERIODS_GREEDY = 12
# Any other flow has this long to show that it grows.
PERIODS_ON_TRIAL = 3
# A host pair whose five-tuples have changed is moved as a whole for this long, once it has a reroute.
PERIODS_MIXED = 30

# Shares of a link's capacity.
_BUSY = 0.5
_FULL = 0.8
# Flows that back off keep their link between these. Constant rates add up to that only by chance.
_JUST_FULL = 0.96, 1.07
_WORTH_A_TRIAL = 0.1
_ACKNOWLEDGEMENT_SIZE = 200
_OUTGROWN = 1.5
_GROWN = 1.25
# What a host pair was made of before it grew this much, such as pings or a control connection, no longer counts.
_SURGE = 4
# A flow has stopped after a silence this long that would have held ten full packets. A new one may be in a time-out.
# TCP that has data to send is seldom silent for the longer of the two times, however slow it is.
_SILENCE, _SILENCE_WHEN_NEW, _MISSED_BITS = 0.1, 0.3, 120_000


class Surroundings(NamedTuple):
    """The links of a flow's path, its hosts' included, as shares of their capacity."""

    share: float
    """The most that it takes of any of them."""
    busiest: float
    contested: float
    """The highest utilization where it competes with the other flows."""
    answered: bool
    """Whether a stream of small packets comes back to its sender."""


@dataclass
class FlowHistory:
    """Owns one flow's recent rates, and the verdict on whether a full link is holding it back."""

    flow: MeasuredFlow
    rate: float = 0.0
    """In the last measurement."""
    smoothed: float = 0.0
    periods: int = 0
    new: bool = True
    """Whether the last period brought a measurement that no earlier one had."""
    started: bool = False
    """Whether a monitor saw it become heavy."""
    quiet: int = 0
    """Periods in a row in which it was no elephant."""
    content_with: float | None = None
    """The rate that it took when nothing held it back."""
    answers: bool = False
    """Whether a much larger flow goes the other way."""
    _unbroken: int = 0
    """Measurements in a row at whose end it was sending data."""
    _greedy_for: int = 0
    _grows: bool | None = None
    """What it did when it was last freed from a full link."""
    _held_at: float = 0.0
    _periods_free: int = 0
    _silent_at_period_end: bool = False
    _pauses_for: int = 0
    _lone: FlowKey | None = None
    _mixed_for: int = 0
    _scattered_for: int = 0

    @property
    def mature(self) -> bool:
        return self.started or self.periods >= PERIODS_TO_MATURE

    @property
    def lasts(self) -> bool:
        """Whether it is known to be more than a short transfer now and then."""
        return self._unbroken >= PERIODS_TO_LAST

    @property
    def greedy(self) -> bool:
        """Whether it would send faster if it could."""
        return self._greedy_for > 0 and not self.acknowledges

    @property
    def small_packets(self) -> bool:
        return self.flow.packet_size is not None and self.flow.packet_size < _ACKNOWLEDGEMENT_SIZE

    @property
    def acknowledges(self) -> bool:
        """Whether it is the return half of a transfer, whose rate follows the other half."""
        return self.small_packets and (self.flow.tcp or self.answers)

    @property
    def steady_demand(self) -> float:
        """What it wants if it is not greedy."""
        return max(self.smoothed, self.content_with or 0.0)

    @property
    def _is_silent(self) -> bool:
        least = _SILENCE_WHEN_NEW if self.flow.started else _SILENCE
        if self.flow.tcp and not self.small_packets and self.flow.idle >= _SILENCE_WHEN_NEW:
            return True
        return self.flow.idle >= least and self.flow.idle * self.rate >= _MISSED_BITS

    @property
    def stopped(self) -> bool:
        """Whether it seems to have ended since it was measured. One that has lately resumed is only pausing."""
        return self._is_silent and not self._pauses_for

    def measured(self, flow: MeasuredFlow, rate: float, new: bool, whole_period: bool = True) -> None:
        if rate > _SURGE * self.rate and not self.greedy:
            self._lone = None
            self._mixed_for = 0
        self.flow = flow
        self.rate = rate
        self.new = new
        self.started |= flow.started
        if whole_period and (new or not self.periods):
            # One time-out is no habit of pausing. Two periods in a row that end in silence are.
            paused_again = self._silent_at_period_end and self._is_silent
            self._pauses_for = PERIODS_GREEDY if paused_again else max(self._pauses_for - 1, 0)
            self._silent_at_period_end = self._is_silent
            self._unbroken = 0 if self.stopped or self.acknowledges else self._unbroken + 1
            self.periods += 1
            # Its first period is only part of one.
            self.smoothed = rate if self.periods <= PERIODS_TO_MATURE else (self.smoothed + rate) / 2
        elif not self.periods:
            self.smoothed = rate

    def stands_for(self, lone: FlowKey | None, whole_period: bool, rerouted: bool) -> bool:
        """For a host pair: take the five-tuple that is now nearly all of it, and say if that has long been so."""
        if lone is None or self._lone not in (None, lone):
            self._mixed_for = PERIODS_MIXED
        elif whole_period:
            self._mixed_for = max(min(self._mixed_for, PERIODS_MIXED if rerouted else PERIODS_TO_LAST) - 1, 0)
        self._lone = lone
        return not self._mixed_for

    def stays_scattered(self, scattered: bool, whole_period: bool) -> bool:
        """For a sum: take whether it is now made of many parts, and say whether it was in the period before too."""
        if whole_period:
            self._scattered_for = self._scattered_for + 1 if scattered else 0
        return scattered and self._scattered_for >= PERIODS_TO_MATURE

    def _is_elastic(self, around: Surroundings) -> bool:
        """TCP backs off. Anything else is taken to if it gets answers or just fills a link, until a trial tells."""
        # A prefix has many hosts, so there is no one host's link that it could be said to want a share of.
        if self.acknowledges or self.flow.key.prefixes:
            return False
        if self.flow.tcp:
            return True
        if self._grows is not None:
            return self._grows
        return around.answered or (
            _JUST_FULL[0] <= around.contested <= _JUST_FULL[1] and around.share >= _WORTH_A_TRIAL
        )

    def _try_out(self, held_back: bool) -> None:
        """See whether it grows once no full link holds it."""
        if self._held_at and self.rate >= _GROWN * self._held_at and self.periods > PERIODS_TO_MATURE:
            self._grows = True
        if held_back:
            self._held_at = self.smoothed if self.periods >= PERIODS_TO_MATURE else 0.0
            self._periods_free = 0
        elif self._held_at:
            self._periods_free += 1
            if self._periods_free >= PERIODS_ON_TRIAL and not self._grows:
                self._grows = False
                self._greedy_for = 0

    def judge(self, around: Surroundings) -> None:
        """A flow that was content with little is not taken for greedy just because its link filled up."""
        if self.content_with is not None and self.smoothed > _OUTGROWN * self.content_with:
            self.content_with = None
        young = self.periods <= PERIODS_TO_MATURE
        # Flows that start together lose so many packets that their link may not be full at first.
        crowded = around.contested >= _BUSY or around.share >= _BUSY / 2
        held_back = around.contested >= _FULL or (young and crowded)
        if not self.flow.tcp:
            self._try_out(held_back)
        if held_back and self._is_elastic(around) and self.content_with is None:
            self._greedy_for = PERIODS_GREEDY
        elif self._greedy_for:
            self._greedy_for = 0 if self.acknowledges else self._greedy_for - 1
        if around.busiest < _FULL and not self.greedy and not young:
            self.content_with = self.smoothed
