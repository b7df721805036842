"""ECMP default routes, and SDN paths first."""

from collections import Counter

import pytest

from hybridsdn.formats.generated import fat_tree, leaf_spine
from hybridsdn.model.hosts import Port
from tests.model import wire
from tests.model.network import ModelNetwork
from tests.model.traffic import CAPACITY, Flow, Traffic


def test_flows_of_one_pair_use_every_core_switch_though_all_switches_hash_alike(mode):
    net = ModelNetwork(fat_tree(4), ecmp=True, **mode).start()
    sender, receiver = net.hosts[0], net.hosts[-1]
    cores = Counter(net.carries(sender, receiver, sender.to(receiver, port))[2].dpid for port in range(400))
    assert len(cores) == 4 and min(cores.values()) > 40


def test_a_select_group_leaves_a_dead_port_by_itself_and_is_mended_when_altered():
    net = ModelNetwork(leaf_spine(), ecmp=True).start()
    leaf, sender, receiver = net.switches[1], net.hosts[0], net.hosts[-1]
    ((number, buckets),) = leaf.groups.items()
    leaf.groups[number] = buckets[:32]
    net.run(25)
    assert leaf.groups == {number: buckets}
    net.new_controller()
    net.set_cable(Port(1, 1), up=False)
    assert {net.carries(sender, receiver, sender.to(receiver, port))[0] for port in range(20)} == {Port(1, 2)}


def test_verify_finds_a_fault_on_one_branch():
    net = ModelNetwork(leaf_spine(), ecmp=True).start()
    net.switches[6].tables[0][1] = wire.Entry(0, 1000, 7, {}, [], None, None, bytes.fromhex("0001000400000000"))
    assert net.verify().failed_pairs == 48


@pytest.mark.parametrize("seed", range(3))
def test_colliding_transfers_are_parted_by_rules_at_every_fork(seed):
    net = ModelNetwork(fat_tree(4), seed, ecmp=True).start()
    flows = [Flow(net.hosts[n], net.hosts[(n + 4 + 4 * seed) % 16], port=seed) for n in range(16)]
    traffic = Traffic(net, flows).run(1)
    before = sum(flow.rate for flow in flows)
    traffic.run(9)
    assert before < 0.8 * 16 * CAPACITY < 0.9 * 16 * CAPACITY < sum(flow.rate for flow in flows)
    # Other hashes give the same paths, so none was counted on.
    moved = [flow for flow in flows if flow.key in net.controller.reroutes.active]
    paths = [traffic.path(flow) for flow in moved]
    for switch in net.switches.values():
        switch.groups = {number: buckets[32:] + buckets[:32] for number, buckets in switch.groups.items()}
    assert [traffic.path(flow) for flow in moved] == paths


def test_each_new_flow_gets_a_path_until_the_table_is_full_and_then_the_default_route(mode):
    net = ModelNetwork(leaf_spine(), new_flows="sdn-path", rule_budget=6, **mode).start()
    sender, receiver = net.hosts[0], net.hosts[-1]
    traffic, frames = Traffic(net, []), [sender.to(receiver, port) for port in range(10)]
    net.carries(sender, net.hosts[1])
    asked = net.status.packet_ins
    for frame in frames:
        net.send(sender, frame)
        net.until_ready()
    assert receiver.inbox == frames and (net.status.reroutes, net.status.packet_ins - asked) == (6, 6)
    assert Counter(net.carries(sender, receiver, frame)[0] for frame in frames[:6]) == {Port(1, 1): 3, Port(1, 2): 3}
    assert len({net.carries(sender, receiver, frame)[0] for frame in frames[6:]}) == 1

    traffic.flows = [Flow(sender, receiver, 1000, port=0, protocol=6, reported=False)]
    traffic.run(9)
    assert list(net.controller.reroutes.active) == [traffic.flows[0].key]
    assert net.trace(sender, frames[9]).punted == 1 and net.verify().failures == []
