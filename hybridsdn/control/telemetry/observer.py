"""Puts each reported flow on its path, and sums the flows at every size that the controller may move."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace

from hybridsdn.control.telemetry.flow_history import PERIODS_TO_END, FlowHistory
from hybridsdn.control.telemetry.flow_locator import FlowLocator
from hybridsdn.control.telemetry.measurements import Sighting, Telemetry
from hybridsdn.control.telemetry.observed_flow import ObservedFlow
from hybridsdn.control.topology.view import NetworkView
from hybridsdn.model.flows import FlowKey, MeasuredFlow, Reroute
from hybridsdn.model.hosts import Host, Port
from hybridsdn.routing.flow_route import route_of
from hybridsdn.rules.reroutes import reroute_match

_ACKNOWLEDGEMENT_BYTES = 66
_PERIODS_AFTER_RESTART = 7

_Ends = tuple[Host, Host]
_Located = tuple[Sighting, _Ends]


def _summed(key: FlowKey, parts: list[Sighting], histories: Mapping[FlowKey, FlowHistory]) -> Sighting:
    """The largest part stands for the sum's packets.

    News of its small parts is no news of the sum while most of it is a rate held from one single report.
    """
    largest = max(parts, key=lambda part: part.rate).flow
    flow = replace(
        largest,
        key=key,
        mostly_tcp=largest.tcp,
        idle=min(part.flow.idle for part in parts),
        # A switch's sum is worth a rule for its many small flows, and one heavy flow says nothing of those.
        started=not key.by_ingress and any(part.flow.started for part in parts),
    )
    rate = sum(part.rate for part in parts)
    held = [(part.rate, histories.get(part.flow.key)) for part in parts if not part.new]
    unproven = sum(each for each, history in held if not (history and history.mature))
    return Sighting(rate, flow, len(held) < len(parts) and 2 * unproven <= rate)


class FlowObserver:
    """Owns the history of each flow. A flow is forgotten a few periods after its last report."""

    def __init__(self, telemetry: Telemetry, view: NetworkView) -> None:
        self._telemetry = telemetry
        self._view = view
        self.locator = FlowLocator(telemetry, view)
        self.histories: dict[FlowKey, FlowHistory] = {}

    def serves(self, reroute: Reroute, sender: Host, receiver: Host) -> bool:
        """Whether a reroute's rules are the right ones for a flow between these hosts."""
        alike = reroute.receiver.prefix == receiver.prefix if receiver.prefix else self.locator.by_switch(reroute.flow)
        same_exit = alike and reroute.receiver.port.dpid == receiver.port.dpid
        return reroute.sender.port.dpid == sender.port.dpid and (same_exit or reroute.receiver == receiver)

    def adopt(self, reroute: Reroute) -> None:
        """Give a flow that an earlier controller moved the time to be seen again."""
        flow = MeasuredFlow(reroute.flow, 0, _ACKNOWLEDGEMENT_BYTES if reroute.acknowledgements else None)
        self.histories[reroute.flow] = FlowHistory(flow, quiet=-_PERIODS_AFTER_RESTART)

    def ends_of(self, key: FlowKey) -> _Ends | None:
        """A flow's hosts by its addresses, or else by the MAC addresses that it was last measured with."""
        history = self.histories.get(key)
        return self.locator.ends(MeasuredFlow(key, 0)) or (self.locator.ends(history.flow) if history else None)

    def around(self, key: FlowKey, sender: Host, receiver: Host) -> tuple[FlowKey, ...]:
        return self._view.config.granularity.around(key, sender.port.dpid, receiver.port.dpid)

    def carrier(self, keys: Iterable[FlowKey], ends: _Ends, reroutes: Mapping[FlowKey, Reroute]) -> FlowKey | None:
        """The first of some flows whose reroute would take packets between two hosts."""
        return next((key for key in keys if key in reroutes and self.serves(reroutes[key], *ends)), None)

    def _from_counters(
        self, keys: Iterable[FlowKey], reroutes: Mapping[FlowKey, Reroute], now: float
    ) -> list[Sighting]:
        """Rules count the rerouted flows that no source reports. Until a slow switch has, the last rate stands."""
        counted = self._telemetry.reroute_rates(now)
        uncounted = self._telemetry.uncounted_reroutes(now)
        found = []
        for key in keys:
            fields = reroute_match(self._view.fabric, reroutes[key])
            history = self.histories.get(key)
            if rate := counted.get(fields):
                unseen = MeasuredFlow(key, 0, None, reroutes[key].sender.mac, reroutes[key].receiver.mac)
                found.append(Sighting(rate, replace(history.flow, idle=0.0) if history else unseen))
            elif history and history.rate and fields in uncounted:
                found.append(Sighting(history.rate, history.flow, new=False))
        return found

    def _with_pairs(self, sightings: dict[FlowKey, Sighting]) -> dict[FlowKey, Sighting]:
        """A source may list no host pairs, or fewer than its five-tuples have."""
        parts = defaultdict(list)
        for key, sighting in sightings.items():
            if key.size == "five-tuple" and "host-pair" in self._view.config.granularity.wider:
                parts[key.pair].append(sighting)
        for key, inside in parts.items():
            whole = _summed(key, inside, self.histories)
            if key not in sightings or sightings[key].rate < whole.rate:
                started = sightings[key].flow.started if key in sightings else whole.flow.started
                sightings[key] = whole._replace(flow=replace(whole.flow, started=started))
        return sightings

    def _sums(self, pieces: Iterable[_Located]) -> dict[FlowKey, _Located]:
        """Of disjoint pieces, at each size from the prefix pair up. A piece counts in its own key's sum too."""
        parts: dict[FlowKey, list[_Located]] = defaultdict(list)
        for sighting, ends in pieces:
            key = sighting.flow.key
            own = [key] if key.size in self._view.config.granularity.wider and key.size != "host-pair" else []
            for wider in (*own, *self.around(key, *ends)):
                parts[wider].append((sighting, ends))
        found = {}
        for key, inside in parts.items():
            whole = _summed(key, [sighting for sighting, _ in inside], self.histories)
            if located := self.locator.ends_of_sum(key, max(inside, key=lambda piece: piece[0].rate)[1]):
                found[key] = whole, located
        return found

    def _history(self, flow: MeasuredFlow) -> FlowHistory:
        """What a flow did before it became heavy says nothing about it now."""
        history = self.histories.get(flow.key)
        if history is None or (flow.started and not history.flow.started and not history.greedy):
            history = self.histories[flow.key] = FlowHistory(flow)
        return history

    def _sending(self, located: Mapping[FlowKey, _Located], whole_period: bool) -> dict[FlowKey, _Located]:
        """Enter some flows in their histories, and give those that have not stopped since they were measured."""
        for (rate, flow, new), _ in located.values():
            self._history(flow).measured(flow, rate, new, whole_period)
        return {key: each for key, each in located.items() if not self.histories[key].stopped}

    def _is_brief(self, key: FlowKey) -> bool:
        """A burst has a high rate while it lasts, and would seem to take its host's link from the elephants."""
        history = self.histories.get(key.pair if self._view.config.granularity.wider else key)
        return not history or not (history.periods or history.started or history.small_packets)

    def _locate(self, reroutes: Mapping[FlowKey, Reroute], now: float, whole_period: bool) -> dict[FlowKey, _Located]:
        sightings, rest = self._telemetry.flows(now, self.locator.objection, whole_period, self.locator.in_its_vlan)
        # A switch's counters lag, and would bring a flow back that a monitor has seen stop.
        counted = [
            key for key in reroutes if whole_period and not (key in self.histories and self.histories[key].stopped)
        ]
        unseen = [key for key in counted if key not in sightings and key.size == "five-tuple"]
        sightings |= {each.flow.key: each for each in self._from_counters(unseen, reroutes, now)}
        reported = {
            key: (sighting, ends)
            for key, sighting in self._with_pairs(sightings).items()
            if sighting.rate and (ends := self.locator.ends(sighting.flow))
        }
        by_prefix = "prefix-pair" in self._view.config.granularity.wider
        pieces = [reported.pop(key) for key in list(reported) if by_prefix and key.prefixes]
        located = self._sending(reported, whole_period)
        if not whole_period:
            located = {key: each for key, each in located.items() if not self._is_brief(key)}
        if self._view.config.granularity.wider:
            pieces += [each for key, each in located.items() if key.size == "host-pair"]
            for sighting in rest:
                if sighting.rate and (found := self.locator.rest(sighting.flow)):
                    pieces.append((sighting._replace(flow=replace(sighting.flow, key=found[0])), found[1]))
            located |= self._sending(self._sums(pieces), whole_period)
        unseen = [key for key in counted if key not in located and key not in reported and key.size != "five-tuple"]
        by_counters = {
            each.flow.key: (each, (reroutes[each.flow.key].sender, reroutes[each.flow.key].receiver))
            for each in self._from_counters(unseen, reroutes, now)
        }
        return located | self._sending(by_counters, whole_period)

    def observe(self, reroutes: Mapping[FlowKey, Reroute], now: float, whole_period: bool) -> list[ObservedFlow]:
        """The flows that are sending. Histories count a period only if it is a `whole_period`."""
        fabric = self._view.fabric
        if whole_period:
            self.locator.begin_period(now)
        located = self._locate(reroutes, now, whole_period)
        if not located:
            return []
        first: dict[Port, int] = {port: len(fabric.ends) + 2 * n for n, port in enumerate(fabric.edge_capacity)}
        flows = []
        for key, (_, ends) in located.items():
            sender, receiver = ends
            if sender.port in first and receiver.port in first and (route := route_of(fabric, key, *ends)):
                around = self.around(key, *ends)
                carrier = self.carrier((key, *around), ends, reroutes)
                path = route.path_of(reroutes[carrier]) if carrier else route.default_path
                host_links = first[sender.port], first[receiver.port] + 1
                flows.append(
                    ObservedFlow(self.histories[key], sender, receiver, route, path, host_links, around, carrier)
                )
        return flows

    def end_period(self, seen: Iterable[ObservedFlow], large: Iterable[ObservedFlow]) -> None:
        seen_keys, large_keys = {flow.key for flow in seen}, {flow.key for flow in large}
        for key, history in list(self.histories.items()):
            history.quiet = 0 if key in large_keys else history.quiet + 1
            if history.quiet >= PERIODS_TO_END and key not in seen_keys:
                del self.histories[key]

    def keep(self, flows: Iterable[ObservedFlow]) -> None:
        """Note that some flows are elephants, between two periods."""
        for flow in flows:
            flow.history.quiet = min(flow.history.quiet, 0)

    def is_over(self, key: FlowKey) -> bool:
        """Whether a flow has ended or dwindled."""
        return key not in self.histories or self.histories[key].quiet >= PERIODS_TO_END
