"""The monitor's loops: a tally at the end of each period, of live interfaces or of a capture file."""

import logging
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from hybridsdn.measure import clock
from hybridsdn.measure.capture import Capture
from hybridsdn.measure.capture_file import SECOND, Batch
from hybridsdn.measure.counting import Counting
from hybridsdn.measure.frames import Bytes
from hybridsdn.measure.headers import Packets, left_out
from hybridsdn.measure.mirror import Mirrors
from hybridsdn.measure.onsets import Onsets
from hybridsdn.measure.pair_sums import PairSums
from hybridsdn.measure.top_flows import TopFlows
from hybridsdn.model.clock import end_of_period
from hybridsdn.model.errors import UserError
from hybridsdn.model.flows import ANY, FlowReport, MeasuredFlow, ReportLimits

log = logging.getLogger(__name__)

MAX_EMPTY_PERIODS = 10_000

_NAP = 0.01
# Large batches are cheap, so a ring is left alone until it holds this many frames or the period ends.
_WORTH_READING = 1024
# The seconds between glances, which bound the rate of early reports, and the most of a core that they may take.
_GLANCE, _GLANCING_SHARE = 0.05, 0.15


class Tally(NamedTuple):
    start: float
    seconds: float
    flows: tuple[MeasuredFlow, ...] = ()
    packets: int = 0
    bytes: int = 0
    dropped_packets: int = 0
    exact: bool = True
    pairs: tuple[MeasuredFlow, ...] = ()
    rest: tuple[MeasuredFlow, ...] = ()
    """Both as in a FlowReport."""
    left_out: tuple[tuple[str, int], ...] = ()
    """How many frames are not among `packets`, by reason."""

    def report(self, source: str) -> FlowReport:
        end = self.start + self.seconds
        report = FlowReport(source, self.seconds, self.flows, end, self.dropped_packets)
        return replace(report, pairs=self.pairs, rest=self.rest, left_out=self.left_out)


class _Period:
    """Owns all that is counted in one period. Taking a tally changes nothing, so counting may go on after one."""

    def __init__(self, counting: Counting, rng: Generator) -> None:
        granularity, limits = counting.granularity, ReportLimits.of(counting.top)
        self._sums = PairSums(limits, granularity, rng) if granularity.kind == "five-tuple" else None
        self._flows = TopFlows(counting, rng, self._sums)
        self._robust = counting.estimator == "robust"
        self._packets = self._bytes = 0
        self._left_out: Counter[str] = Counter()

    def add(self, packets: Packets, outcomes: Bytes) -> None:
        """`outcomes` are of all the frames that the packets were among."""
        self._left_out.update(left_out(outcomes))
        self._flows.add(packets)
        self._packets += len(packets.length)
        self._bytes += int(packets.length.sum())

    def largest(self) -> tuple[MeasuredFlow, ...]:
        """The flows and the pairs so far, which cost far less than a tally."""
        return self._flows.largest() + (self._sums.pairs() if self._sums else ())

    def tally(self, start: float, seconds: float, dropped: int = 0) -> Tally:
        exact = self._flows.exact and self._robust and not dropped and not self._left_out
        tally = Tally(start, seconds, self._flows.largest(), self._packets, self._bytes, dropped, exact)
        pairs, rest = (self._sums.pairs(), self._sums.rest()) if self._sums else ((), ())
        return tally._replace(pairs=pairs, rest=rest, left_out=tuple(self._left_out.items()))


def _read(captures: Sequence[Capture], mirrors: Mirrors, period: _Period, least: int) -> bool:
    """Count a batch from each ring that holds `least` frames. Returns whether any did."""
    if batches := {number: capture.read() for number, capture in enumerate(captures) if capture.holds(least)}:
        found = mirrors.read(batches)
        period.add(found.packets, found.outcomes)
    return bool(batches)


class EarlyReports(NamedTuple):
    least_bytes: Callable[[], float | None]
    """What a flow must send within `onsets.WINDOW` to be reported at once; None while nobody wants that."""
    send: Callable[[Tally], None]


def _count_until(deadline: float, captures: Sequence[Capture], mirrors: Mirrors, period: _Period) -> float:
    """Count large batches as they fill. Gives the time at which that ended."""
    while (now := clock.now()) < deadline:
        if not _read(captures, mirrors, period, _WORTH_READING):
            time.sleep(min(_NAP, deadline - now))
    return now


def _count_the_rest(captures: Sequence[Capture], mirrors: Mirrors, period: _Period) -> None:
    # A batch stops where its ring wraps.
    if _read(captures, mirrors, period, 1) and any(capture.has_just_wrapped for capture in captures):
        _read(captures, mirrors, period, 1)


def _early_tally(onsets: Onsets, last: Tally, now: float, counting: Counting) -> Tally:
    limits, recent = ReportLimits.of(counting.top), onsets.recent()
    has_pairs = counting.granularity.kind == "five-tuple"
    pairs = [flow for flow in recent if has_pairs and flow.key.protocol == ANY]
    flows = [flow for flow in recent if not has_pairs or flow.key.protocol != ANY]
    tally = Tally(now - counting.period, counting.period, tuple(flows[: limits.flows]))
    return tally._replace(pairs=tuple(pairs[: limits.pairs]), rest=last.rest)


def watch(captures: Sequence[Capture], counting: Counting, by_pair: bool, early: EarlyReports) -> Iterator[Tally]:
    """A tally for each period. In between it glances at the counts, for flows that have just become heavy.

    `by_pair` says that the controller may move a host pair as one flow.
    """
    rng, start = np.random.default_rng(), clock.now()
    mirrors = Mirrors(counting, live=True)
    onsets, last, pause = Onsets(counting.period, by_pair, start), Tally(start, counting.period), _GLANCE
    while True:
        period, now = _Period(counting, rng), start
        # A sliver of a period would give wild rates.
        end = end_of_period(start + counting.period / 4, counting.period)
        while now < end:
            least_bytes = early.least_bytes()
            now = _count_until(min(now + pause, end) if least_bytes else end, captures, mirrors, period)
            began = time.thread_time()
            _count_the_rest(captures, mirrors, period)
            onsets.read(period.largest(), now)
            if least_bytes and onsets.announce(least_bytes):
                early.send(_early_tally(onsets, last, now, counting))
            pause = max(_GLANCE, (time.thread_time() - began) / _GLANCING_SHARE)
        drops = [capture.drops() for capture in captures]
        for capture, dropped in zip(captures, drops, strict=True):
            capture.follow_name()
            if dropped:
                log.warning("%s: the kernel dropped %d frames, so its rates are too low", capture.interface, dropped)
        last = period.tally(start, now - start, sum(drops))
        flows, pairs = (tuple(map(onsets.annotated, part)) for part in (last.flows, last.pairs))
        yield last._replace(flows=flows, pairs=pairs)
        onsets.begin_period()
        start = now


def replay(batches: Iterable[Batch], counting: Counting) -> Iterator[Tally]:
    """Periods count from the first packet. A packet that is out of order counts in the period that has begun."""
    rng, length = np.random.default_rng(0), round(counting.period * SECOND)
    period, current, first = _Period(counting, rng), 0, None
    mirrors = Mirrors(counting, live=False)

    def start_of(number: int) -> float:
        return ((first or 0) + number * length) / SECOND

    try:
        for frames, times in batches:
            first = int(times[0]) if first is None else first
            numbers = np.maximum.accumulate(np.maximum((times - first) // length, current))
            found = mirrors.read({0: frames})
            packets = found.packets
            firsts = np.flatnonzero(np.diff(numbers, prepend=-1)).tolist()
            for begin, end in pairwise([*firsts, len(numbers)]):
                number = int(numbers[begin])
                if number > current:
                    yield period.tally(start_of(current), counting.period)
                    if number - current > MAX_EMPTY_PERIODS:
                        log.warning("%d periods with no packets are left out", number - current - 1)
                    else:
                        yield from (Tally(start_of(empty), counting.period) for empty in range(current + 1, number))
                    period, current = _Period(counting, rng), number
                counted = slice(*np.searchsorted(packets.frame, (begin, end)).tolist())
                period.add(packets.part(counted), found.outcomes[begin:end])
    except UserError:
        if first is not None:
            yield period.tally(start_of(current), counting.period)
        raise
    if first is not None:
        yield period.tally(start_of(current), counting.period)
