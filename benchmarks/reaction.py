"""How long each source takes from the start of two colliding flows to the first packet on a new path.

    python -m benchmarks.reaction [--sources mirror sflow] [--repeats 5]

Needs root.
"""

import argparse
import contextlib
import math
import random
import time
from pathlib import Path
from statistics import median

from hybridsdn.formats.generated import leaf_spine
from hybridsdn.lab.connections import Connections
from hybridsdn.lab.network import Lab, open_lab
from hybridsdn.lab.services import SOURCES, Services
from hybridsdn.lab.traffic import ping_all

_FULL_PACKET = 1400


def sent_bytes(interface: str) -> int:
    """By the kernel's counter, which does not lag as a rule's does."""
    lines = Path("/proc/thread-self/net/dev").read_text().splitlines()
    return int(next(line for line in lines if line.split(":")[0].strip() == interface).split(":")[1].split()[8])


def reaction(lab: Lab) -> float:
    """The default routes put both flows on one of the first leaf's two uplinks."""
    uplinks = [f"s1-eth{ports[0]}" for link, _, ports in lab.cables if link.source == 0]
    with contextlib.closing(Connections(lab)) as connections:
        before, started = list(map(sent_bytes, uplinks)), time.monotonic()
        for sender, receiver in (("h1", "h3"), ("h2", "h4")):
            connections.send(sender, lab.net[receiver].IP(), math.inf)
        carried: set[str] = set()
        while len(carried) < len(uplinks) and time.monotonic() - started < 30:
            connections.serve(0.002)
            now = list(map(sent_bytes, uplinks))
            carried |= {name for name, old, new in zip(uplinks, before, now, strict=True) if new - old > _FULL_PACKET}
            before = now
        seconds = time.monotonic() - started
        # Long enough for the move to have been worth making.
        connections.serve(2)
    return seconds


def measure(source: str, repeats: int) -> list[float]:
    with open_lab(leaf_spine(2, 2, 2), mirrored=source == "mirror") as lab:
        services = Services(lab, "os-ken")
        services.start_controller()
        services.connect_switches()
        ping_all(lab)
        services.start_source(source)
        services.wait_for(monitors=int(source == "mirror"))
        seconds = []
        for _ in range(repeats):
            # Flows do not start in step with the period.
            time.sleep(1 + random.random())
            seconds.append(reaction(lab))
            services.wait_for(reroute_rules=0, elephants=0)
        return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--sources", nargs="+", choices=SOURCES, default=SOURCES)
    parser.add_argument("--repeats", type=int, default=7)
    options = parser.parse_args()
    for source in options.sources:
        seconds = measure(source, options.repeats)
        print(f"{source}: median {median(seconds):.2f} s, {min(seconds):.2f} to {max(seconds):.2f} s", flush=True)


if __name__ == "__main__":
    main()
