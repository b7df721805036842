"""The monitors and exporters that report flows: which can be trusted, and which are unhealthy."""

import logging
import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from hybridsdn.measure.reasons import IDLE, MAX_REASONS
from hybridsdn.model.flows import FlowReport, Granularity, MeasuredFlow, SourceFault

log = logging.getLogger(__name__)

MAX_MONITORS = 256
MAX_SOURCES = 2048
STALE_PERIODS = 1.5
SILENT_SECONDS = 3600.0
"""How long a source that has stopped stays in the status."""

# How much faster than ours a source's clock may seem to fall behind, before its reports count as late.
_DRIFT = 0.01
_LOG_SECONDS = 10.0
_PASSING = ("unknown", "collector")
_DEVIATIONS = 3.0


@dataclass
class Source:
    """One monitor or exporter, with its last report."""

    report: FlowReport
    first_heard: float
    heard: float
    lag: float = math.inf
    """The least time between a period's end and its report's arrival, which holds the difference of the clocks."""
    fault: SourceFault | None = None
    trusted: bool = True
    used: bool = False
    """Whether a period has seen its last report."""
    logged: str = ""
    next_log: float = 0.0
    left_out: Counter[str] = field(default_factory=Counter)
    """Its records or frames that gave no flow, by reason, since it was first heard."""
    counter_factor: float | None = None
    """What an exporter reports over what the ports count, if that is steady."""
    counter_fault: SourceFault | None = None


def is_healthy(fault: SourceFault | None) -> bool:
    return fault is None or fault.state == IDLE


def _least_rate(flow: MeasuredFlow, seconds: float) -> float:
    """The lowest rate that could have given a flow's samples, by Wilson and Hilferty's bound on a Poisson count."""
    rate = 8 * flow.bytes / seconds
    if not flow.samples:
        return rate
    return rate * max(1 - 1 / (9 * flow.samples) - _DEVIATIONS / (3 * math.sqrt(flow.samples)), 0.0) ** 3


class Sources:
    """Owns the last report of each monitor and exporter, and the verdict on it.

    The number of sources is bounded. A report that is old, late or impossible is never among the trusted ones.
    """

    def __init__(self, period: float, granularity: Granularity) -> None:
        self.period = period
        self._granularity = granularity
        self.known: dict[str, Source] = {}
        self._unseen_traffic: str | None = None

    def set_period(self, period: float) -> None:
        self.period = period

    def _lifetime(self, report: FlowReport) -> float:
        return STALE_PERIODS * max(report.seconds, self.period)

    def _is_fresh(self, source: Source, now: float) -> bool:
        return now - source.heard < self._lifetime(source.report)

    def any_fresh(self, now: float) -> bool:
        return any(self._is_fresh(source, now) and source.report.kind not in _PASSING for source in self.known.values())

    def monitors(self, now: float) -> int:
        return sum(source.report.kind == "monitor" and self._is_fresh(source, now) for source in self.known.values())

    def exporters(self, now: float) -> dict[str, Source]:
        """Those that are reporting."""
        return {
            name: source
            for name, source in self.known.items()
            if source.report.kind not in (*_PASSING, "monitor") and self._is_fresh(source, now)
        }

    def any_flows(self, now: float) -> bool:
        return any(source.report.flows and self._is_fresh(source, now) for source in self.known.values())

    def set_unseen_traffic(self, detail: str | None) -> None:
        """Say what the ports count while no source reports any flow. An idle exporter is then at fault."""
        self._unseen_traffic = detail

    def _present_fault(self, source: Source) -> SourceFault | None:
        fault = source.fault
        if fault and fault.state == IDLE and self._unseen_traffic:
            return SourceFault("no_flows", f"{self._unseen_traffic}, and {fault.detail}")
        if fault and source.counter_fault and fault.state in ("unknown_sampling", "impossible"):
            return SourceFault(fault.state, f"{fault.detail}. Also, {source.counter_fault.detail}")
        return fault or source.counter_fault

    def _make_room(self, report: FlowReport, now: float) -> bool:
        if len(self.known) >= MAX_SOURCES:
            oldest = min(self.known.values(), key=lambda source: source.heard)
            if not self._is_fresh(oldest, now):
                del self.known[oldest.report.source]
        return len(self.known) < MAX_SOURCES and (report.kind != "monitor" or self.monitors(now) < MAX_MONITORS)

    def take(self, report: FlowReport, now: float) -> None:
        if report.source not in self.known and not self._make_room(report, now):
            return
        source = self.known.setdefault(report.source, Source(report, now, now))
        lag = now - (now if report.end is None else report.end)
        source.lag = min(lag, source.lag + _DRIFT * (now - source.heard))
        flows = tuple(self._granularity.merge(report.flows))
        for reason, count in report.left_out:
            source.left_out[reason if reason in source.left_out or len(source.left_out) < MAX_REASONS else "other"] += (
                count
            )
        source.fault = report.fault
        source.trusted = True
        if report.dropped_packets:
            source.fault = SourceFault("dropping", f"its kernel dropped {report.dropped_packets} packets")
        if lag - source.lag > self._lifetime(report):
            source.fault = SourceFault("stale", f"its report came {lag - source.lag:.1f} s late")
            source.trusted = False
        elif report.flows and not flows:
            detail = "its flows are wider than the controller's; give both the same 'flow'"
            source.fault = SourceFault("mismatched", detail)
        source.report = replace(report, flows=flows)
        source.heard = now
        source.used = False

    def trusted(self, now: float, objection: Callable[[MeasuredFlow, float], str | None]) -> list[Source]:
        """The sources for this period. One impossible flow discredits its report, as a wrong scale would harm all."""
        fresh = [source for source in self.known.values() if self._is_fresh(source, now)]
        for source in fresh:
            if source.trusted and not source.used:
                report = source.report
                rates = ((flow, _least_rate(flow, report.seconds)) for flow in report.flows + report.pairs)
                if detail := next(filter(None, (objection(flow, rate) for flow, rate in rates)), None):
                    source.fault = SourceFault("impossible", detail)
                    source.trusted = False
        return [source for source in fresh if source.trusted]

    def mark_used(self, source: Source) -> None:
        """A period has seen the source's last report, so a later period will not take it for news."""
        source.used = True

    def health(self, now: float) -> list[tuple[Source, SourceFault | None]]:
        """The sources that an operator should see, each with its present fault."""
        # A monitor's name is its machine and its process id, so a later one on the machine takes its place.
        newest = {
            name.rpartition("/")[0] or name: source.first_heard
            for name, source in self.known.items()
            if source.report.kind == "monitor"
        }
        found = []
        for name, source in self.known.items():
            replaced = newest.get(name.rpartition("/")[0], -math.inf) > source.heard
            if self._is_fresh(source, now):
                found.append((source, self._present_fault(source)))
            elif not replaced and source.report.kind not in _PASSING and now - source.heard <= SILENT_SECONDS:
                before = f"; before that, {source.fault.detail}" if source.fault else ""
                found.append((source, SourceFault("silent", f"it has stopped reporting{before}")))
        return found

    def check_health(self, now: float) -> None:
        """Forget the sources that are gone, and log those whose health has changed."""
        health = self.health(now)
        self.known = {source.report.source: source for source, _ in health}
        for source, fault in health:
            state = fault.state if fault and not is_healthy(fault) else "healthy"
            if state != source.logged and now >= source.next_log:
                source.logged = state
                source.next_log = now + _LOG_SECONDS
                if fault and not is_healthy(fault):
                    log.warning("source %r is unhealthy: %s", source.report.source, fault.detail)
                else:
                    log.info("source %r is reporting", source.report.source)
