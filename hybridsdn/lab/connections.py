"""TCP connections between a lab's hosts, all served by one thread so that the cores are left to the switches."""

import contextlib
import selectors
import socket
import struct
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import cast

from hybridsdn.lab.network import Lab
from hybridsdn.model.errors import UserError

PORT = 7000

_CHUNK = bytes(2**16)
# Sockets are served in batches. Waking for every packet would take a good part of a core.
_PAUSE = 0.002
_RESET_ON_CLOSE = struct.pack("ii", 1, 0)


@dataclass
class _Sender:
    """A connection's sending end: what it has yet to write, and whom to tell when the receiver has it all."""

    left: float
    done: Callable[[], None]


class Connections:
    """Owns every socket that it opens. Closing it resets them, so no traffic outlasts it."""

    def __init__(self, lab: Lab, congestion: str = "cubic") -> None:
        self._lab = lab
        self._congestion = congestion
        self._selector = selectors.DefaultSelector()
        self._buffer = bytearray(2**18)
        self.received = 0
        """Bytes that all receivers have read."""
        for host in lab.homes:
            listener = self._socket(host)
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            listener.bind(("0.0.0.0", PORT))
            listener.listen(128)
            self._selector.register(listener, selectors.EVENT_READ, self._accept)

    def _socket(self, host: str) -> socket.socket:
        opened = self._lab.socket(host, socket.SOCK_STREAM)
        opened.setblocking(False)
        try:
            opened.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, self._congestion.encode())
        except OSError:
            opened.close()
            raise UserError(f"this kernel has no congestion control named '{self._congestion}'") from None
        return opened

    def send(self, host: str, address: str, size: float, done: Callable[[], None] = lambda: None) -> None:
        """Open a connection that carries `size` bytes, which may be infinite."""
        connection = self._socket(host)
        connection.connect_ex((address, PORT))
        self._selector.register(connection, selectors.EVENT_WRITE, partial(self._write, _Sender(size, done)))

    def _accept(self, listener: socket.socket) -> None:
        self._selector.register(listener.accept()[0], selectors.EVENT_READ, self._read)

    def _read(self, connection: socket.socket) -> None:
        count = connection.recv_into(self._buffer)
        self.received += count
        if not count:
            self._close(connection)

    def _write(self, sender: _Sender, connection: socket.socket) -> None:
        if not sender.left:
            # The receiver closes once it has read everything.
            connection.recv(1)
            self._close(connection)
            sender.done()
            return
        sender.left -= connection.send(_CHUNK[: int(min(sender.left, len(_CHUNK)))])
        if not sender.left:
            connection.shutdown(socket.SHUT_WR)
            self._selector.modify(connection, selectors.EVENT_READ, partial(self._write, sender))

    def _close(self, connection: socket.socket) -> None:
        self._selector.unregister(connection)
        connection.close()

    def serve(self, seconds: float) -> None:
        """Move data for this long. A connection that fails is closed, and is never done."""
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            for key, _ in self._selector.select(0):
                connection = cast(socket.socket, key.fileobj)
                try:
                    key.data(connection)
                except BlockingIOError:
                    pass
                except OSError:
                    self._close(connection)
            time.sleep(_PAUSE)

    def close(self) -> None:
        for key in list(self._selector.get_map().values()):
            connection = cast(socket.socket, key.fileobj)
            with contextlib.suppress(OSError):
                connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)
            self._close(connection)
        self._selector.close()
