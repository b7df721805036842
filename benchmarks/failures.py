"""A sweep of every cable's failure: beside one `plan --fail` for each, and with ECMP beside pyNTM 5.

    python -m benchmarks.failures GRAPH DEMANDS replan [--part 1/3]
    python -m benchmarks.failures GRAPH DEMANDS pyntm --python PYTHON [--part 1/3]

PYTHON is that of a virtual environment of its own with pyntm==5.0.0, which pins an old networkx.
The sweep is always whole. With --part K/N the baseline takes every Nth failure from the Kth, and its time is scaled up.
Exits 1 if a target is missed.
"""

import argparse
import json
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.planning import hybridsdn
from hybridsdn import api


def timed(*arguments: object) -> tuple[dict[str, Any], float]:
    """A whole command, from the start of Python to the end of its JSON."""
    started = time.monotonic()
    return hybridsdn(*arguments)[0], time.monotonic() - started


def replan(files: tuple[Path, Path], part: slice, jobs: int) -> bool:
    """The baseline runs as many commands at once as the sweep has processes."""
    sweep, seconds = timed("plan", *files, "--failures", "links", "--jobs", jobs)
    rows = sweep["failures"][part]
    started = time.monotonic()
    with ThreadPoolExecutor(jobs) as pool:
        plans = list(pool.map(lambda row: timed("plan", *files, "--fail", row["failed"])[0], rows))
    scale = len(sweep["failures"]) / len(rows)
    baseline = (time.monotonic() - started) * scale
    solving = sum(plan["solve_seconds"] for plan in plans) * scale / jobs
    ratios = [row["max_utilization"] / plan["max_utilization"] for row, plan in zip(rows, plans, strict=True)]
    print(
        f"{len(sweep['failures'])} failures on {jobs} processes in {seconds:.1f} s. One command for each, from "
        f"{len(rows)} of them: {baseline:.0f} s ({baseline / seconds:.1f} times), of which {solving:.0f} s solving "
        f"({solving / sweep['sweep_seconds']:.1f} times the sweep's {sweep['sweep_seconds']:.1f} s). "
        f"The sweep's utilizations are {min(ratios) - 1:+.2%} to {max(ratios) - 1:+.2%} of theirs."
    )
    return baseline >= 3 * seconds and max(abs(ratio - 1) for ratio in ratios) <= 0.03


def beside_pyntm(files: tuple[Path, Path], part: slice, python: str) -> bool:
    """Both have one process. Ours is timed as a whole command, and pyNTM only while it simulates."""
    plan, seconds = timed("plan", *files, "--failures", "links", "--algorithm", "ecmp", "--jobs", 1)
    network = api.load_topology(files[0])
    traffic = api.load_traffic(files[1], network)
    sweep = api.plan_failures(network, traffic, "links", "ecmp")
    cables = sweep.result.cabling.cables
    cable_of = {link: number for number, cable in enumerate(cables, 1) for link in cable}
    flows = zip(traffic.source.tolist(), traffic.target.tolist(), traffic.rates[0].tolist(), strict=True)
    given = {
        "switches": len(network.switches),
        "links": [
            (it.source, it.target, round(it.weight), it.capacity, cable_of[n]) for n, it in enumerate(network.links)
        ],
        "demands": [flow for flow in flows if flow[0] != flow[1] and flow[2]],
        "fail": [cable[0] for cable in cables[part]],
    }
    script = Path(__file__).with_name("pyntm_sweep.py")
    done = subprocess.run([python, "-I", script], input=json.dumps(given), capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    theirs, ours = json.loads(done.stdout), np.array([failure.replanned for failure in sweep.failures[part]])
    baseline = theirs["seconds"] * len(cables) / len(ours)
    difference = float((np.abs(ours - theirs["loads"]) / sweep.result.capacity).max())
    print(
        f"{len(cables)} failures with ECMP in {seconds:.2f} s. pyNTM, from {len(ours)} of them: {baseline:.0f} s "
        f"({baseline / seconds:.0f} times, and {baseline / plan['sweep_seconds']:.0f} times our sweep's "
        f"{plan['sweep_seconds']:.2f} s). No link's load differs by more than {difference:.1e} of its capacity."
    )
    return baseline >= 20 * seconds and difference < 1e-6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("graph", type=Path)
    parser.add_argument("demands", type=Path)
    parser.add_argument("comparison", choices=["replan", "pyntm"])
    parser.add_argument("--part", default="1/1", metavar="K/N")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--python", default=sys.executable)
    options = parser.parse_args()
    first, step = map(int, options.part.split("/"))
    files, part = (options.graph, options.demands), slice(first - 1, None, step)
    if options.comparison == "replan":
        sys.exit(not replan(files, part, options.jobs))
    sys.exit(not beside_pyntm(files, part, options.python))


if __name__ == "__main__":
    main()
