"""What `decode` makes of files, and what it says of all that gives no record."""

import gzip
import json
import struct

import pytest
from typer.testing import CliRunner

from hybridsdn.cli.main import app
from tests.measure.datagrams import data, ethernet, fragments, ip_packet, message, netflow5, raw_header, sample, sflow
from tests.measure.test_capture_files import pcap
from tests.measure.test_export import FIELDS, KEY, TUPLE, A, B
from tests.measure.test_records import BYTES, PACKETS, export

TEN_SAMPLES = sflow(*[sample(raw_header(A.to(B).ljust(128, b"\0")))] * 10)


def udp(payload, src="192.0.2.1", dst="192.0.2.9"):
    return ethernet(ip_packet(src, dst, 17, struct.pack("!4H", 50000, 6343, 8 + len(payload), 0) + payload))


def capture(*frames, snap=None):
    return pcap([(0, frame[:snap], len(frame)) for frame in frames])


@pytest.fixture
def decode(tmp_path):
    def run(content):
        (tmp_path / "file").write_bytes(content)
        done = CliRunner().invoke(app, ["decode", "--json", str(tmp_path / "file")])
        return list(map(json.loads, done.stdout.splitlines())), done.stderr + str(done.exception or "")

    return run


@pytest.mark.parametrize("ends", [(), ("2001:db8::1", "2001:db8::9")], ids=["IPv4", "IPv6"])
@pytest.mark.parametrize("order", [(0, 1, 2), (2, 0, 0, 1)])
def test_a_fragmented_datagram_is_put_together(decode, ends, order):
    parts = fragments(udp(TEN_SAMPLES, *ends), 800, 1)
    lines, notes = decode(capture(*(parts[number] + bytes(4) for number in order)))
    assert (len(lines), notes) == (10, "")


def test_what_a_capture_lacks_is_named(decode):
    first, _ = fragments(udp(TEN_SAMPLES), 1480, 1)
    lines, notes = decode(capture(first, udp(TEN_SAMPLES), udp(b"other"), A.to(B)))
    assert len(lines) == 10 and "1 datagrams lack an IP fragment" in notes and "2 packets are not sFlow" in notes
    assert "snap length" in decode(capture(udp(TEN_SAMPLES), snap=200))[1]


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("one", [netflow5(KEY, 9, 0, 1), export({BYTES: 9}, version=9), export({BYTES: 9})], ids=len)
def test_a_file_of_many_messages(decode, one, pack):
    assert [line["bytes"] for line in decode(pack(one * 1000))[0]] == [9] * 1000


def test_records_that_give_no_flow_and_rates_in_doubt_are_noted(decode):
    orphan = message(10, data(300, FIELDS, (*TUPLE, 1)))
    lines, notes = decode(export({PACKETS: 1}) + orphan + export({BYTES: 5, (48, 1): 3}))
    assert [(line["sampling"], line["sampling_doubt"]) for line in lines] == [(None, "unknown")]
    assert "1 with no count of bytes" in notes and "(no_template)" in notes and "its sampler 3" in notes
