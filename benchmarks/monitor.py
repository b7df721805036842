"""The monitor's accuracy, its speed against dpkt with a dict, and the rate that it captures with no drops.

    python -m benchmarks.monitor [accuracy] [speed] [live]

'live' needs root. Exits 1 if a target is missed.
"""

import argparse
import ctypes
import json
import os
import socket
import struct
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path
from statistics import median
from typing import Any

import dpkt

from benchmarks.zipf_capture import SNAP, FiveTuple, write_capture
from hybridsdn.lab.sandbox import sandbox, wait_until

PACKETS, FLOWS, TOP = 2_000_000, 100_000, 100
TARGET_FOUND, TARGET_ERROR, TARGET_RATIO = 100, 0.03, 20
MONITOR = [sys.executable, "-m", "hybridsdn", "monitor", "--json"]
LIVE_SECONDS, BURST = 4, 1000


def run_monitor(capture: Path, *options: str) -> dict[FiveTuple, int]:
    command = [*MONITOR, "--pcap", str(capture), "--period", "10s", "--top", str(TOP), *options]
    tally = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    if len(tally["pairs"]) < TOP or not tally["rest"]:
        sys.exit("the monitor left out its sums")
    flows = tally["flows"]
    return {(f["src"], f["dst"], f["protocol"], f["src_port"], f["dst_port"]): f["bytes"] for f in flows}


def accuracy(capture: Path) -> bool:
    met = True
    for exponent in (0.6, 0.8, 1.0, 1.2):
        results: dict[str, list[tuple[int, float]]] = {"robust": [], "published": []}
        for seed in range(3):
            largest = dict(Counter(write_capture(capture, PACKETS, FLOWS, exponent, seed)).most_common(TOP))
            for estimator, runs in results.items():
                found = run_monitor(capture, "--estimator", estimator)
                errors = [abs(found.get(key, 0) / size - 1) for key, size in largest.items()]
                runs.append((len(found.keys() & largest.keys()), median(errors)))
        for estimator, runs in results.items():
            print(f"exponent {exponent}, {estimator}:", "; ".join(f"{n} found, error {e:.2%}" for n, e in runs))
        met &= all(n >= TARGET_FOUND and error <= TARGET_ERROR for n, error in results["robust"])
    return met


def count_with_dpkt(capture: Path) -> None:
    sizes: Counter[Any] = Counter()
    with capture.open("rb") as stream:
        for _, frame in dpkt.pcap.Reader(stream):
            ip = dpkt.ethernet.Ethernet(frame).data
            sizes[ip.src, ip.dst, ip.p, ip.data.sport, ip.data.dport] += ip.len + 14


def speed_ratio(capture: Path, snap: int) -> float:
    write_capture(capture, PACKETS, FLOWS, 1.0, 0, snap)
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(cores)})
    seconds = []
    for count in (run_monitor, run_monitor, count_with_dpkt, run_monitor):
        started = time.perf_counter()
        count(capture)
        seconds.append(time.perf_counter() - started)
    os.sched_setaffinity(0, cores)
    baseline, ours = seconds.pop(2), median(seconds)
    rates = f"{PACKETS / ours:,.0f} packets a second, dpkt {PACKETS / baseline:,.0f}"
    print(f"snap length {snap}: {rates}: {baseline / ours:.1f} times", flush=True)
    return baseline / ours


def speed(capture: Path) -> bool:
    """With the longer snap length the records differ in length, and are harder to find."""
    return min(speed_ratio(capture, snap) for snap in (SNAP, 96)) >= TARGET_RATIO


def send(capture: Path, interface: str, rate: float) -> float:
    """Send the capture's first frames over and over, a burst to a system call. Returns the rate reached."""
    data = ctypes.create_string_buffer(capture.read_bytes())
    first, step, frames = ctypes.addressof(data) + 24 + 16, SNAP + 16, 200 * BURST
    vectors = ctypes.create_string_buffer(b"".join(struct.pack("PN", first + n * step, SNAP) for n in range(frames)))
    messages = [
        struct.pack("PIPNPNi4xI0P", 0, 0, ctypes.addressof(vectors) + 16 * n, 1, 0, 0, 0, 0) for n in range(frames)
    ]
    bursts = [ctypes.create_string_buffer(b"".join(messages[n : n + BURST])) for n in range(0, frames, BURST)]
    sendmmsg, sent, started = ctypes.CDLL(None).sendmmsg, 0, time.perf_counter()
    with socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0) as sender:
        sender.bind((interface, 0))
        while (elapsed := time.perf_counter() - started) < LIVE_SECONDS:
            time.sleep(max(sent / rate - elapsed, 0))
            sent += max(sendmmsg(sender.fileno(), bursts[sent // BURST % len(bursts)], BURST, 0), 0)
    return sent / elapsed


def live(capture: Path) -> bool:
    write_capture(capture, 2 * FLOWS, FLOWS, 1.0, 0)
    with sandbox() as box:
        box.run("ip", "-batch", "-", stdin="link add out up type veth peer name mirror\nlink set mirror up\n")
        box.start("monitor", [*MONITOR, "--interface", "mirror", "--controller", "none"])

        def tallies() -> list[Any]:
            return [json.loads(line) for line in box.log("monitor").split("\n")[:-1] if line.startswith("{")]

        for rate in (2.5e5, 5e5, 7.5e5, 1e6, 1.5e6, 2e6):
            before = len(wait_until(tallies, "the monitor"))
            reached = send(capture, "out", rate)
            wait_until(lambda: tallies()[-1]["packets"] < BURST, "the monitor to catch up")
            counted, dropped = (
                sum(tally[name] for tally in tallies()[before:]) for name in ("packets", "dropped_packets")
            )
            print(f"{reached:,.0f} packets a second sent: {counted:,} counted, {dropped:,} dropped", flush=True)
            if dropped or reached < 0.9 * rate:
                break
    return True


def main() -> None:
    parts = {part.__name__: part for part in (accuracy, speed, live)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=["accuracy", "speed"], metavar="|".join(parts))
    names = parser.parse_args().parts
    if not parts.keys() >= set(names):
        parser.error(f"choose from {', '.join(parts)}")
    with tempfile.TemporaryDirectory() as folder:
        met = [parts[name](Path(folder) / "zipf.pcap") for name in names]
    sys.exit(0 if all(met) else 1)


if __name__ == "__main__":
    main()
