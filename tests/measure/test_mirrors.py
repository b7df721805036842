"""Remote mirrors, IP under other headers, and packets that come twice."""

import random
import struct
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from hybridsdn.measure.capture_file import Batch
from hybridsdn.measure.counting import Counting
from hybridsdn.measure.frames import join
from hybridsdn.measure.headers import PLACE, flow_key, left_out
from hybridsdn.measure.mirror import Mirrors
from hybridsdn.measure.monitor import replay
from hybridsdn.model.flows import FlowKey
from tests.measure.datagrams import ethernet, fragments, ip_packet
from tests.model.host import ModelHost, with_tag

A, B = ModelHost(1), ModelHost(2)
KEY, KEY6 = FlowKey(A.ip, B.ip, 6, 40000, 5000), FlowKey(A.ip6, B.ip6, 6, 40000, 5000)
SWITCH, MONITOR = "192.0.2.1", "192.0.2.9"
TUNNEL = FlowKey(SWITCH, MONITOR, 47)


def segment(number=0, key=KEY, size=1000):
    """A frame of `size` bytes."""
    transport = struct.pack("!HHII", key.src_port, key.dst_port, number, number)
    payload = transport.ljust(size - (54 if ":" in key.src else 34), b"\0")
    return ethernet(ip_packet(key.src, key.dst, key.protocol, payload, number))


def gre(kind, payload, flags=0, src=SWITCH, dst=MONITOR):
    optional = bytes(4 * (flags & 0xB000).bit_count())
    return ethernet(ip_packet(src, dst, 47, struct.pack("!HH", flags, kind) + optional + payload))


def erspan(frame, session=1, **ends):
    return gre(0x88BE, struct.pack("!HHI", 0x1000, session, 0) + frame, 0x1000, **ends)


def erspan3(frame, last=0, subheader=b""):
    return gre(0x22EB, struct.pack("!HHIHH", 0x2000, 1, 0, 0, last) + subheader + frame, 0x1000)


def tzsp(frame):
    payload = bytes([1, 0, 0, 1, 0, 41, 2, 1, 1, 1]) + frame
    return ethernet(ip_packet(SWITCH, MONITOR, 17, struct.pack("!4H", 50000, 37008, 8 + len(payload), 0) + payload))


def frames_of(frames):
    return join([frame[:190] for frame in frames], list(map(len, frames)))


def tally_of(*batches, **monitor):
    timed = [Batch(frames_of(frames), np.zeros(len(frames), np.int64)) for frames in batches]
    (tally,) = replay(timed, Counting(**monitor))
    assert tally.packets + sum(count for _, count in tally.left_out) == sum(map(len, batches))
    assert tally.exact == (not tally.left_out)
    return {flow.key: flow.bytes for flow in tally.flows}, dict(tally.left_out)


WRAPPERS = {
    "erspan I": lambda frame: gre(0x88BE, frame),
    "erspan II": erspan,
    "erspan II over IPv6": lambda frame: erspan(frame, src="2001:db8::1", dst="2001:db8::9"),
    "erspan II in a VLAN, with a check sequence": lambda frame: with_tag(erspan(frame), 9) + bytes(4),
    "erspan II, cut by the switch": lambda frame: erspan(frame[:96]),
    "erspan III": erspan3,
    "erspan III with a subheader": lambda frame: erspan3(frame, 1, bytes(8)),
    "gre": lambda frame: gre(0x6558, frame),
    "gre with checksum, key and sequence": lambda frame: gre(0x6558, frame, 0xB000),
    "tzsp": tzsp,
}


@pytest.mark.parametrize("name", WRAPPERS)
def test_a_remote_mirror_gives_the_flows_inside(name):
    wrap = WRAPPERS[name]
    frames = [wrap(segment(n)) for n in range(100)] + [wrap(segment(key=KEY6)), segment(key=KEY.reverse, size=70)]
    flows = {KEY: 100_000, KEY6: 1000, KEY.reverse: 70}
    assert tally_of([*frames, wrap(A.who_has(B.ip))]) == (flows, {"not_ip": 1})


def test_a_mirror_of_bare_ip_packets():
    assert tally_of([erspan3(segment()[14:], 2 << 10)]) == ({KEY: 986}, {})
    assert tally_of([gre(0x0800, segment()[14:])], unwrap="all") == ({KEY: 986}, {})


def test_a_tunnel_stays_one_flow():
    tunnel = gre(0x0800, segment()[14:])
    assert tally_of([tunnel]) == tally_of([erspan(tunnel, src="192.0.2.7")]) == ({TUNNEL: len(tunnel)}, {})
    assert list(tally_of([erspan(segment())], unwrap="none")[0]) == [TUNNEL]


def test_live_plain_gre_is_a_mirror_only_if_it_is_addressed_to_the_monitor():
    frames = frames_of([gre(0x6558, segment())] * 2 + [erspan(segment())])
    found = Mirrors(Counting(), True).read({0: replace(frames, for_us=np.array([True, False, False]))}).packets
    assert [flow_key(key.tobytes()) for key in found.keys] == [KEY, TUNNEL, KEY]
    assert found.macs[0].tobytes() == segment()[:12]


@pytest.mark.parametrize("ends", [{}, {"src": "2001:db8::1", "dst": "2001:db8::9"}], ids=["IPv4", "IPv6"])
def test_a_mirrored_packet_that_was_fragmented_counts_whole_and_once(ends):
    parts = [part for n in range(3) for part in fragments(erspan(segment(n, size=1514), **ends), 1480, n)]
    assert tally_of(parts[:3], parts[3:]) == ({KEY: 3 * 1514}, {"mirror_fragment": 3})


def test_two_switches_that_mirror_one_flow_count_it_once():
    frames = [erspan(segment(), src=switch) for switch in (SWITCH, "192.0.2.2") for _ in range(50)]
    assert tally_of(frames)[0] == {KEY: 50_000}


def label(last):
    return bytes([0, 6, 0x40 | last, 64])


@pytest.mark.parametrize("key", [KEY, KEY6], ids=["IPv4", "IPv6"])
@pytest.mark.parametrize(
    "under",
    [
        lambda frame: b"\x88\x47" + label(1) + frame[14:],
        lambda frame: b"\x81\x00\0\5\x88\x48" + label(0) * 5 + label(1) + frame[14:],
        lambda frame: b"\x88\x47" + label(1) + bytes(4) + with_tag(frame, 5),
        lambda frame: b"\x88\x47" + label(1) + frame,
        lambda frame: b"\x88\x64\x11\0\0\1\0\0\0" + (b"\x21" if frame[12] == 8 else b"\x57") + frame[14:],
        lambda frame: b"\x88\x64\x11\0\0\1\0\0" + (b"\x21" if frame[12] == 8 else b"\x57") + frame[14:],
    ],
    ids=["label", "tag and labels", "pseudowire", "no control word", "pppoe", "short pppoe"],
)
def test_ip_under_mpls_and_pppoe(under, key):
    frame = bytes(12) + under(segment(key=key))
    assert tally_of([frame]) == ({key: len(frame)}, {})


def test_frames_that_give_no_flow_are_counted_by_reason():
    link_control = bytes(12) + b"\x88\x64\x11\0\0\1\0\0\xc0\x21" + bytes(40)
    frames = [link_control, A.who_has(B.ip), segment()[:30], erspan(segment())[:60], segment()[:14] + bytes(50)]
    assert tally_of(frames) == ({}, {"not_ip": 2, "cut_short": 2, "malformed": 1})


def routed(frame):
    """The copy of a packet as it leaves, with other MAC addresses, a tag and one hop less."""
    frame = bytearray(b"\2" * 12 + frame[12:])
    frame[22 if frame[12] == 8 else 21] -= 1
    return with_tag(bytes(frame), 7)


@pytest.mark.parametrize("key", [KEY, KEY6, KEY6._replace(protocol=17)], ids=str)
@pytest.mark.parametrize(("copy", "delay", "batch"), [(bytes, 0, 1000), (routed, 20, 1000), (bytes, 0, 7)])
def test_a_packet_that_arrives_twice_counts_once(key, copy, delay, batch):
    arrivals = [(n, segment(n, key)) for n in range(100)] + [
        (n + delay + 0.5, copy(segment(n, key))) for n in range(100)
    ]
    frames = [frame for _, frame in sorted(arrivals)]
    assert tally_of(*(frames[n : n + batch] for n in range(0, 200, batch))) == ({key: 100_000}, {"duplicate": 100})


def test_flows_of_one_packet_that_all_arrive_twice():
    flows, others = tally_of([segment(n, KEY._replace(src_port=n)) for n in range(50) for _ in range(2)])
    assert (Counter(flows.values()), others) == ({1000: 50}, {"duplicate": 50})


def test_packets_that_are_merely_alike_all_count():
    alike = [segment(key=KEY._replace(src_port=n % 40), size=100 + n % 3) for n in range(240)]
    repeated_now_and_then = [segment(n - (n % 20 == 1)) for n in range(200)]
    assert tally_of(alike, [segment()] * 500, repeated_now_and_then)[1] == {}


def test_a_live_copy_at_another_place_is_left_to_be_counted_apart():
    frames = [frame for n in range(50) for frame in (segment(n), with_tag(segment(n), 3))]
    assert left_out(Mirrors(Counting(), True).read({0: frames_of(frames)}).outcomes) == {}


def test_interfaces_that_are_read_together_keep_their_own_places_and_duplicates():
    def batch(frames):
        count = len(frames)
        return replace(frames_of(frames), for_us=np.zeros(count, bool))

    once, alike = [segment(n) for n in range(50)], [segment(key=KEY._replace(src_port=9))] * 2
    twice = [frame for frame in once for _ in range(2)]
    found = Mirrors(Counting(), True).read({0: batch(once + alike), 2: batch(twice), 5: batch(once)})
    assert left_out(found.outcomes) == {"duplicate": 50}
    assert Counter(found.packets.keys.view(np.uint16)[:, PLACE.start // 2].tolist()) == {0: 52, 4: 50, 10: 50}


def test_damaged_frames_are_each_counted_or_left_out():
    rng, frames = random.Random(1), []
    corpus = [wrap(segment(key=key, size=90)) for wrap in WRAPPERS.values() for key in (KEY, KEY6)]
    corpus.append(bytes(12) + b"\x88\x47" + label(0) * 20)
    for _ in range(5000):
        frame = bytearray(rng.choice(corpus))
        for _ in range(rng.randint(1, 3)):
            frame[rng.randrange(12, 70)] = rng.choice([0, 255, rng.randrange(256)])
        frames.append(bytes(frame[: rng.choice([None, rng.randrange(1, len(frame))])]))
    flows, others = tally_of(frames, frames[:1], unwrap="all", top=5000)
    assert min(flows.values()) > 0 and others.keys() >= {"not_ip", "cut_short", "malformed"}
