"""The latest measurements: monitors' reports, and the rates of ports and reroute rules."""

from collections import defaultdict
from typing import NamedTuple

from hybridsdn.measure.counters import CounterRates
from hybridsdn.model.flows import FlowKey, FlowReport, MeasuredFlow
from hybridsdn.model.hosts import Port
from hybridsdn.rules.rule import Match, Rule

MAX_MONITORS = 256
_STALE_PERIODS = 1.5


class Sighting(NamedTuple):
    rate: float
    flow: MeasuredFlow


class Telemetry:
    def __init__(self, period: float) -> None:
        self._period = period
        self._reports: dict[str, tuple[float, FlowReport]] = {}
        self.sent: dict[int, CounterRates[int]] = defaultdict(CounterRates)
        self.received: dict[int, CounterRates[int]] = defaultdict(CounterRates)
        self.rerouted: dict[int, CounterRates[Rule]] = defaultdict(CounterRates)

    def forget(self, dpid: int) -> None:
        for counters in (self.sent, self.received, self.rerouted):
            counters.pop(dpid, None)

    def report(self, report: FlowReport, now: float) -> None:
        if report.source in self._reports or len(self.monitors(now)) < MAX_MONITORS:
            self._reports[report.source] = now, report

    def monitors(self, now: float) -> list[str]:
        """The sources whose last report is still fresh."""
        self._reports = {
            source: (arrived, report)
            for source, (arrived, report) in self._reports.items()
            if now - arrived < _STALE_PERIODS * max(report.seconds, self._period)
        }
        return list(self._reports)

    def flows(self, now: float) -> dict[FlowKey, Sighting]:
        """Each flow once, at the highest rate that any monitor saw: the one nearest to its sender."""
        found: dict[FlowKey, Sighting] = {}
        for source in self.monitors(now):
            report = self._reports[source][1]
            for flow in report.flows:
                rate = 8 * flow.bytes / report.seconds
                if flow.key not in found or rate > found[flow.key].rate:
                    found[flow.key] = Sighting(rate, flow)
        return found

    def port_rate(self, port: Port, now: float, outgoing: bool = True) -> float:
        counters = (self.sent if outgoing else self.received).get(port.dpid)
        if counters is None or now - counters.read_at >= _STALE_PERIODS * self._period:
            return 0.0
        return counters.rates.get(port.number, 0.0)

    def reroute_rates(self, now: float) -> dict[Match, float]:
        """The rate of each five-tuple that has reroute rules."""
        found: dict[Match, float] = defaultdict(float)
        for counters in self.rerouted.values():
            if now - counters.read_at < _STALE_PERIODS * self._period:
                for rule, rate in counters.rates.items():
                    found[rule.five_tuple] = max(found[rule.five_tuple], rate)
        return found
