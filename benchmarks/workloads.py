"""Goodput of each workload on stock Mininet, as a ratio to perfect routes in the same run.

    python -m benchmarks.workloads [long streams short vxlan rounds] [--source sflow] [--seeds 1 2 3] [--ecmp]

Needs root. The configuration has only `link_capacity`, and what `--set` adds. Exits 1 if a mean misses its target.
With --ecmp the switches hash, and the ratio is to hashing alone.
Each line says how much of the cores' time a hypervisor took. Over 1%, switches stall and the ratio is mostly noise.
"""

import argparse
import contextlib
import sys
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from statistics import mean, stdev
from typing import NamedTuple

import yaml

from hybridsdn.formats.topology import load_topology
from hybridsdn.lab.network import Lab, open_lab
from hybridsdn.lab.perfect_routes import perfect_routes
from hybridsdn.lab.services import SOURCES, Services
from hybridsdn.lab.traffic import ping_all
from hybridsdn.lab.workloads import WORKLOADS, Workload, running
from hybridsdn.model.units import parse_rate
from tests.live.stock_mininet import LongQueued, StockMininet

SETTLING, RECOVERY = 5, 1.5
TARGETS = {"long": 0.95, "streams": 0.95, "short": 0.95, "vxlan": 0.95, "rounds": 0.9}
SAMPLED_TARGET = 0.9
MOST_RULES = 48


class Run(NamedTuple):
    share: float
    """Of the hosts' line rate."""
    rules: int = 0
    changes: int = 0
    """Flow-mods while it was measured."""


def measure(lab: Lab, services: Services, workload: Workload, seed: int, options: argparse.Namespace) -> Run:
    with running(lab, workload, seed, options.congestion) as traffic:
        if not workload.rounds:
            traffic.goodput(SETTLING)
        before = services.status()
        if workload.rounds:
            goodput = (
                8 * workload.size * len(traffic.pairs) / mean(traffic.next_round() for _ in range(workload.rounds))
            )
        else:
            goodput = traffic.goodput(options.seconds)
        after = services.status()
    share = goodput / len(lab.homes) / lab.bandwidth
    return Run(share, after["reroute_rules"], after["flow_mods"] - before["flow_mods"])


def measure_perfect(lab: Lab, workload: Workload, seed: int, options: argparse.Namespace) -> float:
    with perfect_routes(lab) as install, running(lab, workload, seed, options.congestion) as traffic:
        if workload.rounds:
            seconds = mean(traffic.next_round(install) for _ in range(workload.rounds))
            goodput = 8 * workload.size * len(traffic.pairs) / seconds
        else:
            install(traffic.pairs)
            traffic.goodput(SETTLING)
            goodput = traffic.goodput(options.seconds)
    return goodput / len(lab.homes) / lab.bandwidth


def _baseline(lab: Lab, services: Services, workload: Workload, seed: int, options: argparse.Namespace) -> float:
    """The switches go on mirroring or sampling, so it gives them the same work as the controller's run."""
    services.client.call("POST", "optimizer/pause", {})
    if options.ecmp:
        share = measure(lab, services, workload, seed, options).share
    else:
        share = measure_perfect(lab, workload, seed, options)
    services.wait_for(elephants=0)
    services.client.call("POST", "optimizer/resume", {})
    return share


def one_after_the_other(
    lab: Lab, services: Services, workload: Workload, seed: int, options: argparse.Namespace
) -> tuple[Run, float]:
    baseline = _baseline(lab, services, workload, seed, options)
    return measure(lab, services, workload, seed, options), baseline


def in_turns(
    lab: Lab, services: Services, workload: Workload, seed: int, options: argparse.Namespace
) -> tuple[Run, float]:
    """The same connections take the controller's routes and perfect ones in turn, so a slow machine slows both."""
    ours, perfect, rules, changes = [], [], 0, 0
    with running(lab, workload, seed, options.congestion) as traffic:
        traffic.goodput(SETTLING)
        for _ in range(options.turns):
            before = services.status()
            ours.append(traffic.goodput(options.seconds / options.turns))
            after = services.status()
            rules, changes = max(rules, after["reroute_rules"]), changes + after["flow_mods"] - before["flow_mods"]
            services.client.call("POST", "optimizer/pause", {})
            with perfect_routes(lab) as install:
                install(traffic.pairs)
                traffic.goodput(RECOVERY)
                perfect.append(traffic.goodput(options.seconds / options.turns))
            traffic.goodput(RECOVERY)
            services.client.call("POST", "optimizer/resume", {})
    line_rate = len(lab.homes) * lab.bandwidth
    return Run(mean(ours) / line_rate, rules, changes), mean(perfect) / line_rate


def _core_ticks() -> tuple[int, int]:
    """Those that the hypervisor has taken, and all."""
    ticks = list(map(int, Path("/proc/stat").read_text().split()[1:9]))
    return ticks[-1], sum(ticks)


@contextlib.contextmanager
def cores_awake() -> Iterator[None]:
    """Idle cores poll meanwhile. A virtual core that halts must wait for the hypervisor each time that it wakes."""
    with open("/dev/cpu_dma_latency", "wb", buffering=0) as longest_wake_up:
        longest_wake_up.write(bytes(4))
        yield


def benchmark(lab: Lab, options: argparse.Namespace) -> bool:
    services = Services(lab, options.runtime)
    services.values = {"ecmp": True} if options.ecmp else {}
    capacity = {} if options.no_capacity else {"link_capacity": f"{lab.bandwidth:.0f}bit"}
    services.write_config(**capacity, **yaml.safe_load("\n".join(options.set)) or {})
    services.start_controller()
    services.connect_switches()
    ping_all(lab)
    services.start_source(options.source)
    services.wait_for(monitors=int(options.source == "mirror"))
    ratios, most_rules = defaultdict(list), dict.fromkeys(options.workloads, 0)
    against = "ECMP alone" if options.ecmp else "perfect routes"
    for name in options.workloads:
        for seed in options.seeds:
            alternates = options.turns and not options.ecmp and not WORKLOADS[name].rounds
            compare, before = in_turns if alternates else one_after_the_other, _core_ticks()
            run, baseline = compare(lab, services, WORKLOADS[name], seed, options)
            stolen, ticks = (now - then for now, then in zip(_core_ticks(), before, strict=True))
            services.wait_for(elephants=0, reroute_rules=0)
            ratios[name].append(run.share / baseline)
            most_rules[name] = max(most_rules[name], run.rules)
            print(
                f"{name}, seed {seed}: {run.share:.1%} of line rate, {against} {baseline:.1%}, "
                f"ratio {ratios[name][-1]:.2f}, {run.rules} rules, {run.changes} flow-mods meanwhile, "
                f"{stolen / ticks:.1%} of the time stolen",
                flush=True,
            )
    met = True
    for name, each in ratios.items():
        error = f", standard error {stdev(each) / len(each) ** 0.5:.3f}" if len(each) > 1 else ""
        spread = f"{min(each):.2f} to {max(each):.2f}{error}"
        print(f"{name}: {mean(each):.3f} ({spread}), at most {most_rules[name]} rules")
        target = TARGETS[name] if options.source == "mirror" else SAMPLED_TARGET
        met &= mean(each) >= (1.0 if options.ecmp else target)
        met &= name == "rounds" or most_rules[name] <= MOST_RULES * (2 if options.ecmp else 1)
    if options.log:
        print(services.log())
    return met


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("workloads", nargs="*", default=list(WORKLOADS), metavar="|".join(WORKLOADS))
    parser.add_argument("--topology", default="fat-tree:4")
    parser.add_argument("--bandwidth", type=parse_rate, default="4Mbit")
    parser.add_argument("--source", choices=SOURCES, default="mirror")
    parser.add_argument("--runtime", choices=["ryu", "os-ken"], default="ryu")
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3], help="name one twice to run it twice")
    parser.add_argument("--seconds", type=float, default=12, help=f"how long to measure, after {SETTLING} s")
    parser.add_argument("--congestion", default="cubic")
    parser.add_argument("--set", action="append", default=[], metavar="'KEY: VALUE'", help="a configuration key")
    parser.add_argument("--ecmp", action="store_true", help="set 'ecmp: true', and compare with ECMP alone")
    parser.add_argument("--no-capacity", action="store_true", help="leave out 'link_capacity' too")
    parser.add_argument("--long-queues", action="store_true", help="keep Mininet's 1,000 packets, in place of 20")
    parser.add_argument("--awake", action="store_true", help="keep idle cores from halting, so less time is stolen")
    parser.add_argument("--turns", type=int, default=0, help="alternate with perfect routes so often in one run")
    parser.add_argument("--log", action="store_true", help="print the controller's log at the end")
    options = parser.parse_args()
    if not WORKLOADS.keys() >= set(options.workloads):
        parser.error(f"choose from {', '.join(WORKLOADS)}")
    kind = LongQueued if options.long_queues else StockMininet
    with (
        cores_awake() if options.awake else contextlib.nullcontext(),
        open_lab(load_topology(options.topology), options.bandwidth, kind, options.source == "mirror") as lab,
    ):
        met = benchmark(lab, options)
    sys.exit(0 if met else 1)


if __name__ == "__main__":
    main()
