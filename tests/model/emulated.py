"""OpenFlow 1.3 switches on real TCP connections, with just enough behind them to load a controller.

They keep and list their rules, carry probes between each other and send echo requests. They forward nothing.
"""

import selectors
import socket
import struct
import time
from collections.abc import Callable, Iterable

from hybridsdn.model.hosts import Port

ECHO_SECONDS = 1.0
HELLO, ECHO_REQUEST, ECHO_REPLY, FEATURES, PACKET_IN, PORT_STATUS, PACKET_OUT = 0, 2, 3, 5, 10, 12, 13
FLOW_MOD, GROUP_MOD, MULTIPART, BARRIER = 14, 15, 18, 20

_HEADER = struct.Struct("!BBHI")
_LLDP = b"\x88\xcc"


class EmulatedSwitch:
    def __init__(self, dpid: int, ports: int, carry: Callable[[Port, bytes], None]) -> None:
        self.dpid = dpid
        self.down: set[int] = set()
        self.rules: dict[bytes, bytes] = {}
        self.socket = socket.socket()
        self.outbox = bytearray()
        self.joined = False
        self.echoes: list[float] = []
        """When each unanswered echo request was sent."""
        self.slowest_echo = 0.0
        self._ports = range(1, ports + 1)
        self._carry = carry
        self._groups: dict[bytes, bytes] = {}
        self._inbox = b""

    def connect(self, address: tuple[str, int]) -> None:
        self.socket = socket.socket()
        self.socket.setblocking(False)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.socket.connect_ex(address)
        self.outbox, self._inbox, self.echoes, self.joined = bytearray(), b"", [], False
        self.send(HELLO)

    def send(self, kind: int, body: bytes = b"", xid: int = 0) -> None:
        self.outbox += _HEADER.pack(4, kind, 8 + len(body), xid) + body

    def packet_in(self, port: int, frame: bytes) -> None:
        if self.joined:
            self.send(
                PACKET_IN, struct.pack("!IHBBQHHII6x", 2**32 - 1, len(frame), 1, 0, 0, 1, 12, 0x80000004, port) + frame
            )

    def _describe(self, port: int) -> bytes:
        return struct.pack(
            "!I4xBHBH2x16s8I", port, 10, self.dpid, 0, port, b"eth", 0, port in self.down, 0, 0, 0, 0, 10**7, 0
        )

    def set_port(self, port: int, up: bool) -> None:
        self.down = self.down - {port} if up else self.down | {port}
        if self.joined:
            self.send(PORT_STATUS, b"\2" + bytes(7) + self._describe(port))

    def _entries(self, kind: int, request: bytes) -> Iterable[bytes]:
        if kind == 1:
            cookie, mask = struct.unpack_from("!QQ", request, 24)
            for mod in self.rules.values():
                if not (int.from_bytes(mod[:8], "big") ^ cookie) & mask:
                    yield struct.pack("!HB9x2s10x8s16x", 8 + len(mod), mod[16], mod[22:24], mod[:8]) + mod[40:]
        elif kind == 4:
            (wanted,) = struct.unpack_from("!I", request, 8)
            yield from (struct.pack("!I108x", port) for port in self._ports if wanted in (port, 2**32 - 1))
        elif kind == 7:
            yield from (struct.pack("!H", len(mod)) + mod[2:] for mod in self._groups.values())
        elif kind == 13:
            yield from map(self._describe, self._ports)
        elif kind not in (10, 12):
            yield struct.pack("!10I", *[15] * 2, *[4096] * 8) if kind == 8 else struct.pack("!IIIBB2x", 64, 2, 15, 1, 0)

    def _take(self, kind: int, xid: int, body: bytes) -> None:
        if kind == PACKET_OUT:
            frame = body[16 + (body[8] << 8 | body[9]) :]
            if frame[12:14] == _LLDP and (port := body[22] << 8 | body[23]) not in self.down:
                self._carry(Port(self.dpid, port), frame)
        elif kind == FLOW_MOD:
            key = body[16:17] + body[22:24] + body[40 : 40 + (body[42] << 8 | body[43])]
            self.rules.pop(key, None)
            self.rules |= {} if body[17] else {key: body}
        elif kind == GROUP_MOD:
            self._groups.pop(body[4:8], None)
            self._groups |= {} if body[1] == 2 else {body[4:8]: body}
        elif kind == MULTIPART:
            reply = b""
            for entry in self._entries(body[1], body):
                if len(reply) + len(entry) > 65_000:
                    self.send(MULTIPART + 1, body[:2] + b"\0\1" + bytes(4) + reply, xid)
                    reply = b""
                reply += entry
            self.send(MULTIPART + 1, body[:2] + bytes(6) + reply, xid)
            self.joined |= body[1] == 1
        elif kind == FEATURES:
            self.send(FEATURES + 1, struct.pack("!QIB3xII", self.dpid, 0, 254, 0, 0), xid)
        elif kind == ECHO_REPLY and self.echoes:
            self.slowest_echo = max(self.slowest_echo, time.monotonic() - self.echoes.pop(0))
        elif kind in (BARRIER, ECHO_REQUEST):
            self.send(kind + 1, body, xid)

    def read(self) -> bool:
        """Returns False if the controller has closed the connection."""
        try:
            received = self.socket.recv(2**18)
        except OSError:
            return False
        data, at = self._inbox + received, 0
        while len(data) - at >= 8 and (header := _HEADER.unpack_from(data, at))[2] <= len(data) - at:
            self._take(header[1], header[3], data[at + 8 : at + header[2]])
            at += header[2]
        self._inbox = data[at:]
        return bool(received)


class EmulatedNetwork:
    def __init__(self, switches: int, ports: int, wires: dict[Port, Port], address: tuple[str, int]) -> None:
        self.switches = {dpid: EmulatedSwitch(dpid, ports, self._carry) for dpid in range(1, switches + 1)}
        self.wires = wires
        self.dropped_connections = 0
        self._address = address
        self._selector = selectors.DefaultSelector()
        self._next_echo = 0.0

    def _carry(self, port: Port, frame: bytes) -> None:
        if far := self.wires.get(port):
            self.switches[far.dpid].packet_in(far.number, frame)

    def connect(self, switch: EmulatedSwitch) -> None:
        if switch.socket in self._selector.get_map():
            self._selector.unregister(switch.socket)
        switch.socket.close()
        switch.connect(self._address)
        self._selector.register(switch.socket, selectors.EVENT_READ, switch)

    def run(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while (now := time.monotonic()) < deadline:
            echo = now >= self._next_echo
            self._next_echo = now + ECHO_SECONDS if echo else self._next_echo
            for switch in self.switches.values():
                if echo and switch.joined:
                    switch.echoes.append(now)
                    switch.send(ECHO_REQUEST)
                if switch.outbox:
                    try:
                        del switch.outbox[: switch.socket.send(switch.outbox)]
                    except OSError:
                        continue
            for key, _ in self._selector.select(0.05):
                if not key.data.read():
                    self.dropped_connections += key.data.joined
                    self.connect(key.data)
            time.sleep(0.002)

    @property
    def slowest_echo(self) -> float:
        now = time.monotonic()
        return max(max(switch.slowest_echo, now - min(switch.echoes, default=now)) for switch in self.switches.values())
