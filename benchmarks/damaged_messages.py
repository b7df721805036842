"""How long a healthy switch waits for its echo replies while another misbehaves. Both are mocks on loopback.

    python -m benchmarks.damaged_messages [--runtime os-ken] [--count 10000]

Exits 1 if an echo takes a second or more, or if the healthy switch loses its connection.
"""

import argparse
import math
import multiprocessing
import random
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median

from hybridsdn.runtime.launcher import has_ryu
from tests.openflow import samples
from tests.openflow.mock import MockSwitch, running_controller, send_damaged

ECHO_LIMIT = 1.0
LONGEST_SECONDS = 100

Address = tuple[str, int]


def quiet(address: Address, count: int) -> None:
    time.sleep(3)


def damaged(address: Address, count: int) -> None:
    """One a connection, since the first damage ends it."""
    closed = send_damaged(address, 2, random.Random(1), count)
    print(f"  {closed:,} of the {count:,} closed their connection; the others were still sound in every length")


def _flood(address: Address, data: bytes) -> None:
    switch = MockSwitch(address, 3).joined()
    switch.send(data)
    if switch.echo() is None:
        print("  the controller closed the connection that flooded it")
    switch.close()


def small_flood(address: Address, count: int) -> None:
    _flood(address, (samples.SOUND["barrier"] + samples.SOUND["flow removed"] + samples.SOUND["error"]) * count)


def large_flood(address: Address, count: int) -> None:
    _flood(address, samples.multipart(1, samples.FLOW * (65_000 // len(samples.FLOW))) * (count // 100))


CASES: dict[str, Callable[[Address, int], None]] = {
    "no other switch": quiet,
    "damaged messages": damaged,
    "sound small messages": small_flood,
    "sound 64 kB replies": large_flood,
}


def measure(runtime: str, count: int) -> bool:
    met = True
    with tempfile.TemporaryDirectory() as folder, running_controller(runtime, Path(folder)) as controller:
        healthy = MockSwitch(controller.address, 1).joined()
        for name, case in CASES.items():
            # A process of its own, so that it does not hold up the healthy mock.
            other = multiprocessing.get_context("spawn").Process(target=case, args=(controller.address, count))
            memory = controller.memory
            started = time.monotonic()
            other.start()
            echoes = []
            while other.is_alive() and time.monotonic() - started < LONGEST_SECONDS:
                echoes.append(healthy.echo() or math.inf)
                time.sleep(0.02)
            other.kill()
            other.join()
            print(
                f"{runtime}, {name}: {len(echoes)} echoes in {time.monotonic() - started:.0f} s, median "
                f"{1e3 * median(echoes):.1f} ms, slowest {1e3 * max(echoes):.0f} ms; "
                f"{(controller.memory - memory) / 1e6:.0f} MB more memory",
                flush=True,
            )
            met &= max(echoes) < ECHO_LIMIT and other.exitcode == 0 and not healthy.closed.is_set()
    return met


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runtime", choices=["ryu", "os-ken"])
    parser.add_argument("--count", type=int, default=10_000)
    options = parser.parse_args()
    runtimes = [options.runtime] if options.runtime else ["os-ken", *["ryu"] * has_ryu()]
    results = [measure(runtime, options.count) for runtime in runtimes]
    return int(not all(results))


if __name__ == "__main__":
    sys.exit(main())
