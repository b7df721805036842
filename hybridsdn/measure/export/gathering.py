"""One exporter's flows to the lists of its report, gathered over several periods where samples are few."""

import heapq
import math
from collections import defaultdict, deque
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

from hybridsdn.model.flows import ANY, FlowKey, Granularity, MeasuredFlow, ReportLimits, count_once

MAX_PERIODS = 8
ENOUGH_SAMPLES = 50
"""These give a rate to within 14%, two times in three."""

# Periods whose samples differ by this many standard deviations are of different rates.
_CHANGE = 3.0
# A flow with this many samples, and none before them, has just begun. With fewer it may be old and small.
_BEGUN = 3
_LARGEST_PACKET = 0xFFFF


@dataclass(slots=True)
class Count:
    """The traffic of one flow or sum at one place in one period, with sampling made up for."""

    bytes: float = 0.0
    tcp_bytes: float = 0.0
    sized_bytes: float = 0.0
    """Each byte times the length of its packet."""
    variance: float = 0.0
    """Of `bytes`: the sum of the squares of what each sample stands for. It is 0 if every packet was counted."""
    timed: bool = False
    """Whether it comes from records that state their own length of time, and so need no gathering."""
    new: bool = False
    """Whether this period brought a record or a sample of it."""
    unproven_bytes: float = 0.0
    """The part of `bytes` that is held over from a flow's only record so far, or is of a flow that has ended."""
    src_mac: str | None = None
    dst_mac: str | None = None

    @property
    def samples(self) -> float:
        """How many samples of equal size would be as exact. One 60 kB frame among small ones is little over one."""
        return self.bytes**2 / self.variance if self.variance else 0.0

    def add(self, other: "Count") -> None:
        if other.bytes > self.bytes or not self.src_mac:
            self.src_mac, self.dst_mac = other.src_mac or self.src_mac, other.dst_mac or self.dst_mac
        self.bytes += other.bytes
        self.tcp_bytes += other.tcp_bytes
        self.sized_bytes += other.sized_bytes
        self.variance += other.variance
        self.new |= other.new
        self.unproven_bytes += other.unproven_bytes
        self.timed |= other.timed


Counts = Mapping[tuple[FlowKey, Hashable], Count]
"""By flow and place."""

_NOTHING = Count()


def _steady_periods(counts: Sequence[Count], seconds: Sequence[float]) -> int:
    """How many periods, newest first, give enough samples of one and the same rate."""
    sizes, variances = list(accumulate(c.bytes for c in counts)), list(accumulate(c.variance for c in counts))
    periods = len(counts)
    for number, (size, variance) in enumerate(zip(sizes, variances, strict=True), 1):
        if size and size**2 >= (_BEGUN if size == sizes[-1] else ENOUGH_SAMPLES) * variance:
            periods = number
            break
    size, variance, times = sizes[periods - 1], variances[periods - 1], list(accumulate(seconds))
    for recent in range(1, periods):
        share = times[recent - 1] / times[periods - 1]
        if abs(sizes[recent - 1] - share * size) > _CHANGE * math.sqrt(variance * share * (1 - share)):
            return recent
    return periods


class _Window:
    """Owns the counts of the last MAX_PERIODS periods, and estimates the largest flows from as few as it can."""

    def __init__(self) -> None:
        self._periods: deque[Counts] = deque(maxlen=MAX_PERIODS)
        self._seconds: deque[float] = deque(maxlen=MAX_PERIODS)
        self._followed: set[tuple[FlowKey, Hashable]] = set()

    def _estimate(self, name: tuple[FlowKey, Hashable], newest: Count) -> MeasuredFlow:
        total, scale = newest, 1.0
        if not newest.timed and (newest.variance or not newest.bytes):
            counts = [period.get(name, _NOTHING) for period in self._periods]
            periods, total = _steady_periods(counts, self._seconds), Count()
            for count in counts[:periods]:
                total.add(count)
            scale = self._seconds[0] / sum(list(self._seconds)[:periods])
        typical = round(total.sized_bytes / total.bytes) if total.bytes else 0
        return MeasuredFlow(
            name[0],
            round(scale * total.bytes),
            min(typical, _LARGEST_PACKET) or None,
            total.src_mac,
            total.dst_mac,
            min(math.ceil(total.samples - 1e-6), 2**62) or None,
            mostly_tcp=name[0].protocol == ANY and 2 * total.tcp_bytes > total.bytes,
            held=not newest.new or 2 * newest.unproven_bytes > newest.bytes,
        )

    def estimates(self, counts: Counts, seconds: float, most: int) -> list[MeasuredFlow]:
        """Ends a period. Returns one estimate for each of the `most` largest names, largest first."""
        self._periods.appendleft(counts)
        self._seconds.appendleft(seconds)
        names = self._followed.union(heapq.nlargest(most, counts, key=lambda name: counts[name].bytes))
        found = [(name, self._estimate(name, counts.get(name, _NOTHING))) for name in names]
        found = heapq.nlargest(most, (pair for pair in found if pair[1].bytes), key=lambda pair: pair[1].bytes)
        # Only samples are of use later, and of a flood of flows only the largest.
        sampled = [name for name, count in counts.items() if count.variance and not count.timed]
        kept = heapq.nlargest(4 * most, sampled, key=lambda name: counts[name].bytes)
        self._periods[0] = {name: counts[name] for name in kept}
        self._followed = {name for name, flow in found if flow.samples}
        return [flow for _, flow in found]


def _each_once(flows: Iterable[MeasuredFlow], most: int) -> tuple[MeasuredFlow, ...]:
    places = defaultdict(list)
    for flow in flows:
        places[flow.key].append(flow)
    return tuple(heapq.nlargest(most, map(count_once, places.values()), key=lambda flow: flow.bytes))


def _sum(counts: Iterable[tuple[tuple[FlowKey, Hashable], Count]]) -> Counts:
    sums: dict[tuple[FlowKey, Hashable], Count] = defaultdict(Count)
    for name, count in counts:
        sums[name].add(count)
    return sums


def _sum_of_senders(counts: Iterable[tuple[tuple[FlowKey, Hashable], Hashable, Hashable, Count]]) -> Counts:
    """Takes (sum, sender, place, count). Senders enter at different places, so each one's largest place is added."""
    by_place: dict[tuple[tuple[FlowKey, Hashable], Hashable], dict[Hashable, Count]] = defaultdict(dict)
    for name, sender, place, count in counts:
        by_place[name, sender].setdefault(place, Count()).add(count)
    return _sum((name, max(places.values(), key=lambda count: count.bytes)) for (name, _), places in by_place.items())


class Lists(NamedTuple):
    flows: tuple[MeasuredFlow, ...]
    pairs: tuple[MeasuredFlow, ...] = ()
    rest: tuple[MeasuredFlow, ...] = ()


# A flow is seen at so many places of one exporter, on average, before the smallest of a list may be missed.
_PLACES = 4


class Gatherer:
    """Owns the recent samples of one exporter. Each flow or sum that it lists counts once, at whatever places."""

    def __init__(self, granularity: Granularity) -> None:
        self._granularity = granularity
        self._flows = _Window()
        self._pairs = _Window()
        self._rest = _Window()

    def end_period(self, counts: Counts, seconds: float, limits: ReportLimits) -> Lists:
        """Takes the period's counts by five-tuple and place."""
        granularity = self._granularity
        by_pair = _sum(((key.pair, place), count) for (key, place), count in counts.items())
        if granularity.kind == "prefix-pair":
            by_prefix = _sum_of_senders(
                ((granularity.of(key) or key, None), count.src_mac or key.src, place, count)
                for (key, place), count in by_pair.items()
            )
            return Lists(tuple(self._flows.estimates(by_prefix, seconds, limits.flows)))
        if granularity.kind == "host-pair":
            return Lists(_each_once(self._flows.estimates(by_pair, seconds, _PLACES * limits.flows), limits.flows))
        flows = _each_once(self._flows.estimates(counts, seconds, _PLACES * limits.flows), limits.flows)
        pairs = _each_once(self._pairs.estimates(by_pair, seconds, _PLACES * limits.pairs), limits.pairs)
        listed = {pair.key for pair in pairs}
        others = _sum_of_senders(
            (
                (granularity.rest_of(key, has_macs=bool(count.dst_mac)), (count.src_mac, count.dst_mac)),
                count.src_mac or key.src,
                place,
                count,
            )
            for (key, place), count in by_pair.items()
            if key not in listed
        )
        return Lists(flows, pairs, tuple(self._rest.estimates(others, seconds, limits.rest)))
