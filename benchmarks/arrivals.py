"""How long flows take that come and go on a fat-tree whose fabric is the bottleneck, against ECMP.

    python -m benchmarks.arrivals [--seeds 1 2 3] [--load 0.5] [--bandwidth 2Mbit]

Needs root. Hosts' links are ten times as fast as the fabric's. Each flow goes to a random host of another pod, and both
methods get the same flows. Exits 1 if the elephants do not finish 25% sooner, or the mice's 95th percentile is worse.
"""

import argparse
import contextlib
import math
import random
import sys
import time
from functools import partial
from statistics import mean, median
from typing import Any, NamedTuple

from hybridsdn.formats.generated import fat_tree
from hybridsdn.lab.connections import Connections
from hybridsdn.lab.network import Lab, open_lab
from hybridsdn.lab.services import Services
from hybridsdn.lab.traffic import ping_all
from hybridsdn.model.units import parse_rate

MOUSE, ELEPHANT = 20_000, 2_000_000
MICE_LOAD = 0.04
"""The share of a fabric link that each host's mice take on average."""
ARRIVALS, DEADLINE = 30, 90
HOSTS_IN_A_POD = 4
METHODS: dict[str, dict[str, Any]] = {"ecmp": {"algorithm": "shortest-path", "ecmp": True}, "default": {}}


class Arrival(NamedTuple):
    start: float
    sender: str
    receiver: str
    size: int


def arrivals(lab: Lab, seed: int, load: float) -> list[Arrival]:
    """`load` is the share of a fabric link that each host's elephants take on average."""
    rng, hosts, found = random.Random(seed), list(lab.homes), []
    for number, sender in enumerate(hosts):
        others = [host for other, host in enumerate(hosts) if other // HOSTS_IN_A_POD != number // HOSTS_IN_A_POD]
        for size, share in ((MOUSE, MICE_LOAD), (ELEPHANT, load)):
            at = 0.0
            while (at := at + rng.expovariate(share * lab.bandwidth / 8 / size)) < ARRIVALS:
                found.append(Arrival(at, sender, rng.choice(others), size))
    return sorted(found)


def completion_times(lab: Lab, flows: list[Arrival]) -> dict[Arrival, float]:
    """From the first SYN until the receiver has closed. One that is not done by the deadline counts up to then."""
    ends: dict[Arrival, float] = {}
    with contextlib.closing(Connections(lab)) as connections:
        began = time.monotonic()

        def done(flow: Arrival) -> None:
            ends[flow] = time.monotonic() - began

        for flow in flows:
            connections.serve(began + flow.start - time.monotonic())
            connections.send(flow.sender, lab.net[flow.receiver].IP(), flow.size, partial(done, flow))
        while len(ends) < len(flows) and time.monotonic() - began < DEADLINE:
            connections.serve(0.1)
    return {flow: ends.get(flow, DEADLINE) - flow.start for flow in flows}


def measure(method: str, options: argparse.Namespace) -> tuple[float, float]:
    """The elephants' mean and the mice's 95th percentile, over all seeds."""
    seconds: dict[int, list[float]] = {MOUSE: [], ELEPHANT: []}
    with open_lab(fat_tree(4), options.bandwidth) as lab:
        for host in lab.hosts:
            wire = host.defaultIntf().link
            for end in (wire.intf1, wire.intf2):
                lab.box.run(*lab.on(end.node.name), "tc", "qdisc", "delete", "dev", end, "root")
            lab.shape(wire, 10 * lab.bandwidth)
        services = Services(lab, "os-ken", METHODS[method] | {"host_link_capacity": f"{10 * lab.bandwidth:.0f}bit"})
        services.start_controller()
        services.connect_switches()
        services.start_monitor()
        ping_all(lab)
        services.wait_for(monitors=1)
        for seed in options.seeds:
            for flow, took in completion_times(lab, arrivals(lab, seed, options.load)).items():
                seconds[flow.size].append(took)
            services.wait_for(elephants=0, reroute_rules=0)
    mice, elephants = sorted(seconds[MOUSE]), seconds[ELEPHANT]
    slow = mice[math.ceil(0.95 * len(mice)) - 1]
    print(
        f"{method}: {len(elephants)} elephants, mean {mean(elephants):.1f} s, median {median(elephants):.1f} s; "
        f"{len(mice)} mice, median {1e3 * median(mice):.0f} ms, 95th percentile {1e3 * slow:.0f} ms",
        flush=True,
    )
    return mean(elephants), slow


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--load", type=float, default=0.5)
    parser.add_argument("--bandwidth", type=parse_rate, default="4Mbit")
    options = parser.parse_args()
    (hashed, hashed_mice), (ours, our_mice) = (measure(method, options) for method in METHODS)
    print(f"elephants: {1 - ours / hashed:.0%} sooner; mice: {our_mice / hashed_mice:.2f} times ECMP's 95th percentile")
    sys.exit(0 if ours <= 0.75 * hashed and our_mice <= hashed_mice else 1)


if __name__ == "__main__":
    main()
