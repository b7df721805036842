"""Many flows between a lab's hosts from one process, which leaves the cores to the switches."""

import asyncio
import contextlib
import heapq
import json
import random
import socket
import threading
import time
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from hybridsdn.lab.network import Lab

LONGEST_SECONDS = 600

_PORT = 7000
_HEADERS = 42


@contextlib.contextmanager
def udp_flows(lab: Lab, flows: Sequence[tuple[str, str, float]], frame: int) -> Iterator[None]:
    """Each from a sender to a receiver at a steady bit/s on the wire, in frames of so many bytes."""
    rng, stop, payload = random.Random(1), threading.Event(), bytes(frame - _HEADERS)
    with contextlib.ExitStack() as sockets:
        for receiver in {receiver for _, receiver, _ in flows}:
            sockets.enter_context(lab.socket(receiver, socket.SOCK_DGRAM)).bind(("0.0.0.0", _PORT))
        senders = [sockets.enter_context(lab.socket(sender, socket.SOCK_DGRAM)) for sender, _, _ in flows]
        for sender, (_, receiver, _) in zip(senders, flows, strict=True):
            sender.connect((lab.net[receiver].IP(), _PORT))
        gaps, started = [8 * frame / rate for _, _, rate in flows], time.monotonic()
        due = sorted((started + rng.random() * gap, number) for number, gap in enumerate(gaps))

        def send() -> None:
            while not stop.is_set() and (now := time.monotonic()) < started + LONGEST_SECONDS:
                while due[0][0] <= now:
                    at, number = due[0]
                    with contextlib.suppress(OSError):
                        senders[number].send(payload, socket.MSG_DONTWAIT)
                    heapq.heapreplace(due, (at + gaps[number], number))
                time.sleep(0.002)

        thread = threading.Thread(target=send)
        thread.start()
        try:
            yield
        finally:
            stop.set()
            thread.join()


def max_utilization(lab: Lab, seconds: float) -> float:
    """Of the links between switches, by the kernel's counters and not by the controller's word."""

    def sent() -> tuple[float, dict[str, int]]:
        links = json.loads(lab.box.run("ip", "-json", "-stats", "link"))
        return time.monotonic(), {link["ifname"]: link["stats64"]["tx"]["bytes"] for link in links}

    then, before = sent()
    time.sleep(seconds)
    now, after = sent()
    ends = (
        (f"s{switch + 1}-eth{port}", capacity)
        for link, capacity, ports in lab.cables
        for switch, port in zip((link.source, link.target), ports, strict=True)
    )
    return max(8 * (after[name] - before[name]) / (now - then) / capacity for name, capacity in ends)


class Transfer(NamedTuple):
    start: float
    sender: str
    receiver: str
    size: int


async def _take(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    with contextlib.closing(writer), contextlib.suppress(OSError, asyncio.CancelledError):
        while await reader.read(2**16):
            pass


async def _transfer(lab: Lab, transfer: Transfer) -> float:
    """From the first SYN until the receiver has closed, which it does when it has all."""
    await asyncio.sleep(transfer.start)
    loop, started = asyncio.get_running_loop(), time.monotonic()
    with lab.socket(transfer.sender, socket.SOCK_STREAM) as connection:
        connection.setblocking(False)
        # One that is given up must not go on sending.
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, bytes([1, 0, 0, 0, 0, 0, 0, 0]))
        await loop.sock_connect(connection, (lab.net[transfer.receiver].IP(), _PORT))
        await loop.sock_sendall(connection, bytes(transfer.size))
        connection.shutdown(socket.SHUT_WR)
        await loop.sock_recv(connection, 1)
    return time.monotonic() - started


def completion_times(lab: Lab, transfers: Sequence[Transfer], deadline: float) -> list[float | None]:
    """Over TCP. None for one that has not ended `deadline` seconds after the start."""

    async def run() -> list[float | None]:
        servers = []
        for name in lab.homes:
            listener = lab.socket(name, socket.SOCK_STREAM)
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            listener.bind(("0.0.0.0", _PORT))
            servers.append(await asyncio.start_server(_take, sock=listener))
        tasks = [asyncio.create_task(_transfer(lab, transfer)) for transfer in transfers]
        await asyncio.wait(tasks, timeout=deadline)
        for server in servers:
            server.close()
        return [task.result() if task.done() and not task.exception() else None for task in tasks]

    return asyncio.run(run())
