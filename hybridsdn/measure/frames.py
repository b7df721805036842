"""A batch of captured frames, and the link layers that lie before their IP headers."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hybridsdn.model.arrays import Bools, Ints

Bytes = NDArray[np.uint8]

PADDING = 64
"""A buffer has this many bytes after its last frame, so that a header can be read before its length is checked."""
ETHERNET_HEADER = 14
IPV4, IPV6 = 0x0800, 0x86DD
VLAN_ID = 0x0FFF
MAX_LAYERS = 16
"""VLAN tags, MPLS labels and other headers between the first link header and IP."""

_MPLS, _PPPOE = 0x8847, 0x8864
_TAGS = (0x8100, 0x88A8, 0x9100, 0x9200)
_PPP_PROTOCOLS = {0x0021: IPV4, 0x0057: IPV6, 0x0281: _MPLS}


class Link(IntEnum):
    ETHERNET = 0
    COOKED = 1
    COOKED_V2 = 2
    RAW = 3
    LOOPBACK = 4
    MPLS = 5
    UNKNOWN = 6


# By link type: the length of its header, and where that holds the EtherType.
LINK_HEADER = np.array([ETHERNET_HEADER, 16, 20, 0, 4, 0, 0])
_ETHERTYPE_AT = np.array([12, 14, 0, 0, 0, 0, 0])


def among(values: tuple[int, ...], size: int) -> Bools:
    """A table that is faster to look up than `np.isin` is to call."""
    table = np.zeros(size, bool)
    table[list(values)] = True
    return table


_IS_TAG = among(_TAGS, 2**16)
_IS_MPLS = among((_MPLS, 0x8848), 2**16)
_IS_LAYER = _IS_TAG | _IS_MPLS | among((_PPPOE,), 2**16)
_BY_VERSION = np.zeros(16, np.uint16)
_BY_VERSION[[4, 6]] = IPV4, IPV6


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
    vlan: Ints | int = 0
    """The id in that tag."""
    for_us: Bools | None = None
    """Whether it was addressed to the capturing machine. A file does not say."""


def join(frames: list[bytes], lengths: list[int], link: Ints | Link = Link.ETHERNET) -> Frames:
    captured = np.array([len(frame) for frame in frames], np.int64)
    buffer = np.frombuffer(b"".join([*frames, bytes(PADDING)]), np.uint8)
    return Frames(buffer, np.cumsum(captured) - captured, captured, np.array(lengths, np.int64), link)


def together(batches: Sequence[Frames]) -> Frames:
    """Live interfaces' batches as one."""
    if len(batches) == 1:
        return batches[0]
    counts = [len(batch.start) for batch in batches]
    offsets = np.cumsum([0, *(len(batch.buffer) for batch in batches[:-1])])

    def column(name: str) -> NDArray[Any]:
        parts = [getattr(batch, name) for batch in batches]
        return np.concatenate(parts) if isinstance(parts[0], np.ndarray) else np.repeat(parts, counts)

    joined = Frames(*(column(field.name) for field in fields(Frames)))
    return replace(joined, start=joined.start + np.repeat(offsets, counts))


def blocks(buffer: Bytes, at: Ints, size: int) -> Bytes:
    """The bytes at each offset. What lies past a frame's end is junk, and is checked for by length."""
    windows = np.ndarray(len(buffer) - size + 1, f"V{size}", buffer, strides=(1,))
    return windows[np.minimum(at, len(windows) - 1)].view(np.uint8).reshape(-1, size)


def shorts(buffer: Bytes, at: Ints) -> NDArray[np.uint16]:
    return blocks(buffer, at, 2).view(">u2").ravel().astype(np.uint16)


class NetworkLayer(NamedTuple):
    start: Ints
    ethertype: NDArray[np.uint16]
    tagged: Bools
    vlan: NDArray[np.uint16]
    """The id in the outermost tag, or 0."""


def _under_label(buffer: Bytes, at: Ints) -> tuple[Ints, NDArray[np.uint16]]:
    """The length of each MPLS label with what belongs to it, and the EtherType of what follows.

    Nothing names what the last label carries. It is IP if it starts like IP, and else an Ethernet pseudowire,
    with a control word if it starts with zero (RFC 4385).
    """
    header = blocks(buffer, at, 5)
    last, version = header[:, 2] & 1 == 1, header[:, 4] >> 4
    ethertype = np.where(last, _BY_VERSION[version], _MPLS)
    bare, after_word = shorts(buffer, at + 16), shorts(buffer, at + 20)
    has_word = (version == 0) & (_IS_TAG[after_word] | (after_word == IPV4) | (after_word == IPV6))
    pseudowire = ethertype == 0
    length = 4 + pseudowire * (ETHERNET_HEADER + 4 * has_word)
    return length, np.where(pseudowire, np.where(has_word, after_word, bare), ethertype)


def _under_pppoe(buffer: Bytes, at: Ints) -> tuple[Ints, NDArray[np.uint16]]:
    protocol = shorts(buffer, at + 6)
    # PPP may leave out the zero that a protocol number starts with.
    compressed = protocol & 0x100 != 0
    protocol = np.where(compressed, protocol >> 8, protocol)
    return 8 - compressed, np.select([protocol == number for number in _PPP_PROTOCOLS], list(_PPP_PROTOCOLS.values()))


def find_network_layer(frames: Frames) -> NetworkLayer:
    """What follows the link header and any VLAN tags, MPLS labels and PPPoE session header."""
    buffer = frames.buffer
    at = frames.start + LINK_HEADER[frames.link]
    ethertype = shorts(buffer, frames.start + _ETHERTYPE_AT[frames.link])
    if np.any(np.greater_equal(frames.link, Link.RAW)):
        link = np.broadcast_to(frames.link, len(at))
        ethertype = np.where(link >= Link.RAW, _BY_VERSION[blocks(buffer, at, 1).ravel() >> 4], ethertype)
        ethertype[link == Link.MPLS], ethertype[link == Link.UNKNOWN] = _MPLS, 0
    tagged = np.zeros(len(at), bool) | frames.tagged
    vlan = np.full(len(at), frames.vlan, np.uint16)
    rows = np.flatnonzero(_IS_LAYER.take(ethertype))
    outermost = rows[_IS_TAG[ethertype[rows]] & ~tagged[rows]]
    vlan[outermost] = shorts(buffer, at[outermost]) & VLAN_ID
    for _ in range(MAX_LAYERS):
        if not len(rows):
            break
        kind = ethertype[rows]
        tags = rows[_IS_TAG[kind]]
        tagged[tags], ethertype[tags] = True, shorts(buffer, at[tags] + 2)
        at[tags] += 4
        for some, under in ((rows[_IS_MPLS[kind]], _under_label), (rows[kind == _PPPOE], _under_pppoe)):
            if len(some):
                length, ethertype[some] = under(buffer, at[some])
                at[some] += length
        rows = rows[_IS_LAYER[ethertype[rows]]]
    return NetworkLayer(at, ethertype, tagged, vlan)
