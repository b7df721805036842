"""The one thread that serves os-ken's connections, against switches that are plain sockets."""

import contextlib
import resource
import select
import socket
import struct
import threading
import time
from types import SimpleNamespace

from hybridsdn.lab.sandbox import wait_until
from hybridsdn.openflow import datapath, server
from hybridsdn.openflow.backlog import MAX_BYTES, Backlog
from hybridsdn.openflow.framework import CONF, app_manager
from tests.forked import forked

HELLO, ECHO_REQUEST, ECHO_REPLY, FEATURES_REQUEST, FEATURES_REPLY = 0, 2, 3, 5, 6
MULTIPART_REQUEST, MULTIPART_REPLY, PORT_DESC = 18, 19, 13


def message(kind, body=b"", xid=0):
    return struct.pack("!BBHI", 4, kind, 8 + len(body), xid) + body


def start_server():
    CONF(args=[], project="os_ken", default_config_files=[])
    app_manager.AppManager.get_instance().instantiate(server.HandshakeApp)
    listener = socket.create_server(("127.0.0.1", 0))
    threading.Thread(target=server.OpenFlowServer(listener, None).run, daemon=True).start()
    return listener.getsockname()


class Switch:
    def __init__(self, address):
        self.socket = socket.create_connection(address, timeout=30)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._reader = self.socket.makefile("rb")

    def expect(self, wanted):
        """The xid and the body of the next message of a type."""
        while True:
            _, kind, length, xid = struct.unpack("!BBHI", self._reader.read(8))
            body = self._reader.read(length - 8)
            if kind == wanted:
                return xid, body

    def shake_hands(self, dpid):
        self.expect(HELLO)
        self.socket.sendall(message(HELLO))
        xid, _ = self.expect(FEATURES_REQUEST)
        self.socket.sendall(message(FEATURES_REPLY, struct.pack("!QIB3xII", dpid, 0, 254, 0, 0), xid))
        xid, _ = self.expect(MULTIPART_REQUEST)
        self.socket.sendall(message(MULTIPART_REPLY, struct.pack("!H6x", PORT_DESC), xid))
        assert self.is_served()
        return self

    def is_served(self):
        self.socket.sendall(message(ECHO_REQUEST, b"there?", 7))
        return self.expect(ECHO_REPLY) == (7, b"there?")

    def wait_until_closed(self):
        """Raises TimeoutError if the connection stays open."""
        with contextlib.suppress(ConnectionError):
            self._reader.read()


@forked
def test_messages_are_read_however_the_stream_is_cut():
    switch = Switch(start_server()).shake_hands(1)
    echoes = [(xid, bytes([xid]) * size) for xid, size in enumerate([0, 5, 60_000, 60_000, 1])]
    stream = b"".join(message(ECHO_REQUEST, body, xid) for xid, body in echoes)
    for start in range(30):
        switch.socket.sendall(stream[start : start + 1])
    switch.socket.sendall(stream[30:])
    assert [switch.expect(ECHO_REPLY) for _ in echoes] == echoes


@forked
def test_a_length_shorter_than_a_header_closes_that_connection_alone():
    address = start_server()
    healthy, broken = (Switch(address).shake_hands(dpid) for dpid in (1, 2))
    broken.socket.sendall(struct.pack("!BBHI", 4, ECHO_REQUEST, 4, 0))
    broken.wait_until_closed()
    assert healthy.is_served()


@forked
def test_the_oldest_silent_connection_makes_room_and_joined_switches_stay(monkeypatch):
    monkeypatch.setattr(server, "MAX_HANDSHAKES", 2)
    address = start_server()
    healthy = Switch(address).shake_hands(1)
    oldest, _, newest = (Switch(address) for _ in range(3))
    oldest.wait_until_closed()
    assert healthy.is_served() and newest.shake_hands(2)


@forked
def test_a_connection_that_never_says_hello_is_closed(monkeypatch):
    address = start_server()
    healthy = Switch(address).shake_hands(1)
    monkeypatch.setattr(datapath, "HANDSHAKE_SECONDS", 0.1)
    Switch(address).wait_until_closed()
    assert healthy.is_served()


@forked
def test_a_switch_that_stops_reading_is_closed_and_holds_up_no_other(monkeypatch):
    monkeypatch.setattr(server, "MAX_UNSENT", 2**18)
    address = start_server()
    healthy, deaf = (Switch(address).shake_hands(dpid) for dpid in (1, 2))
    closed = False
    try:
        for _ in range(2000):
            deaf.socket.sendall(message(ECHO_REQUEST, bytes(60_000)))
            assert healthy.is_served()
    except ConnectionError:
        closed = True
    assert closed and healthy.is_served()


@forked
def test_with_no_file_descriptor_free_it_waits_and_then_accepts_again(caplog):
    address = start_server()
    healthy = Switch(address).shake_hands(1)
    waiting = socket.socket()
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (3, limits[1]))
    waiting.connect(address)
    started = time.monotonic()
    wait_until(lambda: caplog.records, "a warning")
    assert all(healthy.is_served() for _ in range(100))
    assert "Too many open files" in caplog.text and len(caplog.records) <= 1 + time.monotonic() - started
    resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    waiting.settimeout(30)
    assert waiting.recv(8)[1] == HELLO


@forked
def test_a_switch_is_not_read_while_the_controller_is_far_behind_with_its_messages(monkeypatch):
    backlogs = []
    monkeypatch.setattr(datapath, "Backlog", lambda: backlogs.append(Backlog()) or backlogs[-1])
    address = start_server()
    healthy, flooder = (Switch(address).shake_hands(dpid) for dpid in (1, 2))
    waiting = SimpleNamespace(msg_type=MULTIPART_REPLY, msg_len=MAX_BYTES)
    backlogs[1].admit(waiting, crowded=False)
    # The first may still be read, as the server looks at a backlog only after a read.
    for xid in (1, 2):
        flooder.socket.sendall(message(ECHO_REQUEST, xid=xid))
        assert all(healthy.is_served() for _ in range(30))
    answered = select.select([flooder.socket], [], [], 0)[0] and flooder.socket.recv(99, socket.MSG_PEEK)
    assert answered in ([], message(ECHO_REPLY, xid=1))
    backlogs[1].take(waiting)
    assert [flooder.expect(ECHO_REPLY)[0] for _ in range(2)] == [1, 2]
