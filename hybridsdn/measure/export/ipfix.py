"""IPFIX (RFC 7011) and NetFlow v9 (RFC 3954): messages, and what must be remembered of each exporter to read them."""

import struct
from collections import Counter, OrderedDict, deque
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from hybridsdn.measure.export.elements import addresses_of, flow_records, packet_section, reverse_half, turned
from hybridsdn.measure.export.records import Export, MalformedDatagramError, Sampling, Sender, Span, signed_difference
from hybridsdn.measure.export.sampling import UNSTATED, SamplingRates, stated_in, unknown
from hybridsdn.measure.export.stamps import Header, UptimeClock, span_of
from hybridsdn.measure.export.templates import Template, Values, read_templates

MAX_STREAMS = 2048
MAX_TEMPLATES = 512
"""Of one stream."""
MAX_WAITING_SETS = 1024
WAIT_SECONDS = 60.0
# A template lasts for three of the intervals at which it is sent (RFC 7011, section 8.4), and for at least this long.
LEAST_LIFETIME = 1800.0
FIRST_LIFETIME = 3000.0
"""Until the interval is known. Cisco and MikroTik send templates every 30 minutes by default."""

_NETFLOW9, _IPFIX = struct.Struct("!4x4I"), struct.Struct("!2xH3I")
_SET = struct.Struct("!HH")
# Set ids, and whether each holds options templates.
_TEMPLATE_SETS = {"netflow9": {0: False, 1: True}, "ipfix": {2: False, 3: True}}
_FIRST_DATA_SET = 256
_FEW = 1000
_FACTS = ("boot_milliseconds", "active_timeout")
_AWAITED = unknown("it has announced a sampling rate, and has not yet sent it")
_NO_RATE = unknown("it sends sampled packets, and has not said at what rate")

SourceName = tuple[str, str]
"""The protocol, and the exporter's address with its observation domain."""


class _Definition(NamedTuple):
    template: Template
    sent: float
    interval: float = 0.0
    """The longest time so far between two sendings."""

    def is_alive(self, now: float) -> bool:
        # Exporters send their templates a few times over when they start.
        lifetime = max(3 * self.interval, LEAST_LIFETIME) if self.interval > 10 else FIRST_LIFETIME
        return now - self.sent <= lifetime


@dataclass
class _Device:
    """What one address has said of itself, in any of its observation domains."""

    rates: SamplingRates = field(default_factory=SamplingRates)
    facts: dict[str, int] = field(default_factory=dict)


@dataclass
class _Stream:
    """The datagrams from one port of an exporter. Open vSwitch's bridges differ in nothing but their ports."""

    header: Header
    device: _Device
    templates: dict[int, _Definition] = field(default_factory=dict)
    facts: dict[str, int] = field(default_factory=dict)
    clock: UptimeClock = field(default_factory=UptimeClock)
    awaited: set[int] = field(default_factory=set)
    """The options templates for sampling rates of which no record has come."""

    def template(self, identity: int, now: float) -> Template | None:
        definition = self.templates.get(identity)
        return definition.template if definition and definition.is_alive(now) else None

    def define(self, identity: int, template: Template | None, now: float) -> None:
        before = self.templates.pop(identity, None)
        if template and before and before.template is template:
            self.templates[identity] = _Definition(template, now, max(before.interval, now - before.sent))
            return
        self.awaited.discard(identity)
        if template:
            self.templates[identity] = _Definition(template, now)
            if template.options and template.states_sampling:
                self.awaited.add(identity)
        if len(self.templates) > MAX_TEMPLATES:
            self.define(next(iter(self.templates)), None, now)

    def fact(self, name: str) -> int | None:
        return self.facts.get(name) or self.device.facts.get(name)


class _DataSet(NamedTuple):
    source: SourceName
    port: int
    domain: int
    header: Header
    identity: int
    body: bytes
    arrived: float


def _restarted(before: Header, header: Header) -> bool:
    """A datagram that was overtaken goes back in all its fields. After a restart only the date goes on."""
    if header.exported < before.exported or signed_difference(header.sequence, before.sequence) > 0:
        return False
    if header.uptime is not None and before.uptime is not None:
        return signed_difference(header.uptime, before.uptime) < -2000
    return header.exported > before.exported and header.sequence < min(_FEW, before.sequence / 2)


def length_of(data: bytes) -> int:
    """Of the first of several messages that were written one after the other."""
    if data[1] != 9:
        return int.from_bytes(data[2:4], "big")
    # NetFlow v9 states no length. No set has the id 9, so that is the next message's version.
    at = _NETFLOW9.size
    while at + 4 <= len(data):
        identity, size = _SET.unpack_from(data, at)
        if identity == 9:
            return at
        at += max(size, 4)
    return len(data)


class _Message(NamedTuple):
    kind: str
    domain: int
    header: Header
    sets: list[tuple[int, bytes]]
    trailer: bytes


def _split(data: bytes) -> _Message:
    if data[1] == 9:
        uptime, exported, sequence, domain = _NETFLOW9.unpack_from(data)
        kind, header, at, end = "netflow9", Header(exported, sequence, uptime), _NETFLOW9.size, len(data)
    else:
        end, exported, sequence, domain = _IPFIX.unpack_from(data)
        kind, header, at = "ipfix", Header(exported, sequence, None), _IPFIX.size
        if not at <= end <= len(data):
            raise MalformedDatagramError(f"an IPFIX message of {end} bytes in a datagram of {len(data)}")
    sets = []
    # Some exporters pad the datagram with zeros.
    while at < end and (data[at : at + 4].strip(b"\0") or data[at:end].strip(b"\0")):
        identity, size = _SET.unpack_from(data, at)
        if size < 4 or at + size > end:
            raise MalformedDatagramError(f"a set of {size} bytes at byte {at} of {end}")
        sets.append((identity, data[at + 4 : at + size]))
        at += size
    return _Message(kind, domain, header, sets, data[end:])


def _read_options(stream: _Stream, template: Template, data: _DataSet) -> None:
    stream.awaited.discard(data.identity)
    for values in template.read(data.body):
        stream.device.rates.learn(values, (data.port, data.domain))
        facts = {name: values[name] for name in _FACTS if values.get(name)}
        stream.facts |= facts
        stream.device.facts |= facts


def _read_flows(stream: _Stream, template: Template, data: _DataSet, now: float, export: Export) -> None:
    boot, waited = stream.fact("boot_milliseconds"), now - data.arrived
    is_biflow = any(name.startswith("reverse_") for name in template.names)

    def sampling_of(values: Values) -> Sampling:
        own = stated_in(values) if template.states_sampling else None
        sampling = own or stream.device.rates.of(values, (data.port, data.domain), data.identity)
        return _AWAITED if stream.awaited and sampling == UNSTATED else sampling

    def span(values: Values) -> Span:
        found = span_of(values, data.header, stream.clock, boot)
        return found._replace(age=found.age + waited) if waited else found

    for values in template.read(data.body):
        sampling, records = sampling_of(values), []
        if addresses := addresses_of(values):
            records = flow_records(values, addresses, sampling, span(values), data.port)
            if is_biflow and (other := reverse_half(values)):
                records += map(turned, flow_records(other, addresses, sampling, span(other), data.port))
        if records:
            export.records += records
        elif not template.has_section:
            export.left_out["no_byte_count" if addresses else "no_addresses"] += 1
        elif header := packet_section(values, _NO_RATE if sampling == UNSTATED else sampling, span(values), data.port):
            export.headers.append(header)
        else:
            export.left_out["no_addresses"] += 1


class TemplateDecoder:
    """Owns each exporter's templates and options, and the data sets that wait for their template.

    All are bounded. A set that waits is later read or counted in `give_up`, never both.
    """

    def __init__(self, wait_seconds: float = WAIT_SECONDS) -> None:
        self._wait_seconds = wait_seconds
        self._streams: OrderedDict[Hashable, _Stream] = OrderedDict()
        """By source and port. Under the source alone, and the address alone, stands the one that was last heard."""
        self._waiting: deque[_DataSet] = deque()
        self._given_up: Counter[SourceName] = Counter()

    def _stream(self, source: SourceName, sender: Sender, message: _Message) -> _Stream:
        own, address = self._streams.get((source, sender.port)), (message.kind, sender.address)
        known, sibling = own or self._streams.get(source), self._streams.get(address)
        device = sibling.device if sibling else _Device()
        if known is None or _restarted(known.header, message.header):
            stream = _Stream(message.header, device)
            if own:
                device.rates.forget((sender.port, message.domain))
                device.facts.clear()
        else:
            # Some exporters send templates and data from different ports.
            stream = own or _Stream(message.header, device, dict(known.templates))
        stream.header = message.header
        for key in ((source, sender.port), source, address):
            self._streams[key] = stream
            self._streams.move_to_end(key)
        while len(self._streams) > 3 * MAX_STREAMS:
            self._streams.popitem(last=False)
        return stream

    def decode(self, data: bytes, sender: Sender, now: float) -> Export:
        message = _split(data)
        template_sets = _TEMPLATE_SETS[message.kind]
        # Read first, so that a malformed template changes nothing.
        definitions = {
            position: list(read_templates(body, message.kind == "ipfix", template_sets[identity]))
            for position, (identity, body) in enumerate(message.sets)
            if identity in template_sets
        }
        export = Export(message.kind, f"{sender.address}/{message.domain}")
        stream = self._stream(export.source, sender, message)
        ready: list[tuple[Template, _DataSet]] = []
        unread: list[_DataSet] = []
        for position, (identity, body) in enumerate(message.sets):
            data_set = _DataSet(export.source, sender.port, message.domain, message.header, identity, body, now)
            if position in definitions:
                for defined, layout in definitions[position]:
                    stream.define(defined, layout, now)
            elif identity < _FIRST_DATA_SET:
                export.left_out["unknown_type"] += 1
            elif template := stream.template(identity, now):
                ready.append((template, data_set))
            else:
                unread.append(data_set)
        self._waiting += unread
        self._drop_overdue(now)
        if definitions:
            ready[:0] = self._take_waiting(stream, export.source, now)
        self._read(stream, ready, now, export)
        export.waiting = any(not stream.template(data_set.identity, now) for data_set in unread)
        export.active_timeout = stream.fact("active_timeout")
        if any(message.trailer):
            export.left_out["trailing_bytes"] += 1
        return export

    def _read(self, stream: _Stream, ready: list[tuple[Template, _DataSet]], now: float, export: Export) -> None:
        # Options first, so that they hold for the flows that came with them.
        for template, data_set in sorted(ready, key=lambda pair: not pair[0].options):
            try:
                if template.options:
                    _read_options(stream, template, data_set)
                else:
                    _read_flows(stream, template, data_set, now, export)
            except struct.error:
                export.left_out["cut_short"] += 1

    def _take_waiting(self, stream: _Stream, source: SourceName, now: float) -> Iterator[tuple[Template, _DataSet]]:
        waiting, self._waiting = self._waiting, deque()
        for data in waiting:
            if data.source != source or not (template := stream.template(data.identity, now)):
                self._waiting.append(data)
                continue
            if (own := self._streams.get((source, data.port))) and own is not stream:
                own.define(data.identity, template, now)
            if _restarted(data.header, stream.header):
                self._given_up[source] += 1
            else:
                yield template, data

    def _drop_overdue(self, now: float) -> None:
        waiting = self._waiting
        while waiting and (len(waiting) > MAX_WAITING_SETS or now - waiting[0].arrived > self._wait_seconds):
            self._given_up[waiting.popleft().source] += 1

    def waiting(self) -> Counter[SourceName]:
        """How many data sets of each source wait for their template."""
        return Counter(data.source for data in self._waiting)

    def give_up(self, now: float) -> Counter[SourceName]:
        """How many data sets of each source have stopped waiting, unread, since the last call."""
        self._drop_overdue(now)
        given_up, self._given_up = self._given_up, Counter()
        return given_up
