"""Many UDP flows between a lab's hosts from one process, which leaves the cores to the switches."""

import contextlib
import heapq
import json
import random
import socket
import threading
import time
from collections.abc import Iterator, Sequence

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
