"""What hosts do to a live network, measured. Tests check the outcomes, and benchmarks/hosts.py the figures."""

import contextlib
import json
import re
import select
import struct
import threading
import time
from collections import deque
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

from hybridsdn.lab.sandbox import wait_until
from hybridsdn.model.network import Switch, cabled
from hybridsdn.web.client import Client
from tests.live.tools import Tap
from tests.model.host import ModelHost
from tests.model.schedule import Place

RING = cabled(
    "ring", [Switch(f"s{n}", n, 1) for n in range(1, 5)], [(*sorted((n, (n + 1) % 4)), 1, 1) for n in range(4)]
)


@contextlib.contextmanager
def taps_of(lab):
    opened = [Tap(host) for host in lab.net.hosts]
    try:
        yield opened
    finally:
        for tap in opened:
            tap.socket.close()


def resident_megabytes(services):
    status = Path(f"/proc/{services.running['controller'].pid}/status").read_text()
    return int(re.search(r"VmRSS:\s+(\d+)", status)[1]) / 1024


def replaced_container(world, number):
    """Seconds until a container that took over another's address, with a new MAC address, has its first answer."""
    place = Place(1, f"02:00:00:02:{number:02x}:01", 200)
    world.put("server", Place(2, "02:00:00:02:00:00", 201))
    world.put("container", place)
    assert len(world.talk([("container", "server")]) - world.leases) == 2
    world.remove("container")
    world.put("container", replace(place, mac=f"02:00:00:02:{number:02x}:02"))
    started = time.monotonic()
    answered = ("container", "from", "server") in world.talk([("container", "server")])
    seconds = time.monotonic() - started
    world.remove("container")
    return seconds if answered else float("inf")


def short_lived_hosts(port, server, numbers, rate=150):
    """Each asks for the server, answers the controller, and sends one datagram.

    Like Linux, one that has no answer asks again after a second, twice. Returns how many datagrams got through, and how
    many hosts had to ask again.
    """
    hosts = {host.mac: host for host in map(ModelHost, numbers)}
    requests = {mac: host.who_has(server.ip) for mac, host in hosts.items()}
    datagrams = {mac: host.to(server, protocol=253) for mac, host in hosts.items()}
    asks = deque(sorted((n / rate + again, again, mac) for n, mac in enumerate(hosts) for again in range(3)))
    answered, repeated, arrived, started = set(), set(), set(), time.monotonic()
    while len(arrived) < len(hosts) and time.monotonic() - started < len(hosts) / rate + 5:
        while asks and asks[0][0] <= time.monotonic() - started:
            _, again, mac = asks.popleft()
            if mac not in answered:
                port.send(requests[mac])
                repeated |= {mac} if again else set()
        select.select([port.socket, server.socket], [], [], 1 / rate)
        for frame in port.take():
            if (host := hosts.get(frame[:6].hex(":"))) and frame[12:14] == b"\x08\x06":
                if frame[21] != 2:
                    port.send(host.receive(frame))
                elif host.mac not in answered:
                    answered.add(host.mac)
                    port.send(datagrams[host.mac])
        arrived.update(frame[6:12] for frame in server.take() if datagrams.get(frame[6:12].hex(":")) == frame)
    return len(arrived), len(repeated)


def multicast_stream(sender, listeners, seconds, rate=2000):
    """The share that the worst listener lost, the duplicates in all, and whether ARP was answered meanwhile."""
    head = bytes.fromhex("01005e010203") + sender.broadcast(4446)[6:42]
    total, sent, started = int(seconds * rate), 0, time.monotonic()
    heard = {tap: [] for tap in listeners}
    asked = False
    sender.take()
    while time.monotonic() - started < seconds + 2 and min(map(len, heard.values())) < total:
        due = min(int((time.monotonic() - started) * rate), total)
        sender.send(*(head + struct.pack("!I", number) + bytes(100) for number in range(sent, due)))
        sent = due
        if not asked and sent > total / 2:
            asked = True
            sender.send(sender.who_has(listeners[-1].ip))
        time.sleep(0.002)
        for tap, numbers in heard.items():
            numbers += (frame[42:46] for frame in tap.take() if frame.startswith(head))
    answered = any(frame[12:14] == b"\x08\x06" and frame[21] == 2 for frame in sender.take())
    lost = 1 - min(len(set(numbers)) for numbers in heard.values()) / total
    return lost, sum(len(numbers) - len(set(numbers)) for numbers in heard.values()), answered


class Heartbeat:
    """Every 10 ms a host asks for its gateway, which the controller answers, and sends a packet to another host."""

    def __init__(self, sender, receiver):
        sender.routed = True
        self._sender, self._receiver = sender, receiver
        self._frames = sender.who_has(sender.ip[:-1] + "1"), sender.to(receiver, protocol=253)
        self.heard = {"the gateway": [], "another host": []}
        self._stopped = threading.Event()
        self._thread = threading.Thread(target=self._run)

    def _run(self):
        due = time.monotonic()
        for _ in range(100_000):
            if self._stopped.is_set():
                return
            if time.monotonic() >= due:
                due = time.monotonic() + 0.01
                self._sender.send(*self._frames)
            select.select([self._sender.socket, self._receiver.socket], [], [], 0.005)
            if any(frame[12:14] == b"\x08\x06" and frame[21] == 2 for frame in self._sender.take()):
                self.heard["the gateway"].append(time.monotonic())
            if any(frame[12:14] == b"\x08\0" and frame[23] == 253 for frame in self._receiver.take()):
                self.heard["another host"].append(time.monotonic())

    def __enter__(self):
        self._thread.start()
        wait_until(lambda: all(self.heard.values()), "the first answers")
        return self

    def __exit__(self, *_):
        self._stopped.set()
        self._thread.join()

    def longest_silences(self, since):
        times = {
            what: [since, *(at for at in heard if at > since), time.monotonic()] for what, heard in self.heard.items()
        }
        return {what: max(b - a for a, b in pairwise(at)) for what, at in times.items()}


def reload_routes(lab, services, count):
    """Give a routed lab this many routes. Returns the seconds until all are in place."""
    routers = [host.IP() for host in lab.hosts[1:]]
    routes = [
        {"prefix": f"172.{16 + n // 4096}.{n // 16 % 256}.{n % 16 * 16}/28", "via": routers[n % len(routers)]}
        for n in range(count)
    ]
    # Checking the file here would keep this process's other threads from measuring.
    services.config_file.write_text(json.dumps(services.values | {"routes": routes}))
    started = time.monotonic()
    Client(services.config.http.url, 60, services.config.http).call("POST", "reload", {})
    services.wait_for(200, ready=True, updating=False)
    return time.monotonic() - started
