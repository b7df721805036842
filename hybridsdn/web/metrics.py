"""The status as Prometheus text."""

from collections.abc import Iterator
from typing import Any

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from hybridsdn.control.operator.inventory import Topology
from hybridsdn.control.operator.status import Status

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

_GAUGES = {
    "ready": "1 when every known switch has confirmed its default routes.",
    "switches": "Connected switches.",
    "updating": "1 while rules are being changed.",
    "active": "1 unless this controller is the standby.",
    "paused": "1 while the operator has paused the optimizer.",
    "advisory": "1 if plans are made and not installed.",
    "problems": "Things that need the operator; the status lists them.",
    "drained_links": "Directed links that traffic is kept off.",
    "advised_moves": "Flows that an advisory controller would move.",
    "max_utilization": "Measured utilization of the busiest link.",
    "default_max_utilization": "The same with every flow's rate on its default route.",
    "absent_switches": "Switches that have lost their connection, and that links still lead to.",
    "noisy_ports": "Ports whose packet-ins are metered apart.",
    "links": "Directed links between switches.",
    "hosts": "Known hosts.",
    "vlans": "VLANs in which hosts have rules.",
    "reroutes": "Flows that are off their default route.",
    "elephants": "Flows large enough to be moved.",
    "planned_utilization": "Maximum utilization of the demands under the installed plan.",
    "lower_bound": "A maximum utilization that no routing of the demands could beat.",
    "monitors": "Monitors with a fresh report.",
    "rules": "Confirmed rules on all switches.",
    "reroute_rules": "Confirmed reroute rules on all switches.",
}
_COUNTERS = {
    "packet_ins": "Frames received from switches, apart from link probes.",
    "flow_mods": "Rule changes sent.",
    "mended_rules": "Rules and groups that someone else had changed.",
    "switch_errors": "Requests that switches refused.",
}
_LABELLED_COUNTERS = {
    "dropped_frames": ("reason", "Frames that the controller did not pass on."),
    "plans": ("outcome", "Answers from the solver."),
    "errors": ("part", "Failures of the controller's own parts, and HTTP requests that got 500."),
    "datagrams": ("outcome", "sFlow, NetFlow and IPFIX datagrams."),
}
_OF_A_SWITCH = {
    "connected": "1 while a known switch has its connection.",
    "rules": "Confirmed rules on a switch.",
    "reroute_rules": "Confirmed reroute rules on a switch.",
    "rule_budget": "Room for reroute rules on a switch.",
}
_LINK_LABELS = ["source", "target", "port"]


class _StatusCollector(Collector):
    """Holds one reading of the controller, and gives it as metrics."""

    def __init__(self, status: Status, topology: Topology | None) -> None:
        self._values: dict[str, Any] = vars(status) | {
            "active": status.role == "active",
            "problems": len(status.problems),
        }
        self._topology = topology

    def _network(self, topology: Topology) -> Iterator[Metric]:
        switches = [switch for switch in topology.switches if switch.state != "legacy"]
        for name, text in _OF_A_SWITCH.items():
            family = GaugeMetricFamily(f"hybridsdn_switch_{name}", text, labels=["switch"])
            for switch in switches:
                family.add_metric([switch.name], switch.state == name if name == "connected" else getattr(switch, name))
            yield family
        load = GaugeMetricFamily("hybridsdn_link_utilization", "Share of a link's capacity.", labels=_LINK_LABELS)
        up = GaugeMetricFamily("hybridsdn_link_up", "1 unless a known link has failed.", labels=_LINK_LABELS)
        # Parallel links of a legacy router have no port to tell them apart.
        for labels, link in {(it.source, it.target, str(it.port or "")): it for it in topology.links}.items():
            load.add_metric(labels, link.utilization)
            up.add_metric(labels, link.state != "down")
        yield from (load, up)

    def collect(self) -> Iterator[Metric]:
        for name, text in _GAUGES.items():
            yield GaugeMetricFamily(f"hybridsdn_{name}", text, self._values[name])
        for name, text in _COUNTERS.items():
            yield CounterMetricFamily(f"hybridsdn_{name}", text, self._values[name])
        for name, (label, text) in _LABELLED_COUNTERS.items():
            family = CounterMetricFamily(f"hybridsdn_{name}", text, labels=[label])
            for value, count in self._values[name].items():
                family.add_metric([value], count)
            yield family
        health = GaugeMetricFamily(
            "hybridsdn_source_healthy", "1 for a healthy source of reports.", labels=["source", "kind"]
        )
        for source in self._values["sources"]:
            health.add_metric([source.name, source.kind], source.healthy)
        yield health
        left_out = CounterMetricFamily(
            "hybridsdn_source_left_out", "Records or frames that gave no flow.", labels=["source", "kind", "reason"]
        )
        for source in self._values["sources"]:
            for reason, count in source.left_out.items():
                left_out.add_metric([source.name, source.kind, reason], count)
        yield left_out
        parts = GaugeMetricFamily("hybridsdn_part_healthy", "0 for a part that is failing or stalled.", labels=["part"])
        for name, healthy in self._values["parts"].items():
            parts.add_metric([name], healthy)
        yield parts
        if self._topology:
            yield from self._network(self._topology)


def render(status: Status, topology: Topology | None) -> str:
    registry = CollectorRegistry()
    registry.register(_StatusCollector(status, topology))
    return generate_latest(registry).decode()
