"""All of os-ken's connections, served by one thread.

os-ken gives each switch two threads. With hundreds of switches they leave the interpreter to nobody, and with TLS
both use one session at once. The apps still get os-ken's own datapaths and events.
"""

import contextlib
import logging
import math
import selectors
import socket
import ssl
import threading
import time
from typing import Any

from hybridsdn.openflow import framework
from hybridsdn.openflow.datapath import CheckedDatapath
from hybridsdn.openflow.framework import DEAD_DISPATCHER, PROTOCOL
from hybridsdn.openflow.lengths import ProtocolError
from hybridsdn.openflow.listening import cannot_accept

log = logging.getLogger(__name__)

MAX_HANDSHAKES = 2048
MAX_UNSENT = 2**24
"""A connection with more bytes waiting is closed."""

_WRITE_BYTES = 2**16
_ACCEPTS_A_TURN = 64
_CHECK_SECONDS = 0.25
_PAUSE_SECONDS = 0.02
_LONGEST_WAIT = 0.2
_LATER = (BlockingIOError, InterruptedError, ssl.SSLWantReadError, ssl.SSLWantWriteError)


class HandshakeApp(framework.load("controller.ofp_handler").OFPHandler):  # type: ignore[misc]
    """os-ken's handshake, without its server."""

    def start(self) -> None:
        framework.App.start(self)


class Connection(CheckedDatapath):
    """One switch's socket, as a datapath of os-ken. Owns the bytes that wait to be sent.

    Any thread may call `send`. Only the server's thread touches the socket.
    """

    def __init__(self, sock: socket.socket, address: Any, server: "OpenFlowServer") -> None:
        super().__init__(sock, address)
        sock.setblocking(False)
        self._server = server
        self._lock = threading.Lock()
        self.outbox = bytearray()
        self.ending = False
        self.secured = not isinstance(sock, ssl.SSLSocket)

    def send(self, buf: bytes, close_socket: bool = False) -> bool:
        with self._lock:
            self.outbox += buf
        if len(self.outbox) > MAX_UNSENT:
            self.channel.fault = "does not read what it is sent"
        self.ending |= close_socket or len(self.outbox) > MAX_UNSENT
        self._server.wake(self)
        return self.state != DEAD_DISPATCHER

    def write(self) -> None:
        with contextlib.suppress(*_LATER):
            while self.outbox and self.secured:
                sent = self.socket.send(self.outbox[:_WRITE_BYTES])
                with self._lock:
                    del self.outbox[:sent]

    def read(self) -> None:
        """Raises OSError or ProtocolError when the connection is over."""
        with contextlib.suppress(*_LATER):
            if not self.secured:
                self.socket.do_handshake()
                self.secured = True
            if not (received := self.socket.recv(self.channel.wanted)):
                raise ConnectionResetError
            self.take(received)


class OpenFlowServer:
    """Owns the listening socket and every connection, and serves them all in `run` without blocking on any.

    A connection that breaks, stalls in its handshake or stops reading is closed, and the others go on. Each gets one
    read in its turn, and none while the controller is far behind with its messages.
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
        self._handshaking: dict[Connection, None] = {}
        """Oldest first."""
        self._next_check = 0.0
        self._accept_again = math.inf
        self._paused: set[Connection] = set()
        """Those that are out of the selector until their backlog shrinks."""
        self._parsing: dict[Connection, None] = {}
        """Those with long replies still to parse, in the order of their turns."""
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
        for _ in range(_ACCEPTS_A_TURN):
            try:
                sock, address = self._listener.accept()
            except _LATER:
                return
            except OSError as error:
                # The connection stays in the listener's queue, so the selector would wake again at once.
                self._selector.unregister(self._listener)
                self._accept_again = time.monotonic() + cannot_accept(error)
                return
            try:
                if self._tls:
                    sock = self._tls.wrap_socket(sock, server_side=True, do_handshake_on_connect=False)
                connection = Connection(sock, address, self)
            except OSError:
                sock.close()
                continue
            self._selector.register(sock, selectors.EVENT_READ, connection)
            self._handshaking[connection] = None
            connection.send_msg(PROTOCOL.ofproto_parser.OFPHello(connection))

    def _end(self, connection: Connection) -> None:
        # A refusal may be waiting to be sent.
        with contextlib.suppress(OSError):
            connection.write()
        if connection in self._paused:
            self._paused.remove(connection)
        else:
            self._selector.unregister(connection.socket)
        self._handshaking.pop(connection, None)
        connection.socket.close()
        connection.is_active = False
        connection.set_state(DEAD_DISPATCHER)

    def _watch(self, connection: Connection) -> None:
        wanted = selectors.EVENT_READ | (selectors.EVENT_WRITE if connection.outbox and connection.secured else 0)
        if connection.backlog.is_full:
            if connection not in self._paused:
                self._paused.add(connection)
                self._selector.unregister(connection.socket)
        elif connection in self._paused:
            self._paused.remove(connection)
            self._selector.register(connection.socket, wanted, connection)
        else:
            self._selector.modify(connection.socket, wanted, connection)

    def _serve(self, connection: Connection, readable: bool, parse: bool = False) -> None:
        if connection.state == DEAD_DISPATCHER:
            return
        try:
            if readable:
                connection.read()
            elif parse:
                connection.take(b"")
            connection.write()
        except (OSError, ProtocolError) as error:
            if isinstance(error, ssl.SSLError) and not connection.secured:
                connection.tls_failed(error)
            connection.ending = True
        except Exception:
            log.exception("internal error; closing the connection from %s", connection.address[0])
            connection.ending = True
        if connection.ending:
            self._end(connection)
        else:
            self._watch(connection)
            if connection.long_replies and not connection.backlog.is_full:
                self._parsing[connection] = None

    def _parse_a_piece(self) -> None:
        if self._parsing:
            del self._parsing[connection := next(iter(self._parsing))]
            self._serve(connection, readable=False, parse=connection.channel.may_parse())

    def _end_slow_handshakes(self) -> None:
        if time.monotonic() < self._next_check and len(self._handshaking) <= MAX_HANDSHAKES:
            return
        self._next_check = time.monotonic() + _CHECK_SECONDS
        self._handshaking = {connection: None for connection in self._handshaking if connection.is_handshaking}
        for connection in list(self._handshaking):
            try:
                connection.check_handshake()
            except ProtocolError:
                self._end(connection)
        while len(self._handshaking) > MAX_HANDSHAKES:
            self._end(next(iter(self._handshaking)))

    def run(self) -> None:
        while True:
            self._parse_a_piece()
            ready = self._selector.select(0 if self._parsing else _PAUSE_SECONDS if self._paused else _CHECK_SECONDS)
            with self._working:
                for key, mask in ready:
                    if key.fileobj is self._listener:
                        self._accept()
                    elif key.fileobj is self._wakeup_reader:
                        self._wakeup_reader.recv(4096)
                    else:
                        self._serve(key.data, bool(mask & selectors.EVENT_READ))
                self._woken = False
                self._due.update(self._paused)
                while self._due:
                    self._serve(self._due.pop(), readable=False)
                self._end_slow_handshakes()
                if time.monotonic() >= self._accept_again:
                    self._accept_again = math.inf
                    self._selector.register(self._listener, selectors.EVENT_READ)
