"""How long each source takes from the start of two colliding flows to the first packet on a reroute rule.

    python -m benchmarks.reaction [--sources mirror sflow] [--repeats 5]

Needs root.
"""

import argparse
import random
import re
import time
from statistics import median

from hybridsdn.formats.generated import leaf_spine
from hybridsdn.lab.network import open_lab
from hybridsdn.lab.sandbox import wait_until
from hybridsdn.lab.services import SOURCES, Services
from hybridsdn.lab.traffic import Transfers


def measure(source: str, repeats: int) -> list[float]:
    with open_lab(leaf_spine(2, 2, 2), mirrored=source == "mirror") as lab:
        services = Services(lab, "os-ken")
        services.start_controller()
        services.connect_switches()
        services.start_source(source)
        services.wait_for(monitors=int(source == "mirror"))

        def moved() -> bool:
            rules = lab.box.run("ovs-ofctl", "-O", "OpenFlow13", "dump-flows", "s1", "table=2")
            return bool(re.search(r"n_packets=[1-9].*priority=400", rules))

        seconds = []
        for _ in range(repeats):
            # Flows do not start in step with the period.
            time.sleep(random.random())
            transfers = Transfers(lab, [("h1", "h3"), ("h2", "h4")], 40)
            started = time.monotonic()
            wait_until(moved, "a move", 30)
            seconds.append(time.monotonic() - started)
            transfers.stop()
            services.wait_for(reroute_rules=0, elephants=0)
        return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--sources", nargs="+", choices=SOURCES, default=SOURCES)
    parser.add_argument("--repeats", type=int, default=7)
    options = parser.parse_args()
    for source in options.sources:
        seconds = measure(source, options.repeats)
        print(f"{source}: median {median(seconds):.1f} s, {min(seconds):.1f} to {max(seconds):.1f} s", flush=True)


if __name__ == "__main__":
    main()
