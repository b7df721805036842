"""Every way to state a sampling rate, and which records a stated rate holds for."""

import struct

import pytest

from hybridsdn.measure.export.decoder import Decoder
from tests.measure.datagrams import data, message, options_template, raw_header, sample, sflow, template
from tests.measure.test_export import FIELDS, KEY, LOCAL, TUPLE, A, B, Collecting, records, versions

SAMPLER, SELECTOR, INPUT, OUTPUT, DIRECTION = (48, 1), (302, 4), (10, 4), (14, 4), (61, 1)
SYSTEM, INTERFACE, TEMPLATE = {9: (1, 4), 10: (144, 4)}, {9: (2, 4), 10: INPUT}, {9: (5, 2), 10: (145, 2)}
INTERVAL = (34, 4)


def options(version, scope, *rows, identity=900):
    """Each row has the scope's value, and then a value for each element."""
    fields = list(rows[0][1])
    values = [(number, *stated.values()) for number, stated in rows]
    return options_template(version, identity, scope, fields) + data(identity, [scope, *fields], *values)


def flow(version, extra=None, identity=256):
    fields = [*FIELDS, *(extra or {})]
    return template(version, identity, fields) + data(identity, fields, (*TUPLE, 100, *(extra or {}).values()))


def rates(*datagrams):
    return [record.sampling.rate or record.sampling.doubt or None for record in records(*datagrams)]


def bits(form, number):
    return int.from_bytes(struct.pack(form, number), "big")


STATEMENTS = {
    "interval": ({INTERVAL: 100}, 100),
    "random interval beside an unused one": ({INTERVAL: 0, (50, 2): 300}, 300),
    "interval and space, as Nokia": ({(305, 4): 1, (306, 4): 999}, 1000),
    "runs of packets": ({(305, 4): 2000, (306, 4): 1000}, 1.5),
    "size and population, as IOS XR": ({(305, 4): 1, (304, 2): 3, (309, 4): 1, (310, 4): 512}, 512),
    "the same with a space of 0": ({(305, 4): 1, (306, 4): 0, (309, 4): 2, (310, 4): 512}, 256),
    "the method that is named": ({(304, 1): 1, (305, 4): 1, (306, 4): 9, (309, 4): 1, (310, 4): 64}, 10),
    "packet interval alone": ({(305, 4): 2000}, 2000),
    "by time": ({(304, 1): 2, (307, 4): 100, (308, 4): 900}, 10),
    "probability": ({(311, 8): bits("!d", 0.004)}, 250),
    "short probability": ({(311, 4): bits("!f", 0.001)}, 1000),
    "by hash": ({(304, 1): 6, (329, 4): 0, (330, 4): 65535, (331, 4): 256, (332, 4): 511}, 256),
    "a filter": ({(304, 1): 5}, 1),
    "a choice of flows, not packets": ({(390, 1): 3, (309, 4): 1, (310, 4): 50}, 1),
    "reversed bytes, as MikroTik": ({INTERVAL: bits("<I", 1001)}, "absurd"),
    "reversed 1": ({INTERVAL: bits("<I", 1)}, "absurd"),
    "more than all": ({(309, 4): 512, (310, 4): 1}, "absurd"),
    "no probability": ({(311, 8): bits("!d", float("nan"))}, "absurd"),
    "only space": ({(305, 4): 0, (306, 4): 99}, "absurd"),
}


@versions
@pytest.mark.parametrize("name", STATEMENTS)
def test_a_rate_in_a_record_or_in_options(version, name):
    stated, rate = STATEMENTS[name]
    assert rates(message(version, flow(version, stated))) == [rate]
    described = options(version, SYSTEM[version], (0, {SELECTOR: 7} | stated))
    assert rates(message(version, flow(version, {SELECTOR: 7}), described)) == [rate]


@versions
def test_rates_by_template(version):
    stated = options(version, TEMPLATE[version], (256, {INTERVAL: 1000}), (259, {INTERVAL: 10}))
    flows = [flow(version, identity=identity) for identity in (256, 259, 260)]
    assert rates(message(version, stated, *flows)) == [1000, 10, "unknown"]


@versions
def test_rates_by_interface_follow_the_direction(version):
    stated = options(version, INTERFACE[version], (1, {INTERVAL: 100}), (2, {INTERVAL: 200}))
    ways = [(1, 2, 0), (1, 2, 1), (3, 1, 0)]
    flows = [flow(version, dict(zip((INPUT, OUTPUT, DIRECTION), way, strict=True))) for way in ways]
    assert rates(message(version, stated, *flows, flow(version))) == [100, 200, "unknown", "unknown"]


@versions
def test_the_narrowest_scope_wins(version):
    whole = options(version, SYSTEM[version], (0, {INTERVAL: 5}))
    one = options(version, INTERFACE[version], (1, {INTERVAL: 100}), identity=901)
    assert rates(message(version, one, whole, flow(version, {INPUT: 1}), flow(version, {INPUT: 2}))) == [100, 5]


@versions
def test_a_sampler_is_known_in_every_domain_and_never_lends_its_rate(version):
    stated = message(version, options(version, SYSTEM[version], (0, {SAMPLER: 1, (50, 4): 100})), domain=6)
    flows = [flow(version, {SAMPLER: number}) for number in (1, 0, 2)]
    assert rates(stated, message(version, *flows, flow(version), domain=256)) == [100, "unknown", "unknown", 100]
    assert rates(message(version, *flows)) == ["unknown", None, "unknown"]


def test_a_domains_rate_stays_in_its_domain():
    stated = message(10, options(10, (149, 4), (1, {INTERVAL: 10}), (2, {INTERVAL: 20})), domain=0)
    assert rates(stated, *(message(10, flow(10), domain=domain) for domain in (1, 2, 3))) == [10, 20, None]


def test_selectors_in_a_row_multiply():
    selectors = options(10, SELECTOR, (1, {(305, 4): 1, (306, 4): 9}), (2, {(305, 4): 1, (306, 4): 4}))
    fields = [(301, 8), SELECTOR, SELECTOR]
    sequence = options_template(10, 901, fields[0], fields[1:]) + data(901, fields, (77, 1, 2))
    assert rates(message(10, selectors, sequence, flow(10, {(301, 8): 77}))) == [50]


def test_a_selectors_own_counts_give_a_rate_that_it_does_not_state():
    counts = options(10, SELECTOR, (1, {(318, 8): 64_000, (319, 8): 1000}))
    assert rates(message(10, counts, flow(10, {SELECTOR: 1}))) == [64]


def test_a_rate_that_is_announced_is_unknown_until_it_comes_and_a_restart_forgets_it():
    announced = options_template(9, 900, SYSTEM[9], [INTERVAL])
    stated = options(9, SYSTEM[9], (0, {INTERVAL: 8}))
    restarted = message(9, flow(9), sequence=1, uptime=5, exported=2 * 10**9)
    assert rates(message(9, announced, flow(9)), message(9, stated, flow(9)), restarted) == ["unknown", 8, None]


def test_programs_on_one_machine_keep_their_own_rates():
    stated = [message(9, options(9, SYSTEM[9], (0, {INTERVAL: rate}))) for rate in (10, 30)]
    senders = [LOCAL._replace(port=port) for port in (1, 2, 1, 2)]
    exports = Decoder().decode(zip([*stated, *[message(9, flow(9))] * 2], senders, strict=True), 0)
    assert [record.sampling.rate for export in exports for record in export.records] == [10, 30]


@pytest.mark.parametrize(
    ("datagram", "state", "words", "flows"),
    [
        (message(9, flow(9, {SAMPLER: 3})), "unknown_sampling", "sampler 3", {KEY: 100}),
        (sflow(sample(raw_header(A.to(B), 100), rate=0)), "unknown_sampling", "rate of 0", {KEY: 100}),
        (message(9, flow(9, {INTERVAL: bits("<I", 1001)})), "absurd_sampling", "1 in 1001 if its bytes", {}),
    ],
    ids=["sampler", "sflow", "absurd"],
)
def test_a_rate_in_doubt_is_said_to_be_so_until_one_is_configured(datagram, state, words, flows):
    collecting = Collecting()
    assert collecting.period(datagram) == flows
    assert (collecting.reports[0].fault.state, words in collecting.reports[0].fault.detail) == (state, True)
    configured = Collecting(collectors={"exporters": [{"address": "127.0.0.1", "sampling": 4}]})
    assert (configured.period(datagram), configured.reports[0].fault) == ({KEY: 400}, None)
