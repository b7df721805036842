"""One exporter as the collector knows it: its flows, and what is wrong with it."""

from collections import Counter, deque
from dataclasses import replace

from hybridsdn.config.schema import Config
from hybridsdn.measure.export.gathering import Gatherer
from hybridsdn.measure.export.rates import FlowRates
from hybridsdn.measure.export.records import Export, Record
from hybridsdn.measure.reasons import IDLE, in_words
from hybridsdn.model.flows import FlowReport, ReportLimits, SourceFault

# An exporter is silent after this many times its longest recent pause, and this many periods at least.
_PATIENCE, _LEAST_PERIODS = 3, 5
_PETABYTE = 10**15
_SET_THE_RATE = "give its 'sampling' in 'collectors.exporters'"
# A network with no IP traffic gives these, and they are no fault of the exporter.
_HARMLESS = {"not_ip", "idle", "duplicate", "discarded", "first_piece"}


class Exporter:
    """Owns one exporter's state from datagram to report. Each record adds to a rate, or is counted in `left_out`."""

    def __init__(self, config: Config, now: float) -> None:
        self._period = config.period
        self._by_vlan = config.granularity.by_vlan
        self._gatherer = Gatherer(config.granularity)
        self.rates = FlowRates(config.period, now)
        self.heard = now
        self._pause = 0.0
        self._recent: deque[int] = deque(maxlen=64)
        """Hashes of its last datagrams."""
        self.left_out: Counter[str] = Counter()
        """In this period."""
        self.has_sent_records = False
        self._has_yielded = False
        self._used = 0
        self._last_left_out: Counter[str] = Counter()
        """In the last period that had records, if none of them could be used."""
        self._doubt: tuple[SourceFault, float] | None = None
        """What was last wrong with its counts, and when."""

    @property
    def patience(self) -> float:
        """For how long after its last datagram it counts as present."""
        return max(_PATIENCE * self._pause, _LEAST_PERIODS * self._period)

    def _add(self, record: Record, configured: int | None, now: float) -> str | None:
        rate, doubt, detail = record.sampling
        if doubt == "absurd" and not configured:
            self._doubt = SourceFault("absurd_sampling", f"{detail}; {_SET_THE_RATE}"), now
            return "absurd_sampling"
        if doubt and not configured:
            detail = f"{detail}, so its rates may be far too low; have it send its options, or {_SET_THE_RATE}"
            self._doubt = SourceFault("unknown_sampling", detail), now
        sampling = configured or rate or 1
        if sampling * max(record.bytes, record.packets) > _PETABYTE:
            self._doubt = SourceFault("impossible", "a record of more than a petabyte was dropped"), now
            return "impossible"
        if self._by_vlan and record.vlan:
            record = record._replace(key=record.key._replace(vlan=record.vlan))
        return self.rates.add(record, sampling, now)

    def take(self, export: Export, configured: int | None, digest: int, now: float) -> str:
        """`configured` is a sampling rate that wins over its own. Returns the datagram's outcome."""
        if export.records and digest in self._recent:
            self.left_out["duplicate"] += len(export.records)
            return "repeated"
        self._recent.append(digest)
        self._pause = max(self._pause, now - self.heard)
        self.heard = now
        self.has_sent_records |= bool(export.records or export.left_out or export.waiting)
        self.rates.pieces.active_timeout = export.active_timeout
        reasons = [reason for record in export.records if (reason := self._add(record, configured, now))]
        self._used += len(export.records) - len(reasons)
        if reasons or export.left_out:
            self.left_out += Counter(reasons) + export.left_out
        if "impossible" in reasons:
            return "malformed"
        if export.waiting:
            return "no_template"
        return "stale" if reasons and reasons.count("stale") == len(export.records) else "decoded"

    def _fault(self, has_flows: bool, waiting: bool) -> SourceFault | None:
        # Judged against its last datagram, so that a fault stands for as long as nothing newer is known.
        if self._doubt and self.heard - self._doubt[1] < self.patience:
            return self._doubt[0]
        if waiting:
            return SourceFault("no_template", "its records wait for a template; have it send them more often")
        if has_flows:
            return None
        faults = self._last_left_out.keys() - _HARMLESS
        if faults == {"stale"}:
            return SourceFault("stale", "its last records were of flows that had ended")
        if faults:
            return SourceFault("no_flows", f"its last records gave no flow: {in_words(self._last_left_out)}")
        if self._has_yielded:
            return None
        sent = in_words(self._last_left_out) or "it has sent only counters, templates or options"
        return SourceFault(IDLE, f"it has given no flow yet: {sent}")

    def end_period(self, report: FlowReport, limits: ReportLimits, waiting: bool, now: float) -> FlowReport | None:
        """Fills an empty report. An exporter that has fallen silent gets none."""
        seconds = report.seconds
        flows, pairs, rest = self._gatherer.end_period(self.rates.end_period(seconds, now), seconds, limits)
        left_out, self.left_out = self.left_out, Counter()
        if self._used or left_out:
            self._last_left_out = Counter() if self._used else left_out
        self._has_yielded |= bool(self._used)
        self._used = 0
        present = bool(flows) or now - self.heard < self.patience
        # The longest pause is slowly forgotten.
        self._pause *= 0.5 ** (seconds / max(600, 10 * self._pause))
        if not present:
            self.left_out = left_out
            return None
        fault = self._fault(bool(flows), waiting)
        return replace(report, flows=flows, pairs=pairs, rest=rest, fault=fault, left_out=tuple(left_out.items()))
