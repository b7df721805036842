"""Compares `hybridsdn decode` with tshark on a folder of export captures, and times the collectors.

    python -m benchmarks.flow_export FOLDER

The folder holds .pcap files and .dat files of one UDP payload each. Files of one exporter share the start of
their names, and those with 'tpl' or 'template' in them are read first. Needs tshark. Exits 1 on a difference.
"""

import argparse
import json
import re
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import dpkt

from hybridsdn.config.schema import Config
from hybridsdn.measure.export.collector import Collector
from hybridsdn.measure.export.records import Sender
from hybridsdn.model.flows import PORTED

Row = tuple[str, str, int, int, int, int]
# tshark's names for the source, the destination, the protocol, the ports and the bytes.
NETFLOW = ["cflow.srcaddr cflow.srcaddrv6", "cflow.dstaddr cflow.dstaddrv6", "cflow.protocol"]
NETFLOW += ["cflow.srcport", "cflow.dstport", "cflow.octets"]
SFLOW = ["ip.src ipv6.src", "ip.dst ipv6.dst", "ip.proto ipv6.nxt", "tcp.srcport udp.srcport"]
SFLOW += ["tcp.dstport udp.dstport", "sflow_245.header.frame_length"]


def payloads(path: Path) -> list[bytes]:
    if path.suffix == ".dat":
        return [path.read_bytes()]
    with path.open("rb") as stream:
        return [bytes(dpkt.ethernet.Ethernet(frame).data.data.data) for _, frame in dpkt.pcap.Reader(stream)]


def by_tshark(datagrams: list[bytes]) -> Iterator[Row]:
    with tempfile.NamedTemporaryFile() as capture:
        writer = dpkt.pcap.Writer(capture, snaplen=0xFFFF)
        for data in datagrams:
            udp = dpkt.udp.UDP(sport=40000, dport=6343 if data[1] == 0 else 2055, ulen=8 + len(data), data=data)
            writer.writepkt(dpkt.ethernet.Ethernet(data=dpkt.ip.IP(p=17, data=udp)), 0)
        capture.flush()
        command = ["tshark", "-r", capture.name, "-T", "pdml", "-o", "cflow.max_template_fields:0"]
        tree = ElementTree.fromstring(subprocess.run(command, capture_output=True, check=True, timeout=120).stdout)
    for record in tree.iter("field"):
        if found := re.match(r"(Flow \d+|pdu \d+/)|(Expanded f|F)low sample", record.get("show", "")):
            fields: dict[Any, Any] = {}
            for field in record.iter("field"):
                fields.setdefault(field.get("name"), field.get("show"))
            src, dst, *numbers = (
                next((fields[name] for name in names.split() if name in fields), 0)
                for names in (NETFLOW if found[1] else SFLOW)
            )
            protocol, src_port, dst_port, size = map(int, numbers)
            if src:
                yield (
                    str(src),
                    str(dst),
                    protocol,
                    src_port * (protocol in PORTED),
                    dst_port * (protocol in PORTED),
                    size,
                )


def by_hybridsdn(paths: list[Path]) -> list[Row]:
    command = [sys.executable, "-m", "hybridsdn", "decode", "--json", *map(str, paths)]
    records = map(json.loads, subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout.splitlines())
    return [(r["src"], r["dst"], r["protocol"], r["src_port"], r["dst_port"], r["bytes"]) for r in records]


def rounds_a_second(datagrams: list[bytes]) -> float:
    """Each round comes from another port, so that it is no repeat."""
    collector, started, rounds = Collector(Config(), 0.0), time.perf_counter(), 2048
    for first in range(0, rounds, 128):
        collector.receive(
            [(data, Sender("127.0.0.1", port)) for port in range(first, first + 128) for data in datagrams], 0.0
        )
    collector.end_period(1.0)
    return rounds / (time.perf_counter() - started)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    groups = defaultdict(list)
    for path in sorted(parser.parse_args().folder.iterdir(), key=lambda p: (not re.search("tpl|template", p.name), p)):
        if path.suffix in (".pcap", ".dat"):
            groups[re.split(r"[-_](?:tpl|template|data)", path.stem)[0]].append(path)
    same = bool(groups)
    for name, paths in sorted(groups.items()):
        datagrams = [data for path in paths for data in payloads(path)]
        theirs, ours = sorted(by_tshark(datagrams)), sorted(by_hybridsdn(paths))
        same &= ours == theirs != []
        speed = len(ours) * rounds_a_second(datagrams)
        print(
            f"{name}: {len(ours)} records, {sum(row[-1] for row in ours)} bytes, "
            f"{'as' if ours == theirs else 'NOT as'} tshark; {speed:,.0f} records a second"
        )
        for row in sorted(set(ours) ^ set(theirs)):
            print("  only", "ours" if row in ours else "tshark's", *row)
    sys.exit(0 if same else 1)


if __name__ == "__main__":
    main()
