"""sFlow, NetFlow and IPFIX, from datagrams to reports."""

import random
import struct

import pytest

from hybridsdn.config.schema import Config
from hybridsdn.measure.export import collector as limits
from hybridsdn.measure.export.collector import Collector
from hybridsdn.measure.export.decoder import Decoder
from hybridsdn.measure.export.records import Sender
from hybridsdn.model.flows import FlowKey
from hybridsdn.web.reports import Report, encode_report
from tests.measure import datagrams as make
from tests.measure.datagrams import NOW, data, message, netflow5, options_template, raw_header, sample, sflow, template
from tests.model.host import ModelHost, with_tag

A, B = ModelHost(1), ModelHost(2)
KEY, KEY6 = FlowKey(A.ip, B.ip, 6, 40000, 5000), FlowKey(A.ip6, B.ip6, 6, 40000, 5000)
TUPLE = KEY[:5]
FIELDS = [(8, 4), (12, 4), (4, 1), (7, 2), (11, 2), (1, 4)]
LOCAL = Sender("127.0.0.1", 5000)
versions = pytest.mark.parametrize("version", [9, 10])


class Collecting:
    def __init__(self, **settings):
        self.now = 0.0
        self.collector = Collector(Config.model_validate(settings), self.now)

    def period(self, *datagrams, sender=LOCAL):
        """The bytes of each flow, summed over the reports of one period."""
        self.collector.receive([one if isinstance(one, tuple) else (one, sender) for one in datagrams], self.now + 0.5)
        self.now += 1
        self.reports, self.outcomes = vars(self.collector.end_period(self.now)).values()
        return {flow.key: flow.bytes for report in self.reports for flow in report.flows}

    @property
    def states(self):
        return {report.source: report.fault and report.fault.state for report in self.reports}


def records(*datagrams):
    return [record for export in Decoder().decode([(one, LOCAL) for one in datagrams], 0) for record in export.records]


def test_every_form_of_sflow_sample():
    decoded = (
        struct.pack("!II", 900, 6) + make.packed(A.ip6) + make.packed(B.ip6) + struct.pack("!4I", 40000, 5000, 0, 0)
    )
    datagram = sflow(
        make.structure(2, bytes(20)),
        sample(make.structure(1001, bytes(16)), raw_header(with_tag(A.to(B), 7)[:57], 1400), rate=100),
        sample(raw_header(A.to(B, v6=True)), expanded=True),
        sample(raw_header(A.to(B)[14:], 700, protocol=11)),
        sample(make.structure(4, decoded)),
        sample(raw_header(A.who_has(B.ip))),
        make.structure(4413 << 12 | 1, b"a vendor's"),
        agent="2001:db8::1",
    )
    assert sorted((record.key, record.bytes, record.sampling.rate, record.src_mac) for record in records(datagram)) == [
        (KEY, 700, 8, None),
        (KEY, 1400, 100, A.mac),
        (KEY6, 900, 8, None),
        (KEY6, 1500, 8, A.mac),
    ]


def test_a_flow_sampled_at_several_hops_counts_once_and_is_not_inflated():
    rng, collecting, sizes = random.Random(1), Collecting(), []
    for period in range(200):
        seen = [sum(rng.random() < 1 / 8 for _ in range(160)) for _ in range(5)]
        hops = [sflow(*[sample(raw_header(A.to(B)), port=port)] * n, sequence=period) for port, n in enumerate(seen)]
        sizes.append(collecting.period(*hops)[KEY])
    assert sum(sizes) / 200 == pytest.approx(160 * 1500, rel=0.05)


def test_the_hop_before_a_loss_gives_the_rate():
    before, after = netflow5(KEY, 9000, 0, 1000, port=1), netflow5(KEY, 3000, 0, 1000, port=2)
    assert Collecting().period(before, after) == {KEY: 9000}


def test_netflow5_sampling_wrapped_uptime_and_ports_that_are_not_ports():
    ping = FlowKey(A.ip, B.ip, 1, 0, 0x0800)
    (record,) = records(netflow5(ping, 100, 2**32 - 500, 1500, uptime=1750, sampling=0x4000 | 50))
    assert (record.key, record.sampling.rate, record.span.seconds, record.span.age) == (
        ping._replace(dst_port=0),
        50,
        2.0,
        0.25,
    )


@pytest.mark.parametrize("start_is_the_flows", [False, True])
def test_a_long_flow_in_pieces_has_a_steady_rate_until_it_ends(start_is_the_flows):
    collecting, sizes = Collecting(), []
    for second in range(10, 50):
        first = 0 if start_is_the_flows else 1000 * (second - 10)
        piece = netflow5(KEY, 10_000, first, 1000 * second, flags=0x11 if second == 40 else 0x10)
        sizes.append(collecting.period(*[piece] * (second % 10 == 0)).get(KEY))
    assert sizes == [1000] * 31 + [None] * 9


def test_a_piece_stands_for_its_flow_only_until_the_next_is_overdue():
    collecting = Collecting()
    sizes = [collecting.period(*[netflow5(KEY, 4000, 0, 4000)] * (second == 0)).get(KEY) for second in range(9)]
    assert sizes == [1000] * 6 + [None] * 3
    assert collecting.states == {}


def test_running_totals_are_not_added_up():
    fields, collecting = [*FIELDS[:5], (85, 8), (152, 8), (153, 8)], Collecting()
    collecting.period(message(10, template(10, 256, fields)))
    rows = [(*TUPLE, total, 1000 * NOW, 1000 * (NOW + n)) for n, total in enumerate([100, 300, 1000], 1)]
    sizes = [collecting.period(message(10, data(256, fields, row), exported=row[-1] // 1000)) for row in rows]
    assert sizes == [{KEY: 100}, {KEY: 200}, {KEY: 700}]


def test_old_and_repeated_records_report_nothing():
    collecting = Collecting()
    assert collecting.period(netflow5(KEY, 9000, 0, 1000, uptime=16_000)) == {}
    assert collecting.states == {"netflow5 127.0.0.1/7": "stale"}
    twice = [sflow(sample(raw_header(A.to(B))))] * 2
    assert (collecting.period(*twice), collecting.outcomes) == ({KEY: 12_000}, {"decoded": 1, "repeated": 1})


def test_ipfix_fields_of_odd_and_variable_length_and_of_vendors():
    fields = [(0x8001, 4), (82, 0xFFFF), (27, 16), (28, 16), (4, 1), (83, 0xFFFF), (7, 2), (11, 2), (1, 3), (56, 6)]
    rows = [(9, name, *KEY6[:3], b"", *KEY6[3:5], 70_000, 0x020000000001) for name in (b"eth0", b"x" * 300)]
    found = records(message(10, template(10, 300, fields), data(300, fields, *rows)))
    assert [(record.key, record.bytes, record.src_mac) for record in found] == [(KEY6, 70_000, A.mac)] * 2


@pytest.mark.parametrize(
    ("times", "values"),
    [
        ([(150, 4), (151, 4)], (NOW - 7, NOW - 2)),
        ([(152, 8), (153, 8)], (1000 * (NOW - 7), 1000 * (NOW - 2))),
        ([(154, 8), (155, 8)], (NOW + 2_208_988_793 << 32, NOW + 2_208_988_798 << 32)),
        ([(158, 4), (159, 4)], (7 * 10**6, 2 * 10**6)),
        ([(22, 4), (21, 4)], (10**6 - 7000, 10**6 - 2000)),
    ],
)
def test_every_clock(times, values):
    (record,) = records(message(9, template(9, 256, FIELDS + times), data(256, FIELDS + times, (*TUPLE, 1, *values))))
    assert (record.span.seconds, record.span.age) == (5, 2)


@versions
def test_data_waits_for_its_template_but_not_for_ever(version):
    collecting, name = Collecting(), f"{'ipfix' if version == 10 else 'netflow9'} 127.0.0.1/0"
    early = message(version, data(256, FIELDS, (*TUPLE, 500)), data(257, FIELDS, (*KEY.reverse[:5], 500)))
    assert (collecting.period(early), collecting.states) == ({}, {name: "no_template"})
    assert collecting.period(message(version, template(version, 256, FIELDS))) == {KEY: 500}
    for _ in range(5):
        collecting.period()
    assert collecting.period(message(version, template(version, 257, FIELDS))) == {}


@versions
def test_a_template_changes_within_a_datagram_and_belongs_to_one_exporter(version):
    other = FIELDS[::-1]
    first, second = (
        [template(version, 256, f), data(256, f, row)] for f, row in ((FIELDS, (*TUPLE, 1)), (other, (2, *TUPLE[::-1])))
    )
    assert [(r.key, r.bytes) for r in records(message(version, *first, *second))] == [(KEY, 1), (KEY, 2)]
    decoder = Decoder()
    exporters = [(0, LOCAL), (1, LOCAL), (0, Sender("127.0.0.2", 5000)), (0, Sender("127.0.0.1", 5001))]
    for step in (0, 1):
        sent = [(message(version, (second if n else first)[step], domain=d), s) for n, (d, s) in enumerate(exporters)]
        exports = decoder.decode(sent, 0)
    assert [(r.key, r.bytes) for export in exports for r in export.records] == [(KEY, 1)] + [(KEY, 2)] * 3


@versions
def test_a_restart_drops_the_old_templates_and_an_overtaken_datagram_does_not(version):
    other, collecting = FIELDS[::-1], Collecting()
    collecting.period(message(version, template(version, 256, FIELDS)))
    overtaken = message(version, data(256, FIELDS, (*TUPLE, 5)), sequence=4990, uptime=10**6 - 1000, exported=NOW - 1)
    assert collecting.period(overtaken) == {KEY: 5}
    restarted = {"sequence": 1, "uptime": 900, "exported": NOW + 5}
    assert collecting.period(message(version, data(256, other, (7, *TUPLE[::-1])), **restarted)) == {}
    assert collecting.period(message(version, template(version, 256, other), **restarted)) == {KEY: 7}


@versions
def test_sampling_rates_in_records_in_options_and_in_the_configuration(version):
    sampler, rates, interval = [*FIELDS, (48, 1)], [(48, 1), (50, 4)], [*FIELDS, (305, 4), (306, 4)]
    datagram = message(
        version,
        *(template(version, identity, fields) for identity, fields in ((256, sampler), (257, interval))),
        options_template(version, 258, (1 if version == 9 else 149, 4), rates),
        data(258, [(0, 4), *rates], (0, 1, 10), (0, 2, 200)),
        data(256, sampler, (*KEY[:4], 1, 100, 1), (*KEY[:4], 2, 100, 2)),
        data(257, interval, (*KEY[:4], 3, 100, 1, 29)),
    )
    assert sorted(Collecting().period(datagram).values()) == [1000, 3000, 20_000]
    exporters = ["127.0.0.0/8", {"address": "127.0.0.1", "sampling": 4}]
    assert list(Collecting(collectors={"exporters": exporters}).period(datagram).values()) == [400] * 3


def test_only_listed_exporters_are_heard():
    collecting, datagram = (
        Collecting(collectors={"host": "0.0.0.0", "exporters": ["192.0.2.0/24"]}),
        netflow5(KEY, 9, 0, 1000),
    )
    assert collecting.period(*((datagram, Sender(address, 1)) for address in ("198.51.100.1", "::1"))) == {}
    assert collecting.states == {"sender 198.51.100.1": "refused", "sender ::1": "refused"}
    assert collecting.period(datagram, sender=Sender("192.0.2.9", 1)) == {KEY: 9}


@pytest.mark.parametrize(
    ("flow", "expected"),
    [
        ("host-pair", {FlowKey(A.ip, B.ip): 30, FlowKey("10.0.0.9", B.ip): 4}),
        ("prefix-pair", {FlowKey("10.0.0.0/24", "10.0.0.0/24"): 34}),
    ],
)
def test_pairs(flow, expected):
    sizes = {KEY: 10, KEY._replace(src_port=1): 20, KEY._replace(src="10.0.0.9"): 4}
    assert Collecting(flow=flow).period(*(netflow5(key, size, 0, 1000) for key, size in sizes.items())) == expected


def test_a_flood_of_flows_keeps_the_large_ones_in_bounded_memory(monkeypatch):
    monkeypatch.setattr(limits, "MAX_FLOWS", 100)
    collecting = Collecting()
    mice = [netflow5(KEY._replace(src_port=port), 1, 0, 1000) for port in range(1000)]
    found = collecting.period(netflow5(KEY, 5000, 0, 1000), *mice)
    assert (found[KEY], len(found) <= 100) == (5000, True)


@pytest.mark.parametrize("seed", range(4))
def test_damaged_datagrams_are_counted_and_harm_no_other_exporter(seed):
    rng, collecting = random.Random(seed), Collecting()
    fields = [*FIELDS, (82, 0xFFFF), (2, 8), (152, 8), (153, 8), (34, 8), (0x8005, 2)]
    row = (*TUPLE, 9, b"name", 3, 1000 * NOW - 900, 1000 * NOW, 2, 0)
    corpus = [sflow(sample(raw_header(A.to(B, v6=v6)), expanded=v6), make.structure(2, bytes(8))) for v6 in (0, 1)]
    corpus.append(netflow5(KEY, 9, 0, 1000))
    for version, used in ((9, fields[:-1]), (10, fields)):
        options = options_template(version, 257, (2, 4), [(34, 4)]), data(257, [(2, 4), (34, 4)], (1, 10))
        corpus.append(message(version, template(version, 256, used), *options, data(256, used, row[: len(used)])))
    for _ in range(10):
        batch = [b""]
        for _ in range(400):
            datagram = bytearray(rng.choice(corpus))
            for _ in range(rng.randint(1, 4)):
                at = rng.randrange(len(datagram))
                datagram[at : at + rng.choice([1, 1, 1, 2, 4])] = rng.choice(
                    [b"\0", b"\xff", b"\xff\xff", rng.randbytes(1)]
                )
            batch.append(bytes(datagram[: rng.choice([None, None, rng.randrange(len(datagram))])]))
        good = netflow5(KEY, 77, 0, 1000 * int(collecting.now + 1)), Sender("127.0.0.9", 1)
        collecting.period(good, *batch)
        assert sum(collecting.outcomes.values()) == 402 and collecting.outcomes["malformed"] > 100
        (report,) = [report for report in collecting.reports if report.source == "netflow5 127.0.0.9/7"]
        assert [flow.bytes for flow in report.flows] == [77]
        # What comes out is as sound as what the API would take.
        for report in collecting.reports:
            assert Report.model_validate(encode_report(report)).measured().flows == report.flows
