"""All of os-ken's connections, served by one thread.

os-ken gives each switch two threads. With hundreds of switches they leave the interpreter to nobody, and with TLS
both use one session at once. The apps still get os-ken's own datapaths and events.
"""

import contextlib
import logging
import selectors
import socket
import ssl
import struct
import threading
import time
from typing import Any

from hybridsdn.openflow import framework
from hybridsdn.openflow.framework import DEAD_DISPATCHER, MAIN_DISPATCHER, PROTOCOL, ofp_event
from hybridsdn.openflow.listening import HANDSHAKE_SECONDS

log = logging.getLogger(__name__)

MAX_HANDSHAKES = 2048
MAX_UNSENT = 2**24
"""A connection with more bytes waiting is closed."""

_HEADER = struct.Struct("!BBHI")
_READ_BYTES = 2**16
_LONGEST_WAIT = 0.2
_LATER = (BlockingIOError, InterruptedError, ssl.SSLWantReadError, ssl.SSLWantWriteError)


class HandshakeApp(framework.load("controller.ofp_handler").OFPHandler):  # type: ignore[misc]
    """os-ken's handshake, without its server."""

    def start(self) -> None:
        framework.App.start(self)


class Connection(framework.load("controller.controller").Datapath):  # type: ignore[misc]
    """One switch's socket, as a datapath of os-ken. Owns the bytes that wait in each direction.

    Any thread may call `send`. Only the server's thread touches the socket.
    """

    def __init__(self, sock: socket.socket, address: Any, server: "OpenFlowServer") -> None:
        super().__init__(sock, address)
        sock.setblocking(False)
        self._server = server
        self._lock = threading.Lock()
        self._inbox = b""
        self.outbox = bytearray()
        self.ending = False
        self.secured = not isinstance(sock, ssl.SSLSocket)

    def send(self, buf: bytes, close_socket: bool = False) -> bool:
        with self._lock:
            self.outbox += buf
        self.ending |= close_socket or len(self.outbox) > MAX_UNSENT
        self._server.wake(self)
        return self.state != DEAD_DISPATCHER

    def write(self) -> None:
        with contextlib.suppress(*_LATER):
            while self.outbox and self.secured:
                sent = self.socket.send(self.outbox[:_READ_BYTES])
                with self._lock:
                    del self.outbox[:sent]

    def read(self) -> None:
        """Raises OSError when the connection is over."""
        with contextlib.suppress(*_LATER):
            if not self.secured:
                self.socket.do_handshake()
                self.secured = True
            if not (received := self.socket.recv(_READ_BYTES)):
                raise ConnectionResetError
            data = self._inbox + received
            at = 0
            while len(data) - at >= _HEADER.size and (header := _HEADER.unpack_from(data, at))[2] <= len(data) - at:
                if header[2] < _HEADER.size:
                    raise OSError("it does not speak OpenFlow")
                self._dispatch(framework.wire.msg(self, *header, data[at : at + header[2]]))
                at += header[2]
            self._inbox = data[at:]

    def _dispatch(self, message: Any) -> None:
        if message:
            event = ofp_event.ofp_msg_to_ev(message)
            state = self.state
            self.ofp_brick.send_event_to_observers(event, state)
            for handler in self.ofp_brick.get_handlers(event, state):
                handler(event)


class OpenFlowServer:
    """Owns the listening socket and every connection, and serves them all in `run` without blocking on any.

    A connection that breaks, stalls in its handshake or stops reading is closed, and the others go on.
    """

    def __init__(self, listener: socket.socket, tls: ssl.SSLContext | None) -> None:
        self._listener = listener
        self._tls = tls
        self._selector = selectors.DefaultSelector()
        self._wakeup_reader, self._wakeup_writer = socket.socketpair()
        for source in (listener, self._wakeup_reader):
            source.setblocking(False)
            self._selector.register(source, selectors.EVENT_READ)
        self._due: set[Connection] = set()
        self._woken = False
        self._handshaking: dict[Connection, float] = {}
        self._working = threading.Lock()

    def wake(self, connection: Connection) -> None:
        self._due.add(connection)
        if not self._woken:
            self._woken = True
            self._wakeup_writer.send(b".")

    def catch_up(self) -> None:
        """Wait while the connections are served. Beside a busy thread, each of their system calls takes 5 ms."""
        if self._working.acquire(timeout=_LONGEST_WAIT):
            self._working.release()

    def _accept(self) -> None:
        while True:
            try:
                sock, address = self._listener.accept()
                if self._tls:
                    sock = self._tls.wrap_socket(sock, server_side=True, do_handshake_on_connect=False)
                connection = Connection(sock, address, self)
            except OSError:
                return
            self._selector.register(sock, selectors.EVENT_READ, connection)
            self._handshaking[connection] = time.monotonic()
            connection.send_msg(PROTOCOL.ofproto_parser.OFPHello(connection))

    def _end(self, connection: Connection) -> None:
        self._selector.unregister(connection.socket)
        self._handshaking.pop(connection, None)
        connection.socket.close()
        connection.is_active = False
        connection.set_state(DEAD_DISPATCHER)

    def _serve(self, connection: Connection, readable: bool) -> None:
        if connection.state == DEAD_DISPATCHER:
            return
        try:
            if readable:
                connection.read()
            connection.write()
        except Exception as error:
            if not connection.secured or not isinstance(error, ConnectionError):
                log.warning("the connection from %s is closed: %s", connection.address[0], error or "no TLS handshake")
            connection.ending = True
        if connection.ending:
            self._end(connection)
        else:
            writing = selectors.EVENT_WRITE if connection.outbox and connection.secured else 0
            self._selector.modify(connection.socket, selectors.EVENT_READ | writing, connection)

    def _end_slow_handshakes(self) -> None:
        while self._handshaking:
            connection, since = next(iter(self._handshaking.items()))
            if connection.state == MAIN_DISPATCHER:
                del self._handshaking[connection]
            elif time.monotonic() - since > HANDSHAKE_SECONDS or len(self._handshaking) > MAX_HANDSHAKES:
                self._end(connection)
            else:
                return

    def run(self) -> None:
        while True:
            ready = self._selector.select(1.0)
            with self._working:
                for key, mask in ready:
                    if key.fileobj is self._listener:
                        self._accept()
                    elif key.fileobj is self._wakeup_reader:
                        self._wakeup_reader.recv(4096)
                    else:
                        self._serve(key.data, bool(mask & selectors.EVENT_READ))
                self._woken = False
                while self._due:
                    self._serve(self._due.pop(), readable=False)
                self._end_slow_handshakes()
