import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from os_ken.lib.packet import ethernet, ipv4, ipv6, udp

from hybridsdn.config.schema import Config
from hybridsdn.measure.counting import Counting
from hybridsdn.measure.frames import join
from hybridsdn.measure.headers import KEY_BYTES, Packets, flow_key, parse
from hybridsdn.measure.top_flows import TopFlows
from hybridsdn.model.flows import FlowKey, Granularity
from tests.model.host import ModelHost, build, with_tag

A, B = ModelHost(1), ModelHost(2)


def packets_of(frames, interface=0):
    return parse(join(list(frames), [1500] * len(frames)), interface)


def keys_of(*frames, interface=0):
    return [flow_key(key.tobytes()) for key in packets_of(frames, interface).keys]


def top_flows(seed=0, flow="five-tuple", **settings):
    return TopFlows(Counting(granularity=Granularity(flow), **settings), np.random.default_rng(seed))


def test_a_monitor_with_no_configuration_counts_as_with_an_empty_one():
    assert Counting.of(Config()) == Counting()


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
    first = [over_ipv4(flags=1), over_ipv6(44, ipv6.fragment(nxt=17, more=1))]
    later = [over_ipv4(offset=5), over_ipv6(44, ipv6.fragment(nxt=17, offset=5))]
    assert keys_of(*first, *later, interface=None) == [v4, v6, v4._replace(**no_ports), v6._replace(**no_ports)]


@given(st.sampled_from([b"\x08\x00\x45", b"\x08\x00\x4f", b"\x86\xdd\x60", b"\x81\x00"]), st.binary(max_size=90))
def test_a_frame_is_read_the_same_whatever_follows_it(start, rest):
    frame = bytes(12) + start + rest
    assert keys_of(frame) == keys_of(frame, b"\xff" * 200) == keys_of(frame, bytes(200))


def test_a_flow_seen_at_several_places_counts_once():
    flows = top_flows()
    frame = A.to(B)
    flows.add(packets_of([frame] * 1000 + [with_tag(frame, 3)] * 1000))
    flows.add(packets_of([frame] * 900 + [B.to(A)] * 3, interface=1))
    large, small = flows.largest()
    assert large.bytes == 1_500_000
    assert (large.key, large.src_mac, large.dst_mac) == (FlowKey(A.ip, B.ip, 6, 40000, 5000), A.mac, B.mac)
    assert small.bytes == 4500


def test_pairs_take_in_all_their_connections():
    frames = [A.to(B, port, v6, protocol) for port in (1, 2) for v6 in (False, True) for protocol in (6, 17)]
    frames.append(ModelHost(3).to(B))
    found = {}
    for kind in ("host-pair", "prefix-pair"):
        flows = top_flows(flow=kind)
        flows.add(packets_of(frames))
        found |= {str(flow.key): flow.bytes // 1500 for flow in flows.largest()}
    assert found == {
        "10.0.0.1 > 10.0.0.2": 4,
        "fd00::1 > fd00::2": 4,
        "10.0.0.3 > 10.0.0.2": 1,
        "10.0.0.0/24 > 10.0.0.0/24": 5,
        "fd00::/64 > fd00::/64": 4,
    }


@pytest.mark.parametrize(
    ("estimator", "order", "batch", "least", "most"),
    [
        ("robust", "mixed", 25_000, 99, 100),
        ("robust", "mixed", 1000, 97, 100),
        ("robust", "largest last", 25_000, 95, 100),
        ("published", "mixed", 25_000, 20, 90),
    ],
)
def test_the_largest_of_many_flows_are_found_in_fixed_memory(estimator, order, batch, least, most):
    rng = np.random.default_rng(batch)
    chance = 1 / np.arange(1, 50_001)
    drawn = rng.choice(len(chance), 500_000, p=chance / chance.sum())
    drawn = drawn if order == "mixed" else np.sort(drawn)[::-1]
    keys = np.zeros((len(drawn), KEY_BYTES), np.uint8)
    keys[:, 34:36], keys[:, 36], keys[:, 37] = drawn.astype(">u2").view(np.uint8).reshape(-1, 2), 17, 4
    lengths = rng.choice([64, 1500], len(drawn))
    packets = Packets(keys, np.zeros((len(drawn), 12), np.uint8), lengths, drawn, drawn)
    flows = top_flows(top=100, estimator=estimator)
    for start in range(0, len(drawn), batch):
        flows.add(packets.part(slice(start, start + batch)))
    true = np.bincount(drawn, lengths)
    found = {flow.key.dst_port: flow.bytes for flow in flows.largest()}
    right = found.keys() & set(np.argsort(-true)[:100])
    assert least <= len(right) <= most
    assert np.median([abs(found[port] / true[port] - 1) for port in right]) < (0.03 if estimator == "robust" else 0.1)
    assert len(pickle.dumps(flows)) <= 2**20
