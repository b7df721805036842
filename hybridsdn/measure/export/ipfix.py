"""IPFIX (RFC 7011) and NetFlow v9 (RFC 3954): the templates and sampling rates that each exporter has sent."""

import struct
from collections import OrderedDict, deque
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import NamedTuple

from hybridsdn.measure.export.elements import Header, flow_record, sampling_of, scopes_of
from hybridsdn.measure.export.records import Export, MalformedDatagramError, Record, Sender, signed_difference
from hybridsdn.measure.export.templates import Template, read_templates

MAX_STREAMS = 2048
MAX_TEMPLATES = 512
"""Of one stream. The same holds for its sampling rates."""
MAX_WAITING_SETS = 1024
WAIT_SECONDS = 60.0

_NETFLOW9, _IPFIX = struct.Struct("!4x4I"), struct.Struct("!2xH3I")
_SET = struct.Struct("!HH")
# Set ids, and whether each holds options templates.
_TEMPLATE_SETS = {"netflow9": {0: False, 1: True}, "ipfix": {2: False, 3: True}}
_FIRST_DATA_SET = 256
_FEW = 1000


@dataclass
class _Stream:
    """The datagrams from one port of an exporter. Open vSwitch's bridges differ in nothing but their ports."""

    header: Header
    templates: dict[int, Template] = field(default_factory=dict)
    rates: dict[Hashable, int] = field(default_factory=dict)


class _DataSet(NamedTuple):
    exporter: tuple[str, str]
    port: int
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


def _split(data: bytes) -> tuple[str, int, Header, list[tuple[int, bytes]]]:
    """The protocol, the observation domain, the header and the sets."""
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
    return kind, domain, header, sets


class TemplateDecoder:
    def __init__(self) -> None:
        self._streams: OrderedDict[Hashable, _Stream] = OrderedDict()
        """By exporter and port. Under the exporter alone stands the stream that was last heard."""
        self._waiting: deque[_DataSet] = deque(maxlen=MAX_WAITING_SETS)

    def _stream(self, exporter: tuple[str, str], port: int, header: Header) -> _Stream:
        own = self._streams.get((exporter, port))
        known = own or self._streams.get(exporter)
        if known is None or _restarted(known.header, header):
            stream = _Stream(header)
        else:
            # Some exporters send templates and data from different ports.
            stream = own or _Stream(header, dict(known.templates), dict(known.rates))
        stream.header = header
        for key in ((exporter, port), exporter):
            self._streams[key] = stream
            self._streams.move_to_end(key)
        while len(self._streams) > 2 * MAX_STREAMS:
            self._streams.popitem(last=False)
        return stream

    def _read(self, stream: _Stream, data: _DataSet, now: float) -> list[Record]:
        template = stream.templates[data.identity]
        if template.options:
            for values in template.read(data.body):
                if (rate := sampling_of(values)) and len(stream.rates) < MAX_TEMPLATES:
                    scope = scopes_of(values)[0]
                    stream.rates[scope] = rate
                    # Records that name no sampler take the only rate there is.
                    if len(stream.rates.keys() - {None}) == 1:
                        stream.rates[None] = rate
            return []
        records = (flow_record(values, data.header, data.port, stream.rates) for values in template.read(data.body))
        waited = now - data.arrived
        return [record._replace(age=record.age + waited) if waited else record for record in records if record]

    def decode(self, data: bytes, sender: Sender, now: float) -> Export:
        kind, domain, header, sets = _split(data)
        # Read first, so that a malformed template changes nothing.
        definitions = {
            position: list(read_templates(body, kind == "ipfix", _TEMPLATE_SETS[kind][identity]))
            for position, (identity, body) in enumerate(sets)
            if identity in _TEMPLATE_SETS[kind]
        }
        exporter = kind, f"{sender.address}/{domain}"
        stream = self._stream(exporter, sender.port, header)
        records: list[Record] = []
        unread: list[_DataSet] = []
        for position, (identity, body) in enumerate(sets):
            if position in definitions:
                self._define(stream, definitions[position])
            elif identity >= _FIRST_DATA_SET:
                data_set = _DataSet(exporter, sender.port, header, identity, body, now)
                if identity in stream.templates:
                    records += self._read(stream, data_set, now)
                else:
                    unread.append(data_set)
        self._waiting += unread
        if definitions:
            records = self._read_waiting(stream, exporter, now) + records
        return Export(*exporter, records, any(data_set.identity not in stream.templates for data_set in unread))

    def _define(self, stream: _Stream, templates: list[tuple[int, Template | None]]) -> None:
        for identity, template in templates:
            stream.templates.pop(identity, None)
            if template:
                stream.templates[identity] = template
        for oldest in list(stream.templates)[:-MAX_TEMPLATES]:
            del stream.templates[oldest]

    def _read_waiting(self, stream: _Stream, exporter: tuple[str, str], now: float) -> list[Record]:
        waiting, ready = [data for data in self._waiting if now - data.arrived <= WAIT_SECONDS], []
        self._waiting.clear()
        for data in waiting:
            if data.exporter == exporter and data.identity in stream.templates:
                ready += [] if _restarted(data.header, stream.header) else [data]
                if own := self._streams.get((exporter, data.port)):
                    self._define(own, [(data.identity, stream.templates[data.identity])])
            else:
                self._waiting.append(data)
        # Sampling rates first, so that they hold for the flows that waited with them.
        ready.sort(key=lambda data: not stream.templates[data.identity].options)
        return [record for data in ready for record in self._read(stream, data, now)]
