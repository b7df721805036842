"""Exporters' reports against the port counters, and what may not move a flow."""

from dataclasses import replace

import pytest

from hybridsdn.formats.generated import leaf_spine
from hybridsdn.measure.export.collector import Collector
from hybridsdn.model.flows import FlowReport, MeasuredFlow, SourceFault
from tests.measure.datagrams import netflow5, raw_header, sample, sflow
from tests.measure.test_export import LOCAL
from tests.model.network import ModelNetwork
from tests.model.traffic import CAPACITY, Flow, Traffic


@pytest.fixture
def net():
    return ModelNetwork(leaf_spine(2, 2, 2)).start()


def streams(net, share=0.45):
    return [Flow(net.hosts[n], net.hosts[n + 2], share * CAPACITY, protocol=17) for n in (0, 1)]


def report_of(flows, factor=1.0, **fields):
    measured = (MeasuredFlow(flow.key, round(factor * flow.rate / 8), **fields) for flow in flows)
    return FlowReport("exporter", 1.0, tuple(measured), kind="ipfix")


def exported(net, flows, periods, report):
    """The exporter's status after each period."""
    traffic, seen = Traffic(net, flows, monitors=()), []
    for period in range(periods):
        traffic.run(1)
        seen += net.status.sources
        net.post(report(period))
    return seen


@pytest.mark.parametrize(
    ("factor", "state", "words"),
    [(1, "healthy", ""), (1 / 256, "miscounting", "reports 1/25"), (2, "miscounting", "times what")],
)
def test_a_steady_factor_is_reported(net, factor, state, words):
    flows = streams(net)
    last = exported(net, flows, 22, lambda _: report_of(flows, factor))[-1]
    assert (last.state, last.counter_factor) == (state, pytest.approx(factor, rel=0.1))
    assert words in last.detail


def test_the_verdict_goes_when_the_rate_is_put_right(net):
    flows = streams(net)
    seen = exported(net, flows, 28, lambda period: report_of(flows, 0.1 if period < 18 else 1))
    assert (seen[17].state, seen[-1].state) == ("miscounting", "healthy")


def test_an_exporter_that_sees_a_part_of_a_distant_hosts_traffic_is_healthy(net):
    seen_part = Flow(net.hosts[0], net.hosts[2], 0.1 * CAPACITY, protocol=17)
    flows = [seen_part, Flow(net.hosts[0], net.hosts[1], 0.8 * CAPACITY, protocol=17)]
    assert {source.state for source in exported(net, flows, 22, lambda _: report_of([seen_part]))} == {"healthy"}


def test_rates_that_are_held_through_a_long_active_timeout_are_not_compared(net):
    flows = streams(net)
    assert {one.state for one in exported(net, flows, 22, lambda _: report_of(flows, 0.1, held=True))} == {"healthy"}


def test_an_idle_exporter_is_healthy_only_while_the_hosts_are_idle_too(net):
    idle = replace(report_of([]), fault=SourceFault("idle", "it has sent only counters"), left_out=(("not_ip", 2),))
    quiet = exported(net, [], 8, lambda _: idle)[-1]
    assert (quiet.state, quiet.healthy, quiet.left_out) == ("idle", True, {"not_ip": 14})
    busy = exported(net, streams(net), 9, lambda _: idle)[-1]
    assert (busy.state, busy.healthy) == ("no_flows", False) and "only counters" in busy.detail


def collected(net, flows, datagrams, periods):
    """As `exported`, through the real collector."""
    collector = Collector(net.config, 0.0)
    traffic, seen = Traffic(net, flows, monitors=()), []
    for period in range(periods):
        traffic.run(1)
        seen += net.status.sources
        collector.receive([(datagram, LOCAL) for datagram in datagrams(period)], period + 0.5)
        net.post(collector.end_period(period + 1))
    return seen


@pytest.mark.parametrize(("records_at", "reroutes"), [([0], 0), ([0, 10], 1)])
def test_a_flow_moves_on_its_second_record_and_never_on_a_held_rate(net, records_at, reroutes):
    flows = streams(net, 0.5)

    def pieces(period):
        times = 1000 * period, 1000 * period + 10_000
        return [netflow5(flow.key, int(10 * flow.wants / 8), *times) for flow in flows if period in records_at]

    collected(net, flows, pieces, 14)
    assert net.status.reroutes == reroutes


@pytest.mark.parametrize(("records_at", "moved"), [([0], []), ([0, 10], ["switch-to-host"])])
def test_new_records_of_small_flows_do_not_renew_large_ones_in_the_same_sum(records_at, moved):
    net = ModelNetwork(leaf_spine(2, 2, 7)).start()
    senders, other, receivers = net.hosts[:6], net.hosts[6], net.hosts[7:9]
    flows = [Flow(sender, receiver, CAPACITY / 12, protocol=17) for sender in senders for receiver in receivers]
    small = [Flow(other, receiver, protocol=17).key for receiver in receivers]

    def pieces(period):
        at = 1000 * period
        large = [netflow5(flow.key, int(10 * flow.wants / 8), at, at + 10_000) for flow in flows]
        return large * (period in records_at) + [netflow5(key, 2000, at, at + 1000) for key in small]

    collected(net, flows, pieces, 15)
    assert [key.size for key in net.controller.reroutes.active] == moved


def test_a_sum_of_flows_whose_records_come_in_turn_moves(net):
    flows = [replace(flow, port=port) for flow in streams(net, 0.5 / 6) for port in range(6)]

    def pieces(period):
        times = 1000 * period, 1000 * period + 6000
        return [netflow5(flow.key, int(6 * flow.wants / 8), *times) for flow in flows if flow.port == period % 6]

    collected(net, flows, pieces, 16)
    assert [key.size == "five-tuple" for key in net.controller.reroutes.active] == [False]


@pytest.mark.parametrize(("stated", "states"), [(200, {"healthy"}), (20_000, {"impossible"})])
def test_a_few_samples_of_unsegmented_frames_are_not_impossible_but_a_wrong_rate_is(net, stated, states):
    # One frame of 60 kB in 200 stands for 24 seconds of a full link.
    (flow, _), samples_in = streams(net, 1.0), {2: 1, 30: 2} if stated == 200 else dict.fromkeys(range(34), 2)

    def samples(period):
        frames = [sample(raw_header(flow.frame, 60_000), rate=stated)] * samples_in.get(period, 0)
        return [sflow(*frames, sequence=period)]

    assert {source.state for source in collected(net, [flow], samples, 34)[3:]} == states
