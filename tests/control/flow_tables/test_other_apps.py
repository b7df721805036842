"""Beside another application that has rules, meters and packet-ins of its own on the same switches."""

from types import SimpleNamespace

import pytest

from hybridsdn.control.flow_tables.audit import ROUND_SECONDS
from hybridsdn.control.flow_tables.foreign import ABOVE_OURS, overlap
from hybridsdn.formats.generated import leaf_spine
from hybridsdn.openflow.codec import COOKIE
from hybridsdn.openflow.framework import PROTOCOL, ofproto, parser
from hybridsdn.openflow.ownership import PacketInFilter
from hybridsdn.rules.matches import match
from hybridsdn.rules.rule import CONTROLLER, Kind, Meter, Output, Rule
from tests.model.network import ModelNetwork

FIRST_RELEASE = {1: 2000, 2: 500, 3: 20, 4: 500}


def network(**settings):
    net = ModelNetwork(leaf_spine(2, 1, 1), **settings)
    return net, net.switches[net.hosts[0].port.dpid]


def meter_mod(switch, number, rate=77, command=ofproto.OFPMC_ADD, flags=ofproto.OFPMF_KBPS):
    mod = parser.OFPMeterMod(PROTOCOL, command, flags, number, [parser.OFPMeterBandDrop(rate, rate)])
    mod.serialize()
    switch.take(bytes(mod.buf))


def rates(switch):
    return {number: meter["rate"] for number, meter in switch.meters.items()}


def used(switch):
    return {entry.meter for entry in switch.entries if entry.meter}


def upgrade(net, **settings):
    """Leave the switches as the first release did, with its meters at id 1, and start afresh."""
    net.configure(openflow={"meter_ids": "1-8"}).start()
    for switch in net.switches.values():
        assert FIRST_RELEASE.items() <= rates(switch).items()
    net.configure(openflow=settings).start(announce=False)


def test_another_apps_meters_stay_and_ours_take_free_ids_of_the_range():
    net, switch = network(openflow={"meter_ids": [33, 48]})
    for number in (1, 2, 3, 4, 42):
        meter_mod(switch, number)
    net.start().run(3)
    assert [rates(switch)[number] for number in (1, 2, 3, 4, 42)] == [77] * 5
    assert min(used(switch)) == 33 and not net.status.problems


def test_with_no_free_ids_the_switch_does_without_and_the_status_names_the_key():
    net, switch = network(openflow={"meter_ids": "1-8"})
    meter_mod(switch, 2)
    net.start().run(3)
    net.assert_all_pairs()
    assert rates(switch) == {2: 77} and not used(switch)
    assert ["'openflow.meter_ids'" in problem for problem in net.status.problems] == [True]


def test_an_upgrade_takes_over_the_first_releases_meters_and_changes_no_rule():
    net, switch = network()
    upgrade(net)
    net.run(2 * ROUND_SECONDS)
    assert net.status.flow_mods == 0 and max(switch.meters) == len(Meter) and not net.status.problems


def test_with_a_range_an_upgrade_moves_them_and_frees_their_ids():
    net, switch = network()
    upgrade(net, meter_ids="17-24")
    net.run(2 * ROUND_SECONDS)
    net.assert_all_pairs()
    assert min(switch.meters) == min(used(switch)) == 17 and net.status.mended_rules == 0


@pytest.mark.parametrize(("command", "said"), [(ofproto.OFPMC_MODIFY, "overwritten"), (ofproto.OFPMC_ADD, "refused")])
def test_ours_move_away_from_an_id_that_another_app_uses_later(command, said):
    net, switch = network()
    upgrade(net)
    rules = len(switch.entries)
    meter_mod(switch, 2, command=command)
    net.run(3 * ROUND_SECONDS)
    low = {number: rate for number, rate in rates(switch).items() if number <= len(Meter)}
    assert low == ({2: 77} if command == ofproto.OFPMC_MODIFY else {})
    assert min(used(switch)) > len(Meter) and len(switch.entries) == rules and net.status.switch_errors == 0
    assert [f"{said} meter 2" in problem for problem in net.status.problems] == [True]


def test_a_clash_that_leaves_no_room_takes_the_meters_off_our_rules():
    net, switch = network(openflow={"meter_ids": "1-8"})
    net.start()
    meter_mod(switch, 1, command=ofproto.OFPMC_MODIFY)
    net.run(3 * ROUND_SECONDS)
    net.assert_all_pairs()
    assert rates(switch) == {1: 77} and not used(switch)


def test_another_apps_packet_ins_and_errors_are_not_ours():
    net, switch = network()
    net.start()
    sender, receiver = net.hosts
    switch.add_by_hand(Rule(Kind.SETUP, 0, ABOVE_OURS, match(eth_src=sender.mac), (Output(CONTROLLER),)), cookie=0)
    switch.add_by_hand(Rule(Kind.SETUP, 200, 1, match(in_port=1)), cookie=0)
    before = net.status.packet_ins
    net.send(sender, sender.to(receiver))
    net.run(ROUND_SECONDS + 3)
    assert switch.refusals and not receiver.inbox
    assert (net.status.packet_ins, net.status.switch_errors, net.status.problems) == (before, 0, [])


@pytest.mark.parametrize(
    ("earlier", "cookie", "ours"),
    [
        ([], 0, False),
        ([], 7, False),
        ([], 2**64 - 1, True),
        ([(COOKIE, ofproto.OFPR_ACTION)], 2**64 - 1, False),
        ([(0, ofproto.OFPR_NO_MATCH)], 0, True),
        ([(COOKIE, ofproto.OFPR_ACTION), (0, ofproto.OFPR_NO_MATCH)], 0, False),
    ],
)
def test_a_switch_that_leaves_out_cookies_still_has_its_packet_ins_taken(earlier, cookie, ours):
    packet_ins = PacketInFilter()
    for each, reason in [*earlier, (cookie, ofproto.OFPR_ACTION)]:
        taken = packet_ins.is_ours(SimpleNamespace(cookie=each, reason=reason, data=bytes(60)))
    assert taken == ours


@pytest.mark.parametrize(
    ("table", "priority", "said"),
    [(0, 100, "is shadowed by ours"), (6, 100, "no rule leads to its table"), (0, 850, None)],
)
def test_a_rule_that_gets_no_packets_is_reported_once_with_what_would_work(table, priority, said):
    net, _ = network()
    net.start()
    rule = Rule(Kind.SETUP, table, priority, match(eth_type=0x0800, ip_proto=6, tcp_dst=23, vlan_vid=0))
    for switch in net.switches.values():
        switch.add_by_hand(rule, cookie=5)
    net.run(2 * ROUND_SECONDS + 3)
    expected = [True] if said else []
    assert [said in text and f"priority of {ABOVE_OURS}" in text for text in net.status.problems] == expected
    assert all(entry.priority < ABOVE_OURS for switch in net.switches.values() for entry in switch.entries)


@pytest.mark.parametrize(
    ("one", "other", "overlaps"),
    [
        ({"ipv4_dst": ("10.0.0.0", "255.0.0.0")}, {"ipv4_dst": "10.1.2.3", "in_port": 1}, True),
        ({"ipv6_dst": ("fd00::", "ffff::")}, {"ipv6_dst": "fe80::1"}, False),
        ({"eth_dst": ("01:00:00:00:00:00", "01:00:00:00:00:00")}, {"eth_dst": "02:00:00:00:00:01"}, False),
        ({"vlan_vid": (0x1000, 0x1000)}, {"vlan_vid": 0x1005}, True),
    ],
)
def test_masks_count_in_an_overlap(one, other, overlaps):
    assert overlap(match(**one), match(**other)) == overlaps
