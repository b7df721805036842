"""Rates from a switch's byte counters.

Many physical switches copy their counters from the hardware only every few seconds. Read once a second, a steady link
then gives 0, 0, 0, 0 and five times its rate. So a rate is taken between two changes of a counter, and stands until
the next change is overdue.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Generic, TypeVar

Key = TypeVar("Key")

LONGEST_REFRESH = 30.0
"""A counter that changes less often than this is idle, and not slow."""

# While a switch's refresh interval is unknown, a counter that has not changed for this long is taken to be idle.
_PATIENCE = 12.0
# Quiet counters change seldom on any switch, so what busy ones showed is kept for this long.
_MEMORY_SECONDS = 300.0
# In steps between readings. A switch that refreshes less often than this is slow.
_SLOW = 1.5


class RefreshInterval:
    """Owns the estimate of how often one switch renews one kind of counter: as often as its busiest counter changes."""

    def __init__(self) -> None:
        self.seconds: float | None = None
        self.is_confirmed = False
        """Whether one counter has shown it twice in a row."""
        self._at = 0.0

    def take(self, gap: float, before: float | None, now: float) -> None:
        """A counter has changed `gap` seconds after its last change, which came `before` seconds after its own."""
        confirmed = before is not None and before <= LONGEST_REFRESH
        seconds = max(gap, before) if before is not None and confirmed else gap
        if seconds > LONGEST_REFRESH or confirmed < self.is_confirmed:
            return
        if (
            self.seconds is None
            or seconds <= self.seconds
            or confirmed > self.is_confirmed
            or now - self._at > _MEMORY_SECONDS
        ):
            self.seconds = seconds
            self.is_confirmed = confirmed
            self._at = now


@dataclass(slots=True)
class _Counter:
    count: int
    since: float
    """When it was first read with this count."""
    has_changed: bool = False
    gap: float | None = None
    """Between its last two changes."""
    rate: float | None = None


class CounterRates(Generic[Key]):
    """Owns the last change of each of a switch's counters, and gives their rates in bit/s."""

    def __init__(self, refresh: RefreshInterval | None = None) -> None:
        self.refresh = refresh or RefreshInterval()
        self.rates: dict[Key, float] = {}
        self.awaited: list[Key] = []
        """The counters that have no rate yet because the switch is, or may be, slow to refresh them."""
        self.is_slow = False
        self.read_at = 0.0
        self._counters: dict[Key, _Counter] = {}

    def read(self, counts: Mapping[Key, int], now: float, period: float) -> None:
        step = now - self.read_at
        self.read_at = now
        # A counter that went backwards was reset, and only gives a new baseline.
        known = self._counters
        self._counters = {
            key: known[key] if key in known and count >= known[key].count else _Counter(count, now)
            for key, count in counts.items()
        }
        changed = [(counter, counts[key]) for key, counter in self._counters.items() if counts[key] != counter.count]
        # After a stall two replies come at once, and the time between them is not that between the readings.
        if step < period / 4:
            for counter, count in changed:
                counter.count = count
                counter.since = now
            return
        for counter, _ in changed:
            if counter.has_changed:
                self.refresh.take(now - counter.since, counter.gap, now)
        self._update_rates(changed, step, now)

    def _update_rates(self, changed: list[tuple[_Counter, int]], step: float, now: float) -> None:
        refresh = self.refresh.seconds
        slow = refresh if refresh is not None and refresh > _SLOW * step else None
        self.is_slow = slow is not None
        # A refresh just before or after a reading moves a change by one step.
        overdue = _PATIENCE if refresh is None else slow + _SLOW * step if slow else 0.0
        for counter, count in changed:
            gap = now - counter.since
            # A new counter's first refresh covers only the part of an interval for which it has existed.
            if refresh is not None and not (slow and counter.rate is None and not counter.has_changed):
                seconds = step if not slow else gap if counter.has_changed and gap < overdue else slow
                counter.rate = 8 * (count - counter.count) / seconds
            counter.count = count
            counter.since = now
            counter.gap = gap if counter.has_changed else None
            counter.has_changed = True
        for counter in self._counters.values():
            if now - counter.since > overdue:
                counter.rate = 0.0
        self.rates = {key: counter.rate for key, counter in self._counters.items() if counter.rate is not None}
        self.awaited = [key for key, counter in self._counters.items() if counter.rate is None] if overdue else []
