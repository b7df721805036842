"""Whether the links' capacities can be trusted, from where they came from and from how traffic behaves."""

from collections import Counter, defaultdict
from collections.abc import Hashable

from hybridsdn.control.telemetry.observed_flow import PeriodTraffic, own_rates
from hybridsdn.control.telemetry.plateaus import FAR_BELOW, Plateaus, SharedLink
from hybridsdn.control.topology.capacities import Capacities
from hybridsdn.control.topology.capacity_problems import host_link_problems, link_name, link_problems, some
from hybridsdn.control.topology.view import NetworkView
from hybridsdn.model.hosts import Port
from hybridsdn.model.units import format_rate
from hybridsdn.routing.fabric import Fabric, Hop

_FULL = 0.8
# Less than this is chatter, however steady.
_LEAST_RATE = 1e5


def _shared_links(traffic: PeriodTraffic) -> dict[Hop, SharedLink]:
    """A transfer is the TCP of one pair of hosts, as its connections may come and go at any steady total."""
    fabric = traffic.fabric
    utilization = traffic.utilization.tolist()
    rates = {flow: rate for flow, rate in own_rates(traffic.flows).items() if rate and not flow.key.by_ingress}
    sent: dict[Port, float] = defaultdict(float)
    received: dict[Port, float] = defaultdict(float)
    for flow, rate in rates.items():
        sent[flow.sender.port] += rate / fabric.edge_capacity[flow.sender.port]
        received[flow.receiver.port] += rate / fabric.edge_capacity[flow.receiver.port]
    transfers: dict[int, dict[Hashable, float]] = defaultdict(lambda: defaultdict(float))
    for flow, rate in rates.items():
        busiest = max(sent[flow.sender.port], received[flow.receiver.port], *(utilization[link] for link in flow.path))
        if flow.history.flow.tcp and not flow.history.acknowledges and busiest < _FULL:
            for link in flow.path:
                transfers[link][flow.key.src, flow.key.dst] += rate
    totals = {link: utilization[link] * fabric.network.links[link].capacity for link in transfers}
    return {
        fabric.ends[link]: SharedLink(totals[link], own)
        for link, own in transfers.items()
        if len(own) > 1 and utilization[link] < FAR_BELOW and totals[link] >= _LEAST_RATE
    }


class CapacityWatch:
    """Owns the plateaus, and what was worked out for the present fabric. It changes no capacity."""

    def __init__(self, view: NetworkView, capacities: Capacities) -> None:
        self._view = view
        self._capacities = capacities
        self._plateaus = Plateaus()
        self._traffic: PeriodTraffic | None = None
        self._fabric: Fabric | None = None
        self._sources: Counter[str] = Counter()
        self._link_problems: list[str] = []

    def _follow_fabric(self) -> None:
        fabric = self._view.fabric
        if fabric is not self._fabric:
            self._fabric = fabric
            self._sources = Counter(self._capacities.of_link(self._view.config, *hop).source for hop in fabric.ends)
            self._link_problems = link_problems(self._view, self._capacities)

    def sources(self) -> dict[str, int]:
        """The number of directed links whose capacity came from each source."""
        self._follow_fabric()
        return dict(self._sources)

    def _plateau_problems(self) -> list[str]:
        config = self._view.config
        # The lowest is the likeliest to be a bottleneck itself, and not a link beside one.
        found = sorted(self._plateaus.found.items(), key=lambda item: (item[1], item[0]))
        if not found:
            return []
        hop, level = found[0]
        return [
            f"TCP flows level off together on {some([link_name(config, hop) for hop, _ in found])}, the first at "
            f"{format_rate(float(f'{level:.2g}'))} of {format_rate(self._capacities.of_link(config, *hop).rate)}; "
            "if that is all the link carries, set 'link_capacity', or its 'capacity' under 'links'"
        ]

    def problems(self, traffic: PeriodTraffic) -> list[str]:
        """Call it about once a second, with the last period's traffic."""
        self._follow_fabric()
        if traffic is not self._traffic:
            self._traffic = traffic
            self._plateaus.take(_shared_links(traffic))
        return self._link_problems + host_link_problems(self._view, self._capacities) + self._plateau_problems()
