"""sFlow version 5, as in sflow.org's "sFlow Version 5". Counter samples are passed over."""

import struct
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hybridsdn.measure.export.records import Export, MalformedDatagramError, Record, five_tuple
from hybridsdn.measure.frames import Link, join
from hybridsdn.measure.headers import KEY_BYTES, address, flow_key, mac, parse

_TWO, _FOUR = struct.Struct("!II"), struct.Struct("!4I")
_AGENT_BYTES = {0: 0, 1: 4, 2: 16}
# Each gives the data source, the sampling rate, the input interface and the number of records.
_FLOW_SAMPLES = {1: struct.Struct("!4x4sI8x4s4xI"), 3: struct.Struct("!4x8sI8x8s8xI")}
_RAW_HEADER = 1
_LINKS = {1: Link.ETHERNET, 11: Link.RAW, 12: Link.RAW}
_DECODED_IP = {3: struct.Struct("!II4s4sII"), 4: struct.Struct("!II16s16sII")}

_flow_key = lru_cache(maxsize=65_536)(flow_key)


class _Header(NamedTuple):
    data: bytes
    link: Link
    length: int
    sampling: int | None
    place: bytes


class Samples(NamedTuple):
    """A datagram whose sampled headers are still to be parsed."""

    export: Export
    headers: list[_Header]


def _structures(data: bytes, at: int, count: int) -> Iterator[tuple[int, bytes]]:
    for _ in range(count):
        kind, size = _TWO.unpack_from(data, at)
        at += 8 + size
        if at > len(data):
            raise MalformedDatagramError(f"an sFlow structure of {size} bytes runs past its end")
        yield kind, data[at - size : at]
        at += -size % 4


def _read_sample(layout: struct.Struct, sample: bytes, into: Samples) -> None:
    source, sampling, interface, count = layout.unpack_from(sample)
    records = dict(_structures(sample, layout.size, count))
    if raw := records.get(_RAW_HEADER):
        protocol, length, _, size = _FOUR.unpack_from(raw)
        if 16 + size > len(raw):
            raise MalformedDatagramError(f"a sampled header of {size} bytes runs past its end")
        if protocol in _LINKS:
            header = _Header(raw[16 : 16 + size], _LINKS[protocol], length, sampling or None, source + interface)
            into.headers.append(header)
            return
    for kind in _DECODED_IP.keys() & records.keys():
        length, protocol, src, dst, src_port, dst_port = _DECODED_IP[kind].unpack_from(records[kind])
        key = five_tuple(src, dst, protocol, src_port, dst_port)
        into.export.records.append(Record(key, length, 1, sampling or None, source + interface))
        return


def decode(data: bytes) -> Samples:
    family = _TWO.unpack_from(data)[1]
    if family not in _AGENT_BYTES:
        raise MalformedDatagramError(f"an sFlow agent address of type {family}")
    at = 8 + _AGENT_BYTES[family]
    sub_agent, _, _, count = _FOUR.unpack_from(data, at)
    samples = Samples(Export("sflow", f"{address(data[8:at] or bytes(4))}/{sub_agent}", []), [])
    for kind, sample in _structures(data, at + _FOUR.size, count):
        if kind in _FLOW_SAMPLES:
            _read_sample(_FLOW_SAMPLES[kind], sample, samples)
    return samples


def parse_headers(datagrams: Sequence[Samples]) -> None:
    """Add a record to its export for each sampled IP packet. One batch serves many datagrams."""
    headers = [(samples.export, header) for samples in datagrams for header in samples.headers]
    if not headers:
        return
    frames, links, lengths, _, _ = zip(*(header for _, header in headers), strict=True)
    packets = parse(join(list(frames), list(lengths), np.array(links, np.int64)), interface=0)
    keys, macs = packets.keys.tobytes(), packets.macs.tobytes()
    for row, frame in enumerate(packets.frame.tolist()):
        export, header = headers[frame]
        key, ends = keys[row * KEY_BYTES : (row + 1) * KEY_BYTES], macs[row * 12 : row * 12 + 12]
        # A packet can be sampled as it enters, and again as it leaves with its SwID.
        place = header.place + key[-2:]
        export.records.append(
            Record(
                _flow_key(key),
                header.length,
                1,
                header.sampling,
                place,
                framed=header.link is Link.ETHERNET,
                src_mac=mac(ends[6:]),
                dst_mac=mac(ends[:6]),
            )
        )
