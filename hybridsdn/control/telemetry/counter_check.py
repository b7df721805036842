"""Compares what each exporter reports with what the switches' ports count, to find a wrong sampling rate."""

import math
from collections import Counter, defaultdict, deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from statistics import geometric_mean

from hybridsdn.control.telemetry.measurements import Telemetry
from hybridsdn.control.telemetry.sources import Source
from hybridsdn.control.topology.view import NetworkView
from hybridsdn.model.flows import FlowReport, MeasuredFlow, SourceFault
from hybridsdn.model.hosts import Port
from hybridsdn.model.units import format_rate

PERIODS = 5
"""The least that one comparison covers."""
COMPARISONS = 3
"""A factor is steady once so many in a row agree."""
TOLERANCE = 1.6

# Below this rate in bit/s, much of what a port counts is ARP, LLDP and the like.
_LEAST_RATE = 1e5
# The ports that are compared each have this share of what is reported for the busiest.
_LEAST_SHARE = 0.1
_DEVIATIONS = 2.0
_SAME_TOTAL = 1.25

_Side = tuple[Port, bool]
"""An edge port, and whether it is what the switch sends there."""


@dataclass
class _Comparison:
    """One exporter's rates since its last comparison, summed over the periods."""

    counted_before: Counter[_Side | int]
    periods: int = 0
    total: float = 0.0
    reported: dict[_Side, float] = field(default_factory=lambda: defaultdict(float))
    samples: dict[_Side, int] = field(default_factory=lambda: defaultdict(int))


def _traffic(report: FlowReport) -> Iterable[MeasuredFlow]:
    """Each byte once. A prefix pair's hosts are not known."""
    return report.pairs + report.rest or (flow for flow in report.flows if not flow.key.prefixes)


def _in_words(factor: float) -> str:
    if factor > 1:
        return f"it reports {factor:.3g} times what its senders' ports count; check its sampling rate"
    advice = "check its sampling rate, and that it exports all that its hosts send"
    return f"it reports 1/{1 / factor:.3g} of what its hosts' ports count; {advice}"


class CounterCheck:
    """Owns the running comparison of each exporter with the port counters, and sets the verdict on its source.

    Nothing says which switch an exporter is, and it may see only a part of what a distant host sends. So it is judged
    by the port that it accounts for best, which is one of its own. The verdict changes no rate.
    """

    def __init__(self, telemetry: Telemetry, view: NetworkView) -> None:
        self._telemetry = telemetry
        self._view = view
        self._counted: Counter[_Side | int] = Counter()
        """The rates of every period so far, summed: of edge ports, and of all that enters each switch without any."""
        self._running: dict[str, _Comparison] = {}
        self._factors: dict[str, deque[float]] = {}
        self._unseen_periods = 0

    def _read_counters(self, now: float) -> float:
        """Returns the highest rate at which a host sends."""
        fabric, rate = self._view.fabric, self._telemetry.port_rate
        rates: dict[_Side | int, float] = {
            (port, outgoing): rate(port, now, outgoing) or 0.0
            for port in fabric.edge_capacity
            for outgoing in (False, True)
        }
        for dpid, numbers in fabric.fabric_ports.items():
            if not fabric.edge_ports.get(dpid):
                rates[dpid] = sum(rate(Port(dpid, number), now, False) or 0.0 for number in numbers)
        # A new Counter each time, so that a comparison can keep the one that it began with.
        self._counted = Counter({name: self._counted[name] + round(value) for name, value in rates.items()})
        return max((rates[port, False] for port in fabric.edge_capacity), default=0.0)

    def _add(self, comparison: _Comparison, report: FlowReport) -> None:
        comparison.periods += 1
        for flow in _traffic(report):
            rate = 8 * flow.bytes / report.seconds
            comparison.total += rate
            for address, mac, outgoing in ((flow.key.src, flow.src_mac, False), (flow.key.dst, flow.dst_mac, True)):
                own = address.partition("/")[0] if outgoing else address
                vlans = self._view.hosts.vlans_of(mac or own)
                vlan = flow.key.vlan if flow.key.vlan in vlans else min(vlans, default=0)
                if host := self._view.hosts.locate(own, mac, vlan):
                    side = host.port, outgoing
                    comparison.reported[side] += rate
                    comparison.samples[side] = max(comparison.samples[side], flow.samples or 0)

    def _factor(self, comparison: _Comparison) -> float | None:
        """Reported over counted; None if the traffic allows no judgement."""
        counted = self._counted - comparison.counted_before
        least = _LEAST_SHARE * max(comparison.reported.values(), default=0.0)
        sides = [side for side, reported in comparison.reported.items() if reported >= least]
        ratios = {
            side: comparison.reported[side] / counted[side]
            for side in sides
            if counted[side] >= _LEAST_RATE * comparison.periods
        }
        if not (senders := [side for side in ratios if not side[1]]):
            return None
        best = max(senders, key=ratios.__getitem__)
        # A receiver's port counts after any loss on the way, so it can only show that nothing is missing.
        factor = max(ratios[best], min(max(ratios.values()), 1.0))
        error = 1 + _DEVIATIONS / math.sqrt(comparison.samples[best] or math.inf)
        if 1 / TOLERANCE <= factor <= TOLERANCE:
            return factor
        if 1 / (TOLERANCE * error) <= factor <= TOLERANCE * error:
            return None
        # It may be a quiet port that is its own, or it may be a switch without hosts that sees a part of each host's.
        totals = (total for name, total in counted.items() if isinstance(name, int))
        in_transit = any(total / _SAME_TOTAL <= comparison.total <= total * _SAME_TOTAL for total in totals)
        return None if factor < 1 and (len(ratios) < len(sides) or in_transit) else factor

    def _judge(self, source: Source, factor: float | None) -> None:
        factors = self._factors.setdefault(source.report.source, deque(maxlen=COMPARISONS))
        if not factor:
            return
        factors.append(factor)
        mean = geometric_mean(factors)
        # The further a factor is from 1, the fewer samples it rests on, and the less its exact value matters.
        steady = max(factors) / min(factors) <= max(TOLERANCE, math.sqrt(max(mean, 1 / mean)))
        wrong = min(factors) > TOLERANCE or max(factors) < 1 / TOLERANCE
        if len(factors) == COMPARISONS and steady:
            source.counter_factor = float(f"{mean:.3g}")
            source.counter_fault = SourceFault("miscounting", _in_words(mean)) if wrong else None
        elif not wrong:
            source.counter_factor = source.counter_fault = None

    def end_period(self, now: float) -> None:
        exporters = self._telemetry.sources.exporters(now)
        self._running = {name: running for name, running in self._running.items() if name in exporters}
        self._factors = {name: kept for name, kept in self._factors.items() if name in self._telemetry.sources.known}
        if not exporters:
            return
        before, busiest = self._counted, self._read_counters(now)
        for name, source in exporters.items():
            comparison = self._running.setdefault(name, _Comparison(before))
            self._add(comparison, source.report)
            # While a rate is held, the next record is still to come.
            largest = max(_traffic(source.report), key=lambda flow: flow.bytes, default=None)
            if comparison.periods >= PERIODS and not (largest and largest.held):
                self._judge(source, self._factor(self._running.pop(name)))
        unseen = busiest >= 10 * _LEAST_RATE and not self._telemetry.sources.any_flows(now)
        self._unseen_periods = self._unseen_periods + 1 if unseen else 0
        detail = f"a host sends {format_rate(busiest)}" if self._unseen_periods >= PERIODS else None
        self._telemetry.sources.set_unseen_traffic(detail)
