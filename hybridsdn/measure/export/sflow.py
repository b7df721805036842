"""sFlow version 5, as in sflow.org's "sFlow Version 5". Counter samples are passed over."""

import struct
from collections.abc import Iterator

from hybridsdn.measure.export.records import (
    Export,
    MalformedDatagramError,
    Record,
    SampledHeader,
    Sender,
    five_tuple,
)
from hybridsdn.measure.export.sampling import checked, unknown
from hybridsdn.measure.frames import Link
from hybridsdn.measure.headers import address, mac

_TWO, _FOUR = struct.Struct("!II"), struct.Struct("!4I")
_AGENT_BYTES = {0: 0, 1: 4, 2: 16}
# Each gives the data source, the sampling rate, the input interface and the number of records.
_FLOW_SAMPLES = {1: struct.Struct("!4x4sI8x4s4xI"), 3: struct.Struct("!4x8sI8x8s8xI")}
_COUNTER_SAMPLES = (2, 4)
_DISCARDED_PACKET = 5
_RAW_HEADER, _DECODED_ETHERNET = 1, 2
_LINKS = {1: Link.ETHERNET, 11: Link.RAW, 12: Link.RAW, 13: Link.MPLS}
_DECODED_IP = {3: struct.Struct("!II4s4sII"), 4: struct.Struct("!II16s16sII")}
_NO_RATE = unknown("its samples state a sampling rate of 0")


def _structures(data: bytes, at: int, count: int) -> Iterator[tuple[int, bytes]]:
    for _ in range(count):
        kind, size = _TWO.unpack_from(data, at)
        at += 8 + size
        if at > len(data):
            raise MalformedDatagramError(f"an sFlow structure of {size} bytes runs past its end")
        yield kind, data[at - size : at]
        at += -size % 4


def _read_sample(layout: struct.Struct, sample: bytes, sender: Sender, export: Export) -> None:
    source, rate, interface, count = layout.unpack_from(sample)
    # Switches may share an agent address, such as that of their loopback, and each counts the same packet.
    place, sampling = (sender, source, interface), checked(rate) if rate else _NO_RATE
    records = dict(_structures(sample, layout.size, count))
    decoded = _DECODED_IP.keys() & records.keys()
    if raw := records.get(_RAW_HEADER):
        protocol, length, _, size = _FOUR.unpack_from(raw)
        if 16 + size > len(raw):
            raise MalformedDatagramError(f"a sampled header of {size} bytes runs past its end")
        if (protocol in _LINKS and size) or not decoded:
            link = _LINKS.get(protocol, Link.UNKNOWN)
            export.headers.append(SampledHeader(raw[16 : 16 + size], link, length, sampling, place))
            return
    if not decoded:
        export.left_out["no_addresses"] += 1
        return
    kind, ethernet = min(decoded), records.get(_DECODED_ETHERNET, b"")
    length, protocol, src, dst, src_port, dst_port = _DECODED_IP[kind].unpack_from(records[kind])
    src_mac, dst_mac = (mac(ethernet[4:10]), mac(ethernet[12:18])) if len(ethernet) >= 24 else (None, None)
    key = five_tuple(src, dst, protocol, src_port, dst_port)
    export.records.append(Record(key, length, 1, sampling, place, src_mac=src_mac, dst_mac=dst_mac))


def decode(data: bytes, sender: Sender) -> Export:
    family = _TWO.unpack_from(data)[1]
    if family not in _AGENT_BYTES:
        raise MalformedDatagramError(f"an sFlow agent address of type {family}")
    at = 8 + _AGENT_BYTES[family]
    sub_agent, _, _, count = _FOUR.unpack_from(data, at)
    export = Export("sflow", f"{address(data[8:at] or bytes(4))}/{sub_agent}")
    for kind, sample in _structures(data, at + _FOUR.size, count):
        if kind in _FLOW_SAMPLES:
            _read_sample(_FLOW_SAMPLES[kind], sample, sender, export)
        elif kind not in _COUNTER_SAMPLES:
            export.left_out["discarded" if kind == _DISCARDED_PACKET else "unknown_type"] += 1
    return export
