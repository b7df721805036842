"""One flow's history, from which the controller judges what it wants."""

from dataclasses import dataclass

from hybridsdn.model.flows import MeasuredFlow

# A flow must be seen in this many periods before a rule is spent on it.
PERIODS_TO_MATURE = 2
# TCP is erratic after a loss, so a flow is over only after this many periods as no elephant.
PERIODS_TO_END = 3
# TCP can take ten seconds to fill the room that a move gave it. Meanwhile the room is kept for it.
PERIODS_GREEDY = 12

# Shares of a link's capacity.
_BUSY = 0.5
_FULL = 0.8
_ACKNOWLEDGEMENT_SIZE = 200
_OUTGROWN = 1.5


@dataclass
class FlowHistory:
    """Owns one flow's recent rates, and the verdict on whether a full link is holding it back."""

    flow: MeasuredFlow
    rate: float = 0.0
    """In the last period."""
    smoothed: float = 0.0
    periods: int = 0
    new: bool = True
    """Whether the last period brought a measurement that no earlier one had."""
    quiet: int = 0
    """Periods in a row in which it was no elephant."""
    content_with: float | None = None
    """The rate that it took when nothing held it back."""
    _greedy_for: int = 0

    @property
    def greedy(self) -> bool:
        """Whether it would send faster if it could."""
        return self._greedy_for > 0

    @property
    def acknowledges(self) -> bool:
        """Whether it is the return half of a transfer, whose rate follows the other half."""
        size = self.flow.packet_size
        return self.flow.tcp and size is not None and size < _ACKNOWLEDGEMENT_SIZE

    @property
    def elastic(self) -> bool:
        # A prefix has many hosts, so there is no one host's link that it could be said to want a share of.
        return self.flow.tcp and not self.acknowledges and not self.flow.key.prefixes

    @property
    def steady_demand(self) -> float:
        """What it wants if it is not greedy."""
        return max(self.smoothed, self.content_with or 0.0)

    def measured(self, flow: MeasuredFlow, rate: float, new: bool) -> None:
        self.flow = flow
        self.rate = rate
        self.new = new
        if not new and self.periods:
            return
        self.periods += 1
        # Its first period is only part of one.
        self.smoothed = rate if self.periods <= PERIODS_TO_MATURE else (self.smoothed + rate) / 2

    def judge(self, *, share: float, busiest: float, contested: float) -> None:
        """`share` is the most that it takes of any link on its path, `busiest` the highest utilization there,
        and `contested` the highest where it competes with the other flows.

        A flow that was content with little is not taken for greedy just because its link filled up.
        """
        if self.content_with is not None and self.smoothed > _OUTGROWN * self.content_with:
            self.content_with = None
        young = self.periods <= PERIODS_TO_MATURE
        # Flows that start together lose so many packets that their link may not be full at first.
        held_back = contested >= _FULL or (young and (contested >= _BUSY or share >= _BUSY / 2))
        if held_back and self.elastic and self.content_with is None:
            self._greedy_for = PERIODS_GREEDY
        elif self.greedy:
            self._greedy_for -= 1
        if busiest < _FULL and not self.greedy and not young:
            self.content_with = self.smoothed
