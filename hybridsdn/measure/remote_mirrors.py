"""The frames inside a remote mirror's packets: ERSPAN of types I to III, plain GRE, and TZSP.

ERSPAN is as in Foschiano et al., "Cisco Systems' Encapsulated Remote Switch Port Analyzer", and GRE as in RFC 2890.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hybridsdn.measure.counting import Unwrap
from hybridsdn.measure.frames import IPV4, IPV6, Bytes, Link, blocks, shorts
from hybridsdn.measure.grouping import hash_keys
from hybridsdn.measure.headers import DST, FRAGMENT_OFFSET, PLACE, PROTOCOL, SRC, Dissection, Outcome, dissect
from hybridsdn.model.arrays import Bools, Ints
from hybridsdn.model.flows import UDP

FIRST_PLACE = 1024
"""Interfaces have the places below this."""

_GRE = 47
_CHECKSUM, _ROUTING, _KEY, _SEQUENCE, _VERSION = 0x8000, 0x4000, 0x2000, 0x1000, 0x0007
_ERSPAN, _ERSPAN_III, _ETHERNET = 0x88BE, 0x22EB, 0x6558
_TZSP_PORT, _TZSP_PADDING, _TZSP_END = 37008, 0, 1
_MAX_TZSP_TAGS = 16
_PLACES = (2**16 - FIRST_PLACE) // 2
_MAX_SENDERS = 4096
_MULTIPLIERS = np.random.default_rng(0).integers(2**64, size=DST.stop // 4, dtype=np.uint64)


class _Wrapped(NamedTuple):
    rows: Ints
    start: Ints
    """Of the mirrored frame, in the buffer."""
    link: Ints
    session: Ints

    def where(self, chosen: Bools) -> "_Wrapped":
        return _Wrapped._make(column[chosen] for column in self)


def _in_gre(outer: Dissection, rows: Ints, unwrap: Unwrap) -> _Wrapped:
    buffer, at, for_us = outer.frames.buffer, outer.rows.payload[rows], outer.frames.for_us
    flags, kind = shorts(buffer, at).astype(np.int64), shorts(buffer, at + 2)
    has_key, has_sequence = flags & _KEY != 0, flags & _SEQUENCE != 0
    at = at + 4 + 4 * (flags & _CHECKSUM != 0)
    key = shorts(buffer, at + 2) * has_key
    at = at + 4 * has_key + 4 * has_sequence
    # Type I has no sequence number, and no header of its own.
    has_header = (kind == _ERSPAN_III) | ((kind == _ERSPAN) & has_sequence)
    header = blocks(buffer, at, 12).view(">u2").astype(np.int64)
    third = has_header & (header[:, 0] >> 12 == 2)
    at = at + 8 * has_header + third * (4 + 8 * (header[:, 5] & 1))
    carries_ip = (kind == IPV4) | (kind == IPV6)
    # Plain GRE that only passes by is a tunnel, which switches route by its outer header.
    plain = (kind == _ETHERNET) | carries_ip
    if unwrap == "auto":
        plain &= ~carries_ip if for_us is None else for_us[rows]
    link = np.where(carries_ip | (third & (header[:, 5] >> 10 & 31 == 2)), Link.RAW, Link.ETHERNET)
    wrapped = _Wrapped(rows, at, link, np.where(has_header, header[:, 1] & 0x3FF, key))
    return wrapped.where((flags & (_ROUTING | _VERSION) == 0) & (plain | (kind == _ERSPAN) | (kind == _ERSPAN_III)))


def _in_tzsp(outer: Dissection, rows: Ints) -> _Wrapped:
    buffer, at = outer.frames.buffer, outer.rows.payload[rows] + 8
    version, kind, zero, link = blocks(buffer, at, 4).T
    is_packet, ended = (version == 1) & (kind <= 1) & (zero == 0) & (link == 1), np.zeros(len(rows), bool)
    at = at + 4
    for _ in range(_MAX_TZSP_TAGS):
        tag, length = blocks(buffer, at, 2).T.astype(np.int64)
        at = at + ~ended * np.where((tag == _TZSP_PADDING) | (tag == _TZSP_END), 1, 2 + length)
        if (ended := ended | (tag == _TZSP_END)).all():
            break
    return _Wrapped(rows, at, np.full(len(rows), Link.ETHERNET), np.zeros(len(rows), np.int64)).where(is_packet & ended)


def _ends(keys: Bytes, rows: Ints) -> Ints:
    """A number for the two addresses and the protocol of each packet."""
    return hash_keys(keys[rows, : DST.stop], _MULTIPLIERS).view(np.int64) ^ keys[rows, PROTOCOL]


class RemoteMirrors:
    """Owns the addresses between which mirrored packets have come, by which it knows their later fragments.

    It unwraps one layer, so a tunnel that was mirrored stays one flow. Each sender and session is a place of its own.
    """

    def __init__(self, unwrap: Unwrap) -> None:
        self._unwrap = unwrap
        self._senders: Ints = np.zeros(0, np.int64)

    def _find(self, outer: Dissection) -> _Wrapped | None:
        keys, frames = outer.rows.keys, outer.frames
        protocol = keys[:, PROTOCOL].copy()
        gre, udp = np.flatnonzero(protocol == _GRE), np.flatnonzero(protocol == UDP)
        tzsp = udp[shorts(frames.buffer, outer.rows.payload[udp] + 2) == _TZSP_PORT]
        if not len(gre) and not len(tzsp):
            return None
        has_header = (outer.outcomes == Outcome.COUNTED) & (outer.fragment & FRAGMENT_OFFSET == 0)
        has_header &= outer.rows.payload + 4 <= frames.start + frames.captured
        parts = _in_gre(outer, gre[has_header[gre]], self._unwrap), _in_tzsp(outer, tzsp[has_header[tzsp]])
        wrapped = _Wrapped._make(map(np.concatenate, zip(*parts, strict=True)))
        return wrapped if len(wrapped.rows) else None

    def _later_fragments(self, outer: Dissection, wrapped: _Wrapped | None) -> Ints:
        keys = outer.rows.keys
        if wrapped and len(first := wrapped.rows[outer.fragment[wrapped.rows] != 0]):
            known = self._senders if len(self._senders) < _MAX_SENDERS else self._senders[:0]
            self._senders = np.union1d(known, _ends(keys, first))
        if not len(self._senders):
            return self._senders
        later = np.flatnonzero((outer.fragment & FRAGMENT_OFFSET != 0) & (outer.outcomes == Outcome.COUNTED))
        return later[np.isin(_ends(keys, later), self._senders)]

    def unwrap(self, outer: Dissection, interface: Ints | None) -> Dissection:
        """The same rows, with each mirrored frame in the place of the packet that carried it."""
        if self._unwrap == "none":
            return outer
        wrapped = self._find(outer)
        later = self._later_fragments(outer, wrapped)
        inner = _inside(outer, wrapped, interface) if wrapped else outer
        inner.outcomes[later] = Outcome.MIRROR_FRAGMENT
        return inner


def _inside(outer: Dissection, wrapped: _Wrapped, interface: Ints | None) -> Dissection:
    frames, rows = outer.frames, wrapped.rows
    taken_off, link = np.zeros(len(frames.start), np.int64), np.full(len(frames.start), frames.link, np.int64)
    taken_off[rows], link[rows] = wrapped.start - frames.start[rows], wrapped.link
    # What follows the outer packet, such as a frame check sequence, was not mirrored.
    length = frames.length.copy()
    length[rows] = np.minimum(length[rows], outer.stated_lengths(rows))
    inner_frames = replace(
        frames,
        start=frames.start + taken_off,
        captured=np.maximum(frames.captured - taken_off, 0),
        length=length - taken_off,
        link=link,
        tagged=frames.tagged & (taken_off == 0),
        vlan=frames.vlan * (taken_off == 0),
    )
    inner = dissect(inner_frames, interface)
    # A switch may cut a mirrored frame short, and a router may fragment its packet.
    inner.rows.length[rows] = np.maximum(inner.rows.length[rows], inner.stated_lengths(rows))
    sender = hash_keys(outer.rows.keys[rows, SRC], _MULTIPLIERS[: SRC.stop // 4]) >> np.uint64(32)
    places = inner.rows.keys.view(np.uint16)[:, PLACE.start // 2]
    places[rows] = FIRST_PLACE + 2 * ((sender.view(np.int64) + wrapped.session) % _PLACES) + places[rows] % 2
    return inner
