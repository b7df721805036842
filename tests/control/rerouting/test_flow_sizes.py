"""'flow: auto' in a closed loop: what is moved as one, when, and what is left alone."""

import itertools
import random

import pytest

from hybridsdn.control.operator import explain, status
from hybridsdn.control.rerouting.pacing import BURST_SECONDS
from hybridsdn.formats.generated import leaf_spine
from tests.model.closed_loop import ClosedLoop, Stream
from tests.model.network import ModelNetwork, wandering
from tests.model.routed import RoutedNetwork
from tests.model.traffic import CAPACITY


def leaves(hosts=2, spines=2, kind=ModelNetwork, **settings):
    """Two leaves. The default routes put all that goes from one to the other on one path."""
    net = kind(leaf_spine(2, spines, hosts), **settings).start()
    return net, list(zip(net.hosts[:hosts], net.hosts[hosts:], strict=True))


def stays(loop, seconds=8):
    before = loop.net.status.flow_mods
    return loop.run(seconds).net.status.flow_mods == before


def test_a_lone_transfer_is_moved_as_its_five_tuple_within_a_quarter_of_a_second():
    net, pairs = leaves()
    loop = ClosedLoop(net, [Stream(*pair) for pair in pairs]).run(0.25)
    assert (loop.total, loop.sizes) == (2, {"five-tuple": 1}) and stays(loop)


def test_a_transfer_that_follows_small_flows_of_its_hosts_is_still_moved_as_its_five_tuple():
    net, pairs = leaves()
    loop = ClosedLoop(net, [Stream(*pair, 2e4, port, elastic=False) for pair in pairs for port in (1, 2)], sums=False)
    loop.run(2).flows = [Stream(*pair) for pair in pairs]
    assert (loop.run(3).total, loop.sizes) == (2, {"five-tuple": 1})


def test_a_stream_that_is_left_alone_is_soon_shown_as_its_five_tuple():
    net, pairs = leaves()
    loop = ClosedLoop(net, [Stream(*pairs[0], port=port) for port in (1, 2)]).run(3)
    loop.flows.pop()
    assert [flow.key for flow in loop.run(5).net.controller.optimizer.traffic.elephants] == [loop.flows[0].key]


def test_an_elephant_can_be_pinned_though_only_its_mac_addresses_are_known():
    net, pairs = leaves()
    sender, receiver = pairs[0]
    receiver.ip = "10.0.9.9"
    loop = ClosedLoop(net, [flow := Stream(sender, receiver)]).run(2)
    assert not net.controller.topology.hosts.locate(receiver.ip)
    spine = 7 - loop.path(flow)[1].dpid
    net.controller.optimizer.pins.pin(flow.key, (1, spine, 2))
    assert loop.run(1).path(flow)[1].dpid == spine


@pytest.mark.parametrize("sums", [True, False])
def test_many_streams_take_one_rule_with_a_monitor_of_either_release(sums):
    net, pairs = leaves()
    loop = ClosedLoop(net, [Stream(*pair, port=port) for pair in pairs for port in range(8)], sums=sums).run(2.5)
    assert (loop.total, loop.sizes, net.status.reroute_rules) == (2, {"host-pair": 1}, 1) and stays(loop)
    moved = next(flow for flow in loop.flows if flow.key.pair in net.controller.reroutes.active)
    traced = explain.trace(net.controller, moved.key)
    assert [step.switch for step in traced.steps] == status.reroutes(net.controller)[0].path
    assert traced.flow.moved and str(moved.key.pair) in traced.flow.why


@pytest.mark.parametrize(("at_a_time", "size"), [(2, 60_000), (1, 60_000), (1, 900_000)])
def test_connections_that_follow_each_other_are_moved_as_their_host_pair(at_a_time, size):
    net, pairs = leaves()
    loop, ports = ClosedLoop(net), itertools.count(1)

    def reconnect():
        for pair in pairs:
            if sum(flow.sender is pair[0] for flow in loop.flows) < at_a_time:
                loop.flows.append(Stream(*pair, port=next(ports), left=size))

    loop.run(7, reconnect)
    before = net.status.flow_mods
    loop.run(5, reconnect)
    reconnect()
    assert (loop.run(0).total, loop.sizes, net.status.flow_mods) == (2, {"host-pair": 1}, before)


def test_the_streams_of_a_host_that_is_faster_than_a_link_take_several_paths():
    net, pairs = leaves(spines=3, host_link_capacity="40Mbit")
    loop = ClosedLoop(net, [Stream(*pairs[0], port=port) for port in range(3)], host_rate=10 * CAPACITY).run(4)
    assert (loop.total, loop.sizes) == (3, {"five-tuple": 2}) and stays(loop)


def test_mice_on_full_links_are_not_taken_for_transfers_that_are_held_back():
    net, pairs = leaves(hosts=6, host_link_capacity="40Mbit")
    loop = ClosedLoop(net, [Stream(*pair) for pair in pairs[:3]], host_rate=10 * CAPACITY).run(3)
    rng, ports, elephants = random.Random(1), itertools.count(1), set()

    def a_mouse_now_and_then():
        elephants.update(flow.key for flow in net.controller.optimizer.traffic.elephants if not flow.key.by_ingress)
        if rng.random() < 0.15:
            loop.flows.append(Stream(rng.choice(pairs[3:])[0], rng.choice(pairs)[1], port=next(ports), left=20_000))

    learnt = [loop.path(Stream(sender, receiver)) for sender, _ in pairs[3:] for _, receiver in pairs]
    before = net.status.flow_mods
    loop.run(12, a_mouse_now_and_then)
    assert all(learnt) and next(ports) > 20 and (len(elephants), net.status.flow_mods) == (3, before)


def trickles(senders, receivers, total):
    share = total * CAPACITY / len(senders) / len(receivers)
    return [Stream(one, other, share, protocol=17, elastic=False) for one in senders for other in receivers]


@pytest.mark.parametrize(("receivers", "size"), [(1, "switch-to-host"), (6, "switch-pair")])
def test_a_heavy_sum_of_flows_that_no_monitor_can_name_is_moved_with_one_rule(receivers, size):
    net = ModelNetwork(leaf_spine(3, 2, 6), rule_budget=1).start()
    first, second, third = (net.hosts[n : n + 6] for n in (0, 6, 12))
    small = trickles(first, third[:receivers], 0.6)
    # Another leaf's traffic, which cannot move, shares the last link.
    blast = Stream(second[0], third[-1], 0.35 * CAPACITY, protocol=17, elastic=False)
    loop = ClosedLoop(net, [*small, blast], top=2)
    net.controller.optimizer.pins.pin(blast.key, (2, loop.path(small[0])[-1].dpid, 3))
    loop.run(4)
    assert all(loop.path(flow)[-1] != loop.path(blast)[-1] for flow in small)
    assert loop.sizes[size] == 1 and net.controller.installed.reroute_rules(1) == 1 and stays(loop, 4)


def test_a_sum_that_fits_on_no_link_is_moved_by_its_parts():
    net, _ = leaves(hosts=6, host_link_capacity="40Mbit")
    small = trickles(net.hosts[:6], net.hosts[6:], 1.5)
    loop = ClosedLoop(net, small, host_rate=10 * CAPACITY).run(4)
    assert sum(loop.path(flow) == loop.path(small[0]) for flow in small) == 18
    assert loop.sizes == {"switch-to-host": 3} and stays(loop, 4)


def test_a_routed_network_moves_a_prefix_pair_and_a_narrower_flow_trims_it():
    net, pairs = leaves(kind=RoutedNetwork, hosts=1)
    flows = [Stream(*pairs[0], 0.45 * CAPACITY, port, protocol=17, elastic=False) for port in (1, 2)]
    loop = ClosedLoop(net, flows).run(5)
    assert loop.path(flows[0]) != loop.path(flows[1]) and net.status.reroute_rules == 1


@pytest.mark.parametrize("answered", [True, False])
def test_a_tunnel_that_backs_off_wants_more_than_it_gets(answered):
    net, pairs = leaves(hosts=3, spines=3)
    tunnels = [Stream(*pair, port=4789, protocol=17) for pair in pairs]
    loop = ClosedLoop(net, tunnels + [tunnel.answers() for tunnel in tunnels if answered])
    loop.run(0.3 if answered else 2.5)
    assert loop.total == pytest.approx(3, rel=0.01) and stays(loop)


@pytest.mark.parametrize("answered", [True, False])
def test_constant_rates_are_parted_once_and_then_want_what_they_send(answered):
    net, pairs = leaves()
    flows = [Stream(*pair, 0.5 * CAPACITY, protocol=17, elastic=False) for pair in pairs]
    loop = ClosedLoop(net, flows + [flow.answers() for flow in flows if answered]).run(2.5)
    assert loop.path(flows[0]) != loop.path(flows[1]) and stays(loop)
    demands = [flow.demand for flow in explain.flows(net.controller, 10) if flow.elephant]
    assert demands == pytest.approx([0.5 * CAPACITY] * 2, rel=0.01)


def test_a_transfer_that_has_ended_keeps_no_link_from_the_next():
    net, pairs = leaves()
    loop = ClosedLoop(net, [Stream(*pair, left=1_300_000) for pair in pairs])
    while loop.flows:
        loop.step()
    loop.flows = [Stream(pairs[0][0], pairs[1][1]), Stream(pairs[1][0], pairs[0][1])]
    assert [loop.run(seconds).total for seconds in (0.3, 1, 1)] == [2, 2, 2]


def test_flows_that_end_before_a_rule_pays_off_soon_get_none():
    net, _ = leaves(hosts=8)
    loop, turns = ClosedLoop(net), itertools.count()

    def start_two():
        if (turn := next(turns)) % 10 == 0:
            shift = turn // 10
            ends = [(net.hosts[(shift + n) % 8], net.hosts[8 + (shift // 8 + 3 * shift + 4 * n) % 8]) for n in (0, 1)]
            loop.flows += [Stream(*pair, port=shift, left=60_000) for pair in ends]

    loop.run(3, start_two)
    early = net.status.plans["applied"]
    loop.run(10, start_two)
    assert early >= 1 and net.status.plans["applied"] - early <= 3


def test_no_traffic_and_no_algorithm_changes_rules_faster_than_reroute_rate():
    net, pairs = leaves(hosts=4, spines=4, reroute_rate=0.5, min_gain=0)
    net.solver = wandering(random.Random(1))
    loop, before = ClosedLoop(net, [Stream(*pair) for pair in pairs]), net.status.flow_mods
    loop.run(20)
    assert 5 <= net.status.flow_mods - before <= 0.5 * (20 + BURST_SECONDS)


def test_under_ecmp_many_flows_are_left_to_the_hash():
    net, pairs = leaves(ecmp=True)
    loop = ClosedLoop(net, [Stream(*pair, port=port) for pair in pairs for port in range(32)]).run(6)
    assert loop.total > 1.9 and net.status.reroute_rules == 0
