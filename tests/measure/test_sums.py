"""Host pairs and the rest of the traffic, from the monitor and from exporters."""

import json
import random

import numpy as np
import pytest

from hybridsdn.config.schema import Config
from hybridsdn.measure.capture_file import Batch
from hybridsdn.measure.counting import Counting
from hybridsdn.measure.frames import join
from hybridsdn.measure.headers import KEY_BYTES, Packets
from hybridsdn.measure.monitor import replay
from hybridsdn.measure.pair_sums import PairSums
from hybridsdn.measure.top_flows import TopFlows
from hybridsdn.model.flows import FlowKey, FlowReport, Granularity, MeasuredFlow, ReportLimits
from hybridsdn.web.reports import Report, encode_report
from hybridsdn.web.server import MAX_BODY
from tests.measure.datagrams import netflow5, raw_header, sample, sflow
from tests.measure.test_counting import packets_of
from tests.measure.test_export import KEY, Collecting
from tests.measure.test_records import BYTES, export
from tests.model.host import ModelHost, with_tag

A, B, C, D = map(ModelHost, range(1, 5))
SUBNET = FlowKey("10.0.0.0/24", "10.0.0.0/24")
# The largest five-tuple is not of the largest pair.
FRAMES = [A.to(B, port) for port in range(1, 41)] + [C.to(B)] * 9 + [D.to(B, protocol=17)] * 2


def monitor_sums(top, *batches):
    rng = np.random.default_rng(0)
    sums = PairSums(ReportLimits.of(top), Granularity(), rng)
    flows = TopFlows(Counting(top=top), rng, sums)
    for batch in batches:
        flows.add(batch)
    assert sums.rest() == sums.rest()
    return sums.pairs(), sums.rest()


def test_the_monitor_sums_small_flows_once_however_many_places_see_them():
    places = packets_of(FRAMES), packets_of([with_tag(frame, 3) for frame in FRAMES]), packets_of(FRAMES[5:], 1)
    pairs, rest = monitor_sums(1, *places)
    assert pairs == (MeasuredFlow(FlowKey(A.ip, B.ip), 60_000, 1500, A.mac, B.mac, mostly_tcp=True),)
    assert rest == (
        MeasuredFlow(SUBNET, 13_500, 1500, C.mac, B.mac, mostly_tcp=True),
        MeasuredFlow(SUBNET, 3000, 1500, D.mac, B.mac),
    )


def test_a_thinly_spread_pair_is_found_among_more_pairs_than_the_table_holds_and_no_byte_is_lost():
    rng, batches = np.random.default_rng(1), []
    for number in range(10):
        keys = np.zeros((20_000, KEY_BYTES), np.uint8)
        keys[:, 2:4], keys[:, 19] = rng.integers(1, 256, (20_000, 2)), rng.integers(1, 256, 20_000)
        keys[:, 32:36], keys[:, 36], keys[:, 37] = rng.integers(256, size=(20_000, 4)), 6, 4
        keys[: 50 * (number > 2), :32] = 0
        rows = np.arange(20_000)
        batches.append(Packets(keys, np.ones((20_000, 12), np.uint8), np.full(20_000, 100), rows, rows))
    pairs, rest = monitor_sums(100, *batches)
    assert (pairs[0].key, pairs[0].bytes) == (FlowKey("0.0.0.0", "0.0.0.0"), 35_000)
    assert sum(flow.bytes for flow in pairs + rest) == 200_000 * 100


def test_sflow_gives_the_same_sums():
    collecting = Collecting(monitor={"top": 1})
    collecting.period(*(sflow(*(sample(raw_header(frame), port=port) for frame in FRAMES)) for port in (1, 2)))
    (report,) = collecting.reports
    assert [(flow.key.src, flow.bytes) for flow in report.flows + report.pairs] == [(C.ip, 108_000), (A.ip, 480_000)]
    assert [(flow.key, flow.src_mac, flow.bytes, flow.tcp) for flow in report.rest] == [
        (SUBNET, C.mac, 108_000, True),
        (SUBNET, D.mac, 24_000, False),
    ]


def test_with_no_mac_addresses_the_rest_goes_by_destination_address():
    collecting = Collecting(monitor={"top": 1})
    sizes = {A.ip: 900, C.ip: 30, D.ip: 4}
    collecting.period(*(netflow5(KEY._replace(src=src), size, 0, 1000, port=size) for src, size in sizes.items()))
    assert [(flow.key, flow.bytes) for flow in collecting.reports[0].rest] == [(SUBNET._replace(dst=f"{B.ip}/32"), 34)]


def pair_rates(samples_in_each_period):
    collecting, found = Collecting(), []
    for period, samples in enumerate(samples_in_each_period):
        frames = [A.to(B, 100 * period + number + 1) for number in range(samples)]
        collecting.period(sflow(*(sample(raw_header(frame)) for frame in frames), sequence=period))
        found.append(next((pair for report in collecting.reports for pair in report.pairs), None))
    return found


def test_few_samples_are_gathered_over_several_periods():
    rng = random.Random(1)
    counts = [sum(rng.random() < 1 / 8 for _ in range(24)) for _ in range(150)]
    found = pair_rates(counts)[8:]
    rates = np.array([pair.bytes for pair in found]) / (24 * 1500)
    assert rates.mean() == pytest.approx(1, abs=0.1)
    assert rates.std() < np.std(counts) / 3 / 2
    assert [pair.held for pair in found] == [not count for count in counts[8:]]


def test_gathering_follows_a_start_a_change_and_an_end_at_once():
    counts = [0, 0, 0, 10, 10, 10, 10, 45, 45, 0]
    assert [pair.bytes // 12_000 if pair else 0 for pair in pair_rates(counts)] == counts


@pytest.mark.parametrize("top", [200, 5000, 10_000])
def test_the_longest_report_fits_the_api_and_comes_back_whole(top):
    address, mac = ":".join(["ffff"] * 8), "02:00:00:00:00:01"
    keys = FlowKey(address, address, 132, 65535, 65535), FlowKey(address, address), FlowKey(*[f"{address}/128"] * 2)
    entries = [
        MeasuredFlow(key._replace(vlan=4094), 2**50, 2**20, mac, mac, mostly_tcp=True, idle=7199.99, started=True)
        for key in keys
    ]
    flows, pairs, rest = ((entry,) * count for entry, count in zip(entries, ReportLimits.of(top), strict=True))
    assert len(json.dumps(encode_report(FlowReport("m" * 200, 1.0, flows, pairs=pairs, rest=rest)))) < MAX_BODY
    short = FlowReport("m", 1.0, flows[:1], pairs=pairs[:1], rest=rest[:1])
    assert Report.model_validate(encode_report(short)).measured() == short


@pytest.mark.parametrize(("by_vlan", "flow_in", "rest_in"), [(True, 7, [9, 0]), (False, 0, [])])
def test_equal_addresses_in_two_vlans_are_two_flows_only_if_vlans_are_carried(monkeypatch, by_vlan, flow_in, rest_in):
    monkeypatch.setattr(Config, "granularity", Granularity(by_vlan=by_vlan))
    frames = [with_tag(with_tag(A.to(B), 3), 0xE007)] * 3 + [with_tag(A.to(B), 9)] * 2 + [A.to(B)]
    batch = Batch(join(frames, [1500] * 6), np.zeros(6, np.int64))
    found = list(replay([batch], Counting.of(Config(monitor={"top": 1}))))
    sampled = [sflow(*(sample(raw_header(frame)) for frame in frames))]
    for datagrams in (sampled, [export({BYTES: size, (58, 2): vlan}) for size, vlan in ((30, 7), (20, 9), (10, 0))]):
        collecting = Collecting(monitor={"top": 1})
        collecting.period(*datagrams)
        found += collecting.reports
    vlans = [[flow.key.vlan for flow in one.flows + one.pairs + one.rest] for one in found]
    assert vlans == [[flow_in, flow_in, *rest_in]] * 3
