"""Five-tuples from a batch of captured frames, with no Python work for each packet."""

from dataclasses import dataclass
from ipaddress import ip_address
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hybridsdn.model.arrays import Ints
from hybridsdn.model.flows import SCTP, TCP, UDP, FlowKey

Bytes = NDArray[np.uint8]

# A key is a row of bytes: source, destination, ports, protocol, IP version, then where it was seen.
_SRC, _DST, _PORTS, _PROTOCOL, _VERSION = slice(0, 16), slice(16, 32), slice(32, 36), 36, 37
_INTERFACE, _TAGGED = slice(38, 40), 40
KEY_BYTES = 41

_TAGS = (0x8100, 0x88A8, 0x9100)
_MAX_TAGS = 2
_HOP_BY_HOP, _ROUTING, _FRAGMENT, _AUTHENTICATION, _OPTIONS = 0, 43, 44, 51, 60
_MAX_EXTENSIONS = 6


@dataclass(frozen=True)
class Frames:
    """Frames that lie in one buffer, perhaps cut short."""

    buffer: Bytes
    start: Ints
    captured: Ints
    length: Ints
    """On the wire."""
    tagged: NDArray[np.bool_]
    """Whether a VLAN tag was taken off before the capture."""


@dataclass(frozen=True)
class Packets:
    keys: Bytes
    macs: Bytes
    """Destination, then source."""
    length: Ints


class _Reader:
    """Reads at an offset in each frame. What lies past a frame's end is junk, and is checked for by length."""

    def __init__(self, buffer: Bytes) -> None:
        self._buffer = buffer

    def byte(self, at: Ints) -> Ints:
        return self._buffer.take(at, mode="clip").astype(np.int64)

    def short(self, at: Ints) -> Ints:
        return self.byte(at) << 8 | self.byte(at + 1)

    def block(self, at: Ints, size: int) -> Bytes:
        return self._buffer.take(at[:, None] + np.arange(size), mode="clip")


def _skip_extensions(read: _Reader, protocol: Ints, at: Ints, end: Ints, open_: NDArray[np.bool_]) -> NDArray[Any]:
    """Move `protocol` and `at` past IPv6 extension headers. Returns which packets are fragments."""
    fragment = np.zeros(len(at), bool)
    for _ in range(_MAX_EXTENSIONS):
        extended = np.isin(protocol, (_HOP_BY_HOP, _ROUTING, _FRAGMENT, _AUTHENTICATION, _OPTIONS))
        rows = np.flatnonzero(open_ & extended & ~fragment & (at + 8 <= end))
        if not len(rows):
            break
        kind, size = protocol[rows], read.byte(at[rows] + 1)
        fragment[rows] = kind == _FRAGMENT
        protocol[rows] = read.byte(at[rows])
        at[rows] += np.where(kind == _AUTHENTICATION, 4 * size + 8, 8 * size + 8)
    return fragment


def parse(frames: Frames, interface: int) -> Packets:
    """The IPv4 and IPv6 packets among the frames. Fragments get no ports, as a switch sees none in them."""
    read, end = _Reader(frames.buffer), frames.start + frames.captured
    at, tagged = frames.start + 12, frames.tagged
    for _ in range(_MAX_TAGS):
        has_tag = np.isin(read.short(at), _TAGS)
        at, tagged = at + 4 * has_tag, tagged | has_tag
    ethertype, ip = read.short(at), at + 2
    first = read.byte(ip)
    v4 = (ethertype == 0x0800) & (first >> 4 == 4) & (first & 15 >= 5) & (ip + 20 <= end)
    v6 = (ethertype == 0x86DD) & (first >> 4 == 6) & (ip + 40 <= end)

    keys = np.zeros((len(ip), KEY_BYTES), np.uint8)
    keys[v4, 0:4], keys[v4, 16:20] = read.block(ip[v4] + 12, 4), read.block(ip[v4] + 16, 4)
    keys[v6, :32] = read.block(ip[v6] + 8, 32)
    protocol = read.byte(np.where(v4, ip + 9, ip + 6))
    payload = np.where(v4, ip + 4 * (first & 15), ip + 40)
    fragment = _skip_extensions(read, protocol, payload, end, v6) | (v4 & (read.short(ip + 6) & 0x3FFF != 0))
    ported = np.isin(protocol, (TCP, UDP, SCTP)) & ~fragment & (payload + 4 <= end)
    keys[ported, _PORTS] = read.block(payload[ported], 4)
    keys[:, _PROTOCOL], keys[:, _VERSION] = protocol, first >> 4
    keys[:, _INTERFACE], keys[:, _TAGGED] = divmod(interface, 256), tagged
    valid = v4 | v6
    return Packets(keys[valid], read.block(frames.start[valid], 12), frames.length[valid])


def flow_key(key: bytes) -> FlowKey:
    size = 4 if key[_VERSION] == 4 else 16
    src, dst = (str(ip_address(key[part][:size])) for part in (_SRC, _DST))
    return FlowKey(src, dst, key[_PROTOCOL], *divmod(int.from_bytes(key[_PORTS], "big"), 0x10000))
