"""Exporters' counters and times, from records to rates, and the records that give none."""

import json
import random
import struct
from collections import Counter

import pytest

from hybridsdn.measure.export.records import Sender
from hybridsdn.measure.export.registry import name_of
from hybridsdn.measure.reasons import REASONS
from hybridsdn.web.reports import Report, encode_report
from tests.measure import datagrams as make
from tests.measure.datagrams import NOW, data, message, options_template, raw_header, sample, sflow, template
from tests.measure.test_export import FIELDS, KEY, KEY6, TUPLE, A, B, Collecting, records
from tests.measure.test_sampling import SYSTEM, options

BYTES, PACKETS, TOTAL, FLAGS, REASON = (1, 8), (2, 8), (85, 8), (6, 1), (136, 1)
START, END, FIRST, LAST = (152, 8), (153, 8), (22, 4), (21, 4)
MINUTE = 750_000_000
"""The bytes of a minute at 100 Mbit/s."""


def reverse(element):
    return 0x8000 | element[0], element[1], 29305


def export(values, at=0, version=10, key=TUPLE, before=b""):
    fields = [*FIELDS[:5], *values]
    sets = before, template(version, 256, fields), data(256, fields, (*key, *values.values()))
    return message(version, *sets, exported=NOW + at, uptime=10**6 + 1000 * at, sequence=5000 + at)


def dated(start, end):
    return {START: round(1000 * (NOW + start)), END: round(1000 * (NOW + end))}


class Played:
    """A flow's rate in Mbit/s in each second, from datagrams by the second of their arrival."""

    def __init__(self, datagrams, seconds, key=KEY):
        collecting = Collecting()
        self.rates, self.sightings, self.left_out = [], [], Counter()
        for second in range(seconds):
            collecting.period(*datagrams.get(second, ()))
            found = [flow for report in collecting.reports for flow in report.flows if flow.key == key]
            self.rates.append(round(8 * found[0].bytes / 1e6) if found else None)
            self.sightings += [second for flow in found if not flow.held]
            self.left_out += sum((Counter(dict(report.left_out)) for report in collecting.reports), Counter())


def counts(*datagrams):
    return [(record.key, record.bytes, record.packets) for record in records(*datagrams)]


def test_a_firewalls_record_counts_for_the_initiator_and_the_responder():
    def update(at, event=5):
        values = {(233, 1): event, (323, 8): 1000 * (NOW + at), (231, 4): 1000, (232, 4): MINUTE, START: 1000 * NOW}
        return [export(values, at, version=9)]

    assert counts(*update(60)) == [(KEY, 1000, 0), (KEY.reverse, MINUTE, 0)]
    played = Played({60: update(60), 120: update(120), 180: update(180, event=2)}, 183, KEY.reverse)
    assert (played.rates[60:], played.sightings) == ([100] * 121 + [None] * 2, [60, 120])


def test_the_initiator_may_be_the_destination():
    values = {(239, 1): 2, (231, 8): 10, (298, 8): 1, (232, 8): 900, (299, 8): 3}
    assert counts(export(values)) == [(KEY, 900, 3), (KEY.reverse, 10, 1)]


@pytest.mark.parametrize("counter", [BYTES, TOTAL])
def test_the_reverse_half_of_a_biflow_has_its_own_counts_flags_and_macs(counter):
    forward = {counter: 1248, FLAGS: 0x11, (56, 6): 0x020000000001, (57, 6): 0x020000000002}
    there, back = records(export(forward | {reverse(counter): 9_973_752, reverse(FLAGS): 0x18}))
    assert (there.key, there.bytes, there.src_mac, there.closed) == (KEY, 1248, A.mac, True)
    assert (back.key, back.bytes, back.src_mac, back.closed) == (KEY.reverse, 9_973_752, B.mac, False)
    assert counts(export(forward | {reverse(counter): 0})) == [(KEY, 1248, 0)]


@pytest.mark.parametrize(
    ("values", "size"),
    [
        ({BYTES: 0, (23, 8): 700}, 700),
        ({(352, 8): 700}, 700),
        ({(171, 8): 700}, 700),
        ({(224, 8): 700}, 700),
        ({TOTAL: 10**9, BYTES: 700}, 700),
        ({TOTAL: 10**9, BYTES: 0}, 0),
    ],
)
def test_which_counter_is_read(values, size):
    assert [record.bytes for record in records(export(values))] == [size]


def test_a_delta_of_zero_ends_the_rate():
    pieces = {at: [export({TOTAL: MINUTE, BYTES: size} | dated(0, at), at)] for at, size in ((60, MINUTE), (120, 0))}
    played = Played(pieces, 122)
    assert (played.rates[119:], played.left_out) == ([100, None, None], {"idle": 1})


@pytest.mark.parametrize("totals", [(1, 2, 3, 4), (1, 1, 1, 1)], ids=["run on", "start again"])
def test_totals_of_pieces_that_each_have_their_own_start(totals):
    pieces = {
        6 * n: [export({TOTAL: total * MINUTE // 10 + n} | dated(6 * n - 6, 6 * n), 6 * n)]
        for n, total in enumerate(totals, 1)
    }
    assert Played(pieces, 25).rates[6:] == [100] * 19


def sections(fields, *rows):
    return message(10, template(10, 256, fields), data(256, fields, *rows))


def test_packet_sections():
    frame, frame6 = bytearray(A.to(B)), A.to(B, v6=True)
    frame[16:18] = struct.pack("!H", 1496)
    frame, padded = bytes(frame), int.from_bytes(frame.ljust(80, b"\0"), "big")
    assert counts(sections([(312, 2), (315, 0xFFFF)], (1510, frame), (900, frame6))) == [(KEY, 1510, 1), (KEY6, 900, 1)]
    assert counts(sections([(410, 2), (315, 80)], (54, padded))) == [(KEY, 1510, 1)]
    assert counts(sections([(103, 2), (104, 80)], (1510, padded))) == [(KEY, 1510, 1)]
    assert counts(sections([(313, 0xFFFF)], (frame[14:],))) == [(KEY, 1496, 1)]
    assert counts(sections([(409, 2), (315, 0xFFFF)], (4, frame))) == []


def test_sflow_reads_ip_under_a_label():
    packet = b"\0\x06\x41\x40" + A.to(B)[14:]
    samples = sample(raw_header(A.to(B)[:12] + b"\x88\x47" + packet, 1518)), sample(raw_header(packet, 900, 13))
    assert counts(sflow(*samples)) == [(KEY, 1518, 1), (KEY, 900, 1)]


@pytest.mark.parametrize("other", [Sender("127.0.0.2", 5000), Sender("127.0.0.1", 5001)])
def test_two_switches_with_one_agent_address_count_a_flow_once(other):
    datagram = sflow(*[sample(raw_header(A.to(B), 1514), rate=1000)] * 8)
    assert Collecting().period(datagram, (datagram, other)) == {KEY: 8 * 1514 * 1000}


NTP = NOW + 2_208_988_800


@pytest.mark.parametrize(
    "values",
    [
        {FIRST: 93_000, LAST: 98_000, (160, 8): 1000 * NOW - 100_000},
        {FIRST: 2**32 - 4000, LAST: 1000, (160, 8): 1000 * NOW - 2**32 - 3000},
        {FIRST: 98_000, LAST: 93_000, (160, 8): 1000 * NOW - 100_000},
        {FIRST: 0, LAST: 0} | dated(-7, -2),
        {START: 1000 * (NOW - 7), (161, 4): 5000},
        {END: 1000 * (NOW - 2), (162, 4): 5 * 10**6},
        {START: 1000 * (NOW - 7), (323, 8): 1000 * (NOW - 2)},
        {(156, 8): NTP - 7 << 32, (157, 8): NTP - 2 << 32},
        {(154, 8): NOW - 7 << 32, (155, 8): NOW - 2 << 32},
        {(154, 8): 10**6 * (NOW - 7), (155, 8): 10**6 * (NOW - 2)},
        {(156, 8): 10**9 * (NOW - 7), (157, 8): 10**9 * (NOW - 2)},
    ],
)
def test_every_kind_of_stamp_gives_the_length_and_the_age(values):
    (record,) = records(export({BYTES: 1} | values))
    assert (record.span.seconds, record.span.age) == pytest.approx((5, 2))


def test_uptime_stamps_in_ipfix_are_read_against_the_start_in_the_options_or_the_latest_record():
    piece = {BYTES: MINUTE, FIRST: 6000, LAST: 16_000}
    started = options(10, (143, 4), (7, {(160, 8): 1000 * NOW - 32_000}))
    assert Played({0: [export(piece, before=started)]}, 2).left_out == {"stale": 1}
    other = export({BYTES: 1, FIRST: 31_000, LAST: 32_000}, key=KEY.reverse[:5])
    assert Played({0: [other, export(piece)]}, 2).rates == [None, None]


def test_pieces_that_say_idle_while_the_flow_goes_on_give_a_steady_rate():
    def piece(at, age):
        return [export({BYTES: 3_000_000, REASON: 1} | dated(at - 3 - age, at - age), at)]

    played = Played({3: piece(3, 0.1), 6: piece(6, 0.1), 11: piece(11, 2.1)}, 13)
    assert (played.rates[3:], played.sightings) == ([8] * 7 + [None, 8, None], [3, 6])


def test_an_exporter_that_calls_every_piece_the_end_is_found_out_by_the_second():
    pieces = {at: [export({BYTES: 3_000_000, REASON: 3} | dated(at - 3, at), at)] for at in (3, 6, 9)}
    assert Played(pieces, 12).rates[6:] == [8] * 6


def uptimes(start, end):
    return {FIRST: 10**6 + 1000 * start, LAST: 10**6 + 1000 * end}


def test_a_flow_that_is_exported_after_its_idle_timeout_is_not_sending():
    once = Played({65: [export({BYTES: MINUTE} | uptimes(0, 50), 65, 9)]}, 70)
    assert (set(once.rates), once.left_out) == ({None}, {"stale": 1})
    first, last = export({BYTES: MINUTE} | uptimes(0, 60), 60, 9), export({BYTES: 5} | uptimes(60, 100), 115, 9)
    twice = Played({60: [first], 115: [last]}, 118)
    assert (twice.rates[114:], twice.sightings) == ([100, None, None, None], [60])


def untimed(at):
    return {BYTES: MINUTE}


def from_the_first_start(at):
    return {BYTES: MINUTE, REASON: 2} | dated(-3600, at)


@pytest.mark.parametrize("piece", [untimed, from_the_first_start])
def test_a_first_piece_of_unknown_length_gives_no_rate_unless_the_timeout_is_stated(piece):
    pieces = {at: [export(piece(at), at)] for at in (60, 120, 180)}
    played = Played(pieces, 182)
    assert (played.rates, played.left_out) == ([None] * 120 + [100] * 62, {"first_piece": 1})
    stated = {0: [message(10, options(10, SYSTEM[10], (0, {(36, 2): 60})))]}
    assert Played(stated | pieces, 182).rates[60:] == [100] * 122


def test_parts_of_one_flow_over_the_same_time_add_up_and_a_repeat_does_not():
    parts = [export({BYTES: MINUTE // 2, (5, 1): tos} | dated(tos / 10, 60 + tos / 10), 60) for tos in (0, 1)]
    again = export({BYTES: MINUTE // 2, (5, 1): 1} | dated(0.1, 60.1), 61)
    played = Played({60: parts, 61: [again]}, 63)
    assert (played.rates[60:], played.sightings, played.left_out) == ([100] * 3, [60], {"duplicate": 1})


@pytest.mark.parametrize(
    ("sent", "alive", "expired"), [([0], 2900, 3100), ([0, 60], 1800, 1900), ([0, 1800], 7000, 7300)]
)
def test_a_template_expires_after_three_of_its_intervals(sent, alive, expired):
    collecting = Collecting()
    for collecting.now in sent:
        collecting.period(message(9, template(9, 256, FIELDS)))
    found = []
    for collecting.now in (alive, expired):
        found.append(list(collecting.period(message(9, data(256, FIELDS, (*TUPLE, collecting.now))))))
    assert (found, *collecting.states.values()) == ([[KEY], []], "no_template")


def test_sets_whose_template_never_comes_are_counted():
    assert Played({0: [message(9, data(256, FIELDS, (*TUPLE, 1)))], 61: [message(9)]}, 62).left_out == {
        "no_template": 1
    }


BY_AS = [(16, 4), (17, 4), BYTES]


@pytest.mark.parametrize(
    ("datagram", "state", "left_out"),
    [
        (export({PACKETS: 5}), "no_flows", {"no_byte_count": 1}),
        (sections(BY_AS, (1, 2, 500), (1, 3, 500)), "no_flows", {"no_addresses": 2}),
        (message(10, make.flow_set(77, bytes(4))) + b"more", "no_flows", {"unknown_type": 1, "trailing_bytes": 1}),
        (sections([(315, 0xFFFF)], (A.to(B)[:20],)), "no_flows", {"cut_short": 1}),
        (sflow(sample(raw_header(bytes(60), protocol=3))), "no_flows", {"unknown_link": 1}),
        (sflow(sample(make.structure(1001, bytes(16)))), "no_flows", {"no_addresses": 1}),
        (sflow(sample(raw_header(A.who_has(B.ip)))), "idle", {"not_ip": 1}),
        (sflow(make.structure(2, bytes(20))), "idle", {}),
        (message(10, template(10, 256, FIELDS)), "idle", {}),
    ],
    ids=lambda value: "-".join(value) if isinstance(value, dict) else "",
)
def test_an_exporter_that_yields_nothing_is_listed_with_why(datagram, state, left_out):
    collecting = Collecting()
    collecting.period(datagram)
    (report,) = collecting.reports
    assert (report.fault.state, dict(report.left_out)) == (state, left_out)
    assert all(reason in report.fault.detail for reason in left_out)


def test_a_domain_that_only_describes_its_exporter_is_not_listed():
    collecting = Collecting()
    collecting.period(message(10, options_template(10, 900, (144, 4), [(41, 8)]), domain=9), export({BYTES: 5}))
    assert collecting.states == {"ipfix 127.0.0.1/0": None}


def test_a_few_large_samples_count_as_few():
    collecting = Collecting()
    collecting.period(sflow(*(sample(raw_header(A.to(B), size)) for size in [60_000] * 2 + [66] * 30)))
    assert collecting.reports[0].flows[0].samples == 3


@pytest.mark.parametrize("seed", range(2))
def test_any_values_of_any_elements_give_sound_reports(seed):
    rng, collecting = random.Random(seed), Collecting()
    numbers = [number for number in range(1, 440) if name_of(number, 4)]

    def some_set(version, identity):
        fields = [(number, rng.choice([1, 2, 4, 4, 8, 8])) for number in rng.sample(numbers, rng.randint(1, 14))]
        fields += [reverse(field) for field in fields[: 3 * (version == 10)]]
        fields = [*FIELDS[:2], *fields, BYTES] if identity == 256 else fields
        rows = [[rng.choice([0, 1, 2, 60, NOW, -1, rng.getrandbits(64)]) % 256**size for _, size, *_ in fields]] * 2
        layout = (
            template(version, 256, fields) if identity == 256 else options_template(version, 257, fields[0], fields[1:])
        )
        return layout + data(identity, fields, *rows)

    for second in range(40):
        versions = [rng.choice([9, 10]) for _ in range(15)]
        collecting.period(*(message(v, some_set(v, 257), some_set(v, 256), exported=NOW + second) for v in versions))
        for report in collecting.reports:
            again = Report.model_validate(json.loads(json.dumps(encode_report(report), allow_nan=False))).measured()
            assert (again.flows, again.pairs, again.rest) == (report.flows, report.pairs, report.rest)
            assert dict(report.left_out).keys() <= REASONS.keys()


@pytest.mark.parametrize(("step", "samples"), [(1460, 2), (8 * 1460, 80)], ids=["segments of two frames", "apart"])
def test_the_segments_of_an_offloaded_frame_are_one_sample(step, samples):
    def segment(sequence):
        tcp = struct.pack("!HHIIB", KEY.src_port, KEY.dst_port, sequence % 2**32, 0, 0x50).ljust(1480, b"\0")
        return sample(raw_header(make.ethernet(make.ip_packet(KEY.src, KEY.dst, 6, tcp))[:128], 1514))

    collecting = Collecting()
    found = collecting.period(sflow(*(segment(first + n * step) for first in (-3000, 10**7) for n in range(40))))
    assert (found, collecting.reports[0].flows[0].samples) == ({KEY: 80 * 8 * 1514}, samples)


def test_open_vswitchs_ipfix_records_that_come_at_once_are_one_sample():
    collecting = Collecting()
    collecting.period(
        *(export({BYTES: 150_000, PACKETS: 100, (158, 4): 0, (159, 4): 0, (54, 2): n}) for n in range(40))
    )
    assert collecting.reports[0].flows[0].samples == 1


def test_a_pair_is_news_once_most_of_it_rests_on_more_than_one_record():
    collecting, held = Collecting(), []
    for at in range(8):
        collecting.period(export({BYTES: 10**6} | dated(at - 4, at), at, key=(*TUPLE[:4], at % 4)))
        held += [pair.held for pair in collecting.reports[0].pairs]
    assert held == [False, False, True, True, True, False, False, False]
