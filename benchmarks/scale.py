"""The controller against emulated switches in a random regular network, with 20 hosts on each.

    python -m benchmarks.scale [--switches 50 500] [--runtime os-ken] [--soak MINUTES]

The soak cuts links, moves hosts, reconnects switches and reports elephants that come and go. Needs root, for
a network namespace. Exits 1 on a false link loss, a missed echo or a dropped connection.
"""

import argparse
import itertools
import random
import re
import struct
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from ipaddress import IPv4Address
from pathlib import Path
from typing import Any

import networkx as nx

from hybridsdn.lab.sandbox import Sandbox, sandbox, wait_until
from hybridsdn.model.flows import TCP, FlowKey, FlowReport, MeasuredFlow
from hybridsdn.model.hosts import Port
from hybridsdn.web.client import Client
from tests.model.emulated import EmulatedNetwork

LINKS, HOSTS = 8, 20
ECHO_LIMIT = 5.0
"""Open vSwitch closes a connection after this."""
STEADY_SECONDS = 20
ELEPHANTS = 40


def address_of(host: int) -> str:
    return str(IPv4Address(10 << 24 | host))


def announcement(host: int) -> bytes:
    mac, address = (2 << 40 | host).to_bytes(6, "big"), IPv4Address(address_of(host)).packed
    return b"\xff" * 6 + mac + struct.pack("!HHHBBH", 0x0806, 1, 0x0800, 6, 4, 1) + mac + address + bytes(6) + address


class Run:
    def __init__(self, box: Sandbox, switches: int, runtime: str) -> None:
        free = {dpid: itertools.count(1) for dpid in range(1, switches + 1)}
        wires: dict[Port, Port] = {}
        for one, other in nx.random_regular_graph(LINKS, switches, seed=1).edges:
            ends = Port(one + 1, next(free[one + 1])), Port(other + 1, next(free[other + 1]))
            wires |= {ends[0]: ends[1], ends[1]: ends[0]}
        self.network = EmulatedNetwork(switches, LINKS + HOSTS, wires, ("127.0.0.1", 6653))
        self.homes = [Port(dpid, LINKS + 1 + n) for n in range(HOSTS) for dpid in free]
        self.box = box
        self.controller = box.start("controller", [sys.executable, "-m", "hybridsdn", "run", "--runtime", runtime])
        self.client, self._threads = Client("http://127.0.0.1:8080", timeout=60), ThreadPoolExecutor(1)
        wait_until(self._status, "the controller")

    def _status(self) -> Any:
        try:
            return self.client.status()
        except OSError:
            return {}

    def meanwhile(self, call: Callable[[], Any]) -> Any:
        """The switches go on while the controller's API is asked."""
        answer = self._threads.submit(call)
        self.network.run(0.25)
        while not answer.done():
            self.network.run(0.05)
        return answer.result()

    def until(self, holds: Callable[[Any], bool]) -> Any:
        deadline = time.monotonic() + 600
        while not ((status := self.meanwhile(self._status)) and holds(status)):
            self.box.require_running("controller", self.controller)
            if time.monotonic() > deadline:
                sys.exit(f"gave up at {status}")
        return status

    def announce(self, host: int) -> None:
        self.network.switches[self.homes[host].dpid].packet_in(self.homes[host].number, announcement(host + 1))

    def usage(self) -> tuple[float, float]:
        """The controller's resident megabytes, and its seconds of CPU."""
        fields = Path(f"/proc/{self.controller.pid}/stat").read_text().rpartition(")")[2].split()
        return int(fields[21]) * 4096 / 1e6, (int(fields[11]) + int(fields[12])) / 100

    def start(self) -> None:
        started = time.monotonic()
        for switch in self.network.switches.values():
            self.network.connect(switch)
            self.network.run(0.001)
        self.until(lambda status: status["ready"] and status["links"] == len(self.network.wires))
        ready = time.monotonic()
        for host in range(len(self.homes)):
            self.announce(host)
        self.until(lambda status: status["hosts"] == len(self.homes))
        status = self.until(lambda status: status["ready"] and not status["updating"])
        done, (_, cpu) = time.monotonic(), self.usage()
        self.network.run(STEADY_SECONDS)
        memory, later = self.usage()
        print(
            f"{status['switches']} switches, {status['links']} links, {len(self.homes)} hosts, {status['rules']} rules"
        )
        print(f"  ready in {ready - started:.1f} s, hosts in {done - ready:.1f} s more, {memory:.0f} MB,", end=" ")
        print(f"{(later - cpu) / STEADY_SECONDS:.0%} of a core when idle", flush=True)

    def soak(self, minutes: int) -> None:
        rng, network, cut, readings = random.Random(1), self.network, None, []
        elephants: list[MeasuredFlow] = []
        started, switches = time.monotonic(), len(network.switches)
        for second in range(60 * minutes):
            if second % 30 == 0:
                cut, up = (cut, True) if cut else (rng.choice(list(network.wires)), False)
                for end in (cut, network.wires[cut]):
                    network.switches[end.dpid].set_port(end.number, up)
                cut = None if up else cut
            if second % 60 == 15:
                network.connect(rng.choice(list(network.switches.values())))
            if second % 5 == 0:
                one, other = rng.sample(range(len(self.homes)), 2)
                self.homes[one], self.homes[other] = self.homes[other], self.homes[one]
                self.announce(one)
                self.announce(other)
                # Two flows between the same two switches, which collide on the default route.
                ends = rng.sample(range(switches), 2)
                for row in (0, 1):
                    src, dst = (address_of(end + row * switches + 1) for end in ends)
                    key = FlowKey(src, dst, TCP, second % 60_000, 80)
                    elephants = [*elephants[1 - ELEPHANTS :], MeasuredFlow(key, 10**9 // 2)]
            report = FlowReport("soak", 1.0, tuple(elephants))
            self.meanwhile(partial(self.client.report, report))
            network.run(started + second + 1 - time.monotonic())
            if second % 60 == 59:
                readings.append(self.usage()[0])
        status = self.until(bool)
        print("  MB each minute:", *(f"{reading:.0f}" for reading in readings))
        print(f"  {status['flow_mods']:,} rule changes in all, plans {status['plans']}")

    def verdict(self) -> bool:
        log, network = self.box.log("controller"), self.network
        lost, errors = len(re.findall("link down.*neither", log)), log.count("Traceback")
        print(f"  slowest echo {network.slowest_echo:.2f} s, {lost} false link losses,", end=" ")
        print(f"{network.dropped_connections} connections dropped, {errors} internal errors", flush=True)
        return network.slowest_echo < ECHO_LIMIT and not (lost or errors or network.dropped_connections)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--switches", type=int, nargs="+", default=[50, 500])
    parser.add_argument("--runtime", choices=["ryu", "os-ken"], default="os-ken")
    parser.add_argument("--soak", type=int, default=0, metavar="MINUTES")
    options, met = parser.parse_args(), True
    for switches in options.switches:
        with sandbox() as box:
            run = Run(box, switches, options.runtime)
            run.start()
            if options.soak:
                run.soak(options.soak)
            met &= run.verdict()
    sys.exit(0 if met else 1)


if __name__ == "__main__":
    main()
