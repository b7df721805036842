"""Frames from a pcap or pcapng file, some megabytes at a time."""

import gzip
import io
import logging
import mmap
import struct
import sys
import zlib
from collections.abc import Iterator
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np

from hybridsdn.measure.frames import PADDING, Frames, Link
from hybridsdn.model.arrays import Ints
from hybridsdn.model.errors import UserError

log = logging.getLogger(__name__)

MAX_RECORD = 2**22
SECOND = 10**9
"""Times are in nanoseconds."""

_CHUNK = 2**23
_TRIAL_RECORDS = 256
_MAX_INTERFACES = 65_536
_LINKS = {1: Link.ETHERNET, 113: Link.COOKED, 276: Link.COOKED_V2, 0: Link.LOOPBACK, 108: Link.LOOPBACK}
_LINKS |= dict.fromkeys((12, 14, 101, 228, 229), Link.RAW)
# The byte order, and the nanoseconds in a tick.
_PCAP = {
    b"\xd4\xc3\xb2\xa1": ("<", 1000),
    b"\xa1\xb2\xc3\xd4": (">", 1000),
    b"\x4d\x3c\xb2\xa1": ("<", 1),
    b"\xa1\xb2\x3c\x4d": (">", 1),
}
_PCAPNG = b"\n\r\r\n"
_BYTE_ORDERS = {b"\x4d\x3c\x2b\x1a": "<", b"\x1a\x2b\x3c\x4d": ">"}
_GZIP = b"\x1f\x8b"
_INTERFACE, _OLD_PACKET, _SIMPLE_PACKET, _PACKET = 1, 2, 3, 6
_PACKETS = (_PACKET, _OLD_PACKET, _SIMPLE_PACKET)
_RESOLUTION, _OFFSET = 9, 14
_LATEST_SECOND = 2**33


class Batch(NamedTuple):
    frames: Frames
    times: Ints


class _Window:
    """The part of a stream that has been read and not yet used."""

    def __init__(self, name: str, stream: io.BufferedIOBase, is_pipe: bool) -> None:
        self._is_pipe = is_pipe
        self.name = name
        self._stream = stream
        self.data = mmap.mmap(-1, MAX_RECORD + _CHUNK + PADDING, mmap.MAP_PRIVATE)
        """Unlike a bytearray, it costs nothing until it is used."""
        self.array = np.frombuffer(self.data, np.uint8)
        self.at = self.end = 0
        self._passed = 0

    def read_more(self) -> bool:
        if self.at:
            self.data[: self.end - self.at] = self.data[self.at : self.end]
            self._passed, self.at, self.end = self._passed + self.at, 0, self.end - self.at
        before, view = self.end, memoryview(self.data)[: self.end + _CHUNK]
        # Small batches are slow, and gzip gives little at a time. A pipe's reader must not wait for more, though.
        with suppress(EOFError):
            while count := self._stream.readinto1(view[self.end :]):
                self.end += count
                if self._is_pipe or self.end == len(view):
                    break
        return self.end > before

    def holds(self, size: int) -> bool:
        while self.end - self.at < size:
            if not self.read_more():
                return False
        return True

    def words(self, order: str, offsets: Ints, count: int) -> Ints:
        """Columns of the 32-bit numbers at each offset."""
        rows = np.ndarray(len(self.data) - 4 * count, f"V{4 * count}", self.data, strides=(1,))[offsets]
        return rows.view(f"{order}u4").reshape(-1, count).T.astype(np.int64, order="C")

    def damaged(self, cause: str) -> UserError:
        return UserError(f"{self.name}: byte {self._passed + self.at}: {cause}; the capture is damaged from there on")


def _unknown_link(name: str, number: int) -> str:
    return f"{name}: link type {number} cannot be read; capture Ethernet, Linux cooked or raw IP frames"


def _chain(at: int, guesses: Ints, sizes: Ints) -> tuple[Ints, int]:
    """The guessed records that truly follow one another from `at`, and where the last ends.

    Each record gives the place of the next, so reading them takes a loop. Checking guesses does not,
    and leaves the loop only what they missed.
    """
    ends = guesses + sizes
    if not np.array_equal(guesses[1:], ends[:-1]):
        pointed_at = np.zeros(guesses[-1] + 2, bool)
        pointed_at[np.minimum(np.append(ends, at), guesses[-1] + 1)] = True
        guesses, ends = guesses[pointed_at[guesses]], ends[pointed_at[guesses]]
    ends = np.append(at, ends)
    count = int(np.argmin(np.append(guesses == ends[:-1], False)))
    return guesses[:count], int(ends[count])


def _guess_pcap(window: _Window, order: str) -> tuple[Ints, int]:
    """A short snap length makes all records equally long. Else the upper half of their seconds gives them away.

    That half stays the same for hours.
    """
    size = 16 + struct.unpack_from(f"{order}I", window.data, window.at + 8)[0]
    count = (window.end - window.at) // size
    if count > _TRIAL_RECORDS:
        captured = np.ndarray(count, f"{order}u4", window.data, window.at + 8, (size,))
        if (captured[:_TRIAL_RECORDS] == size - 16).all() and (captured == size - 16).all():
            return np.arange(window.at, window.at + count * size, size), window.at + count * size
    upper = window.at + (2 if order == "<" else 0)
    data = window.array[upper : upper + max(window.end - 15 - window.at, 0) + 1]
    guesses = window.at + np.flatnonzero((data[:-1] == data[0]) & (data[1:] == window.array[upper + 1]))
    return _chain(window.at, guesses, 16 + window.words(order, guesses + 8, 1)[0])


def _read_pcap(window: _Window) -> Iterator[Batch]:
    data = window.data
    order, tick = _PCAP[bytes(data[:4])]
    number = struct.unpack_from(f"{order}I", data, 20)[0] & 0xFFFF
    if number not in _LINKS:
        raise UserError(_unknown_link(window.name, number))
    window.at = 24
    captured_length = struct.Struct(f"{order}8xI").unpack_from
    while True:
        (guessed, at), last, found = _guess_pcap(window, order), window.end - 16, []
        while at <= last:
            found.append(at)
            at += 16 + captured_length(data, at)[0]
        offsets = np.append(guessed, np.array(found, np.int64))
        seconds, ticks, captured, length = window.words(order, offsets, 4)
        wrong = (captured > MAX_RECORD - 16) | (length > MAX_RECORD) | (length == 0)
        count = int(np.argmax(np.append(wrong | (offsets + 16 + captured > window.end), True)))
        window.at = int(offsets[count]) if count < len(offsets) else at
        if count:
            frames = Frames(window.array, offsets[:count] + 16, captured[:count], length[:count], _LINKS[number])
            yield Batch(frames, seconds[:count] * SECOND + ticks[:count] * tick)
        if count < len(offsets) and wrong[count]:
            raise window.damaged(f"a packet of {length[count]} bytes with {captured[count]} captured")
        if not window.read_more():
            return


class _Pcapng:
    """Owns the byte order and the interfaces of the section that is being read."""

    def __init__(self, window: _Window) -> None:
        self._window = window
        self._order = "<"
        self._interfaces: list[tuple[int, int, int]] = []
        """The link type, the ticks in a second and the seconds to add."""
        self._latest = 0

    def _describe_interface(self, body: bytes) -> None:
        window, ticks, offset = self._window, 10**6, 0
        if len(body) < 8 or len(self._interfaces) == _MAX_INTERFACES:
            raise window.damaged("an interface that is cut short, or one too many")
        number, at = struct.unpack_from(f"{self._order}H", body)[0], 8
        while at + 4 <= len(body):
            code, size = struct.unpack_from(f"{self._order}HH", body, at)
            value, at = body[at + 4 : at + 4 + size], at + 4 + (size + 3) // 4 * 4
            if code == _RESOLUTION and value:
                ticks = (2 if value[0] & 0x80 else 10) ** (value[0] & 0x7F)
            elif code == _OFFSET and len(value) == 8:
                offset = struct.unpack(f"{self._order}q", value)[0]
        if ticks >= 2**63 or abs(offset) > _LATEST_SECOND:
            raise window.damaged("an interface with an impossible clock")
        if number not in _LINKS:
            log.warning("%s; its packets are left out", _unknown_link(window.name, number))
        self._interfaces.append((_LINKS.get(number, Link.UNKNOWN), ticks, offset))

    def _packets(self, offsets: Ints) -> Iterator[Batch]:
        window = self._window
        kind, size, interface, high, low, captured, length = window.words(self._order, offsets, 7)
        old, simple = kind == _OLD_PACKET, kind == _SIMPLE_PACKET
        interface[old] = interface[old] >> 16 if self._order == ">" else interface[old] & 0xFFFF
        length[simple], captured[simple] = interface[simple], np.minimum(interface[simple], size[simple] - 16)
        interface[simple] = 0
        header = np.where(simple, 12, 28)
        wrong = (interface >= len(self._interfaces)) | (captured > size - header - 4) | (length > MAX_RECORD)
        count = int(np.argmax(np.append(wrong, True)))
        if count:
            link, per_second, offset = np.array(self._interfaces)[interface[:count]].T
            seconds, ticks = np.divmod((high[:count] & 0x7FFFFFFF) << 32 | low[:count], per_second)
            times = np.clip(seconds + offset, 0, _LATEST_SECOND) * SECOND
            times += np.rint(ticks * (SECOND / per_second)).astype(np.int64)
            # A simple packet has no time, and takes that of the one before.
            timed = np.maximum.accumulate(np.where(simple[:count], 0, np.arange(1, count + 1)))
            times = np.append(self._latest, times)[timed]
            self._latest = times[-1]
            start = offsets[:count] + header[:count]
            yield Batch(Frames(window.array, start, captured[:count], length[:count], link), times)
        if count < len(offsets):
            window.at = int(offsets[count])
            raise window.damaged("a packet with impossible lengths, or of an interface that was not described")

    def _guess(self) -> tuple[Ints, int]:
        window = self._window
        words = window.array[window.at : window.end - (window.end - window.at) % 4].view(f"{self._order}u4")
        guesses = np.flatnonzero(words[:-1] == _PACKET)
        sizes = words[guesses + 1].astype(np.int64)
        whole = (sizes >= 32) & (sizes % 4 == 0) & (guesses + sizes // 4 <= len(words))
        return _chain(window.at, window.at + 4 * guesses[whole], sizes[whole])

    def __iter__(self) -> Iterator[Batch]:
        window, data = self._window, self._window.data
        while window.holds(12):
            if data[window.at : window.at + 4] == _PCAPNG:
                if (order := _BYTE_ORDERS.get(bytes(data[window.at + 8 : window.at + 12]))) is None:
                    raise window.damaged("a section with no byte order")
                self._order, self._interfaces = order, []
            head = struct.Struct(f"{self._order}II").unpack_from
            kind, size = head(data, window.at)
            if not 12 <= size <= MAX_RECORD or size % 4 or (kind in _PACKETS and size < 16):
                raise window.damaged(f"a block of {size} bytes")
            if not window.holds(size):
                return
            guessed, at = self._guess() if kind == _PACKET else (np.zeros(0, np.int64), window.at)
            end, found, (kind, size) = window.end, [], head(data, at)
            while kind in _PACKETS and 16 <= size <= end - at and not size & 3:
                found.append(at)
                at += size
                kind, size = head(data, at)
            if packets := at > window.at:
                yield from self._packets(np.append(guessed, np.array(found, np.int64)))
            elif kind == _INTERFACE:
                self._describe_interface(bytes(data[at + 8 : at + size - 4]))
            window.at = at if packets else at + size


def is_capture(start: bytes) -> bool:
    return start[:4] in (*_PCAP, _PCAPNG) or start.startswith(_GZIP)


def _read(name: str, stream: io.BufferedReader) -> Iterator[Batch]:
    plain = gzip.GzipFile(fileobj=stream) if stream.peek(2).startswith(_GZIP) else stream
    window = _Window(name, plain, is_pipe=not stream.seekable())
    whole = window.holds(24)
    magic = bytes(window.data[:4])
    if magic != _PCAPNG and magic not in _PCAP:
        raise UserError(f"{name}: {'not a pcap or pcapng file' if window.end else 'the file is empty'}")
    if not whole:
        raise UserError(f"{name}: the capture ends within its header")
    yield from _Pcapng(window) if magic == _PCAPNG else _read_pcap(window)
    if window.end > window.at:
        log.warning(
            "%s: the capture ends within a packet; its last %d bytes are left out", name, window.end - window.at
        )


def read_capture(path: Path) -> Iterator[Batch]:
    """A batch is good until the next is asked for. The file may be compressed with gzip; '-' is standard input."""
    try:
        with nullcontext(sys.stdin.buffer) if str(path) == "-" else path.open("rb") as stream:
            yield from _read("standard input" if str(path) == "-" else str(path), cast(io.BufferedReader, stream))
    except (OSError, zlib.error) as error:
        raise UserError(f"{path}: cannot be read: {getattr(error, 'strerror', None) or error}") from None
