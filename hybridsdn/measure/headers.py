"""Five-tuples from a batch of captured frames, with no Python work for each packet."""

from enum import IntEnum
from functools import lru_cache
from ipaddress import IPv6Address
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hybridsdn.measure.frames import (
    ETHERNET_HEADER,
    IPV4,
    IPV6,
    LINK_HEADER,
    Bytes,
    Frames,
    Link,
    among,
    blocks,
    find_network_layer,
)
from hybridsdn.model.arrays import Bools, Ints
from hybridsdn.model.flows import PORTED, FlowKey, Granularity

# A key is a row of bytes: source, destination, ports, protocol, IP version, the place where it was seen, its VLAN,
# and padding to whole words.
SRC, DST, PORTS, PROTOCOL, VERSION = slice(0, 16), slice(16, 32), slice(32, 36), 36, 37
PLACE, VLAN = slice(38, 40), slice(40, 42)
KEY_BYTES = 44
FRAGMENT_OFFSET, MORE_FRAGMENTS = 0x1FFF, 0x2000

_FRAGMENT, _AUTHENTICATION = 44, 51
_MAX_EXTENSIONS = 8
_IS_EXTENSION = among((0, 43, _FRAGMENT, _AUTHENTICATION, 60, 135), 256)
_HAS_PORTS = among(PORTED, 256)


class Outcome(IntEnum):
    """What became of a frame. In lower case, the names of all but the first are the reasons that users see."""

    COUNTED = 0
    NOT_IP = 1
    CUT_SHORT = 2
    MALFORMED = 3
    UNKNOWN_LINK = 4
    MIRROR_FRAGMENT = 5
    DUPLICATE = 6


def left_out(outcomes: Bytes) -> dict[str, int]:
    """The number of frames that gave no flow, by reason."""
    if not outcomes.any():
        return {}
    return {Outcome(code).name.lower(): n for code, n in enumerate(np.bincount(outcomes).tolist()) if code and n}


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


class Dissection(NamedTuple):
    """The headers of a batch, with one row for each frame. Only the rows of counted frames mean anything."""

    frames: Frames
    rows: Packets
    network: Ints
    """Where the IP header starts in the buffer."""
    fragment: Ints
    """The offset and the flag for more fragments, as IPv4 has them."""
    vlan: NDArray[np.uint16]
    outcomes: Bytes

    def key_by_vlan(self) -> None:
        """Make equal addresses in two VLANs two flows."""
        self.rows.keys.view(">u2")[:, VLAN.start // 2] = self.vlan

    @property
    def packets(self) -> Packets:
        if not self.outcomes.any():
            return self.rows
        counted = np.flatnonzero(self.outcomes == Outcome.COUNTED)
        return Packets._make(column.take(counted, axis=0) for column in self.rows)

    def stated_lengths(self, rows: Ints) -> Ints:
        """How long these frames were by their IP headers, which is the only word of it once a switch has cut them."""
        header = blocks(self.frames.buffer, self.network[rows], 6).view(">u2").astype(np.int64)
        ip_length = np.where(self.rows.keys[rows, VERSION] == 4, header[:, 1], 40 + header[:, 2])
        return self.network[rows] - self.frames.start[rows] + ip_length


def _skip_extensions(buffer: Bytes, rows: Ints, protocol: Bytes, at: Ints, end: Ints, fragment: Ints) -> None:
    """Move `protocol` and `at` past IPv6 extension headers, and note fragments as IPv4 does."""
    for _ in range(_MAX_EXTENSIONS):
        rows = rows[
            _IS_EXTENSION[protocol[rows]] & (fragment[rows] & FRAGMENT_OFFSET == 0) & (at[rows] + 8 <= end[rows])
        ]
        if not len(rows):
            break
        kind, header = protocol[rows], blocks(buffer, at[rows], 4).astype(np.int64)
        offset_and_more = header[:, 2] << 5 | header[:, 3] >> 3 | (header[:, 3] & 1) << 13
        fragment[rows] |= np.where(kind == _FRAGMENT, offset_and_more, 0)
        protocol[rows] = header[:, 0]
        at[rows] += 8 + header[:, 1] * np.select([kind == _FRAGMENT, kind == _AUTHENTICATION], [0, 4], 8)


def _outcomes(frames: Frames, valid: Bools, ethertype: NDArray[np.uint16], header_end: Ints) -> Bytes:
    outcomes = np.zeros(len(valid), np.uint8)
    if len(rows := np.flatnonzero(~valid)):
        is_ip = (ethertype[rows] == IPV4) | (ethertype[rows] == IPV6)
        needed = header_end[rows] + 20 * (ethertype[rows] == IPV4) + 40 * (ethertype[rows] == IPV6)
        unknown = np.broadcast_to(frames.link, len(valid))[rows] == Link.UNKNOWN
        outcomes[rows] = np.select(
            [unknown, needed > frames.start[rows] + frames.captured[rows], is_ip],
            [Outcome.UNKNOWN_LINK, Outcome.CUT_SHORT, Outcome.MALFORMED],
            Outcome.NOT_IP,
        )
    return outcomes


def dissect(frames: Frames, interface: Ints | int | None = None) -> Dissection:
    """With an `interface`, or one for each frame, the packets are keyed for rerouting.

    That is by where they were seen too, and with no ports in a first fragment, as a switch sees none there.
    """
    buffer, end = frames.buffer, frames.start + frames.captured
    ip, ethertype, tagged, vlan = find_network_layer(frames)
    header = blocks(buffer, ip, 20)
    words, first = header.view(np.uint32), header[:, 0].copy()
    v4 = (ethertype == IPV4) & (first >= 0x45) & (first <= 0x4F) & (ip + 20 <= end)
    v6 = (ethertype == IPV6) & (first >> 4 == 6) & (ip + 40 <= end)

    keys = np.zeros((len(ip), KEY_BYTES), np.uint8)
    key_words = keys.view(np.uint32)
    key_words[:, 0], key_words[:, 4] = words[:, 3], words[:, 4]
    protocol, payload = header[:, 9].copy(), ip + 4 * (first & 15)
    fragment = header.view(">u2")[:, 3].astype(np.int64) & (MORE_FRAGMENTS | FRAGMENT_OFFSET)
    if len(rows := np.flatnonzero(v6)):
        keys[rows, : DST.stop] = blocks(buffer, ip[rows] + 8, DST.stop)
        protocol[rows], payload[rows], fragment[rows] = header[rows, 6], ip[rows] + 40, 0
        _skip_extensions(buffer, rows, protocol, payload, end, fragment)
    portless = fragment & FRAGMENT_OFFSET if interface is None else fragment
    ported = _HAS_PORTS.take(protocol) & (portless == 0) & (payload + 4 <= end)
    key_words[:, 8] = blocks(buffer, payload, 4).view(np.uint32).ravel() * ported
    keys[:, PROTOCOL], keys[:, VERSION] = protocol, first >> 4
    if interface is not None:
        keys.view(np.uint16)[:, PLACE.start // 2] = 2 * interface + tagged

    macs, length = blocks(buffer, frames.start, 12), frames.length
    if np.any(frames.link):
        macs[np.broadcast_to(np.not_equal(frames.link, Link.ETHERNET), len(ip))] = 0
        # A cooked header stands in for the Ethernet header that was on the wire.
        length = length - np.maximum(LINK_HEADER[frames.link] - ETHERNET_HEADER, 0)
    outcomes = _outcomes(frames, v4 | v6, ethertype, ip)
    return Dissection(frames, Packets(keys, macs, length, np.arange(len(ip)), payload), ip, fragment, vlan, outcomes)


def parse(frames: Frames, interface: int | None = None) -> Packets:
    """The IPv4 and IPv6 packets among the frames."""
    return dissect(frames, interface).packets


def prefix_masks(granularity: Granularity) -> Bytes:
    """For an address in a key: a row for IPv4, and one for IPv6."""
    return np.packbits(np.arange(128) < [[granularity.ipv4_prefix], [granularity.ipv6_prefix]], axis=1)


def coarsen(keys: Bytes, granularity: Granularity) -> Bytes:
    """The keys, with zeros in all that does not tell flows apart."""
    if granularity.kind == "five-tuple":
        return keys
    masks = np.full((2, KEY_BYTES), 0xFF, np.uint8)
    masks[:, PORTS] = masks[:, PROTOCOL] = 0
    if granularity.kind == "prefix-pair":
        masks[:, SRC] = masks[:, DST] = prefix_masks(granularity)
    return keys & masks.take(keys[:, VERSION] == 6, axis=0)


def address(packed: bytes) -> str:
    return ".".join(map(str, packed)) if len(packed) == 4 else str(IPv6Address(packed))


@lru_cache(maxsize=65_536)
def flow_key(key: bytes) -> FlowKey:
    size = 4 if key[VERSION] == 4 else 16
    ports = divmod(int.from_bytes(key[PORTS], "big"), 0x10000)
    vlan = int.from_bytes(key[VLAN], "big")
    return FlowKey(address(key[SRC][:size]), address(key[DST][:size]), key[PROTOCOL], *ports, vlan=vlan)


def mac(packed: bytes) -> str | None:
    return packed.hex(":") if any(packed) else None
