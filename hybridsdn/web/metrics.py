"""The status as Prometheus text."""

from collections.abc import Iterator
from typing import Any

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from hybridsdn.control.status import Status

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

_GAUGES = {
    "ready": "1 when every known switch has confirmed its default routes.",
    "switches": "Connected switches.",
    "updating": "1 while rules are being changed.",
    "active": "1 unless this controller is the standby.",
    "absent_switches": "Switches that have lost their connection, and that links still lead to.",
    "noisy_ports": "Ports whose packet-ins are metered apart.",
    "links": "Directed links between switches.",
    "hosts": "Known hosts.",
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
    "datagrams": ("outcome", "sFlow, NetFlow and IPFIX datagrams."),
}


class _StatusCollector(Collector):
    def __init__(self, status: Status) -> None:
        self._values: dict[str, Any] = vars(status) | {"active": status.role == "active"}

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


def render(status: Status) -> bytes:
    registry = CollectorRegistry()
    registry.register(_StatusCollector(status))
    return generate_latest(registry)
