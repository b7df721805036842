"""Updates, cuts, restarts and takeovers on Open vSwitch, and the papers' networks at full size.

    python -m benchmarks.resilience [updates] [sizes] [cuts] [restart] [takeover] [size] [--runtime os-ken]

Needs root, and etcd for 'takeover'. Exits 1 if a target is missed.
"""

import argparse
import contextlib
import itertools
import json
import random
import sys
import time
from collections import Counter
from collections.abc import Iterator
from statistics import median
from typing import Any

from hybridsdn.formats.topology import load_topology
from hybridsdn.lab.network import Lab, open_lab
from hybridsdn.lab.services import Services
from hybridsdn.lab.traffic import Transfers, far_permutation, ping_all
from tests.live.experiments import PINNING, WANDERING, Pings, pin_streams, reroute_streams, route, two_controllers

MOVES = 1000
WITH_BACKUP, ANY_CUT, TAKEOVER = 0.05, 0.2, 5.0
STABLE_SECONDS = 30


@contextlib.contextmanager
def controlled(
    runtime: str, settings: dict[str, Any] | None = None, topology: str = "fat-tree:4"
) -> Iterator[tuple[Lab, Services]]:
    with open_lab(load_topology(topology)) as lab:
        services = Services(lab, runtime, settings)
        services.start_controller()
        services.connect_switches()
        ping_all(lab)
        yield lab, services


def spread(seconds: list[float]) -> str:
    return f"median {1e3 * median(seconds):.0f} ms, most {1e3 * max(seconds):.0f} ms, of {len(seconds)}"


def updates(runtime: str) -> bool:
    with controlled(runtime, WANDERING) as (lab, services):
        counts = reroute_streams(lab, services, far_permutation(lab, 1), MOVES, rate=200)
    print("updates:", ", ".join(f"{name} {count:,}" for name, count in counts.items()))
    return counts["moves"] >= MOVES and counts["sent"] == counts["received"]


def sizes(runtime: str) -> bool:
    """Each host sends to all those of the other leaves, so that reroutes of all sizes meet."""
    pairs = [(f"h{one + 1}", f"h{other + 1}") for one in range(6) for other in range(6) if one // 2 != other // 2]
    with controlled(runtime, PINNING, "leaf-spine:3x2x2") as (lab, services):
        counts, pins = pin_streams(lab, services, pairs, MOVES, rate=100)
    print("sizes:", ", ".join(f"{name} {count:,}" for name, count in (pins | Counter(counts)).items()))
    return pins.total() >= MOVES and counts["sent"] == counts["received"]


def cuts(runtime: str) -> bool:
    """Every cable is cut once, under pings between two hosts that use it."""
    silences: dict[str, list[float]] = {"no cut": [], "with a backup": [], "with none": []}
    with controlled(runtime) as (lab, services):
        pairs = list(itertools.combinations(lab.homes, 2))
        random.Random(1).shuffle(pairs)
        crossings = {pair: route(lab, *pair) + route(lab, *pair[::-1]) for pair in pairs}
        for cable in range(len(lab.cables)):
            pair = next(pair for pair in pairs if cable in dict(crossings[pair]))
            protected = all(backup for number, backup in crossings[pair] if number == cable)
            if cable % 4 == 0:
                pings = Pings(lab, *pair)
                pings.wait_for_more(100)
                silences["no cut"].append(pings.stop()[1])
            pings = Pings(lab, *pair)
            lab.set_cable(cable, up=False)
            pings.wait_for_more(100)
            silences["with a backup" if protected else "with none"].append(pings.stop()[1])
            lab.set_cable(cable, up=True)
            services.wait_until_ready()
    for name, seconds in silences.items():
        print(f"longest silence, {name}: {spread(seconds)}")
    return max(silences["with a backup"]) < WITH_BACKUP and max(silences["with none"]) < ANY_CUT


def restart(runtime: str) -> bool:
    met = True
    with controlled(runtime) as (lab, services):
        services.start_monitor()
        Transfers(lab, far_permutation(lab, 1)[1:9], 200, ["--udp", "--bitrate", "1.5M"]).wait_for(6)
        for _ in range(3):
            pings, before = Pings(lab, "h1", "h16"), services.client.reroutes()
            services.stop("controller")
            pings.wait_for_more(200)
            started = time.monotonic()
            services.start_controller()
            services.wait_until_ready()
            seconds = time.monotonic() - started
            pings.wait_for_more(1000)
            status, (lost, _) = services.status(), pings.stop()
            kept = sum(reroute in before for reroute in services.client.reroutes())
            print(f"restart: ready in {seconds:.1f} s, {lost} pings lost, {status['hosts']} hosts,", end=" ")
            print(f"{kept} of {len(before)} reroutes kept, {status['flow_mods']} rule changes")
            met &= not lost and kept == len(before)
    return met


def takeover(runtime: str) -> bool:
    with open_lab(load_topology("fat-tree:4")) as lab:
        active, standby = two_controllers(lab, runtime)
        ping_all(lab)
        pings, seconds = Pings(lab, "h1", "h16"), []
        for _ in range(5):
            time.sleep(random.random())
            active.stop("controller")
            started = time.monotonic()
            standby.wait_until_ready()
            seconds.append(time.monotonic() - started)
            active.start_controller()
            active.wait_for(role="standby", switches=len(lab.network.switches))
            active, standby = standby, active
        lost, _ = pings.stop()
    print(f"from SIGKILL until the standby is ready: {spread(seconds)}; {lost} pings lost")
    return max(seconds) < TAKEOVER and not lost


def size(runtime: str) -> bool:
    met = True
    for name in ("fat-tree:8", "hyperx:9x9"):
        with open_lab(load_topology(name), mirrored=False) as lab:
            services = Services(lab, runtime)
            services.start_controller()
            started = time.monotonic()
            lab.connect("127.0.0.1", 6653)
            services.wait_until_ready(300)
            seconds, pairs = time.monotonic() - started, far_permutation(lab, 1)

            def lost_pings(lab: Lab = lab, pairs: list[tuple[str, str]] = pairs) -> int:
                return sum(
                    "1 received" not in lab.net[one].cmd("ping -nc1 -W5", lab.net[other].IP()) for one, other in pairs
                )

            lost = lost_pings()
            services.wait_until_ready()
            proof = json.loads(lab.box.run(sys.executable, "-m", "hybridsdn", "verify", "--json"))
            before, deadline = services.status(), time.monotonic() + STABLE_SECONDS
            while time.monotonic() < deadline:
                lost += lost_pings()
            after, troubles = (
                services.status(),
                services.log().count("link down") + services.log().count("disconnected"),
            )
        changes = after["flow_mods"] - before["flow_mods"]
        print(
            f"{name}: ready in {seconds:.1f} s, {after['rules']:,} rules, {proof['pairs']:,} pairs verified;", end=" "
        )
        print(
            f"in {STABLE_SECONDS} s of pings {lost} lost, {changes} rule changes; {troubles} links or switches lost",
            flush=True,
        )
        met &= not (lost or changes or troubles)
    return met


def main() -> None:
    parts = {part.__name__: part for part in (updates, sizes, cuts, restart, takeover, size)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=list(parts), metavar="|".join(parts))
    parser.add_argument("--runtime", choices=["ryu", "os-ken"], default="ryu")
    options = parser.parse_args()
    if not parts.keys() >= set(options.parts):
        parser.error(f"choose from {', '.join(parts)}")
    met = [parts[name](options.runtime) for name in options.parts]
    sys.exit(0 if all(met) else 1)


if __name__ == "__main__":
    main()
