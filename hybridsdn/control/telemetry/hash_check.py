"""Notices a switch whose select groups leave UDP ports out of their hash, as Open vSwitch's do."""

from collections import Counter, defaultdict

from hybridsdn.config.schema import Config
from hybridsdn.control.telemetry.ecmp_inference import even_spread
from hybridsdn.control.telemetry.observed_flow import ObservedFlow, PeriodTraffic
from hybridsdn.model.flows import UDP, FlowKey

# So many flows all miss one of two links only once in 30,000 hashes.
_MANY = 16
# Longer than any switch's counters lag.
_SECONDS = 25.0
_BUSY = 0.5
_STARVED = 0.1


def _starving_switch(flows: list[ObservedFlow], traffic: PeriodTraffic) -> int | None:
    """The first that gives next to none of these flows to one of its equal-cost links, while they fill another."""
    links = traffic.fabric.network.links
    rate = sum(flow.history.rate for flow in flows)
    shares = even_spread(flows[0].route)
    if not any(rate >= _BUSY * links[link].capacity and traffic.utilization[link] >= _BUSY for link in shares):
        return None
    starved = (
        link for link in shares if traffic.utilization[link] * links[link].capacity < _STARVED * shares[link] * rate
    )
    return next((traffic.fabric.ends[link][0].dpid for link in starved), None)


class HashCheck:
    """Owns the host pairs whose many UDP flows have kept to one of several equal-cost links, and for how long."""

    def __init__(self) -> None:
        self._periods: Counter[tuple[FlowKey, int]] = Counter()

    def look(self, traffic: PeriodTraffic) -> None:
        """Call it once a period. Flows that reroutes have moved do not count."""
        pairs = defaultdict(list)
        if traffic.fabric.routes.spreading:
            for flow in traffic.flows:
                if flow.key.protocol == UDP and not flow.carrier:
                    pairs[flow.key.pair].append(flow)
        found = ((pair, _starving_switch(flows, traffic)) for pair, flows in pairs.items() if len(flows) >= _MANY)
        self._periods = Counter({(pair, at): self._periods[pair, at] + 1 for pair, at in found if at is not None})

    def problems(self, config: Config) -> list[str]:
        lasting = {dpid: pair for (pair, dpid), count in self._periods.items() if count * config.period >= _SECONDS}
        return [
            f"{config.switch_name(dpid)} puts all UDP flows of {pair} on one of its equal-cost links, so its hash "
            "seems to leave out UDP ports; add them to it, or lower 'elephant_threshold' so that reroutes spread them"
            for dpid, pair in lasting.items()
        ]
