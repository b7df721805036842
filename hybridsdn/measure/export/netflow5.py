"""NetFlow version 5, whose records have one fixed layout."""

import struct

from hybridsdn.measure.export.records import (
    Export,
    MalformedDatagramError,
    Record,
    Sender,
    closes,
    five_tuple,
    signed_difference,
)

_HEADER = struct.Struct("!2xHI12xBBH")
_RECORD = struct.Struct("!4s4s4xH2x4IHHxBB9x")
_INTERVAL = 0x3FFF


def decode(data: bytes, sender: Sender) -> Export:
    count, uptime, engine_type, engine, sampling = _HEADER.unpack_from(data)
    body = data[_HEADER.size : _HEADER.size + count * _RECORD.size]
    if len(body) < count * _RECORD.size:
        raise MalformedDatagramError(f"NetFlow v5 with {count} records in {len(data)} bytes")
    records = [
        Record(
            five_tuple(src, dst, protocol, src_port, dst_port),
            size,
            packets,
            sampling & _INTERVAL or None,
            place=(sender.port, engine_type, interface),
            seconds=max(signed_difference(last, first), 0) / 1e3,
            end=last / 1e3,
            age=signed_difference(uptime, last) / 1e3,
            finished=closes(protocol, flags),
        )
        for src, dst, interface, packets, size, first, last, src_port, dst_port, flags, protocol in _RECORD.iter_unpack(
            body
        )
    ]
    return Export("netflow5", f"{sender.address}/{engine}", records)
