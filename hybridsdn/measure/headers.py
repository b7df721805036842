"""Five-tuples from a batch of captured frames, with no Python work for each packet."""

from dataclasses import dataclass
from enum import IntEnum
from ipaddress import IPv6Address
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hybridsdn.model.arrays import Bools, Ints
from hybridsdn.model.flows import PORTED, FlowKey, Granularity

Bytes = NDArray[np.uint8]

# A key is a row of bytes: source, destination, ports, protocol, IP version, and padding to whole words.
SRC, DST, PORTS, PROTOCOL, VERSION = slice(0, 16), slice(16, 32), slice(32, 36), 36, 37
KEY_BYTES = 40
PADDING = 64
"""A buffer has this many bytes after its last frame, so that a header can be read before its length is checked."""

_MAX_TAGS = 3
_FRAGMENT, _AUTHENTICATION = 44, 51
_MAX_EXTENSIONS = 8
_ETHERNET_HEADER = 14


class Link(IntEnum):
    ETHERNET = 0
    COOKED = 1
    COOKED_V2 = 2
    RAW = 3
    LOOPBACK = 4


# By link type: the length of its header, and where that holds the EtherType.
_HEADER = np.array([_ETHERNET_HEADER, 16, 20, 0, 4])
_ETHERTYPE_AT = np.array([12, 14, 0, 0, 0])


def _among(values: tuple[int, ...], size: int) -> Bools:
    return np.isin(np.arange(size), values)


_IS_TAG = _among((0x8100, 0x88A8, 0x9100), 2**16)
_IS_EXTENSION = _among((0, 43, _FRAGMENT, _AUTHENTICATION, 60, 135), 256)
_HAS_PORTS = _among(PORTED, 256)


@dataclass(frozen=True)
class Frames:
    """Frames that lie in one buffer, perhaps cut short."""

    buffer: Bytes
    start: Ints
    captured: Ints
    length: Ints
    """Before it was cut."""
    link: Ints | Link = Link.ETHERNET
    tagged: Bools | bool = False
    """Whether a VLAN tag was taken off before the capture."""


class Packets(NamedTuple):
    keys: Bytes
    macs: Bytes
    """Destination, then source; zeros where the link has none."""
    length: Ints
    """On the wire."""
    frame: Ints
    """Its position among the frames."""
    payload: Ints
    """Where its transport header starts in the buffer."""

    def part(self, rows: slice) -> "Packets":
        return Packets._make(column[rows] for column in self)


def _blocks(buffer: Bytes, at: Ints, size: int) -> Bytes:
    """The bytes at each offset. What lies past a frame's end is junk, and is checked for by length."""
    windows = np.ndarray(len(buffer) - size + 1, f"V{size}", buffer, strides=(1,))
    return windows[np.minimum(at, len(windows) - 1)].view(np.uint8).reshape(-1, size)


def _shorts(buffer: Bytes, at: Ints) -> NDArray[np.uint16]:
    return _blocks(buffer, at, 2).view(">u2").ravel()


def _find_ip(frames: Frames) -> tuple[Ints, Bools, Bools, Bools]:
    """Where each IP header starts, whether the link layer allows version 4 and 6 there, and whether it has a tag."""
    ip = frames.start + _HEADER[frames.link]
    ethertype = _shorts(frames.buffer, frames.start + _ETHERTYPE_AT[frames.link])
    untyped = np.broadcast_to(np.greater_equal(frames.link, Link.RAW), len(ip))
    rows = np.flatnonzero(_IS_TAG[ethertype] & ~untyped)
    tagged = np.zeros(len(ip), bool) | frames.tagged
    tagged[rows] = True
    for _ in range(_MAX_TAGS):
        ethertype[rows] = _shorts(frames.buffer, ip[rows] + 2)
        ip[rows] += 4
        if not len(rows := rows[_IS_TAG[ethertype[rows]]]):
            break
    return ip, untyped | (ethertype == 0x0800), untyped | (ethertype == 0x86DD), tagged


def _skip_extensions(buffer: Bytes, rows: Ints, protocol: Bytes, at: Ints, end: Ints, fragment: Ints) -> None:
    """Move `protocol` and `at` past IPv6 extension headers, and note fragments as IPv4 does."""
    for _ in range(_MAX_EXTENSIONS):
        rows = rows[_IS_EXTENSION[protocol[rows]] & (fragment[rows] & 0x1FFF == 0) & (at[rows] + 8 <= end[rows])]
        if not len(rows):
            break
        kind, header = protocol[rows], _blocks(buffer, at[rows], 4).astype(np.int64)
        offset_and_more = header[:, 2] << 5 | header[:, 3] >> 3 | (header[:, 3] & 1) << 13
        fragment[rows] |= np.where(kind == _FRAGMENT, offset_and_more, 0)
        protocol[rows] = header[:, 0]
        at[rows] += 8 + header[:, 1] * np.select([kind == _FRAGMENT, kind == _AUTHENTICATION], [0, 4], 8)


def parse(frames: Frames, interface: int | None = None) -> Packets:
    """The IPv4 and IPv6 packets among the frames.

    With an `interface` they are keyed for rerouting: by where they were seen too, and with no ports in
    a first fragment, as a switch sees none there.
    """
    buffer, end = frames.buffer, frames.start + frames.captured
    ip, v4, v6, tagged = _find_ip(frames)
    header = _blocks(buffer, ip, 40)
    words, first = header.view(np.uint32), header[:, 0].astype(np.int64)
    v4 &= (first >= 0x45) & (first <= 0x4F) & (ip + 20 <= end)
    v6 &= (first >> 4 == 6) & (ip + 40 <= end)

    keys = np.zeros((len(ip), KEY_BYTES), np.uint8)
    key_words = keys.view(np.uint32)
    key_words[:, 0], key_words[:, 4] = words[:, 3], words[:, 4]
    protocol, payload = header[:, 9].copy(), ip + 4 * (first & 15)
    fragment = header.view(">u2")[:, 3].astype(np.int64) & 0x3FFF
    if len(rows := np.flatnonzero(v6)):
        key_words[rows, :8] = words[rows, 2:]
        protocol[rows], payload[rows], fragment[rows] = header[rows, 6], ip[rows] + 40, 0
        _skip_extensions(buffer, rows, protocol, payload, end, fragment)
    portless = fragment & 0x1FFF if interface is None else fragment
    ported = _HAS_PORTS[protocol] & (portless == 0) & (payload + 4 <= end)
    key_words[:, 8] = _blocks(buffer, payload, 4).view(np.uint32).ravel() * ported
    keys[:, PROTOCOL], keys[:, VERSION] = protocol, first >> 4
    if interface is not None:
        keys.view(np.uint16)[:, -1] = 2 * interface + tagged

    macs, length = _blocks(buffer, frames.start, 12), frames.length
    if np.any(frames.link):
        macs[np.broadcast_to(np.not_equal(frames.link, Link.ETHERNET), len(ip))] = 0
        # A cooked header stands in for the Ethernet header that was on the wire.
        length = length - np.maximum(_HEADER[frames.link] - _ETHERNET_HEADER, 0)
    packets = Packets(keys, macs, length, np.arange(len(ip)), payload)
    valid = v4 | v6
    return packets if valid.all() else Packets._make(np.compress(valid, column, axis=0) for column in packets)


def join(frames: list[bytes], lengths: list[int], link: Ints | Link = Link.ETHERNET) -> Frames:
    captured = np.array([len(frame) for frame in frames], np.int64)
    buffer = np.frombuffer(b"".join([*frames, bytes(PADDING)]), np.uint8)
    return Frames(buffer, np.cumsum(captured) - captured, captured, np.array(lengths, np.int64), link)


def coarsen(keys: Bytes, granularity: Granularity) -> Bytes:
    """The keys, with zeros in all that does not tell flows apart."""
    if granularity.kind == "five-tuple":
        return keys
    masks = np.full((2, KEY_BYTES), 0xFF, np.uint8)
    masks[:, PORTS] = masks[:, PROTOCOL] = 0
    if granularity.kind == "prefix-pair":
        lengths = np.array([[granularity.ipv4_prefix], [granularity.ipv6_prefix]])
        masks[:, SRC] = masks[:, DST] = np.packbits(np.arange(128) < lengths, axis=1)
    return keys & masks.take(keys[:, VERSION] == 6, axis=0)


def address(packed: bytes) -> str:
    return ".".join(map(str, packed)) if len(packed) == 4 else str(IPv6Address(packed))


def flow_key(key: bytes) -> FlowKey:
    size = 4 if key[VERSION] == 4 else 16
    ports = divmod(int.from_bytes(key[PORTS], "big"), 0x10000)
    return FlowKey(address(key[SRC][:size]), address(key[DST][:size]), key[PROTOCOL], *ports)


def mac(packed: bytes) -> str | None:
    return packed.hex(":") if any(packed) else None
