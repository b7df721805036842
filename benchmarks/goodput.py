"""Goodput of a cross-pod permutation on the k=4 fat-tree, against the default routes and static ones.

    python -m benchmarks.goodput [--stock] [--source sflow] [--runtime os-ken] [--seeds 1 2 3]

Needs root. Exits 1 if a run misses a target.
"""

import argparse
import sys
import time
from collections import Counter
from statistics import mean

from hybridsdn.formats.topology import load_topology
from hybridsdn.lab.network import Lab, open_lab
from hybridsdn.lab.services import SOURCES, Services
from hybridsdn.lab.traffic import Transfers, far_permutation, ping_all
from hybridsdn.model.units import parse_rate
from tests.live.stock_mininet import StockMininet

SECONDS = 20
SETTLING = 5
STATIC = 10
TARGET_SHARE = 0.85
TARGET_SAMPLED_SHARE = 0.8
TARGET_SMALL_TABLES = 0.75
TARGET_READY = 10.0


def measure(options: argparse.Namespace, seed: int) -> bool:
    kind, mirrored = StockMininet if options.stock else Lab, options.source == "mirror"
    with open_lab(load_topology("fat-tree:4"), options.bandwidth, kind, mirrored) as lab:
        settings = {"period": "1s", "algorithm": options.algorithm, "default_routes": options.default_routes}
        settings |= {"pipeline": options.pipeline, "move_acknowledgements": not options.leave_acknowledgements}
        if options.table_size:
            lab.limit_tables(options.table_size)
        services = Services(lab, options.runtime, settings | {"ecmp": options.ecmp})
        services.start_controller()
        lab.connect("127.0.0.1", 6653)
        # Open vSwitch retries only every few seconds, which is not the controller's time.
        services.wait_for(switches=len(lab.network.switches))
        started = time.monotonic()
        services.wait_until_ready()
        ready = time.monotonic() - started
        lost, _ = ping_all(lab)
        pairs = far_permutation(lab, seed)
        line_rate = len(pairs) * lab.bandwidth
        iperf = ["--congestion", options.congestion] if options.congestion else []

        transfers = Transfers(lab, pairs, 2 * SETTLING + 1, iperf)
        baseline = mean(transfers.wait_for(2 * SETTLING)[SETTLING:]) / line_rate
        transfers.stop()

        services.start_source(options.source)
        services.wait_for(monitors=int(mirrored))
        transfers = Transfers(lab, pairs, SECONDS + STATIC + 1, iperf)
        transfers.wait_for(SETTLING)
        settled = services.status()
        shares = [goodput / line_rate for goodput in transfers.wait_for(SECONDS)]
        status, rules = services.status(), services.client.get("rules")

        # The rules stay, so this is what the machine can forward over the same routes made static.
        for name in list(services.running):
            services.stop(name)
        static = mean(transfers.wait_for(SECONDS + STATIC)[SECONDS:]) / line_rate
    share = mean(shares[SETTLING:])
    print(
        f"seed {seed}: ready in {ready:.1f} s, {lost} pings lost, default routes {baseline:.1%}, "
        f"optimized {share:.1%} ({share / baseline:.2f} times), static {static:.1%}, "
        f"{status['reroutes']} flows moved, "
        f"{status['reroute_rules']} rules, {status['flow_mods'] - settled['flow_mods']} changes after second {SETTLING}"
    )
    tables, most = sorted({rule["table"] for rule in rules}), max(Counter(rule["switch"] for rule in rules).values())
    print(f"  tables {tables}, at most {most} rules on a switch, {status['switch_errors']} refused")
    print("  each second:", *(f"{second:.0%}" for second in shares), flush=True)
    target = TARGET_SMALL_TABLES if options.table_size else TARGET_SHARE if mirrored else TARGET_SAMPLED_SHARE
    return share >= target and ready <= TARGET_READY and not lost


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--stock", action="store_true", help="build the network with stock Mininet")
    parser.add_argument("--source", choices=SOURCES, default="mirror")
    parser.add_argument("--runtime", choices=["ryu", "os-ken"], default="ryu")
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3, 4, 5])
    parser.add_argument("--bandwidth", type=parse_rate, default="4Mbit")
    parser.add_argument("--leave-acknowledgements", action="store_true", help="move only the transfers")
    parser.add_argument("--algorithm", default="default")
    parser.add_argument("--default-routes", default="tags")
    parser.add_argument("--pipeline", default="multi-table")
    parser.add_argument("--table-size", type=int, help="have Open vSwitch refuse more rules in table 0")
    parser.add_argument("--ecmp", action="store_true", help="spread the default routes with select groups")
    parser.add_argument("--congestion", help="TCP congestion control, such as cubic; by default the kernel's")
    options = parser.parse_args()
    met = [measure(options, seed) for seed in options.seeds]
    sys.exit(0 if all(met) else 1)


if __name__ == "__main__":
    main()
