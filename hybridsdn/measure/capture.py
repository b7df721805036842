"""Headers from a Linux interface, through a memory-mapped packet ring (see packet(7))."""

import contextlib
import errno
import mmap
import socket
import struct

import numpy as np

from hybridsdn.measure.frames import PADDING, VLAN_ID, Frames, Link
from hybridsdn.model.errors import UserError, suggest

_SOL_PACKET, _ADD_MEMBERSHIP, _RX_RING, _STATISTICS, _VERSION, _IGNORE_OUTGOING = 263, 1, 5, 6, 10, 23
_TPACKET_V2, _PROMISCUOUS, _ALL_PROTOCOLS = 1, 1, 3
_ETHERNET, _LOOPBACK = 1, 772
_FILLED, _VLAN_VALID = 1, 1 << 4
# The kernel cuts each frame to fit its slot, which leaves 190 bytes of headers.
_SLOT_BYTES = 256
_BLOCK_BYTES = 2**16
_BATCH = 16_384
_HEADER = np.dtype(
    {
        "names": ["status", "length", "captured", "mac", "tag", "addressee"],
        "formats": ["u4", "u4", "u4", "u2", "u2", "u1"],
        "offsets": [0, 4, 8, 12, 24, 42],
        "itemsize": _SLOT_BYTES,
    }
)


class Capture:
    """Owns one interface's socket and ring. Each frame that arrives is read once, or is counted in `drops`."""

    def __init__(self, interface: str, slots: int) -> None:
        self.interface = interface
        names = [name for _, name in socket.if_nameindex()]
        if interface not in names:
            raise UserError(f"no interface is named '{interface}'; {suggest(interface, names)}")
        try:
            # Protocol 0 receives nothing until the socket is bound to its interface.
            self._socket = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
            self._socket.setsockopt(_SOL_PACKET, _VERSION, _TPACKET_V2)
            blocks = slots * _SLOT_BYTES // _BLOCK_BYTES
            self._socket.setsockopt(_SOL_PACKET, _RX_RING, struct.pack("4I", _BLOCK_BYTES, blocks, _SLOT_BYTES, slots))
            ring = mmap.mmap(self._socket.fileno(), slots * _SLOT_BYTES)
            self._bind()
        except OSError as error:
            cause = "it needs root or CAP_NET_RAW" if error.errno == errno.EPERM else error.strerror
            raise UserError(f"cannot capture on {interface}: {cause}") from None
        self._bytes = np.frombuffer(ring, np.uint8)
        self._status = np.frombuffer(ring, _HEADER)["status"]
        self._next = 0

    def _bind(self) -> None:
        self._index = socket.if_nametoindex(self.interface)
        self._socket.setsockopt(_SOL_PACKET, _ADD_MEMBERSHIP, struct.pack("iHH8s", self._index, _PROMISCUOUS, 0, b""))
        self._socket.bind((self.interface, _ALL_PROTOCOLS))
        hardware = self._socket.getsockname()[3]
        self._link = Link.ETHERNET if hardware in (_ETHERNET, _LOOPBACK) else Link.RAW
        if hardware == _LOOPBACK:
            # Each frame there is both sent and received.
            self._socket.setsockopt(_SOL_PACKET, _IGNORE_OUTGOING, 1)

    def follow_name(self) -> None:
        """Take up the interface again if it was deleted and made anew."""
        with contextlib.suppress(OSError):
            if socket.if_nametoindex(self.interface) != self._index:
                self._bind()

    def holds(self, frames: int) -> bool:
        return bool(self._status[(self._next + frames - 1) % len(self._status)] & _FILLED)

    @property
    def has_just_wrapped(self) -> bool:
        return not self._next and self.holds(1)

    def read(self) -> Frames:
        """Some of the frames that have arrived, oldest first."""
        first = self._next
        status = self._status[first : first + (_BATCH if self.holds(1024) else 1024)]
        count = int(np.argmin(np.append(status & _FILLED, 0)))
        buffer = np.empty(count * _SLOT_BYTES + PADDING, np.uint8)
        buffer[:-PADDING] = self._bytes[first * _SLOT_BYTES : (first + count) * _SLOT_BYTES]
        status[:count] = 0
        self._next = (first + count) % len(self._status)
        headers = buffer[:-PADDING].view(_HEADER)
        tagged = headers["status"] & _VLAN_VALID != 0
        start, captured = np.arange(count) * _SLOT_BYTES + headers["mac"], headers["captured"].astype(np.int64)
        for_us = headers["addressee"] == socket.PACKET_HOST
        vlan = (headers["tag"] & VLAN_ID) * tagged
        return Frames(buffer, start, captured, headers["length"] + 4 * tagged, self._link, tagged, vlan, for_us)

    def drops(self) -> int:
        """Frames that found the ring full since the last call."""
        dropped: int = struct.unpack("2I", self._socket.getsockopt(_SOL_PACKET, _STATISTICS, 8))[1]
        return dropped
