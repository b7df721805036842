"""The latest measurements: sources' reports, and the rates of ports and reroute rules."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

from hybridsdn.config.schema import Config
from hybridsdn.control.events import PortCounters, ProbeCounter, RerouteCounters
from hybridsdn.control.telemetry.sources import STALE_PERIODS, Source, Sources
from hybridsdn.control.telemetry.switch_counters import SwitchCounters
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
        self._switches: dict[int, SwitchCounters] = defaultdict(SwitchCounters)

    @property
    def _lifetime(self) -> float:
        return STALE_PERIODS * self.sources.period

    def forget(self, dpid: int) -> None:
        self._switches.pop(dpid, None)

    def is_learning(self, dpid: int) -> bool:
        """Whether the counter of a switch's LLDP rule should be read, to show how often its rules' counters change."""
        return self._switches[dpid].is_learning

    def port_counter_lag(self, dpid: int) -> float:
        """The seconds between a slow switch's refreshes of its ports' counters; 0 for any other."""
        return self._switches[dpid].port_lag if dpid in self._switches else 0.0

    def take_port_counters(self, event: PortCounters, now: float) -> None:
        self._switches[event.dpid].read_ports(event, now, self.sources.period)

    def take_probe_counter(self, event: ProbeCounter, now: float) -> None:
        self._switches[event.dpid].read_probes(event, now, self.sources.period)

    def take_reroute_counters(self, event: RerouteCounters, now: float) -> None:
        self._switches[event.dpid].rerouted.read(event.bytes, now, self.sources.period)

    def collected(self, collected: Collected, now: float) -> None:
        self.datagrams.update(collected.datagrams)
        for report in collected.reports:
            self.sources.take(report, now)

    def flows(
        self,
        now: float,
        objection: Callable[[MeasuredFlow, float], str | None],
        whole_period: bool = True,
        in_its_vlan: Callable[[MeasuredFlow], MeasuredFlow] = lambda flow: flow,
    ) -> tuple[dict[FlowKey, Sighting], list[Sighting]]:
        """Each flow once, however many sources saw it; and the sums of what is in no listed host pair.

        `objection` says why a flow cannot have a rate. Only a `whole_period` uses the reports up. A source gives
        the tag that it saw, and `in_its_vlan` puts the flow's VLAN in its place.
        """
        seen: dict[FlowKey, list[Sighting]] = defaultdict(list)
        rest: dict[object, list[Sighting]] = defaultdict(list)
        for source in self.sources.trusted(now, objection):
            report = source.report
            for flow in map(in_its_vlan, (*report.flows, *report.pairs) if self._takes_sums else report.flows):
                seen[flow.key].append(_sighting(source, flow))
            if self._takes_sums:
                for flow in map(in_its_vlan, report.rest):
                    rest[flow.key, flow.src_mac, flow.dst_mac].append(_sighting(source, flow))
            if whole_period:
                self.sources.mark_used(source)
        return {key: _once(sightings) for key, sightings in seen.items()}, list(map(_once, rest.values()))

    def port_rate(self, port: Port, now: float, outgoing: bool = True) -> float | None:
        if (switch := self._switches.get(port.dpid)) is None:
            return None
        counters = switch.sent if outgoing else switch.received
        return counters.rates.get(port.number) if now - counters.read_at < self._lifetime else None

    def _rule_counters(self, now: float) -> Iterator[CounterRates[Rule]]:
        return (each.rerouted for each in self._switches.values() if now - each.rerouted.read_at < self._lifetime)

    def reroute_rates(self, now: float) -> dict[Match, float]:
        """The rate of each flow that has reroute rules."""
        found: dict[Match, float] = defaultdict(float)
        for counters in self._rule_counters(now):
            for rule, rate in counters.rates.items():
                found[rule.flow_match] = max(found[rule.flow_match], rate)
        return found

    def uncounted_reroutes(self, now: float) -> set[Match]:
        """The flows with a rule whose switch has not refreshed its counters since it got that rule."""
        return {rule.flow_match for counters in self._rule_counters(now) for rule in counters.awaited}


def _sighting(source: Source, flow: MeasuredFlow) -> Sighting:
    return Sighting(8 * flow.bytes / source.report.seconds, flow, not source.used and not flow.held)


def _once(sightings: list[Sighting]) -> Sighting:
    if len(sightings) == 1:
        return sightings[0]
    # Sources' periods differ, so their rates are compared as the bytes of an hour.
    flow = count_once([replace(flow, bytes=round(450 * rate)) for rate, flow, _ in sightings])
    flow = replace(flow, started=any(sighting.flow.started for sighting in sightings))
    return Sighting(flow.bytes / 450, flow, any(sighting.new for sighting in sightings))
