"""Faults on a live network, and what they cost. The tests run them small, and the benchmarks at full size."""

import contextlib
import itertools
import random
import re
import signal
import sys
import time
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import networkx as nx

from hybridsdn.lab.network import Lab
from hybridsdn.lab.sandbox import wait_until
from hybridsdn.lab.services import Services
from hybridsdn.model.flows import UDP, FlowKey, FlowReport, MeasuredFlow
from hybridsdn.web.client import RefusedError

WANDERING = {
    "algorithm": f"{Path(__file__).with_name('wanderer.py')}:plan",
    "min_gain": 0,
    "period": "500ms",
    "elephant_threshold": "10%",
}
PINNING = {"period": "250ms", "elephant_threshold": "90%"}
"""No stream is an elephant, so each reroute ends with its pin."""
_STREAM = Path(__file__).with_name("stream.py")
_PORT = 7000
_names = itertools.count()


class Pings:
    """5 ms apart, for at most `seconds`."""

    def __init__(self, lab: Lab, sender: str, receiver: str, seconds: int = 100) -> None:
        self._lab, self._name = lab, f"ping-{next(_names)}"
        command = ["stdbuf", "-oL", "ping", "-n", "-D", "-i", "0.005", "-w", seconds, lab.net[receiver].IP()]
        self._process = lab.box.start(self._name, [*lab.on(sender), *command])
        self.wait_for_more()

    def _replies(self) -> list[tuple[float, int]]:
        found = re.findall(
            r"^\[([\d.]+)\] \d+ bytes from .* icmp_seq=(\d+) .*\n", self._lab.box.log(self._name), re.MULTILINE
        )
        return [(float(at), int(number)) for at, number in found]

    def wait_for_more(self, replies: int = 20) -> None:
        wanted = len(self._replies()) + replies
        wait_until(lambda: len(self._replies()) >= wanted, "replies to pings", 30)

    def stop(self) -> tuple[int, float]:
        """How many were lost before the last reply, and the longest time with no reply."""
        self.wait_for_more()
        self._process.send_signal(signal.SIGINT)
        self._process.wait()
        times, numbers = zip(*self._replies(), strict=True)
        return max(numbers) - len(set(numbers)), max(later - earlier for earlier, later in itertools.pairwise(times))


def _line(lab: Lab, name: str, number: int) -> str:
    return wait_until(lambda: lab.box.log(name).split("\n")[number:-1], f"the {name}")[0]


def _while_streaming(
    lab: Lab, services: Services, pairs: Sequence[tuple[str, str]], rate: int, act: Callable[[list[FlowKey]], None]
) -> dict[str, int]:
    """Count UDP streams of `rate` packets a second, until `act` has ended and its reroutes are gone."""
    processes, flows, names = [], [], [next(_names) for _ in pairs]
    for name, (sender, receiver) in zip(names, pairs, strict=True):
        command = [sys.executable, _STREAM, lab.net[receiver].IP(), _PORT + name]
        lab.box.start(f"receiver-{name}", [*lab.on(receiver), *command])
        _line(lab, f"receiver-{name}", 0)
        lab.box.run(*lab.on(sender), "ping", "-c", "1", "-W", "5", lab.net[receiver].IP())
        processes.append(lab.box.start(f"sender-{name}", [*lab.on(sender), *command, rate]))
        flows.append(FlowKey(lab.net[sender].IP(), lab.net[receiver].IP(), UDP, _PORT + name, _PORT + name))
    before = _moves(services)
    act(flows)
    services.wait_for(reroutes=0, reroute_rules=0)
    for process in processes:
        process.terminate()
        process.wait()
    sent = sum(int(_line(lab, f"sender-{name}", 0)) for name in names)
    received = sum(int(_line(lab, f"receiver-{name}", 1)) for name in names)
    moves = _moves(services) - before
    return {"moves": moves, "flow_mods": services.status()["flow_mods"], "sent": sent, "received": received}


def _moves(services: Services) -> int:
    return len(re.findall("moves to|is held to|is back on", services.log()))


def reroute_streams(
    lab: Lab, services: Services, pairs: Sequence[tuple[str, str]], moves: int, rate: int
) -> dict[str, int]:
    """Have the optimizer move streams to random paths, under the settings `WANDERING`."""

    def report(flows: list[FlowKey]) -> None:
        # The streams are light, so the links stay uncongested. They are reported as heavy, so that plans are taken.
        period, deadline, rng = services.config.period, time.monotonic() + 60 + moves, random.Random(1)
        wanted = _moves(services) + moves
        while _moves(services) < wanted and time.monotonic() < deadline:
            sizes = [round(lab.bandwidth * period / 8 * rng.choice([0.02, 0.02, 0.02, 1.5])) for _ in flows]
            services.client.report(FlowReport("streams", period, tuple(map(MeasuredFlow, flows, sizes))))
            time.sleep(period)

    return _while_streaming(lab, services, pairs, rate, report)


def pin_streams(
    lab: Lab, services: Services, pairs: Sequence[tuple[str, str]], changes: int, rate: int
) -> tuple[dict[str, int], Counter[str]]:
    """Pin the streams and the sums around them to random paths, several at a time, under `PINNING`.

    Also gives how many reroutes of each size the switches gained, lost or had changed.
    """
    rng, names, sizes = random.Random(1), [switch.name for switch in lab.network.switches], Counter[str]()
    graph = nx.Graph((names[link.source], names[link.target]) for link in lab.network.links)

    def any_pin(stream: FlowKey, hosts: tuple[str, str]) -> dict[str, Any]:
        first, last = (names[lab.homes[host]] for host in hosts)
        to_host = {"src": "0.0.0.0/0", "dst": stream.dst, "ingress": first}
        flow = rng.choice(
            [stream.as_json(), stream.pair.as_json(), to_host, to_host | {"dst": "0.0.0.0/0", "egress": last}]
        )
        paths = nx.all_simple_paths(graph, first, last, nx.shortest_path_length(graph, first, last) + 2)
        return {"flow": flow, "path": rng.choice(list(paths))}

    def pin(flows: list[FlowKey]) -> None:
        pinned: list[dict[str, Any]] = []
        installed: dict[tuple[str, str], list[str]] = {}
        deadline = time.monotonic() + 60 + changes
        while sizes.total() < changes and time.monotonic() < deadline:
            for order in map(any_pin, flows, pairs):
                with contextlib.suppress(RefusedError):
                    services.client.call("POST", "pins", order)
                    pinned += [order["flow"]] if order["flow"] not in pinned else []
            while len(pinned) > len(flows):
                services.client.call("DELETE", "pins", **pinned.pop(rng.randrange(len(pinned))))
            services.wait_for(updating=False)
            before = installed
            installed = {(each["size"], str(each["flow"])): each["path"] for each in services.client.reroutes()}
            sizes.update(key[0] for key in {*before, *installed} if before.get(key) != installed.get(key))
        for flow in pinned:
            services.client.call("DELETE", "pins", **flow)

    counts = _while_streaming(lab, services, pairs, rate, pin)
    return counts, sizes


def route(lab: Lab, sender: str, receiver: str) -> list[tuple[int, bool]]:
    """The cables that a ping crosses one way, each with whether its rule is a failover group."""
    one, other = lab.net[sender], lab.net[receiver]
    packet = f"icmp,dl_src={one.MAC()},dl_dst={other.MAC()},nw_src={one.IP()},nw_dst={other.IP()}"
    wire = one.defaultIntf().link
    switch, port, tag = wire.intf2.node.name, wire.intf2.node.ports[wire.intf2], ""
    found: list[tuple[int, bool]] = []
    far_ends: dict[tuple[str, int], tuple[int, tuple[str, int]]] = {}
    for number, (link, _, ports) in enumerate(lab.cables):
        ends = (f"s{link.source + 1}", ports[0]), (f"s{link.target + 1}", ports[1])
        far_ends |= {ends[0]: (number, ends[1]), ends[1]: (number, ends[0])}
    while True:
        trace = lab.box.run("ovs-appctl", "ofproto/trace", switch, f"in_port={port},{packet}{tag}")
        if pushed := re.search(r"set_field:(\d+)->vlan_vid", trace):
            tag = f",dl_vlan={int(pushed[1]) & 0xFFF}"
        out = int(re.findall(r"output:(\d+)", trace)[-1])
        if (switch, out) not in far_ends:
            return found
        number, (switch, port) = far_ends[switch, out]
        found.append((number, "group:" in trace))


def start_etcd(lab: Lab, name: str = "etcd") -> str:
    """Gives its URL, on the lab's loopback. Each name has its own data."""
    client, peer = "http://127.0.0.1:2379", "http://127.0.0.1:2380"
    options = {"data-dir": lab.box.folder / name, "listen-client-urls": client, "advertise-client-urls": client}
    options |= {"listen-peer-urls": peer, "initial-advertise-peer-urls": peer, "initial-cluster": f"default={peer}"}
    lab.box.start(name, ["etcd", *(f"--{option}={value}" for option, value in options.items())])
    return client


def two_controllers(lab: Lab, runtime: str, settings: dict[str, Any] | None = None) -> list[Services]:
    """The active one and the standby, with an etcd."""
    client = start_etcd(lab)
    pair = []
    for number, name in enumerate(("first", "second")):
        own = {"cluster": {"etcd": client}, "openflow": {"port": 6653 + number}, "http": {"port": 8080 + number}}
        own["collectors"] = {"sflow_port": 6343 + number, "netflow_port": 2055 + number}
        pair.append(Services(lab, runtime, own | (settings or {}), name))
        pair[-1].start_controller()
        pair[0].wait_for(role="active")
    lab.connect("127.0.0.1", 6653, 6654)
    pair[0].wait_until_ready()
    pair[1].wait_for(role="standby", switches=len(lab.network.switches))
    return pair
