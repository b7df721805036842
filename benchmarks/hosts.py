"""What hosts see: against a plain switch, and under churn, multicast and a large reload.

    python -m benchmarks.hosts [differential container churn multicast reload] [--runtime ryu os-ken]

Needs root. Exits 1 if a target is missed.
"""

import argparse
import contextlib
import io
import sys
import time
from collections.abc import Iterator
from statistics import median
from typing import Any

from hybridsdn.formats.topology import load_topology
from hybridsdn.lab.routed import RoutedLab
from hybridsdn.lab.traffic import ping_all
from tests.live import host_experiments as experiments
from tests.live.stations import LiveWorld, differences, plain_world
from tests.live.tools import controlled
from tests.model.network import MODES
from tests.model.schedule import Schedule

MOST_GROWTH = 0.05
"""Of the controller's memory, from the 2,000th host to the last."""
MOST_LOSS = 0.01
LONGEST_SILENCE = 0.2


@contextlib.contextmanager
def running(runtime: str, settings: dict[str, Any], network: Any = experiments.RING, **options: Any) -> Iterator[Any]:
    with contextlib.ExitStack() as stack:
        # The controller's log is printed as the lab closes.
        stack.push(quiet := contextlib.redirect_stdout(io.StringIO()))
        started = stack.enter_context(
            controlled(network, runtime, settings, bandwidth=100e6, mirrored=False, **options)
        )
        stack.callback(quiet.__enter__)
        yield started


def differential(options: argparse.Namespace, runtime: str) -> bool:
    met = True
    for mode in (MODES[number] for number in options.modes):
        with running(runtime, mode) as (lab, services):
            worlds = plain_world(lab), LiveWorld(lab.box, "c", [switch.name for switch in lab.net.switches])
            services.wait_for(ready=True)
            schedule = Schedule(options.seed, quiet_moves=mode["pipeline"] == "multi-table")
            delivered, missing = differences(*worlds, schedule, options.rounds)
            print(f"{runtime}, {', '.join(mode.values())}: {len(missing)} lost of the plain switch's {delivered}")
            for each in missing:
                print("  ", *each)
            met &= not missing
            for world in worlds:
                world.clear()
    return met


def container(options: argparse.Namespace, runtime: str) -> bool:
    with running(runtime, {}) as (lab, services):
        worlds = plain_world(lab), LiveWorld(lab.box, "c", [switch.name for switch in lab.net.switches])
        services.wait_for(ready=True)
        plain, ours = ([experiments.replaced_container(world, number) for number in range(1, 11)] for world in worlds)
        for world in worlds:
            world.clear()
    print(
        f"{runtime}: a replaced container is answered in {1e3 * median(ours):.1f} ms, at worst {1e3 * max(ours):.1f}; "
        f"on a plain switch in {1e3 * median(plain):.1f} ms"
    )
    return max(ours) < 1


def churn(options: argparse.Namespace, runtime: str) -> bool:
    with running(runtime, {}) as (lab, services), experiments.taps_of(lab) as taps:
        served, repeated, memory = 0, 0, []
        for first in range(1000, 1000 + options.hosts, 1000):
            some, again = experiments.short_lived_hosts(taps[0], taps[2], range(first, first + 1000), options.rate)
            served, repeated = served + some, repeated + again
            memory.append(experiments.resident_megabytes(services))
        status = services.status()
    print(
        f"{runtime}: {served} of {options.hosts} hosts served, {repeated} asked again; MiB after each thousand: "
        f"{', '.join(f'{each:.1f}' for each in memory)}; {status['hosts']} known, {status['rules']} rules, "
        f"dropped {status['dropped_frames']}, problems {status['problems']}"
    )
    return served == options.hosts and memory[-1] <= (1 + MOST_GROWTH) * memory[:2][-1]


def multicast(options: argparse.Namespace, runtime: str) -> bool:
    met = True
    for mode in (MODES[number] for number in options.modes):
        with running(runtime, mode) as (lab, services), experiments.taps_of(lab) as taps:
            ping_all(lab)
            before = services.status()["packet_ins"]
            lost, duplicates, answered = experiments.multicast_stream(taps[0], taps[1:], seconds=5)
            print(
                f"{runtime}, {', '.join(mode.values())}: {lost:.2%} of 10,000 lost, {duplicates} duplicates, "
                f"{services.status()['packet_ins'] - before} packet-ins, ARP {'answered' if answered else 'starved'}"
            )
            met &= lost < MOST_LOSS and not duplicates and answered
    return met


def reload(options: argparse.Namespace, runtime: str) -> bool:
    network = load_topology(options.topology) if options.topology else experiments.RING
    met = True
    with running(runtime, {}, network, kind=RoutedLab) as (lab, services), experiments.taps_of(lab) as taps:
        with experiments.Heartbeat(taps[0], taps[-1]) as heartbeat:
            for what, count in (("idle", None), ("adding", options.routes), ("auditing", None), ("removing", 0)):
                since = time.monotonic()
                if count is None:
                    time.sleep(3 if what == "idle" else 15)
                else:
                    experiments.reload_routes(lab, services, count)
                silences = heartbeat.longest_silences(since)
                longest = ", ".join(f"{1e3 * seconds:.0f} ms from {whom}" for whom, seconds in silences.items())
                print(
                    f"{runtime}, {what}: {time.monotonic() - since:.1f} s, {services.status()['rules']} rules; "
                    f"longest silence {longest}",
                    flush=True,
                )
                met &= max(silences.values()) <= LONGEST_SILENCE
        dropped = services.log().count("disconnected")
        print(f"{runtime}: {dropped} switches dropped")
    return met and not dropped


def main() -> None:
    parts = {part.__name__: part for part in (differential, container, churn, multicast, reload)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=list(parts), metavar="|".join(parts))
    parser.add_argument("--runtime", nargs="+", choices=["ryu", "os-ken"], default=["ryu", "os-ken"])
    parser.add_argument("--modes", type=int, nargs="+", choices=range(4), default=range(4), help=str(MODES))
    parser.add_argument("--seed", type=int, default=2)
    parser.add_argument("--rounds", type=int, default=2, help="of all kinds of event")
    parser.add_argument("--hosts", type=int, default=5000, help="whole thousands")
    parser.add_argument("--rate", type=float, default=150, help="new hosts a second")
    parser.add_argument("--routes", type=int, default=10_000)
    parser.add_argument("--topology", help="for the reload; a ring of four switches by default")
    options = parser.parse_args()
    if not parts.keys() >= set(options.parts):
        parser.error(f"choose from {', '.join(parts)}")
    results = [parts[name](options, runtime) for name in options.parts for runtime in options.runtime]
    sys.exit(0 if all(results) else 1)


if __name__ == "__main__":
    main()
