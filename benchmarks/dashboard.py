"""Whether open dashboards delay OpenFlow, on the 80-switch fat-tree.

    python -m benchmarks.dashboard [--runtime os-ken]

A host pings its gateway, so each ping is a packet-in and a packet-out. Meanwhile pages poll as the dashboard does.
Needs root. Exits 1 if one page raises the median or the 99th percentile by half.
"""

import argparse
import re
import sys
import threading
import time
from statistics import median, quantiles

from hybridsdn.formats.topology import load_topology
from hybridsdn.lab.network import Lab, open_lab
from hybridsdn.lab.routed import RoutedLab
from hybridsdn.lab.services import Services
from hybridsdn.lab.traffic import far_permutation
from hybridsdn.model.flows import TCP, FlowKey, FlowReport, MeasuredFlow

PAGES = (0, 1, 10)
ROUNDS, PINGS = 3, 250
MOST = 1.5


def delays(lab: Lab, services: Services, pages: int, report: FlowReport) -> list[float]:
    stop = threading.Event()

    def page(number: int) -> None:
        time.sleep(number / max(pages, 1))
        while not stop.is_set():
            for route in ("status", "topology", "flows", "history", "events"):
                services.client.get(route)
            stop.wait(1)

    def monitor() -> None:
        while not stop.wait(1):
            services.client.report(report)

    threads = [threading.Thread(target=monitor), *(threading.Thread(target=page, args=(n,)) for n in range(pages))]
    for thread in threads:
        thread.start()
    output = lab.box.run(*lab.on("h1"), "ping", "-n", "-c", PINGS, "-i", "0.02", "10.1.0.1")
    stop.set()
    for thread in threads:
        thread.join()
    return list(map(float, re.findall(r"time=([\d.]+)", output)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--runtime", choices=["ryu", "os-ken"], default="os-ken")
    found: dict[int, list[float]] = {pages: [] for pages in PAGES}
    runtime = parser.parse_args().runtime
    with open_lab(load_topology("fat-tree:8"), kind=RoutedLab, mirrored=False) as lab:
        services = Services(lab, runtime, {"flow": "five-tuple"})
        services.start_controller()
        services.connect_switches()
        keys = (
            FlowKey(lab.net[one].IP(), lab.net[other].IP(), TCP, 40_000, 80) for one, other in far_permutation(lab, 1)
        )
        report = FlowReport("benchmark", 1.0, tuple(MeasuredFlow(key, 200_000) for key in keys))
        delays(lab, services, 0, report)
        for pages in PAGES * ROUNDS:
            found[pages] += delays(lab, services, pages, report)
        elephants = services.status()["elephants"]
    figures = {pages: (median(times), quantiles(times, n=100)[98]) for pages, times in found.items()}
    for pages, (middle, high) in figures.items():
        ratios = f"{middle / figures[0][0]:.2f} and {high / figures[0][1]:.2f} times"
        answered = f"{len(found[pages])} of {ROUNDS * PINGS} answered"
        print(
            f"{pages} pages, {elephants} elephants: median {middle:.2f} ms, 99th percentile {high:.1f} ms "
            f"({ratios}), {answered}"
        )
    sys.exit(0 if all(one <= MOST * none for none, one in zip(figures[0], figures[1], strict=True)) else 1)


if __name__ == "__main__":
    main()
