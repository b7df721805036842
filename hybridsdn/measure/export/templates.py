"""The templates of NetFlow v9 and IPFIX: from a list of fields to the values in a data set."""

import struct
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

from hybridsdn.measure.export.records import MalformedDatagramError

MAX_FIELDS = 512

Values = dict[str, Any]
Fields = tuple[tuple[int, int], ...]
"""The number and the length of each. A vendor's field has number 0."""

# The information elements that are read, from IANA's IPFIX registry. NetFlow v9 has the same numbers.
_NUMBERS = {
    1: "bytes",
    2: "packets",
    4: "protocol",
    6: "tcp_flags",
    7: "src_port",
    10: "input",
    11: "dst_port",
    14: "output",
    21: "end_uptime",
    22: "start_uptime",
    23: "post_bytes",
    24: "post_packets",
    34: "sampling",
    48: "sampler",
    50: "sampling",
    58: "vlan",
    61: "direction",
    85: "total_bytes",
    86: "total_packets",
    136: "end_reason",
    138: "point",
    150: "start_seconds",
    151: "end_seconds",
    152: "start_milliseconds",
    153: "end_milliseconds",
    154: "start_ntp",
    155: "end_ntp",
    156: "start_ntp",
    157: "end_ntp",
    158: "start_microseconds_ago",
    159: "end_microseconds_ago",
    161: "milliseconds",
    180: "src_port",
    181: "dst_port",
    182: "src_port",
    183: "dst_port",
    302: "sampler",
    305: "sampling_interval",
    306: "sampling_space",
    309: "sampling_size",
    310: "sampling_population",
    352: "frame_bytes",
}
_ADDRESSES = {
    (8, 4): "src4",
    (12, 4): "dst4",
    (27, 16): "src6",
    (28, 16): "dst6",
    (56, 6): "src_mac",
    (80, 6): "dst_mac",
}
_INTEGERS = {1: "B", 2: "H", 4: "I", 8: "Q"}
_VARIABLE = 0xFFFF


class Template:
    def __init__(self, fields: Fields, options: bool) -> None:
        self.options = options
        """Whether its records describe the exporter, and not flows."""
        self._names: list[str] = []
        self._odd_sized: list[str] = []
        formats = ["!"]
        for number, length in fields:
            name = _ADDRESSES.get((number, length)) or (_NUMBERS.get(number) if 0 < length <= 8 else None)
            if length == _VARIABLE:
                formats.append("!")
            elif name is None or name in self._names:
                formats[-1] += f"{length}x"
            else:
                self._names.append(name)
                code = _INTEGERS.get(length) if number in _NUMBERS else None
                formats[-1] += code or f"{length}s"
                self._odd_sized += [name] if number in _NUMBERS and not code else []
        self._runs = [struct.Struct(text) for text in formats]
        """The fields of fixed length. One of variable length lies between each two runs."""
        self._least = sum(run.size for run in self._runs) + len(self._runs) - 1
        if not self._least:
            raise MalformedDatagramError("a template whose records have no length")

    def _rows(self, body: bytes) -> Iterator[tuple[Any, ...]]:
        """What is left over and too short for a record is padding."""
        first, *others = self._runs
        at = 0
        while len(body) - at >= self._least:
            row = first.unpack_from(body, at)
            at += first.size
            for run in others:
                (length,) = struct.unpack_from("B", body, at)
                at += 3 + struct.unpack_from("!H", body, at + 1)[0] if length == 255 else 1 + length
                row += run.unpack_from(body, at)
                at += run.size
            yield row

    def read(self, body: bytes) -> Iterator[Values]:
        for row in self._rows(body):
            values = dict(zip(self._names, row, strict=True))
            for name in self._odd_sized:
                values[name] = int.from_bytes(values[name], "big")
            yield values


# Exporters send the same templates again and again.
_template = lru_cache(maxsize=1024)(Template)
_PAIR = struct.Struct("!HH")
_VENDOR = 0x8000
_INTERFACE_SCOPE, _INPUT = 2, 10


def read_templates(body: bytes, ipfix: bool, options: bool) -> Iterator[tuple[int, Template | None]]:
    """Each template of a set with its id; None for one that is withdrawn."""
    at = 0
    while len(body) - at >= 4:
        identity, count = _PAIR.unpack_from(body, at)
        at, scopes = at + 4, 0
        if not count and (ipfix or not options or not identity):
            yield identity, None
            continue
        if options:
            # NetFlow v9 gives the bytes of the scope and of the options, and IPFIX counts fields.
            (other,) = struct.unpack_from("!H", body, at)
            at += 2
            scopes, count = (0, count) if ipfix else (count // 4, (count + other) // 4)
        if identity < 256 or count > MAX_FIELDS:
            raise MalformedDatagramError(f"a template with id {identity} and {count} fields")
        fields = []
        for position in range(count):
            number, length = _PAIR.unpack_from(body, at)
            at += 4
            if ipfix and number & _VENDOR:
                number, at = 0, at + 4
            elif position < scopes:
                number = _INPUT if number == _INTERFACE_SCOPE else 0
            fields.append((number, length))
        if at > len(body):
            raise MalformedDatagramError(f"template {identity} runs past its end")
        yield identity, _template(tuple(fields), options)
