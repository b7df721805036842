"""Every method on the same live networks and traffic.

    python -m benchmarks.compare [fat-tree] [testbed] [--repeats 3] [--methods default ecmp ...]

Needs root, and Ryu for its spanning-tree switch. A method may be FILE.py:FUNCTION. It prints Markdown tables.
"""

import argparse
import contextlib
import sys
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from statistics import mean

from benchmarks.senders import max_utilization, udp_flows
from hybridsdn.evaluation.workloads import generate
from hybridsdn.formats.topology import load_topology
from hybridsdn.lab import workloads
from hybridsdn.lab.network import Lab, open_lab
from hybridsdn.lab.sandbox import wait_until
from hybridsdn.lab.services import Services

METHODS = {
    "spanning-tree": None,
    "one-path": {"algorithm": "shortest-path"},
    "ecmp": {"algorithm": "shortest-path", "ecmp": True},
}
ALL = [*METHODS, "rdsr", "rrjd", "hybridflow", "default"]

SETTLING, MEASURED = 5, 7
TESTBED_SCALE = 0.1


@contextlib.contextmanager
def running(topology: str, method: str, bandwidth: float, **settings: object) -> Iterator[tuple[Lab, Services | None]]:
    with open_lab(load_topology(topology), bandwidth, mirrored=method != "spanning-tree") as lab:
        services = None
        if method == "spanning-tree":
            lab.box.start("controller", [sys.executable, "-m", "ryu.cmd.manager", "ryu.app.simple_switch_stp_13"])
            lab.connect("127.0.0.1", 6653)
        else:
            services = Services(lab, "os-ken", (METHODS.get(method) or {"algorithm": method}) | settings)
            services.start_controller()
            services.connect_switches()
            services.start_monitor()
            services.wait_for(monitors=1)
        # Every host has found every other before the traffic starts. The spanning tree takes half a minute.
        for host in lab.hosts:
            script = "; ".join(
                f"ping -nqc1 -W1 {other.IP()} >/dev/null || echo lost" for other in lab.hosts if other is not host
            )
            wait_until(lambda script=script, host=host: "lost" not in host.cmd(script), "all hosts to answer", 150)  # type: ignore[misc]
        yield lab, services


def spread(values: Sequence[float], shape: str) -> str:
    """The mean, and the least and the most."""
    low, middle, high = (shape.format(value) for value in (min(values), mean(values), max(values)))
    return middle if low == high else f"{middle} ({low} to {high})"


def fat_tree(methods: Sequence[str], repeats: int) -> None:
    print("| Method | Goodput | Reroute rules |")
    print("|" + " --- |" * 3, flush=True)
    for method in methods:
        shares, rules = [], []
        with running("fat-tree:4", method, 4e6) as (lab, services):
            for seed in range(1, repeats + 1):
                with workloads.running(lab, workloads.WORKLOADS["long"], seed) as traffic:
                    traffic.goodput(SETTLING)
                    shares.append(traffic.goodput(MEASURED) / len(lab.homes) / lab.bandwidth)
                    rules.append(services.status()["reroute_rules"] if services else 0)
                if services:
                    services.wait_for(reroute_rules=0)
        print(f"| `{method}` | {spread(shares, '{:.0%}')} | {spread(rules, '{:.0f}')} |", flush=True)


def testbed(methods: Sequence[str], repeats: int) -> None:
    """300 UDP flows from the hosts of v1 and v2 to those of v4 and v6, at a tenth of the paper's rates."""
    print(
        "\n| Method | Maximum utilization | Flows moved | Most reroute rules on a switch | With a rule at every hop |"
    )
    print("|" + " --- |" * 5, flush=True)
    for method in (method for method in methods if method != "spanning-tree"):
        peaks, moved = [], []
        most: list[int] = []
        at_every_hop: list[int] = []
        settings = {"default_routes": "destination", "pipeline": "single-table", "elephant_threshold": "0.5%"}
        with running("six-switch", method, 100e6 * TESTBED_SCALE, **settings) as (lab, services):
            assert services
            for seed in range(1, repeats + 1):
                made = generate(lab.network, 300, seed, 420e3 * TESTBED_SCALE, (0.2, 90 / 126), pairs=[(0, 3), (1, 5)])
                flows = [(f"h{one + 1}", f"h{other + 1}", rate) for one, other, rate in zip(*made, strict=True)]
                with udp_flows(lab, flows, frame=600):
                    time.sleep(SETTLING + 1)
                    peaks.append(max_utilization(lab, 3))
                    reroutes = services.client.reroutes()
                moved.append(len(reroutes))
                for counts, key in ((most, "rules_at"), (at_every_hop, "path")):
                    counts.append(
                        max(Counter(name for reroute in reroutes for name in reroute[key]).values(), default=0)
                    )
                services.wait_for(reroutes=0)
        cells = [spread(peaks, "{:.0%}"), *(spread(values, "{:.0f}") for values in (moved, most, at_every_hop))]
        print(f"| `{method}` | {' | '.join(cells)} |", flush=True)


def main() -> None:
    parts = {"fat-tree": fat_tree, "testbed": testbed}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=list(parts), metavar="|".join(parts))
    parser.add_argument("--methods", nargs="+", default=ALL)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    if not parts.keys() >= set(options.parts) or options.repeats < 1:
        parser.error(f"choose from {', '.join(parts)}, with one repeat or more")
    for name in options.parts:
        parts[name](options.methods, options.repeats)


if __name__ == "__main__":
    main()
