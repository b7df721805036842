"""Kinds of traffic that users have. In each, every host sends to one other that is far away."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from hybridsdn.lab.connections import Connections
from hybridsdn.lab.network import Lab
from hybridsdn.lab.traffic import Pair, far_permutation
from hybridsdn.model.errors import UserError

_TICK = 0.01
_LONGEST_ROUND = 120.0


class Workload(NamedTuple):
    description: str
    streams: int = 1
    """The connections that each host keeps open."""
    size: float = math.inf
    """The bytes of one connection."""
    rounds: int = 0
    """With rounds, hosts wait for the slowest and then take new partners. Otherwise each goes on by itself."""
    tunnelled: bool = False


WORKLOADS = {
    "long": Workload("one long transfer a host"),
    "streams": Workload("eight streams a host", streams=8),
    "short": Workload("60 kB connections, two at a time", streams=2, size=60_000),
    "vxlan": Workload("one long transfer a host, inside VXLAN", tunnelled=True),
    "rounds": Workload("five rounds of 2 MB to a new partner", size=2_000_000, rounds=5),
}


@contextlib.contextmanager
def _tunnels(lab: Lab, pairs: Sequence[Pair]) -> Iterator[list[str]]:
    """A VXLAN for each pair. Gives the receivers' addresses inside them."""
    made, addresses = [], []
    try:
        for number, pair in enumerate(pairs, 1):
            device, subnet = f"vxlan{number}", f"172.{16 + number // 256}.{number % 256}"
            for end, (host, other) in enumerate((pair, pair[::-1]), 1):
                under = lab.net[host].defaultIntf()
                commands = (
                    f"link add {device} up type vxlan id {number} remote {lab.net[other].IP()} dstport 4789"
                    f" dev {under}\naddress add {subnet}.{end}/30 dev {device}\n"
                )
                lab.box.run(*lab.on(host), "ip", "-batch", "-", stdin=commands)
                made.append((host, device))
            addresses.append(f"{subnet}.2")
        yield addresses
    finally:
        for host, device in made:
            lab.box.run(*lab.on(host), "ip", "link", "delete", device)


class Running:
    """A workload under way. Its traffic moves only while `goodput` or `next_round` runs."""

    def __init__(self, lab: Lab, workload: Workload, seed: int, connections: Connections) -> None:
        self._lab = lab
        self._workload = workload
        self._seed = seed
        self._connections = connections
        self._unfinished = 0
        self._rounds_begun = 0
        self.pairs = far_permutation(lab, seed)
        """Who sends to whom now."""

    def keep_sending(self, addresses: Sequence[str]) -> None:
        def start(host: str, address: str) -> None:
            self._connections.send(host, address, self._workload.size, lambda: start(host, address))

        for (sender, _), address in zip(self.pairs, addresses, strict=True):
            for _ in range(self._workload.streams):
                start(sender, address)

    def _finish_one(self) -> None:
        self._unfinished -= 1

    def _begin_round(self, prepare: Callable[[Sequence[Pair]], None]) -> None:
        self.pairs = far_permutation(self._lab, self._seed + 1000 * self._rounds_begun)
        self._rounds_begun += 1
        prepare(self.pairs)
        self._unfinished = len(self.pairs)
        for sender, receiver in self.pairs:
            self._connections.send(sender, self._lab.net[receiver].IP(), self._workload.size, self._finish_one)

    def next_round(self, prepare: Callable[[Sequence[Pair]], None] = lambda _: None) -> float:
        """Run one round, and give its seconds. `prepare` is told the pairs first, and its time does not count."""
        self._begin_round(prepare)
        started = time.monotonic()
        while self._unfinished:
            self._connections.serve(_TICK)
            if time.monotonic() - started > _LONGEST_ROUND:
                raise UserError(f"{self._unfinished} transfers did not end within {_LONGEST_ROUND:g} s")
        return time.monotonic() - started

    def goodput(self, seconds: float) -> float:
        """Run for this long, and give the bit/s that all receivers took in together. Rounds follow one another."""
        started, before = time.monotonic(), self._connections.received
        while time.monotonic() - started < seconds:
            if self._workload.rounds and not self._unfinished:
                self._begin_round(lambda _: None)
            self._connections.serve(_TICK)
        return 8 * (self._connections.received - before) / (time.monotonic() - started)


@contextlib.contextmanager
def running(lab: Lab, workload: Workload, seed: int, congestion: str = "cubic") -> Iterator[Running]:
    with contextlib.ExitStack() as stack:
        pairs = far_permutation(lab, seed)
        addresses = [lab.net[receiver].IP() for _, receiver in pairs]
        if workload.tunnelled:
            addresses = stack.enter_context(_tunnels(lab, pairs))
        traffic = Running(lab, workload, seed, stack.enter_context(contextlib.closing(Connections(lab, congestion))))
        if not workload.rounds:
            traffic.keep_sending(addresses)
        yield traffic
