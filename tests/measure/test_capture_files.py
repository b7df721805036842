"""`monitor --pcap` and `decode`, on every form of capture and on damaged ones."""

import gzip
import json
import random
import struct
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

from hybridsdn.config.schema import CONFIG_VARIABLE
from hybridsdn.measure import capture_file
from hybridsdn.measure.capture_file import read_capture
from hybridsdn.measure.counting import Counting
from hybridsdn.measure.monitor import replay
from hybridsdn.model.errors import UserError
from hybridsdn.model.flows import FlowKey
from tests.measure.datagrams import netflow5
from tests.model.host import ModelHost, with_tag

A, B = ModelHost(1), ModelHost(2)
KEY, KEY6 = FlowKey(A.ip, B.ip, 6, 40000, 5000), FlowKey(A.ip6, B.ip6, 6, 40000, 5000)
START = 1_700_000_000.25
# Seconds from the start, the frame, and its length on the wire.
PACKETS = [(0, A.who_has(B.ip), 60), (0.5, A.to(B), 1000), (0.875, A.to(B, v6=True), 300), (0.75, A.to(B), 500)]
PACKETS += [(3, A.to(B), 70)]
PERIODS = [{KEY: 1500, KEY6: 300}, {}, {}, {KEY: 70}]


def pcap(packets, order="<", ticks=10**6, link=1):
    out = struct.pack(f"{order}IHHiIII", 0xA1B2C3D4 if ticks == 10**6 else 0xA1B23C4D, 2, 4, 0, 0, 65535, link)
    for at, frame, length in packets:
        out += (
            struct.pack(f"{order}4I", *divmod(int(START * 1000 + at * 1000) * ticks // 1000, ticks), len(frame), length)
            + frame
        )
    return out


def block(order, kind, body):
    body += bytes(-len(body) % 4)
    size = struct.pack(f"{order}I", 12 + len(body))
    return struct.pack(f"{order}I", kind) + size + body + size


def pcapng(packets, order="<", resolution=6, link=1, kind=6):
    ticks = 2 ** (resolution & 0x7F) if resolution & 0x80 else 10**resolution
    out = block(order, 0x0A0D0D0A, struct.pack(f"{order}IHHq", 0x1A2B3C4D, 1, 0, -1))
    out += block(order, 1, struct.pack(f"{order}HHI", 1, 0, 0))
    out += block(order, 1, struct.pack(f"{order}HHIHHB3xI", link, 0, 0, 9, 1, resolution, 0))
    for number, (at, frame, length) in enumerate(packets):
        stamp = divmod(int(START * 1000 + at * 1000) * ticks // 1000, 2**32)
        interface = struct.pack(f"{order}I", 1) if kind == 6 else struct.pack(f"{order}HH", 1, 0)
        out += block(order, kind, interface + struct.pack(f"{order}4I", *stamp, len(frame), length) + frame)
        out += block(order, 4, bytes(4)) if number % 7 == 2 else b""
    return out


def reframed(change):
    return [(at, change(frame), length + max(len(change(frame)) - len(frame), 0)) for at, frame, length in PACKETS]


FORMS = {
    "pcap": pcap(PACKETS),
    "big-endian": pcap(PACKETS, ">"),
    "nanoseconds": pcap(PACKETS, ticks=10**9),
    "gzip": gzip.compress(pcap(PACKETS)),
    "cut": pcap(reframed(lambda frame: frame[:58])),
    "cooked": pcap(reframed(lambda frame: bytes(2) + frame), link=113),
    "cooked v2": pcap(reframed(lambda frame: frame[12:14] + bytes(18) + frame[14:]), link=276),
    "raw": pcap(reframed(lambda frame: frame[14:]), link=101),
    "loopback": pcap(reframed(lambda frame: b"\2\0\0\0" + frame[14:]), link=0),
    "pcapng": pcapng(PACKETS),
    "pcapng big-endian": pcapng(PACKETS, ">", resolution=9),
    "pcapng binary ticks": pcapng(PACKETS, resolution=0x80 | 20),
    "pcapng old blocks": pcapng(PACKETS, ">", kind=2),
    "pcapng sections": pcapng(PACKETS[:2]) + pcapng(reframed(lambda frame: bytes(2) + frame)[2:], ">", 3, link=113),
}


@pytest.fixture
def periods(tmp_path):
    def read(content):
        (tmp_path / "capture").write_bytes(content)
        return [
            {f.key: f.bytes for f in tally.flows} for tally in replay(read_capture(tmp_path / "capture"), Counting())
        ]

    return read


def run(*arguments, content=b""):
    return subprocess.run(
        [sys.executable, "-m", "hybridsdn", *arguments], input=content, capture_output=True, timeout=60
    )


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_periods(periods, form):
    assert periods(FORMS[form]) == PERIODS


def test_simple_blocks_and_an_interface_of_unknown_type(periods, caplog):
    simple = block("<", 3, struct.pack("<I", 60) + A.to(B).ljust(60, b"\0"))
    assert periods(pcapng(PACKETS[:2]) + simple + pcapng(PACKETS[:2], link=127)) == [{KEY: 1060}]
    assert "link type 127" in caplog.text


@pytest.mark.parametrize("write", [pcap, pcapng])
@pytest.mark.parametrize("chunk", [61, 4096, 2**21])
def test_payloads_that_look_like_records_are_not_taken_for_them(periods, monkeypatch, write, chunk):
    monkeypatch.setattr(capture_file, "_CHUNK", chunk)
    rng, inner, packets, expected = random.Random(chunk), write(PACKETS), [], Counter()
    for number in range(300):
        frame = with_tag(A.to(B, port=number % 9), 3) if number % 2 else A.to(B, port=number % 9)
        frame += bytes(-len(frame) % 4) + inner[4 * rng.randrange(30) :] * rng.randrange(2)
        packets.append((number / 1000, frame, len(frame)))
        expected[KEY._replace(dst_port=number % 9)] += len(frame)
    assert periods(write(packets)) == [expected]


@pytest.mark.parametrize("odd_one", [None, 0, 300, 599])
def test_records_of_one_length_and_one_that_differs(periods, odd_one):
    packets = [(0, A.to(B)[: 54 - 4 * (number == odd_one)], 100) for number in range(600)]
    assert periods(pcap(packets)) == [{KEY: 60_000}]


def test_a_long_silence_is_left_out(periods):
    assert periods(pcap([PACKETS[1], (10**6, A.to(B), 70)])) == [{KEY: 1000}, {KEY: 70}]


@pytest.mark.parametrize("form", ["pcap", "pcapng", "gzip", "pcapng sections", "cooked"])
def test_a_damaged_capture_is_read_or_refused_in_words(periods, form):
    rng, whole, outcomes = random.Random(form), FORMS[form], Counter()
    damaged = [whole[:cut] for cut in range(0, len(whole), 5)]
    for _ in range(150):
        content = bytearray(whole)
        for _ in range(rng.randint(1, 5)):
            content[rng.randrange(len(content))] = rng.choice([0, 255, 6, rng.randrange(256)])
        damaged.append(content)
    for content in damaged:
        try:
            assert all(0 < size <= 5 * capture_file.MAX_RECORD for flows in periods(content) for size in flows.values())
            outcomes["read"] += 1
        except UserError as error:
            assert "capture" in str(error)
            outcomes["refused"] += 1
    assert outcomes["read"] and outcomes["refused"]


def test_the_command_gives_a_line_for_each_period():
    done = run("monitor", "--pcap", "-", "--period", "2s", "--top", "1", "--json", content=pcapng(PACKETS))
    first, second = map(json.loads, done.stdout.splitlines())
    assert (first["flows"], first["start"], first["packets"], first["bytes"]) == (
        [KEY.as_json() | {"bytes": 1500}],
        START,
        3,
        1800,
    )
    assert (second["start"], done.returncode, done.stderr) == (START + 2, 0, b"")


def test_the_table_names_pairs_and_what_is_left_out(tmp_path, monkeypatch):
    (tmp_path / "config").write_text("prefix_length: {ipv6: 48}")
    monkeypatch.setenv(CONFIG_VARIABLE, str(tmp_path / "config"))
    text = run(
        "monitor", "--pcap", "-", "--period", "1h", "--flow", "prefix-pair", content=pcap(PACKETS)
    ).stdout.decode()
    assert "left out: 1 not IPv4 or IPv6" in text
    assert "10.0.0.0/24 > 10.0.0.0/24   1,570" in text and "fd00::/48 > fd00::/48" in text


@pytest.mark.parametrize(
    ("content", "lines", "code", "message"),
    [
        (pcap(PACKETS)[:-9], 1, 0, "ends within a packet"),
        (pcap(PACKETS) + b"\xff" * 40, 4, 1, f"byte {len(pcap(PACKETS))}: a packet of 4294967295 bytes"),
        (pcap([]), 0, 0, "holds no IP packets"),
        (pcap(PACKETS, link=105), 0, 1, "link type 105"),
        (b"src,dst\n" * 9, 0, 1, "not a pcap or pcapng file"),
        (b"", 0, 1, "empty"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_came_before_the_damage_is_kept(content, lines, code, message):
    done = run("monitor", "--pcap", "-", "--json", content=content)
    assert (len(done.stdout.splitlines()), done.returncode, len(done.stderr.splitlines())) == (lines, code, 1)
    assert message in done.stderr.decode()


def test_decode_reads_captures_and_bare_datagrams(tmp_path):
    payload = netflow5(KEY, 900, 0, 2000, sampling=10, packets=3)
    frame = A.to(B, protocol=17)[:38] + struct.pack("!HH", 8 + len(payload), 0) + payload + b"trailer"
    files = {"a.pcap": pcap([*PACKETS, (4, frame, len(frame))]), "b.dat": payload, "c.dat": payload[:-1]}
    for name, content in files.items():
        Path(tmp_path, name).write_bytes(content)
    done = run("decode", "--json", *(str(tmp_path / name) for name in files))
    record = {"kind": "netflow5", **KEY.as_json(), "bytes": 900, "packets": 3, "sampling": 10, "seconds": 2}
    assert list(map(json.loads, done.stdout.splitlines())) == [
        record | {"exporter": f"{ip}/7"} for ip in (A.ip, "0.0.0.0")
    ]
    assert done.returncode == 1 and b"c.dat: NetFlow v5 with 1 records in 71 bytes" in done.stderr
