"""Links that fail, with and without the controller."""

import networkx as nx
import pytest

from hybridsdn.control.topology.hold_down import FIRST_WAIT
from hybridsdn.formats.generated import fat_tree, leaf_spine
from hybridsdn.model.hosts import Port
from tests.model.network import ModelNetwork, random_network
from tests.model.switch import PACKET_IN
from tests.model.traffic import colliding


def test_a_switch_fails_over_with_no_controller(mode):
    net = ModelNetwork(fat_tree(4), **mode).start()
    net.new_controller()
    sender, receiver = net.hosts[0], net.hosts[-1]
    for uplink in net.carries(sender, receiver)[:2]:
        net.set_cable(uplink, up=False)
        assert uplink not in net.carries(sender, receiver)
        net.set_cable(uplink, up=True)


@pytest.mark.parametrize("seed", range(6))
def test_backups_never_loop_however_many_links_fail(seed, mode):
    net = ModelNetwork(random_network(seed), seed, **mode).start()
    net.new_controller()
    frames = [(one, one.to(other)) for one in net.hosts for other in net.hosts if one is not other]
    for _ in range(15):
        cut = net.rng.sample(list(net.wires), min(net.rng.randint(1, 4), len(net.wires)))
        for port in cut:
            net.set_cable(port, up=False)
        assert all(len(net.trace(*frame).links) < len(net.switches) for frame in frames)
        for port in cut:
            net.set_cable(port, up=True)


@pytest.mark.parametrize("lack", ["no groups", "no room for groups", "turned off"])
def test_without_groups_the_controller_repairs(lack):
    net = ModelNetwork(leaf_spine(), has_groups=lack != "no groups", failover=lack != "turned off")
    for switch in net.switches.values():
        switch.group_room = 0 if lack == "no room for groups" else None
    net.start()
    sender, receiver = net.hosts[0], net.hosts[-1]
    net.set_cable(net.carries(sender, receiver)[0], up=False)
    assert not net.trace(sender, sender.to(receiver)).delivered
    net.settle()
    net.assert_all_pairs()


def test_a_link_that_dies_silently_is_avoided_until_it_carries_probes_again():
    net = ModelNetwork(leaf_spine()).start()
    port = net.carries(net.hosts[0], net.hosts[-1])[0]
    far = net.wires.pop(port)
    net.run(3)
    assert net.status.links == 14
    net.assert_all_pairs()
    net.wires[port] = far
    net.run(4)
    assert net.status.links == 16


def test_a_link_that_loses_probes_but_carries_traffic_stays():
    net = ModelNetwork(leaf_spine()).start()
    far = net.wires.pop(next(iter(net.wires)))
    for _ in range(100):
        net.switches[far.dpid].received[far.number] += 25_000
        net.run(0.1)
    assert net.status.links == 16


def count_frames(net):
    """Have the ports count the controller's frames, as real ones do."""
    transmit = net._transmit

    def counted(dpid, number, frame):
        net.switches[dpid].sent[number] += len(frame)
        if far := net.wires.get((dpid, number)):
            net.switches[far.dpid].received[far.number] += len(frame)
        transmit(dpid, number, frame)

    net._transmit = counted
    return net


def test_switches_that_drop_probes_after_counting_them_keep_their_links_and_are_named():
    net = count_frames(ModelNetwork(leaf_spine()).start())
    before = net.status.flow_mods
    net.loses_reply = lambda dpid, data: data[1] == PACKET_IN and dpid in (1, 5)
    net.run(15)
    assert (net.status.links, net.status.flow_mods) == (16, before)
    assert [problem.split(" counts frames")[0] for problem in net.status.problems] == ["s1", "s5"]
    net.wires.pop(Port(1, 1))
    net.run(1.5)
    assert net.status.links == 14
    net.loses_reply = lambda dpid, data: False
    net.run(2)
    assert net.status.problems == []


@pytest.mark.parametrize("chatter", [5, 400])
def test_the_chatter_of_a_device_on_a_dead_link_does_not_keep_it(chatter):
    net = count_frames(ModelNetwork(leaf_spine()).start())
    far = net.wires.pop(Port(1, 1))
    for _ in range(30):
        net.switches[far.dpid].received[far.number] += chatter
        net.run(0.1)
    assert net.status.links == 14


def test_no_link_expires_while_the_controller_is_busy():
    net = ModelNetwork(leaf_spine()).start()
    before = net.status.flow_mods
    for _ in range(10):
        net.now += 60
        net.settle()
    net.run(3)
    assert (net.status.links, net.status.switches, net.status.flow_mods) == (16, 6, before)


def test_a_declared_topology_needs_no_probe_and_follows_port_status():
    net = ModelNetwork(leaf_spine(), topology="declared")
    heard = []
    net.hosts[0].receive = heard.append
    net.start().run(5)
    assert net.status.links == 16 and not any(frame[12:14] == b"\x88\xcc" for frame in heard)
    net.set_cable(net.carries(net.hosts[0], net.hosts[-1])[0], up=False)
    net.run(0.1)
    assert net.status.links == 14
    net.assert_all_pairs()


def test_a_flapping_port_is_down_at_once_and_up_after_a_wait_that_grows():
    net = ModelNetwork(leaf_spine()).start()
    port, waits = next(iter(net.wires)), []
    for _ in range(3):
        net.set_cable(port, up=False)
        net.settle()
        assert net.status.links == 14
        net.set_cable(port, up=True)
        started = net.now
        while net.status.links < 16:
            net.run(0.1)
            net.assert_all_pairs()
        waits.append(round((net.now - started) / FIRST_WAIT))
    assert waits == [1, 2, 4]


@pytest.mark.parametrize("ends_up", [True, False])
def test_a_port_that_flaps_faster_than_the_controller_ends_in_its_last_state(ends_up):
    net = ModelNetwork(leaf_spine()).start()
    port = next(iter(net.wires))
    for up in [False, True] * 10 + [ends_up]:
        net.set_cable(port, up)
    net.run(5)
    assert net.status.links == (16 if ends_up else 14)
    net.assert_all_pairs()


def test_a_long_flow_leaves_a_dead_link_and_is_never_stranded(mode):
    net = ModelNetwork(leaf_spine(), has_groups=False, **mode).start()
    traffic, moved = colliding(net)
    last = traffic.path(moved)[-1]
    net.after_flow_mod = lambda: [net.trace(flow.sender, flow.frame) for flow in traffic.flows]
    net.set_cable(last, up=False)
    net.settle()
    assert (traffic.rules, net.status.reroutes) == (0, 0)
    traffic.check()


def test_the_halves_of_a_partition_work_and_heal(mode):
    net = ModelNetwork(fat_tree(4), **mode).start()
    graph = nx.Graph((one.dpid, other.dpid) for one, other in net.wires.items())
    pod = set(nx.ego_graph(graph, net.hosts[0].port.dpid)) | {net.hosts[2].port.dpid}
    cut = [port for port, far in net.wires.items() if port.dpid in pod and far.dpid not in pod]
    for port in cut:
        net.set_cable(port, up=False)
    net.until_ready()
    net.carries(net.hosts[0], net.hosts[3])
    net.carries(net.hosts[4], net.hosts[15])
    assert not net.trace(net.hosts[0], net.hosts[0].to(net.hosts[15])).links
    for port in cut:
        net.set_cable(port, up=True)
    net.run(3)
    net.assert_all_pairs()
