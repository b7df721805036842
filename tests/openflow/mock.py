"""A controller in a process of its own, and mock switches that connect to it over loopback."""

import contextlib
import json
import socket
import struct
import subprocess
import threading
import time
from pathlib import Path

from hybridsdn.lab.sandbox import wait_until
from hybridsdn.web.client import Client
from tests.cli.test_commands import free_ports
from tests.model.switch import ModelSwitch, message
from tests.openflow import samples
from tests.outside import HYBRIDSDN

ECHO_REQUEST, ECHO_REPLY, FEATURES_REQUEST = 2, 3, 5


class RunningController:
    def __init__(self, process, address, client, log):
        self.process, self.address, self.client, self.log = process, address, client, log

    def problem(self, *words):
        def found():
            return [text for text in self.client.status()["problems"] if all(word in text for word in words)]

        return wait_until(found, f"a problem with {words}")[0]

    @property
    def memory(self):
        """The most bytes that it has held."""
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return 1024 * int(status.split("VmHWM:")[1].split()[0])


@contextlib.contextmanager
def running_controller(runtime, folder):
    openflow, http = free_ports()
    config, log = folder / "config.yaml", folder / "log"
    collectors = {"sflow_port": "off", "netflow_port": "off"}
    settings = {"openflow": {"port": openflow}, "http": {"port": http}, "collectors": collectors}
    config.write_text(json.dumps(settings | {"link_capacity": "1Gbit"}))
    with log.open("w") as output:
        process = subprocess.Popen([*HYBRIDSDN, "run", "--config", config, "--runtime", runtime], stderr=output)
    try:
        wait_until(lambda: "status at" in log.read_text(), "the controller")
        address = "127.0.0.1", openflow
        wait_until(lambda: _listens(address), "the OpenFlow port")
        yield RunningController(process, address, Client(f"http://127.0.0.1:{http}", timeout=60), log)
    finally:
        process.terminate()
        process.wait(30)
    assert "Traceback" not in log.read_text(), log.read_text()[-3000:]


def _listens(address):
    with socket.socket() as trial:
        return not trial.connect_ex(address)


class Responder:
    """A model switch with one port, and the part of the handshake that the framework does."""

    def __init__(self, switch, send, auxiliary_id=0):
        self.switch = switch
        self.switch.ports.setdefault(1, True)
        self._send = send
        self._features = samples.features(switch.dpid, auxiliary_id)

    def answer(self, request):
        switch = self.switch
        if request[1] == FEATURES_REQUEST:
            self._send(request[:1] + self._features[1:4] + request[4:8] + self._features[8:])
        elif request[1] > FEATURES_REQUEST:
            switch.take(request)
            while switch.to_tables:
                switch.packet_in(*switch.to_tables.pop())
            replies, switch.to_controller = switch.to_controller, []
            self._send(b"".join(replies))


class MockSwitch(Responder):
    """On a connection of its own, which a thread serves until it closes."""

    def __init__(self, address, dpid, hello=None, auxiliary_id=0):
        super().__init__(ModelSwitch(dpid), self.send, auxiliary_id)
        self.socket = socket.create_connection(address, timeout=60)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._sending = threading.Lock()
        self._echoed = threading.Event()
        self.closed = threading.Event()
        self.send(hello or samples.hello())
        threading.Thread(target=self._serve, daemon=True).start()

    def send(self, data):
        with self._sending, contextlib.suppress(OSError):
            self.socket.sendall(data)

    def _serve(self):
        with contextlib.suppress(OSError), self.socket.makefile("rb") as reader:
            while len(head := reader.read(8)) == 8:
                self.answer(head + reader.read(struct.unpack_from("!H", head, 2)[0] - 8))
                if head[1] == ECHO_REPLY:
                    self._echoed.set()
        self.closed.set()
        self._echoed.set()

    def joined(self):
        wait_until(lambda: len(self.switch.entries) > 2, "the switch's rules")
        return self

    def echo(self):
        """The seconds that the controller takes to answer; None if it closes the connection instead."""
        self._echoed.clear()
        started = time.monotonic()
        self.send(message(ECHO_REQUEST, 1))
        assert self.closed.is_set() or self._echoed.wait(60), "no echo reply"
        return None if self.closed.is_set() else time.monotonic() - started

    def close(self):
        with contextlib.suppress(OSError):
            self.socket.shutdown(socket.SHUT_RDWR)
        self.socket.close()


def send_damaged(address, dpid, rng, count):
    """Each on a connection of its own, after a handshake, so that every one is read. Returns how many closed it."""
    start = samples.hello() + samples.features(dpid) + samples.multipart(13, samples.port(1))
    kinds = list(samples.SOUND.values())
    closed = 0
    for _ in range(count):
        with socket.create_connection(address, timeout=60) as connection, connection.makefile("rb") as reader:
            damaged = samples.damage(rng, rng.choice(kinds))
            connection.sendall(start + damaged + message(ECHO_REQUEST, 99))
            head = b"?"
            with contextlib.suppress(ConnectionError):
                while (head := reader.read(8)) and head != message(ECHO_REPLY, 99):
                    reader.read(struct.unpack_from("!H", head, 2)[0] - 8)
            closed += head != message(ECHO_REPLY, 99)
    return closed
