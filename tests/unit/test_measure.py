import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from os_ken.lib.packet import ethernet, ipv4, ipv6, udp

from hybridsdn.measure.counters import CounterRates
from hybridsdn.measure.headers import KEY_BYTES, Frames, Packets, flow_key, parse
from hybridsdn.measure.top_flows import TopFlows
from hybridsdn.model.flows import FlowKey
from tests.model.host import ModelHost, build, with_tag

A, B = ModelHost(1), ModelHost(2)


def packets_of(frames, interface=0, length=1500):
    captured = np.array([len(frame) for frame in frames], np.int64)
    buffer = np.frombuffer(b"".join(frames) or b"\0", np.uint8)
    lengths = np.full(len(frames), length)
    return parse(
        Frames(buffer, np.cumsum(captured) - captured, captured, lengths, np.zeros(len(frames), bool)), interface
    )


def keys_of(*frames):
    return [flow_key(key.tobytes()) for key in packets_of(frames).keys]


def test_five_tuples():
    v4, v6 = FlowKey(A.ip, B.ip, 17, 7, 9), FlowKey(A.ip6, B.ip6, 17, 7, 9)
    no_ports = {"src_port": 0, "dst_port": 0}

    def over_ipv4(**fields):
        return build(ethernet.ethernet(), ipv4.ipv4(proto=17, src=A.ip, dst=B.ip, **fields), udp.udp(7, 9))

    def over_ipv6(first, *extensions):
        network = ipv6.ipv6(nxt=first, src=A.ip6, dst=B.ip6, ext_hdrs=list(extensions))
        return build(ethernet.ethernet(ethertype=0x86DD), network, udp.udp(7, 9))

    cases = [
        (over_ipv4(flags=2), v4),
        (with_tag(with_tag(over_ipv4(), 5), 6, 0x88A8), v4),
        (over_ipv4(header_length=7, option=bytes(8)), v4),
        (over_ipv4(flags=1), v4._replace(**no_ports)),
        (over_ipv4(offset=5), v4._replace(**no_ports)),
        (over_ipv4()[:36], v4._replace(**no_ports)),
        (over_ipv6(17), v6),
        (over_ipv6(0, ipv6.hop_opts(nxt=60), ipv6.dst_opts(nxt=17)), v6),
        (over_ipv6(44, ipv6.fragment(nxt=17, more=1)), v6._replace(**no_ports)),
        (A.ping_all_nodes(), FlowKey(A.ip6, "ff02::1", 58, 0, 0)),
    ]
    ignored = [A.who_has(B.ip), over_ipv4()[:30], b"", over_ipv6(17)[:50]]
    assert keys_of(*ignored, *(frame for frame, _ in cases)) == [key for _, key in cases]


@given(st.sampled_from([b"\x08\x00\x45", b"\x08\x00\x4f", b"\x86\xdd\x60", b"\x81\x00"]), st.binary(max_size=90))
def test_a_frame_is_read_the_same_whatever_follows_it(start, rest):
    frame = bytes(12) + start + rest
    assert keys_of(frame) == keys_of(frame, b"\xff" * 200) == keys_of(frame, bytes(200))


def test_a_flow_seen_at_several_places_counts_once():
    flows = TopFlows(top=10, counters=65_536, rng=np.random.default_rng(0))
    frame = A.to(B)
    flows.add(packets_of([frame] * 1000 + [with_tag(frame, 3)] * 1000))
    flows.add(packets_of([frame] * 900 + [B.to(A)] * 3, interface=1))
    large, small = flows.largest()
    assert large.bytes == pytest.approx(1_500_000, rel=0.02)
    assert (large.key, large.src_mac, large.dst_mac) == (FlowKey(A.ip, B.ip, 6, 40000, 5000), A.mac, B.mac)
    assert small.bytes == pytest.approx(4500, rel=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_the_largest_of_many_flows_are_found_in_fixed_memory(seed):
    rng = np.random.default_rng(seed)
    chance = 1 / np.arange(1, 50_001)
    drawn = rng.choice(len(chance), 500_000, p=chance / chance.sum())
    keys = np.zeros((len(drawn), KEY_BYTES), np.uint8)
    keys[:, 34:36], keys[:, 36], keys[:, 37] = drawn.astype(">u2").view(np.uint8).reshape(-1, 2), 17, 4
    lengths = rng.choice([64, 1500], len(drawn))
    flows, sizes = TopFlows(top=100, counters=65_536, rng=rng), []
    for rows in np.array_split(np.arange(len(drawn)), 20):
        flows.add(Packets(keys[rows], np.zeros((len(rows), 12), np.uint8), lengths[rows]))
        sizes.append(len(pickle.dumps(flows)))
    true = np.bincount(drawn, lengths)
    found = {flow.key.dst_port: flow.bytes for flow in flows.largest()}
    assert len(found.keys() & set(np.argsort(-true)[:100])) >= 95
    assert np.median([abs(size / true[port] - 1) for port, size in found.items()]) < 0.03
    assert max(sizes) < 1.01 * min(sizes)


def test_a_counter_that_goes_backwards_starts_a_new_baseline():
    counters, rates = CounterRates(), []
    for now, count in enumerate([100, 300, 50, 60], 1):
        counters.read({"port": count}, now)
        rates.append(counters.rates.get("port"))
    assert rates == [None, 1600, None, 80]
