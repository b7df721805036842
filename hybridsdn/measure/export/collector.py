"""Datagrams in, and a report for each exporter at the end of a period. No I/O."""

from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from ipaddress import ip_address, ip_network

from hybridsdn.config.schema import Config
from hybridsdn.config.sections import ExporterEntry
from hybridsdn.measure.export.decoder import Decoder
from hybridsdn.measure.export.exporter import Exporter
from hybridsdn.measure.export.records import Export, Sender
from hybridsdn.model.flows import Collected, FlowReport, ReportLimits, SourceFault

MAX_EXPORTERS = 1024
MAX_FLOWS = 200_000
MAX_STRANGERS = 16
STRANGER = "unknown"
"""The kind of a sender that was refused or not understood."""

_LOOPBACK = (ExporterEntry(address="127.0.0.0/8"), ExporterEntry(address="::1"))
_STRANGER_SECONDS = 60.0
_FORGET_SECONDS = 600.0


def _device(source: tuple[str, str]) -> tuple[str, str]:
    return source[0], source[1].rpartition("/")[0]


class Collector:
    """Owns every exporter's state, within fixed limits. Each datagram is counted under exactly one outcome."""

    def __init__(self, config: Config, now: float) -> None:
        self._config = config
        self._decoder = Decoder()
        self._exporters: dict[tuple[str, str], Exporter] = {}
        self._strangers: dict[str, tuple[float, SourceFault]] = {}
        self._started = now
        self._entry_for = lru_cache(maxsize=4096)(self._find_entry)
        self.datagrams: Counter[str] = Counter()
        """This period's, by outcome."""

    def _find_entry(self, address: str) -> ExporterEntry | None:
        """The narrowest entry of the allow-list that holds an address."""
        entries = self._config.collectors.exporters or _LOOPBACK
        holding = [entry for entry in entries if ip_address(address) in ip_network(entry.address)]
        return max(holding, key=lambda entry: ip_network(entry.address).prefixlen, default=None)

    def _drop(self, sender: Sender, outcome: str, detail: str, now: float) -> None:
        self.datagrams[outcome] += 1
        if sender.address in self._strangers or len(self._strangers) < MAX_STRANGERS:
            self._strangers[sender.address] = now, SourceFault(outcome, detail)

    def receive(self, datagrams: Sequence[tuple[bytes, Sender]], now: float) -> None:
        allowed = []
        for data, sender in datagrams:
            if self._entry_for(sender.address):
                allowed.append((data, sender))
            else:
                self._drop(sender, "refused", "its address is not in 'collectors.exporters'", now)
        for (data, sender), export in zip(allowed, self._decoder.decode(allowed, now), strict=True):
            if not isinstance(export, Export):
                self._drop(sender, "malformed", f"a datagram was dropped: {export}", now)
            elif export.source not in self._exporters and len(self._exporters) >= MAX_EXPORTERS:
                self._drop(sender, "refused", f"the limit is {MAX_EXPORTERS} exporters", now)
            else:
                if export.source not in self._exporters:
                    self._exporters[export.source] = Exporter(self._config, now)
                entry = self._entry_for(sender.address)
                configured = entry.sampling if entry else None
                self.datagrams[self._exporters[export.source].take(export, configured, hash((data, sender)), now)] += 1
        while sum(len(exporter.rates) for exporter in self._exporters.values()) > MAX_FLOWS:
            largest = max(self._exporters.values(), key=lambda exporter: len(exporter.rates))
            largest.left_out += Counter(over_limit=largest.rates.forget_smaller_half())

    def _listed(self) -> dict[tuple[str, str], Exporter]:
        """All but the domains from which an exporter only describes itself, as Open vSwitch and Cisco's routers do."""
        with_records = {_device(source) for source, exporter in self._exporters.items() if exporter.has_sent_records}
        return {
            source: exporter
            for source, exporter in self._exporters.items()
            if exporter.has_sent_records or source[0] == "sflow" or _device(source) not in with_records
        }

    def end_period(self, now: float) -> Collected:
        """An exporter that has fallen silent gets no report."""
        seconds, reports, listed = now - self._started, [], self._listed()
        limits = ReportLimits.of(self._config.monitor.top, shared_by=max(len(listed), 1))
        given_up, waiting = self._decoder.templated.give_up(now), self._decoder.templated.waiting()
        for source, exporter in listed.items():
            exporter.left_out += Counter(no_template=given_up[source])
            empty = FlowReport(" ".join(source), seconds, (), now, kind=source[0])
            if report := exporter.end_period(empty, limits, source in waiting, now):
                reports.append(report)
        self._exporters = {
            source: exporter
            for source, exporter in self._exporters.items()
            if len(exporter.rates) or now - exporter.heard < max(exporter.patience, _FORGET_SECONDS)
        }
        self._strangers = {name: entry for name, entry in self._strangers.items() if now - entry[0] < _STRANGER_SECONDS}
        reports += [
            FlowReport(f"sender {name}", seconds, (), now, kind=STRANGER, fault=fault)
            for name, (_, fault) in self._strangers.items()
        ]
        collected = Collected(tuple(reports), dict(self.datagrams))
        self._started, self.datagrams = now, Counter()
        return collected
