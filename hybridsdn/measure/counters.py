"""Rates from a switch's byte counters."""

from collections.abc import Mapping
from typing import Generic, TypeVar

Key = TypeVar("Key")


class CounterRates(Generic[Key]):
    """The rate of each counter between its last two readings."""

    def __init__(self) -> None:
        self.rates: dict[Key, float] = {}
        self.read_at = 0.0
        self._last: Mapping[Key, int] = {}

    def read(self, counters: Mapping[Key, int], now: float, period: float) -> None:
        # After a stall two replies come at once, and the time between them is not that between the readings.
        if now - self.read_at >= period / 4:
            # A counter that went backwards was reset, and only gives a new baseline.
            self.rates = {
                key: 8 * (count - self._last[key]) / (now - self.read_at)
                for key, count in counters.items()
                if key in self._last and count >= self._last[key]
            }
        self._last, self.read_at = counters, now
