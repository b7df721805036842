"""Switches that differ. Either the network works, or the status names the switch, the cause and the fix."""

import random
from collections import Counter

import pytest

from hybridsdn.control import events
from hybridsdn.control.datapaths import flooding_checks, port_reader, troubles
from hybridsdn.control.datapaths.packet_in_checks import QUIET_SECONDS
from hybridsdn.control.flow_tables.audit import ROUND_SECONDS
from hybridsdn.control.flow_tables.misreports import AUDITS_TO_REPORT
from hybridsdn.formats.generated import leaf_spine
from hybridsdn.model.hosts import Port
from hybridsdn.model.network import Switch, cabled
from tests.control.test_fault_schedules import SEEDS
from tests.model import wire
from tests.model.quirky import network, problem, small, works
from tests.model.switch import BARRIER_REPLY, MULTIPART_REPLY, message
from tests.model.traffic import CAPACITY, Flow, Traffic, colliding
from tests.openflow import samples


def test_a_padded_hello_and_an_auxiliary_connection_just_work():
    works(small(hello=samples.PADDED_HELLO, auxiliary=True).start())


@pytest.mark.parametrize(("tag", "self_test"), [(1, True), (1, False), (0, True)])
def test_a_tag_on_every_packet_in_is_taken_off(mode, tag, self_test):
    works(small(settings=mode, packet_in_tag=tag, takes_packet_out_to_table=self_test).start())


def test_a_lone_switch_shows_its_tag_with_no_link():
    works(network(shape=cabled("one", [Switch("s1", 1, 2)], []), packet_in_tag=7).start())


def test_a_second_tag_from_a_switch_that_adds_one_is_reported():
    net = small(packet_in_tag=1).start()
    net.switches[1].quirks.packet_in_tag = 20
    net.announce()
    net.run(2.2)
    (text,) = (text for text in net.status.problems if text.startswith("s1 tags its packet-ins"))
    assert "VLAN 20" in text and "input-form" in text


def test_a_host_cannot_pass_its_own_tag_off_as_the_switchs():
    net = small().start(announce=False)
    host = net.hosts[0]
    heard = []
    host.receive = heard.append
    net.run(2.5)
    (probe, *_) = heard
    net.send(host, *(frame[:12] + b"\x81\0\0\5" + frame[12:] for frame in (probe, host.who_has(host.ip))))
    assert net.status.hosts == 0


def test_a_switch_that_sends_no_packet_ins_is_named():
    net = small([3], sends_packet_ins=False).start()
    net.run(QUIET_SECONDS)
    problem(net, "s3: no packet-in has come", "LLDP")


def test_switches_whose_own_agent_takes_the_probes_are_named():
    net = small()
    net.loses_reply = lambda dpid, data: data[1] == 10 and b"dpid:" in data and b"dpid:" + b"0" * 16 not in data
    net.start(announce=False).run(QUIET_SECONDS)
    problem(net, "s1, s2, s3, s4: no link is found", "own LLDP")


def test_masks_of_all_ones_change_no_rule_in_an_audit_or_a_restart():
    net = network(lists_match=wire.with_full_masks).start()
    traffic, moved = colliding(net)
    flow_mods = net.status.flow_mods
    traffic.run(round(ROUND_SECONDS) + 2)
    assert moved and (net.status.flow_mods, net.status.mended_rules) == (flow_mods, 0)
    net.new_controller()
    assert net.start(announce=False).status.flow_mods == 0


def test_an_old_version_is_named_until_it_is_changed():
    net = small([3], hello=samples.hello(1)).start()
    problem(net, "s3 (datapath id 0x3) is refused", "speaks only OpenFlow 1.0; turn on OpenFlow 1.3")
    net.switches[3].quirks.hello = samples.hello(4)
    net.connect(3)
    net.until_ready()
    works(net)


def test_a_second_switch_with_an_id_evicts_nobody_and_takes_over_only_when_the_first_goes():
    net = small().start()
    flow_mods = net.status.flow_mods
    twin = net.connect_twin(3)
    net.run(3)
    problem(net, "two switches have the datapath id 0x3", f"port {twin.address[1]} gets no rules", "id of its own")
    assert (net.status.flow_mods, net.status.ready, twin.switch.entries) == (flow_mods, True, [])
    net.disconnect(3)
    net.run(4)
    assert twin.switch.entries and not net.status.problems


def test_a_switch_that_reconnects_before_its_old_connection_closes_takes_over_from_it():
    net = small().start()
    net.loses_reply = lambda dpid, data: dpid == 3
    new = net.connect_twin(3)
    net.run(1.2)
    assert new.switch.entries and not net.status.problems


def test_a_switch_that_keeps_sending_damage_is_named_and_stops_no_reroute_elsewhere():
    net = network(shape=leaf_spine(4, 3, 2)).start()
    traffic, moved = colliding(net, periods=0)
    bad = next(dpid for dpid in (2, 3) if dpid not in {host.port.dpid for host in (net.hosts[0], net.hosts[6])})
    for _ in range(troubles.DROPS_TO_HOLD + 7):
        if bad not in net.sessions:
            net.connect(bad)
        net.run(0.5)
        if net.controller.datapaths.is_connected(bad):
            net.switches[bad].to_controller.append(samples.multipart(1, bytes(56)))
        net.run(0.5)
        traffic.run(1)
        moved = moved or traffic.rules
    assert moved
    problem(net, f"s{bad} ", "damaged multipart reply: a flow entry has the impossible length 0")


@pytest.mark.parametrize("fault", ["silent", "refuses", "endless"])
def test_a_switch_that_never_gives_its_rules_is_named_and_stops_no_reroute(fault, monkeypatch):
    monkeypatch.setattr("hybridsdn.openflow.session.MAX_REPLY_BYTES", 100_000)
    net = network().start()
    net.switches[9] = switch = type(net.switches[1])(9)

    def loses(dpid, data):
        if dpid != 9 or data[1] != MULTIPART_REPLY or data[9] != 1 or data[11]:
            return False
        xid = int.from_bytes(data[4:8], "big")
        if fault == "refuses":
            switch.to_controller.append(message(1, xid, b"\0\1\0\2"))
        elif fault == "endless":
            switch.to_controller += [samples.multipart(1, samples.FLOW * 100, xid, more=True)] * 10
        return True

    net.loses_reply = loses
    net.connect(9)
    assert colliding(net)[1]
    for _ in range(3 if fault == "silent" else 0):
        switch.to_controller.append(message(BARRIER_REPLY, 1))
        net.run(4)
    problem(net, "s9 ", "list its rules")


def test_a_repaired_link_comes_back_with_no_port_status():
    net = small().start()
    net.set_cable(Port(1, 1), up=False)
    net.until_ready()
    for switch in net.switches.values():
        switch.quirks.sends_port_status = False
    net.set_cable(Port(1, 1), up=True)
    newcomer = net.add_host(2)
    net.run(port_reader.ROUND_SECONDS + 1.5)
    net.send(newcomer, newcomer.who_has(newcomer.ip))
    works(net)


@pytest.mark.parametrize("has", [True, False])
def test_features_that_contradict_themselves_or_are_not_given_are_tried(has):
    net = small(wrong_features=True, settings={"has_meters": has, "has_groups": has})
    works(net.start())
    profile = net.controller.view.switches.profiles[1]
    assert (profile.meters, profile.failover, profile.select, net.status.switch_errors) == (has, has, has, 0)
    used = {value for entry in net.switches[1].entries for action, value in entry.actions if action == "group"}
    assert set(net.switches[1].groups) == used and bool(used) == has
    net.new_controller()
    assert net.start(announce=False).status.flow_mods == 0


def test_what_a_profile_turns_off_is_not_tried():
    settings = {"profiles": [{"name": "p", "groups": False, "meters": False}], "profile": "p"}
    net = small(settings=settings | {"has_meters": False, "has_groups": False}).start()
    assert wire.BAD_REQUEST_TYPE not in net.switches[1].refusals


def test_a_switch_whose_meters_cannot_limit_packet_ins_does_without():
    net = small()
    net.switches[1].refuses = lambda entry: entry.meter is not None
    works(net.start())


@pytest.mark.parametrize(("bits", "capacity"), [(1 << 7, 40e9), (0, None)])
def test_with_speed_0_the_capacity_comes_from_the_ports_features_or_is_called_a_guess(bits, capacity):
    net = small(speed=0, speed_bits=bits, settings={"link_capacity": None}).start()
    Traffic(net, []).run(3)
    if capacity:
        assert {link.capacity for link in works(net).controller.view.fabric.network.links} == {capacity}
    else:
        assert "s1" in " ".join(net.status.problems) and "link_capacity" in " ".join(net.status.problems)


def test_hidden_in_band_rules_are_found_by_their_effect_until_they_are_turned_off(mode):
    net = small(settings=mode, address="192.0.2.7")
    net.switches[3].quirks.in_band = True
    net.start().run(port_reader.ROUND_SECONDS + 1.5 * flooding_checks.TRIALS)
    problem(net, "s3 has hidden in-band rules", "disable-in-band=true")
    assert net.status.hosts == len(net.hosts)
    net.switches[3].quirks.in_band = False
    net.run(12)
    works(net)


@pytest.mark.parametrize("why", ["standalone", "restart", "secure"])
def test_a_switch_that_threw_its_rules_away_without_a_restart_is_suspected_of_standalone_mode(why):
    net = small([3], standalone=why == "standalone").start()
    net.disconnect(3)
    net.run(16)
    if why == "restart":
        net.switches[3].now = net.now - 5
        net.switches[3].restart()
    net.connect(3)
    net.until_ready()
    if why == "standalone":
        problem(net, "s3 threw its rules away", "secure")
    else:
        net.run(1)
        works(net)


@pytest.mark.parametrize("fault", ["respells", "drops"])
def test_a_switch_that_lists_a_rule_otherwise_than_it_took_it_is_named_and_loses_none_by_it(fault):
    net = small().start()
    switch = net.switches[1]
    keys = {(entry.table, entry.key) for entry in switch.entries}
    ours, theirs = bytes.fromhex("80000a0288cc"), bytes.fromhex("80000a0288cd")
    if fault == "respells":
        switch.quirks.lists_match = lambda data: data.replace(ours, theirs)
    else:
        (dhcp,) = (entry.key for entry in switch.entries if "udp_src" in entry.match)
        net.after_flow_mod = lambda: switch.tables[1].pop(dhcp, None)
        net.after_flow_mod()
    net.run((AUDITS_TO_REPORT + 1) * ROUND_SECONDS)
    problem(net, "s1 does not list rules as they were written")
    if fault == "respells":
        assert (net.status.mended_rules, {(entry.table, entry.key) for entry in switch.entries}) == (1, keys)


def test_udp_flows_that_a_switchs_hash_puts_on_one_link_are_spread_by_reroutes():
    net = network(shape=leaf_spine(2, 2, 1), settings={"ecmp": True}, hashes_udp_ports=False).start()
    flows = [Flow(*net.hosts, 0.9 * CAPACITY / 20, port, protocol=17) for port in range(1, 21)]
    traffic = Traffic(net, flows)
    assert len({traffic.path(flow)[0] for flow in flows}) == 1
    net.after_flow_mod = lambda: None
    traffic.run(6)
    assert max(Counter(traffic.path(flow)[0] for flow in flows).values()) <= 12


@pytest.mark.parametrize("hashes_udp_ports", [True, False])
def test_such_a_hash_is_named_if_the_flows_are_too_small_to_move(hashes_udp_ports):
    settings = {"ecmp": True, "elephant_threshold": "20%"}
    net = network(shape=leaf_spine(2, 2, 1), settings=settings, hashes_udp_ports=hashes_udp_ports).start()
    Traffic(net, [Flow(*net.hosts, 0.9 * CAPACITY / 20, port, protocol=17) for port in range(1, 21)]).run(30)
    if hashes_udp_ports:
        assert not net.status.problems
    else:
        (text,) = net.status.problems
        assert text.startswith("s1 puts all UDP flows of 10.0.0.1 > 10.0.0.2 on one") and "'elephant_threshold'" in text


@pytest.mark.parametrize("seed", SEEDS[:2] if len(SEEDS) < 10 else SEEDS)
def test_damage_that_leaves_every_length_sound_raises_nothing_and_the_network_recovers(seed, monkeypatch):
    """Real answers to the controller's own requests are damaged, so they reach the core."""
    monkeypatch.setattr(troubles, "HOLD_SECONDS", 0.0)
    net = small(settings={"seed": seed}).start()
    rng = random.Random(seed)

    def damages(dpid, data):
        if dpid == 1 and rng.random() < 0.1:
            net.switches[1].to_controller.append(samples.damage(rng, data))
            return True
        return False

    net.post(events.StartPolling())
    net.loses_reply = damages
    for _ in range(40):
        if 1 not in net.sessions or rng.random() < 0.3:
            net.connect(1)
        net.run(0.5)
    net.loses_reply = lambda dpid, data: False
    net.connect(1)
    net.until_ready()
    net.announce()
    net.run(1.5)
    net.assert_all_pairs()
