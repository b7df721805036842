"""Datagrams in, and a report for each exporter at the end of a period. No I/O."""

from collections import Counter, deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from ipaddress import ip_address, ip_network

from hybridsdn.config.schema import Config
from hybridsdn.config.sections import ExporterEntry
from hybridsdn.measure.export.decoder import Decoder
from hybridsdn.measure.export.gathering import Gatherer
from hybridsdn.measure.export.rates import FlowRates
from hybridsdn.measure.export.records import Export, Sender
from hybridsdn.model.flows import Collected, FlowReport, ReportLimits, SourceFault

MAX_EXPORTERS = 1024
MAX_FLOWS = 200_000
MAX_STRANGERS = 16
STRANGER = "unknown"
"""The kind of a sender that was refused or not understood."""

_LOOPBACK = (ExporterEntry(address="127.0.0.0/8"), ExporterEntry(address="::1"))
# An exporter is silent after this many times its longest recent pause, and this many periods at least.
_PATIENCE, _LEAST_PERIODS = 3, 5
_STRANGER_SECONDS = 60.0
_PETABYTE = 10**15


@dataclass
class _Exporter:
    rates: FlowRates
    gatherer: Gatherer
    heard: float
    pause: float = 0.0
    recent: deque[int] = field(default_factory=lambda: deque(maxlen=64))
    """Hashes of its last datagrams."""
    fault: SourceFault | None = None
    """What was wrong with its datagrams since the last good one."""


class Collector:
    def __init__(self, config: Config, now: float) -> None:
        self._config = config
        self._decoder = Decoder()
        self._exporters: dict[tuple[str, str], _Exporter] = {}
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
            elif export[:2] not in self._exporters and len(self._exporters) >= MAX_EXPORTERS:
                self._drop(sender, "refused", f"the limit is {MAX_EXPORTERS} exporters", now)
            else:
                self.datagrams[self._take(export, sender, hash((data, sender)), now)] += 1
        while sum(len(exporter.rates) for exporter in self._exporters.values()) > MAX_FLOWS:
            max((exporter.rates for exporter in self._exporters.values()), key=len).forget_smaller_half()

    def _take(self, export: Export, sender: Sender, digest: int, now: float) -> str:
        if (exporter := self._exporters.get(export[:2])) is None:
            # Open vSwitch sends statistics about itself from a domain that never has flows.
            if export.kind != "sflow" and not export.records and not export.waiting:
                return "decoded"
            exporter = _Exporter(FlowRates(self._config.period), Gatherer(self._config.granularity), now)
            self._exporters[export[:2]] = exporter
        if export.records and digest in exporter.recent:
            return "repeated"
        exporter.recent.append(digest)
        exporter.pause, exporter.heard = max(exporter.pause, now - exporter.heard), now
        entry = self._entry_for(sender.address)
        configured = entry and entry.sampling
        scaled = [(record, configured or record.sampling or 1) for record in export.records]
        if any(sampling * max(record.bytes, record.packets) > _PETABYTE for record, sampling in scaled):
            exporter.fault = SourceFault("impossible", "a record of more than a petabyte was dropped")
            return "malformed"
        fresh = [exporter.rates.add(record, sampling, now) for record, sampling in scaled]
        if export.waiting:
            exporter.fault = SourceFault("no_template", "its records wait for a template; have it send them more often")
            return "no_template"
        if fresh and not any(fresh):
            exporter.fault = SourceFault("stale", "its last records were of flows that had ended")
            return "stale"
        exporter.fault = None
        return "decoded"

    def end_period(self, now: float) -> Collected:
        """An exporter that has fallen silent gets no report."""
        config, seconds, reports = self._config, now - self._started, []
        limits = ReportLimits.of(config.monitor.top, shared_by=max(len(self._exporters), 1))
        for (kind, name), exporter in list(self._exporters.items()):
            flows, pairs, rest = exporter.gatherer.end_period(exporter.rates.end_period(seconds, now), seconds, limits)
            patience = max(_PATIENCE * exporter.pause, _LEAST_PERIODS * config.period)
            if flows or now - exporter.heard < patience:
                fault = None if flows and exporter.fault and exporter.fault.state == "stale" else exporter.fault
                reports.append(
                    FlowReport(f"{kind} {name}", seconds, flows, now, kind=kind, fault=fault, pairs=pairs, rest=rest)
                )
            elif now - exporter.heard > max(patience, 600):
                del self._exporters[kind, name]
            # The longest pause is slowly forgotten.
            exporter.pause *= 0.5 ** (seconds / max(600, 10 * exporter.pause))
        self._strangers = {name: entry for name, entry in self._strangers.items() if now - entry[0] < _STRANGER_SECONDS}
        reports += [
            FlowReport(f"sender {name}", seconds, (), now, kind=STRANGER, fault=fault)
            for name, (_, fault) in self._strangers.items()
        ]
        collected = Collected(tuple(reports), dict(self.datagrams))
        self._started, self.datagrams = now, Counter()
        return collected
