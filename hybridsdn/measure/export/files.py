"""Export datagrams from a capture, or from a file of UDP payloads."""

import gzip
import zlib
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hybridsdn.measure.capture_file import SECOND, is_capture, read_capture
from hybridsdn.measure.export import ipfix, netflow5
from hybridsdn.measure.export.decoder import NETFLOW5, TEMPLATED, is_export
from hybridsdn.measure.export.reassembly import Reassembler
from hybridsdn.measure.export.records import Sender
from hybridsdn.measure.headers import PROTOCOL, Dissection, Outcome, dissect, flow_key
from hybridsdn.model.errors import UserError
from hybridsdn.model.flows import UDP

MAX_PAYLOAD_FILE = 2**26

_MAX_DATAGRAM = 0xFFFF
_UDP_HEADER = 8


class Datagram(NamedTuple):
    place: str
    """The file, and where in it."""
    data: bytes
    sender: Sender
    time: float = 0.0
    """Since the first packet of the capture."""
    cut: bool = False
    """Whether the capture's snap length took off its end."""


def _payloads(path: Path, content: bytes) -> Iterator[Datagram]:
    """Files written by netcat, and IPFIX files (RFC 5655), hold several messages with nothing between them."""
    at, sender = 0, Sender("0.0.0.0", 0)
    while True:
        data = content[at : at + _MAX_DATAGRAM + 1]
        length_of = netflow5.length_of if data.startswith(NETFLOW5) else ipfix.length_of
        if data.startswith((NETFLOW5, *TEMPLATED)) and (size := length_of(data)) and is_export(data[size:]):
            data = data[:size]
        elif len(data) > _MAX_DATAGRAM:
            raise UserError(f"{path}: byte {at}: not a pcap or pcapng file, and too large for one datagram")
        yield Datagram(f"{path}: byte {at}" if at else str(path), data, sender)
        if (at := at + len(data)) >= len(content):
            return


def _segment(found: Dissection, row: int, length: int, fragments: Reassembler) -> bytes | None:
    """A packet's UDP header and payload; None while some of its fragments are still to come."""
    frames, start = found.frames, int(found.frames.start[row])
    at, network = int(found.rows.payload[row]), int(found.network[row])
    data = frames.buffer[at : start + frames.captured[row]].tobytes()
    if not found.fragment[row]:
        return data
    key = flow_key(found.rows.keys[row].tobytes())
    identity = frames.buffer[at - 4 : at] if ":" in key.src else frames.buffer[network + 4 : network + 6]
    size = start + length - at
    return fragments.add((key.src, key.dst, identity.tobytes()), int(found.fragment[row]), data[:size], size)


def _captured(path: Path, passed_over: Counter[str]) -> Iterator[Datagram]:
    fragments, before, first = Reassembler(), 0, None
    for frames, times in read_capture(path):
        found, first = dissect(frames), int(times[0]) if first is None else first
        rows = np.flatnonzero((found.outcomes == Outcome.COUNTED) & (found.rows.keys[:, PROTOCOL] == UDP))
        passed_over["not_export"] += len(times) - len(rows)
        for row, length in zip(rows.tolist(), found.stated_lengths(rows).tolist(), strict=True):
            if (segment := _segment(found, row, length, fragments)) is None:
                continue
            stated = int.from_bytes(segment[4:6], "big")
            if not is_export(data := segment[_UDP_HEADER:stated]):
                passed_over["not_export"] += 1
                continue
            sender = Sender(flow_key(found.rows.keys[row].tobytes()).src, int.from_bytes(segment[:2], "big"))
            time = (int(times[row]) - first) / SECOND
            yield Datagram(f"{path}: packet {before + row + 1}", data, sender, time, cut=len(segment) < stated)
        before += len(times)
    passed_over["incomplete"] += fragments.incomplete


def read_datagrams(path: Path, passed_over: Counter[str]) -> Iterator[Datagram]:
    """`passed_over` counts a capture's packets that are 'not_export', and its datagrams that are 'incomplete'."""
    if path.is_file():
        try:
            with path.open("rb") as stream:
                compressed = stream.peek(2).startswith(b"\x1f\x8b")
                with gzip.GzipFile(fileobj=stream) if compressed else stream as plain:
                    start = plain.read(4)
                    content = None if is_capture(start) else start + plain.read(MAX_PAYLOAD_FILE)
        except (OSError, EOFError, zlib.error) as error:
            raise UserError(f"{path}: cannot be read: {getattr(error, 'strerror', None) or error}") from None
        if content is not None:
            if len(content) > MAX_PAYLOAD_FILE:
                raise UserError(f"{path}: not a pcap or pcapng file, and over {MAX_PAYLOAD_FILE >> 20} MiB")
            yield from _payloads(path, content)
            return
    yield from _captured(path, passed_over)
