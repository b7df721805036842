"""One flow's history, from which the controller judges what it wants."""

from dataclasses import dataclass

from hybridsdn.model.flows import TCP, MeasuredFlow

# A flow must be seen in this many periods before a rule is spent on it.
PERIODS_TO_MATURE = 2
# A judgement outlasts the evidence by this many periods, as TCP is erratic after a loss or a move.
PERIODS_OF_DOUBT = 3

_ACKNOWLEDGEMENT_SIZE = 200
_OUTGROWN = 1.5


@dataclass
class FlowHistory:
    flow: MeasuredFlow
    rate: float = 0.0
    """In the last period."""
    smoothed: float = 0.0
    periods: int = 0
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
        return self.flow.key.protocol == TCP and size is not None and size < _ACKNOWLEDGEMENT_SIZE

    @property
    def elastic(self) -> bool:
        return self.flow.key.protocol == TCP and not self.acknowledges

    @property
    def steady_demand(self) -> float:
        """What it wants if it is not greedy."""
        return max(self.smoothed, self.content_with or 0.0)

    def measured(self, flow: MeasuredFlow, rate: float) -> None:
        self.flow, self.rate = flow, rate
        self.periods += 1
        # Its first period is only part of one.
        self.smoothed = rate if self.periods <= PERIODS_TO_MATURE else (self.smoothed + rate) / 2

    def judge(self, *, on_full_link: bool, held_back: bool) -> None:
        """A flow that was content with little is not taken for greedy just because its link filled up."""
        if self.content_with is not None and self.smoothed > _OUTGROWN * self.content_with:
            self.content_with = None
        if held_back and self.elastic and self.content_with is None:
            self._greedy_for = PERIODS_OF_DOUBT
        elif self.greedy:
            self._greedy_for -= 1
        if not on_full_link and not self.greedy and self.periods > PERIODS_TO_MATURE:
            self.content_with = self.smoothed
