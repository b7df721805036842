"""Large files: how fast those past a limit are refused, how much memory the others take, and the time limit.

    python -m benchmarks.limits [refusals] [memory] [time] [--megabytes 70] [--network FILE]

Times and memory are beside those of the same command on a tiny file. The part `time` plans gravity traffic on
--network with a limit of 10 s. Exits 1 if a target is missed.
"""

import argparse
import itertools
import json
import random
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from benchmarks.planning import MEASURED

NETWORK = "hyperx:6x6"
SWITCHES = [f"s{number}" for number in range(1, 37)]
PAIRS = list(itertools.permutations(SWITCHES, 2))
TIME_LIMIT = 10


class Run(NamedTuple):
    output: str
    errors: str
    seconds: float
    megabytes: float


def run(*arguments: object) -> Run:
    started = time.monotonic()
    done = subprocess.run([sys.executable, "-c", MEASURED, *map(str, arguments)], capture_output=True, text=True)
    errors, _, kilobytes = done.stderr.strip().rpartition("\n")
    return Run(done.stdout, errors, time.monotonic() - started, int(kilobytes) / 1024)


def write(path: Path, lines: Iterator[str], megabytes: float, end: str = "") -> float:
    """Lines until the file has a size, or there are no more. Returns the size in MB."""
    with path.open("w") as file:
        for block in iter(lambda: "".join(itertools.islice(lines, 200)), ""):
            file.write(block)
            if file.tell() >= megabytes * 2**20:
                break
        file.write(end)
    return path.stat().st_size / 2**20


def oversized_networks() -> dict[str, tuple[str, Iterator[str], str]]:
    """The start, the lines and the end of each."""
    count = itertools.count
    return {
        "YAML": ("switches:\n", (f"- s{n}\n" for n in range(20_000)), ""),
        "GML": ("graph [\n", (f'node [\n id {n}\n label "n{n}"\n]\n' for n in count()), "]"),
        "GraphML": ("<graphml><graph>\n", (f'<node id="{n}"/>\n' for n in count()), "</graph></graphml>"),
        "JSON": ('{"nodes": [\n', (f'{{"id": {n}, "name": "the switch with number {n}"}},\n' for n in count()), "]}"),
        "DOT": ("graph {\n", (f"s{n} -- s{n + 1}\n" for n in count()), "}"),
        "REPETITA": ("NODES 9999999\nlabel x y\n", (f"n{n} 0 0\n" for n in count()), ""),
    }


def large_tables() -> dict[str, tuple[str, Iterator[str]]]:
    """The heading and the lines of each."""
    rng, count = random.Random(0), itertools.count

    def numbers(length: int) -> list[str]:
        return [",".join(str(rng.randrange(1000)) for _ in range(length)) for _ in range(7)]

    flat, wide, square = numbers(36 * 36), numbers(len(PAIRS)), numbers(36)
    return {
        "a row for each flow": (
            "src,dst,kbps\n",
            (f"{a},{b},{rng.randrange(1000)}\n" for a, b in itertools.cycle(PAIRS)),
        ),
        "named flows": (
            "flow,src,dst,kbps\n",
            (f"f{n},{a},{b},{n % 1000}\n" for n, (a, b) in enumerate(itertools.cycle(PAIRS))),
        ),
        "a row for each time and flow": (
            "time,src,dst,kbps\n",
            (f"{time},{a},{b},{rng.random() * 1000:.2f}\n" for time in count() for a, b in PAIRS),
        ),
        "a column for each pair": (
            f"time,{','.join(map('->'.join, PAIRS))}\n",
            (f"{time},{wide[time % 7]}\n" for time in count()),
        ),
        "squares": (f",{','.join(SWITCHES)}\n", (f"{SWITCHES[n % 36]},{square[n % 7]}\n" for n in count())),
        "a matrix on each line": ("", (f"{flat[time % 7]}\n" for time in count())),
    }


def refusals(scratch: Path, megabytes: float) -> bool:
    base, met = run("topology", "abilene", "--json"), True
    for name, (start, lines, end) in oversized_networks().items():
        size = write(scratch / "network", itertools.chain([start], lines), megabytes / 2, end)
        done = run("topology", scratch / "network")
        extra = done.megabytes - base.megabytes
        slower = done.seconds / base.seconds
        print(f"{name}, {size:.1f} MB: {slower:.1f} times a start, {extra:.0f} MB more. {done.errors}")
        met &= "limit" in done.errors and done.seconds < 3 * base.seconds and extra < 10 * max(size, 1)
    return met


def memory(scratch: Path, megabytes: float) -> bool:
    base, met = run("plan", NETWORK, "gravity", "--json"), True
    for name, (heading, lines) in large_tables().items():
        size = write(scratch / "traffic", itertools.chain([heading], lines), megabytes)
        done = run("plan", NETWORK, scratch / "traffic", "--json")
        if not done.output:
            sys.exit(done.errors)
        print(
            f"{name}, {size:.0f} MB: {done.megabytes:.0f} MB in all ({done.megabytes / size:.1f} times), "
            f"{done.megabytes - base.megabytes:.0f} MB more than a tiny file, {done.seconds:.0f} s",
            flush=True,
        )
        met &= done.megabytes - base.megabytes < 10 * size
    return met


def time_limit(network: str) -> bool:
    done = run("plan", network, "gravity", "--load", "150%", "--time-limit", f"{TIME_LIMIT}s", "--json")
    plan = json.loads(done.output)
    print(
        f"{plan['flows']:,} flows: {done.seconds:.1f} s for the command with a limit of {TIME_LIMIT}, "
        f"{plan['solve_seconds']:.1f} s of it solving; from 150% to {plan['max_utilization']:.0%}, "
        f"bound {plan['lower_bound']:.0%}"
    )
    return done.seconds <= 1.2 * TIME_LIMIT


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="+", choices=["refusals", "memory", "time"])
    parser.add_argument("--megabytes", type=float, default=70, help="of a traffic file; a network has half")
    parser.add_argument("--network", default="topozoo/Kdl")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        parts = {
            "refusals": lambda: refusals(Path(scratch), options.megabytes),
            "memory": lambda: memory(Path(scratch), options.megabytes),
            "time": lambda: time_limit(options.network),
        }
        sys.exit(False in [parts[part]() for part in options.parts])


if __name__ == "__main__":
    main()
