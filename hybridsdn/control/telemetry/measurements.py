"""The latest measurements: sources' reports, and the rates of ports and reroute rules."""

from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from hybridsdn.config.schema import Config
from hybridsdn.control.events import PortCounters, RerouteCounters
from hybridsdn.control.telemetry.sources import STALE_PERIODS, Source, Sources
from hybridsdn.measure.counters import CounterRates
from hybridsdn.model.flows import Collected, FlowKey, MeasuredFlow, count_once
from hybridsdn.model.hosts import Port
from hybridsdn.rules.matches import Match
from hybridsdn.rules.rule import Rule


class Sighting(NamedTuple):
    """One flow's rate in bit/s, as a source or a rule's counter gave it."""

    rate: float
    flow: MeasuredFlow
    new: bool = True
    """False if an earlier period has seen the same measurement."""


class Telemetry:
    """Owns the switches' last counter readings and the sources of flow reports. It gives no rate from a stale
    reading.
    """

    def __init__(self, config: Config) -> None:
        self.sources = Sources(config.period, config.granularity)
        self._takes_sums = bool(config.granularity.wider)
        self.datagrams: Counter[str] = Counter()
        self._sent: dict[int, CounterRates[int]] = defaultdict(CounterRates)
        self._received: dict[int, CounterRates[int]] = defaultdict(CounterRates)
        self._rerouted: dict[int, CounterRates[Rule]] = defaultdict(CounterRates)

    @property
    def _lifetime(self) -> float:
        return STALE_PERIODS * self.sources.period

    def forget(self, dpid: int) -> None:
        for counters in (self._sent, self._received, self._rerouted):
            counters.pop(dpid, None)

    def take_port_counters(self, event: PortCounters, now: float) -> None:
        self._sent[event.dpid].read(event.sent, now, self.sources.period)
        self._received[event.dpid].read(event.received, now, self.sources.period)

    def take_reroute_counters(self, event: RerouteCounters, now: float) -> None:
        self._rerouted[event.dpid].read(event.bytes, now, self.sources.period)

    def collected(self, collected: Collected, now: float) -> None:
        self.datagrams.update(collected.datagrams)
        for report in collected.reports:
            self.sources.take(report, now)

    def flows(
        self, now: float, objection: Callable[[MeasuredFlow, float], str | None], whole_period: bool = True
    ) -> tuple[dict[FlowKey, Sighting], list[Sighting]]:
        """Each flow once, however many sources saw it; and the sums of what is in no listed host pair.

        `objection` says why a flow cannot have a rate. Only a `whole_period` uses the reports up.
        """
        seen: dict[FlowKey, list[Sighting]] = defaultdict(list)
        rest: dict[object, list[Sighting]] = defaultdict(list)
        for source in self.sources.trusted(now, objection):
            report = source.report
            for flow in (*report.flows, *report.pairs) if self._takes_sums else report.flows:
                seen[flow.key].append(_sighting(source, flow))
            if self._takes_sums:
                for flow in report.rest:
                    rest[flow.key, flow.src_mac, flow.dst_mac].append(_sighting(source, flow))
            if whole_period:
                self.sources.mark_used(source)
        return {key: _once(sightings) for key, sightings in seen.items()}, list(map(_once, rest.values()))

    def port_rate(self, port: Port, now: float, outgoing: bool = True) -> float | None:
        counters = (self._sent if outgoing else self._received).get(port.dpid)
        if counters is None or now - counters.read_at >= self._lifetime:
            return None
        return counters.rates.get(port.number)

    def reroute_rates(self, now: float) -> dict[Match, float]:
        """The rate of each flow that has reroute rules."""
        found: dict[Match, float] = defaultdict(float)
        for counters in self._rerouted.values():
            if now - counters.read_at < self._lifetime:
                for rule, rate in counters.rates.items():
                    found[rule.flow_match] = max(found[rule.flow_match], rate)
        return found


def _sighting(source: Source, flow: MeasuredFlow) -> Sighting:
    return Sighting(8 * flow.bytes / source.report.seconds, flow, not source.used and not flow.held)


def _once(sightings: list[Sighting]) -> Sighting:
    if len(sightings) == 1:
        return sightings[0]
    # Sources' periods differ, so their rates are compared as the bytes of an hour.
    flow = count_once([replace(flow, bytes=round(450 * rate)) for rate, flow, _ in sightings])
    flow = replace(flow, started=any(sighting.flow.started for sighting in sightings))
    return Sighting(flow.bytes / 450, flow, any(sighting.new for sighting in sightings))
