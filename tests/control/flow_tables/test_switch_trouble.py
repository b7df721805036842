"""Switches that refuse, stall, forget, or have their rules edited."""

import networkx as nx
import pytest

from hybridsdn.control.flow_tables.audit import ROUND_SECONDS
from hybridsdn.formats.generated import fat_tree, leaf_spine
from hybridsdn.planning.problem import Plan
from hybridsdn.rules.matches import match
from hybridsdn.rules.rule import Kind, Output, Rule
from tests.model.network import ModelNetwork
from tests.model.switch import BARRIER_REPLY, MULTIPART_REPLY
from tests.model.traffic import CAPACITY, Flow, Traffic, colliding


def test_a_full_table_lowers_the_budget_and_is_not_tried_for_ever(mode, caplog):
    net = ModelNetwork(leaf_spine(), **mode).start()
    for switch in net.switches.values():
        switch.reroute_room = 0
    traffic, moved = colliding(net, periods=12)
    errors = net.status.switch_errors
    assert moved is None and errors and "rule budget is now 0" in caplog.text
    assert (traffic.run(10).rules, net.status.switch_errors) == (0, errors)


def test_default_rules_take_the_room_of_reroutes():
    net = ModelNetwork(leaf_spine(), default_routes="destination", pipeline="single-table").start()
    spare = net.new_port(3)
    net.until_ready()
    traffic, _ = colliding(net)
    net.switches[1].room = len(net.switches[1].entries)
    newcomer = net.add_host(3, spare)
    net.send(newcomer, newcomer.who_has(newcomer.ip))
    assert traffic.run(3).rules == 0
    net.assert_all_pairs()


def test_a_refused_default_rule_is_reported_and_tried_again(caplog):
    net = ModelNetwork(leaf_spine()).start(announce=False)
    net.switches[1].refuses = lambda entry: "eth_dst" in entry.match
    net.announce()
    sender, receiver = net.hosts[0], net.hosts[-1]
    net.send(sender, sender.to(receiver))
    assert sender.to(receiver) in receiver.inbox
    assert not net.status.ready and "flow mod failed: eperm" in caplog.text
    net.switches[1].refuses = lambda entry: False
    net.run(6)
    assert net.status.ready
    net.assert_all_pairs()


def test_part_of_a_flow_dump_is_never_acted_on():
    net = ModelNetwork(leaf_spine()).start()
    before, parts = net.switches[1].entries, []

    def loses_the_last_part(dpid, data):
        if data[1] == MULTIPART_REPLY and data[9] == 1:
            parts.append(data[11])
            return not data[11]
        return False

    net.loses_reply = loses_the_last_part
    net.disconnect(1)
    net.connect(1)
    net.run(1.5 * ROUND_SECONDS)
    assert sum(parts) > 6 and net.status.mended_rules == 0
    net.loses_reply = lambda dpid, data: False
    net.connect(1)
    net.until_ready()
    assert list(map(id, net.switches[1].entries)) == list(map(id, before))
    net.assert_all_pairs()


@pytest.mark.parametrize("fault", ["backwards", "unknown"])
def test_counters_that_go_backwards_or_are_unknown_give_no_rate(fault):
    net = ModelNetwork(leaf_spine()).start()
    flow = Flow(net.hosts[0], net.hosts[6], 0.3 * CAPACITY, protocol=17)
    traffic = Traffic(net, [flow]).run(4)
    port = traffic.path(flow)[0]
    assert net.controller.telemetry.port_rate(port, net.now) == pytest.approx(flow.rate, rel=0.1)
    net.switches[port.dpid].sent.clear()
    net.switches[port.dpid].counters_known = fault != "unknown"
    traffic.run(1)
    assert not net.controller.telemetry.port_rate(port, net.now)
    net.switches[port.dpid].counters_known = True
    assert traffic.run(3).rules == 0
    assert net.controller.telemetry.port_rate(port, net.now) == pytest.approx(flow.rate, rel=0.1)


def test_a_quick_reconnect_changes_no_rule(mode):
    net = ModelNetwork(leaf_spine(), **mode).start()
    traffic, _ = colliding(net)
    before = net.status.flow_mods
    net.connect(1)
    traffic.run(5)
    assert (net.status.flow_mods, net.status.reroutes, net.status.ready) == (before, 1, True)


def test_a_lost_barrier_reply_is_asked_for_again():
    net = ModelNetwork(leaf_spine()).start()
    net.loses_reply = lambda dpid, data: data[1] == BARRIER_REPLY
    traffic, _ = colliding(net, periods=3)
    assert (net.status.updating, net.status.reroute_rules) == (True, 0)
    net.loses_reply = lambda dpid, data: False
    traffic.run(2)
    assert (net.status.updating, net.status.reroute_rules, net.status.switches) == (False, 1, 6)


@pytest.mark.parametrize("fault", ["stalls", "refuses", "disconnects"])
def test_a_switch_that_fails_halfway_through_a_reroute_loses_no_traffic(fault, mode):
    net = ModelNetwork(fat_tree(4), **mode).start()
    flow, hit = Flow(net.hosts[0], net.hosts[15], 0.6 * CAPACITY, protocol=17), []
    ingress = net.switches[flow.sender.port.dpid]
    net.solver = lambda question: None if hit else longest_detour(question.problem)
    traffic = Traffic(net, [flow])
    default = traffic.path(flow)

    def after_flow_mod():
        traffic.check()
        if not hit and traffic.rules:
            hit.append(len(ingress.reroutes))
            if fault == "stalls":
                net.unresponsive.add(ingress.dpid)
            elif fault == "refuses":
                ingress.refuses = lambda entry: True
            else:
                net.disconnect(ingress.dpid)

    net.after_flow_mod = after_flow_mod
    traffic.run(25)
    assert hit == [0]
    assert (traffic.path(flow), traffic.rules, net.status.reroutes) == (default, 0, 0)


def longest_detour(problem):
    graph = nx.MultiDiGraph([(link.source, link.target, n) for n, link in enumerate(problem.network.links)])
    walks = nx.all_simple_edge_paths(graph, problem.source[0], problem.target[0], cutoff=6)
    paths = [tuple(link for _, _, link in walk) for walk in walks]
    elsewhere = [path for path in paths if path[0] != problem.default_path(0)[0]]
    return Plan({0: max(elsewhere, key=lambda path: len(problem.rules_at(0, path)))})


@pytest.mark.parametrize("edit", ["removed", "removed quietly", "changed", "added", "group removed", "meters removed"])
@pytest.mark.parametrize("compared_at_once", [2000, 3])
def test_rules_edited_by_hand_are_mended_and_others_are_left_alone(edit, compared_at_once, monkeypatch):
    monkeypatch.setattr("hybridsdn.control.flow_tables.audit._COMPARED_AT_ONCE", compared_at_once)
    net = ModelNetwork(leaf_spine()).start()
    switch = net.switches[1]
    switch.add_by_hand(Rule(Kind.ROUTE, 0, 950, match(eth_type=0x88B5), (Output(1),)), cookie=7)
    before = {(entry.table, entry.cookie, entry.encoded) for entry in switch.entries}
    route = next(entry for entry in switch.entries if entry.priority == 100)
    if edit.startswith("removed"):
        route.notify = edit == "removed"
        switch.remove(route)
    elif edit in ("changed", "added"):
        tag = route.match["vlan_vid"][0] if edit == "changed" else 0x1099
        switch.add_by_hand(Rule(Kind.ROUTE, 3, 100, match(vlan_vid=tag), (Output(3),)))
    elif edit == "group removed":
        switch.remove_group(next(iter(switch.groups)))
    else:
        switch.meters.clear()
        for entry in [entry for entry in switch.entries if entry.meter]:
            switch.remove(entry)
    net.run(0.1 if edit == "removed" else 2 * ROUND_SECONDS)
    assert {(entry.table, entry.cookie, entry.encoded) for entry in switch.entries} == before
    assert net.status.mended_rules > 0 and net.status.ready
    net.assert_all_pairs()
