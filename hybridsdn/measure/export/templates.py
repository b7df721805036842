"""The templates of NetFlow v9 and IPFIX: from a list of fields to the values in a data set."""

import struct
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

from hybridsdn.measure.export.records import MalformedDatagramError
from hybridsdn.measure.export.registry import NETFLOW9_SCOPES, OCTETS, SAMPLING, SECTIONS, name_of

MAX_FIELDS = 512

Values = dict[str, Any]
Fields = tuple[tuple[int, int], ...]
"""The number and the length of each. A vendor's field has number 0, and a reverse one (RFC 5103) a negative number."""

_INTEGERS = {1: "B", 2: "H", 4: "I", 8: "Q"}
_FLOATS = {4: "f", 8: "d"}
_VARIABLE = 0xFFFF


class Template:
    """The layout of one kind of record. It never changes, so exporters with the same fields share one."""

    def __init__(self, fields: Fields, options: bool) -> None:
        self._names: list[str] = []
        self._odd_sized: list[str] = []
        self._keeps: list[bool] = []
        """For each field of variable length, whether it is read."""
        formats = ["!"]
        for number, length in fields:
            name = name_of(number, length)
            # A selection sequence lists its selectors by repeating the element.
            while name and name.startswith("sampler") and name in self._names:
                name += "+"
            if name in self._names:
                name = None
            if name:
                self._names.append(name)
            if length == _VARIABLE:
                formats.append("!")
                self._keeps.append(name is not None)
            elif name is None:
                formats[-1] += f"{length}x"
            elif name in OCTETS:
                formats[-1] += f"{length}s"
            elif code := (_FLOATS if name == "probability" else _INTEGERS).get(length):
                formats[-1] += code
            else:
                formats[-1] += f"{length}s"
                self._odd_sized.append(name)
        self._runs = [struct.Struct(text) for text in formats]
        """The fields of fixed length. One of variable length lies between each two runs."""
        self._least = sum(run.size for run in self._runs) + len(self._runs) - 1
        if not self._least:
            raise MalformedDatagramError("a template whose records have no length")
        self.names = frozenset(self._names)
        self.states_sampling = not self.names.isdisjoint(SAMPLING)
        self.has_section = not self.names.isdisjoint(SECTIONS)
        # Some exporters describe their samplers in ordinary records.
        self.options = options or (self.states_sampling and self.names.isdisjoint(OCTETS | {"bytes", "packets"}))
        """Whether its records describe the exporter, and not flows."""

    def _rows(self, body: bytes) -> Iterator[tuple[Any, ...]]:
        """What is left over and too short for a record is padding."""
        first, *others = self._runs
        if not others:
            yield from first.iter_unpack(body[: len(body) - len(body) % first.size])
            return
        at = 0
        while len(body) - at >= self._least and (len(body) - at >= 4 or any(body[at:])):
            row = first.unpack_from(body, at)
            at += first.size
            for keep, run in zip(self._keeps, others, strict=True):
                (length,) = struct.unpack_from("B", body, at)
                at += 1
                if length == 255:
                    (length,) = struct.unpack_from("!H", body, at)
                    at += 2
                row += (body[at : at + length],) * keep + run.unpack_from(body, at + length)
                at += length + run.size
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
_REVERSE = (29305).to_bytes(4, "big")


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
                number = _VENDOR - number if body[at : at + 4] == _REVERSE else 0
                at += 4
            elif position < scopes:
                number = NETFLOW9_SCOPES.get(number, 0)
            fields.append((number, length))
        if at > len(body):
            raise MalformedDatagramError(f"template {identity} runs past its end")
        yield identity, _template(tuple(fields), options)
