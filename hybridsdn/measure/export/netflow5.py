"""NetFlow version 5, whose records have one fixed layout."""

import struct

from hybridsdn.measure.export.records import (
    Export,
    MalformedDatagramError,
    Record,
    Sampling,
    Sender,
    Span,
    closes,
    five_tuple,
    signed_difference,
)

_HEADER = struct.Struct("!2xHI12xBBH")
_RECORD = struct.Struct("!4s4s4xH2x4IHHxBB9x")
_INTERVAL = 0x3FFF


def length_of(data: bytes) -> int:
    """By its header."""
    return _HEADER.size + int.from_bytes(data[2:4], "big") * _RECORD.size


def decode(data: bytes, sender: Sender) -> Export:
    count, uptime, engine_type, engine, interval = _HEADER.unpack_from(data)
    if len(data) < (end := length_of(data)):
        raise MalformedDatagramError(f"NetFlow v5 with {count} records in {len(data)} bytes")
    export, sampling = Export("netflow5", f"{sender.address}/{engine}"), Sampling(interval & _INTERVAL or None)
    for row in _RECORD.iter_unpack(data[_HEADER.size : end]):
        src, dst, interface, packets, size, first, last, src_port, dst_port, flags, protocol = row
        seconds, age = (
            max(difference, 0) / 1e3 for difference in map(signed_difference, (last, uptime), (first, last))
        )
        key, place = five_tuple(src, dst, protocol, src_port, dst_port), (sender.port, engine_type, interface)
        span = Span(seconds, last / 1e3, age)
        export.records.append(Record(key, size, packets, sampling, place, span, closed=closes(protocol, flags)))
    if any(data[end:]):
        export.left_out["trailing_bytes"] += 1
    return export
