"""Multicast, priority tags, the LOCAL port, hairpins, and loops through edge ports."""

import pytest

from hybridsdn.formats.generated import leaf_spine
from hybridsdn.model.hosts import LOCAL, Port
from tests.model.host import ModelHost, Trunk, with_tag
from tests.model.lan import LegacyBridge
from tests.model.network import ModelNetwork, random_network
from tests.model.routed import RoutedNetwork
from tests.rules.test_vlans import entry, restart


def rules(net):
    return {(dpid, rule.table, rule.cookie, rule.encoded) for dpid, it in net.switches.items() for rule in it.entries}


def test_multicast_stays_in_the_switches_and_no_failure_loops_or_repeats_it(mode):
    net = ModelNetwork(random_network(3, most=6), 3, **mode).start()
    sender, *others = net.hosts
    frame = sender.broadcast()
    net.after_flow_mod = lambda: net.carries(sender, others[-1])
    net.send(sender, frame)

    def reached():
        found = [host for host, copy in net.trace(sender, frame).delivered if copy == frame]
        assert len(found) == len(set(found))
        return set(found)

    assert [host.inbox for host in others] == [[frame]] * len(others)
    assert (reached(), net.trace(sender, frame).punted, restart(net)) == (set(others), 0, 0)
    net.after_flow_mod = reached
    cable = net.trace(sender, frame).links[0]
    net.set_cable(cable, up=False)
    net.settle()
    assert reached() == set(others)
    net.set_cable(cable, up=True)
    net.run(1.2)
    net.until_ready()
    assert reached() == set(others)


@pytest.mark.parametrize("has_meters", [True, False])
@pytest.mark.parametrize("pipeline", ["multi-table", "single-table"])
def test_multicast_that_the_controller_must_copy_is_a_problem_and_starves_no_arp(pipeline, has_meters):
    net = ModelNetwork(leaf_spine(2, 1, 1), has_meters=has_meters, packet_in_rate=10, pipeline=pipeline)
    net.switches[2].vlan_push = False
    sender, other = net.start().hosts
    net.send(sender, frame := sender.broadcast())
    for _ in range(14):
        sender.inbox.clear()
        net.send(sender, *[frame] * 10)
        net.send(sender, sender.who_has(other.ip))
        assert len(sender.inbox) == 1
        net.run(0.35)
    cannot, dropped = net.status.problems
    assert cannot.startswith("s2 cannot push VLAN tags, so multicast")
    assert dropped.startswith("s1 port 2 sends more multicast than")


def test_priority_tags_pass_from_the_first_frame_and_then_need_no_controller(mode):
    net = ModelNetwork(leaf_spine(2, 2, 2), **mode).start()
    sender, near, far, _ = net.hosts
    before = rules(net)
    sender.tag, sender.priority = 0, 5
    net.after_flow_mod = lambda: net.carries(near, far)
    net.send(sender, *[sender.to(far)] * 40)
    assert len(far.inbox) == 40
    for receivers, frame in (([far], sender.to(far)), ([near], sender.to(near)), (net.hosts[1:], sender.broadcast())):
        net.send(sender, frame)
        trace = net.trace(sender, frame)
        assert ({host for host, _ in trace.delivered}, trace.punted) == (set(receivers), 0)
        assert {copy for _, copy in trace.delivered} <= {frame, frame[:12] + frame[16:]}
    # A single table that refused tags on every port now refuses them on its edge ports.
    assert before <= rules(net) or mode == {"default_routes": "destination", "pipeline": "single-table"}
    assert (net.status.dropped_frames, restart(net)) == ({}, 0)


@pytest.mark.parametrize("pipeline", ["multi-table", "single-table"])
def test_priority_tags_are_routed(pipeline):
    net = RoutedNetwork(leaf_spine(2, 2, 1), pipeline=pipeline).start()
    sender, receiver = net.hosts
    sender.tag = 0
    net.send(sender, frame := sender.to(receiver))
    assert len(receiver.inbox) == 1 and net.carries(sender, receiver, frame) and restart(net) == 0
    assert not net.trace(sender, with_tag(frame[:12] + frame[16:], 1)).delivered


def test_a_priority_tag_does_not_take_a_packet_past_a_policy(mode):
    net = ModelNetwork(leaf_spine(2, 2, 1), **mode)
    sender, receiver = net.hosts
    policy = {"name": "firewall", "src": sender.ip, "dst": receiver.ip, "via": "s3"}
    net.configure(policies=[policy]).start()
    sender.tag = 0
    net.send(sender, sender.who_has(receiver.ip), sender.to(receiver, port=1))
    net.send(sender, sender.to(receiver, port=2))
    assert len(receiver.inbox) >= 3 and not net.trace(sender, sender.to(receiver)).delivered


def test_a_local_port_costs_no_rule_until_its_silent_host_is_asked_for(mode):
    net = ModelNetwork(leaf_spine(2, 2, 1), **mode).start()
    before = rules(net)
    for switch in net.switches.values():
        switch.set_port(LOCAL, up=True)
    own, asker = net.add_host(3, Port(3, LOCAL)), net.hosts[0]
    own.mac = net.switches[3].port_mac(LOCAL).hex(":")
    net.send(own, own.solicit_routers())
    net.until_ready()
    assert rules(net) == before
    net.send(asker, asker.who_has(own.ip))
    assert [frame[6:12].hex(":") for frame in asker.inbox] == [own.mac]
    net.send(asker, asker.to(own))
    net.assert_all_pairs()
    net.send(own, frame := own.broadcast())
    assert frame in asker.inbox and (net.verify().failures, restart(net)) == ([], 0)


@pytest.mark.parametrize("tag", [None, 7])
def test_hosts_behind_a_hairpin_port_reach_each_other(mode, tag):
    net = ModelNetwork(leaf_spine(2, 2, 1), vlans="all", **mode)
    one, far = net.hosts
    other = ModelHost(9)
    one.tag = other.tag = far.tag = tag
    hairpin = Trunk(net, one.port, one, other)
    net.configure(hairpin=[entry(one)]).start()
    net.send(one, one.who_has(other.ip))
    assert one.inbox[-1][6:12].hex(":") == other.mac
    net.send(one, one.to(other))
    net.carries(one, hairpin, one.to(other))
    net.send(one, frame := one.broadcast())
    assert sorted(copy for _, copy in net.trace(one, frame).delivered) == [frame, frame]
    assert (other.inbox.count(frame), net.verify().failures, restart(net)) == (1, [], 0)


@pytest.mark.parametrize("first", ["a request from outside", "multicast from inside"])
def test_a_bridge_on_two_edge_ports_is_named_cut_and_used_as_a_spare(mode, first):
    net = ModelNetwork(leaf_spine(2, 2, 1), **mode)
    ports, inside = (net.new_port(1), net.new_port(2)), ModelHost(9)
    net.start()
    bridge = LegacyBridge(net, ports, [inside])

    def assert_everyone_talks():
        for host in net.hosts:
            inside.inbox.clear()
            net.clear_inboxes()
            bridge.send(inside, inside.to(host))
            net.send(host, host.to(inside), host.broadcast())
            assert (host.inbox, inside.inbox.count(host.to(inside))) == ([inside.to(host)], 1)
            assert [each.inbox.count(host.broadcast()) for each in (inside, *net.hosts) if each is not host] == [1, 1]

    if first == "a request from outside":
        net.send(net.hosts[0], net.hosts[0].who_has(inside.ip))
    else:
        bridge.send(inside, inside.broadcast())
    net.run(2.1)
    (problem,) = net.status.problems
    assert "joins s1 port 4 and s2 port 4, so the latter is blocked" in problem
    assert_everyone_talks()
    assert restart(net) == 0
    net.switches[1].set_port(4, up=False)
    bridge.legs.pop(0)
    net.run(0.9)
    assert_everyone_talks()
    net.run(1.2)
    assert net.status.problems == []


def test_a_bridge_between_two_vlans_is_no_loop():
    net = ModelNetwork(leaf_spine(2, 2, 1))
    one, other = net.hosts
    bridge = LegacyBridge(net, (net.new_port(1), net.new_port(2)))
    net.configure(vlans=[{"switch": "s1", "access": 10}, {"switch": "s2", "access": 20}]).start()
    net.send(one, one.who_has(other.ip), one.who_has(other.ip))
    net.run(2.1)
    net.clear_inboxes()
    net.send(one, one.to(other))
    assert (other.inbox, net.status.problems, len(bridge.table) > 1) == ([one.to(other)], [], True)
