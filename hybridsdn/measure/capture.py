"""Headers from a Linux interface, through a memory-mapped packet ring (see packet(7))."""

import errno
import mmap
import socket
import struct

import numpy as np

from hybridsdn.measure.headers import Frames
from hybridsdn.model.errors import UserError, suggest

SLOTS = 16_384

_SOL_PACKET, _ADD_MEMBERSHIP, _RX_RING, _STATISTICS, _VERSION = 263, 1, 5, 6, 10
_TPACKET_V2, _PROMISCUOUS, _ALL_PROTOCOLS = 1, 1, 3
_FILLED, _VLAN_VALID = 1, 1 << 4
# The kernel cuts each frame to fit its slot, which leaves 190 bytes of headers.
_SLOT_BYTES = 256
_BLOCK_BYTES = 2**16
_HEADER = np.dtype(
    {
        "names": ["status", "length", "captured", "mac"],
        "formats": ["u4", "u4", "u4", "u2"],
        "offsets": [0, 4, 8, 12],
        "itemsize": _SLOT_BYTES,
    }
)


class Capture:
    def __init__(self, interface: str) -> None:
        self.interface = interface
        names = {name: index for index, name in socket.if_nameindex()}
        if interface not in names:
            raise UserError(f"no interface is named '{interface}'; {suggest(interface, names)}")
        try:
            # Protocol 0 receives nothing until the socket is bound to its interface.
            self._socket = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
            self._socket.setsockopt(_SOL_PACKET, _VERSION, _TPACKET_V2)
            blocks = SLOTS * _SLOT_BYTES // _BLOCK_BYTES
            self._socket.setsockopt(_SOL_PACKET, _RX_RING, struct.pack("4I", _BLOCK_BYTES, blocks, _SLOT_BYTES, SLOTS))
            ring = mmap.mmap(self._socket.fileno(), SLOTS * _SLOT_BYTES)
            membership = struct.pack("iHH8s", names[interface], _PROMISCUOUS, 0, b"")
            self._socket.setsockopt(_SOL_PACKET, _ADD_MEMBERSHIP, membership)
            self._socket.bind((interface, _ALL_PROTOCOLS))
        except OSError as error:
            cause = "it needs root or CAP_NET_RAW" if error.errno == errno.EPERM else error.strerror
            raise UserError(f"cannot capture on {interface}: {cause}") from None
        self._slots = np.frombuffer(ring, np.uint8).reshape(SLOTS, _SLOT_BYTES)
        self._headers = np.frombuffer(ring, _HEADER)
        self._next = 0

    def read(self) -> Frames:
        """The frames that have arrived since the last call."""
        order = (self._next + np.arange(SLOTS)) % SLOTS
        empty = np.flatnonzero(self._headers["status"][order] & _FILLED == 0)
        filled = order[: empty[0]] if len(empty) else order
        buffer = self._slots[filled].ravel()
        self._headers["status"][filled] = 0
        self._next = (self._next + len(filled)) % SLOTS
        headers = buffer.view(_HEADER)
        tagged = headers["status"] & _VLAN_VALID != 0
        start = np.arange(len(filled)) * _SLOT_BYTES + headers["mac"]
        return Frames(buffer, start, headers["captured"].astype(np.int64), headers["length"] + 4 * tagged, tagged)

    def drops(self) -> int:
        """Frames that found the ring full since the last call."""
        dropped: int = struct.unpack("2I", self._socket.getsockopt(_SOL_PACKET, _STATISTICS, 8))[1]
        return dropped
