"""Properties of the default rules, over seeded random topologies."""

from collections import Counter
from itertools import permutations

import networkx as nx
import pytest

from hybridsdn.formats.generated import fat_tree, leaf_spine
from hybridsdn.model.network import Switch, cabled
from tests.model import wire
from tests.model.host import with_tag
from tests.model.network import ModelNetwork, random_network


@pytest.mark.parametrize("seed", range(12))
def test_every_pair_takes_a_shortest_path_with_no_packet_in_loop_or_leaked_tag(seed, mode):
    net = ModelNetwork(random_network(seed), seed, **mode).start()
    graph = nx.MultiGraph([(a.dpid, b.dpid, {"weight": net.weights[a]}) for a, b in net.wires.items()])
    assert (net.status.links, net.status.hosts) == (len(net.wires), len(net.hosts))
    for sender, receiver in permutations(net.hosts, 2):
        shortest = nx.dijkstra_path_length(graph, sender.port.dpid, receiver.port.dpid)
        for frame in (sender.to(receiver), sender.to(receiver, v6=True, protocol=17)):
            assert sum(net.weights[link] for link in net.carries(sender, receiver, frame)) == shortest
    assert not any(switch.refusals for switch in net.switches.values())
    if mode["pipeline"] == "single-table":
        assert {entry.table for switch in net.switches.values() for entry in switch.entries} == {0}


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("announce", [True, False])
def test_broadcast_and_multicast_reach_each_other_host_once(seed, announce, mode):
    net = ModelNetwork(random_network(seed), seed, **mode).start(announce)
    for sender in net.hosts:
        for frame in (sender.broadcast(), sender.ping_all_nodes(), sender.who_has("10.9.9.9")):
            net.clear_inboxes()
            net.send(sender, frame)
            assert [host.inbox for host in net.hosts] == [[] if host is sender else [frame] for host in net.hosts]


@pytest.mark.parametrize("seed", range(6))
def test_pairs_stay_reachable_as_links_go_and_return_and_no_update_loops(seed, mode):
    net = ModelNetwork(random_network(seed, most=6), seed, **mode).start()
    frames = [(sender, sender.to(receiver)) for sender, receiver in permutations(net.hosts, 2)]
    net.after_flow_mod = lambda: [net.trace(sender, frame) for sender, frame in frames]
    graph = nx.MultiGraph([(a.dpid, b.dpid, a) for a, b in net.wires.items() if a < b])
    cut = []
    for one, other, port in net.rng.sample(list(graph.edges(keys=True)), graph.number_of_edges()):
        if nx.is_connected(nx.restricted_view(graph, [], [(one, other, port)])):
            graph.remove_edge(one, other, port)
            cut.append(port)
            net.set_cable(port, up=False)
            net.until_ready()
            net.assert_all_pairs()
    # While a link comes back, nothing may be lost at any moment.
    net.after_flow_mod = net.assert_all_pairs
    for port in cut:
        net.set_cable(port, up=True)
        net.run(1.2)
        net.until_ready()
    assert cut and net.status.links == len(net.wires)


def test_core_rules_grow_with_switches_and_not_with_hosts():
    def spine_rules(leaves, hosts, **settings):
        return len(ModelNetwork(leaf_spine(leaves, 2, hosts), **settings).start().switches[leaves + 1].entries)

    assert spine_rules(3, 1) == spine_rules(3, 8) < spine_rules(5, 1)
    assert spine_rules(3, 8, default_routes="destination") == spine_rules(3, 1, default_routes="destination") + 21


@pytest.mark.parametrize("routes", ["tags", "destination"])
def test_default_routes_use_every_link_of_a_fat_tree_about_equally(routes):
    net = ModelNetwork(fat_tree(4), default_routes=routes).start()
    load = Counter(link for pair in permutations(net.hosts, 2) for link in net.carries(*pair))
    assert len(load) == 64
    assert max(load.values()) <= 1.5 * min(load.values())


def test_destination_routes_spread_one_switchs_hosts_over_parallel_links():
    pair = cabled("pair", [Switch("a", 1, 1), Switch("b", 2, 4)], [(0, 1, 4e6, 1)] * 2)
    net = ModelNetwork(pair, default_routes="destination").start()
    assert list(Counter(net.carries(net.hosts[0], host)[0] for host in net.hosts[1:]).values()) == [2, 2]


@pytest.mark.parametrize("ethertype", [0x8100, 0x88A8])
def test_a_host_cannot_forge_a_swid_and_is_told_on(ethertype, mode, caplog):
    net = ModelNetwork(leaf_spine(), **mode).start()
    forger, victim = net.hosts[0], net.hosts[-1]
    net.send(forger, *(with_tag(forger.to(victim), vid, ethertype) for vid in range(1, 9)))
    assert not any(host.inbox for host in net.hosts)
    assert net.status.dropped_frames == {"vlan": 8}
    assert caplog.text.count(f"{forger.port} sends frames that are dropped") == 1
    net.run(2.1)
    (problem,) = net.status.problems
    assert net.config.port_name(forger.port) in problem and "'vlans: all'" in problem


def test_a_switch_without_meters_works(mode):
    net = ModelNetwork(leaf_spine(), has_meters=False, **mode).start()
    net.assert_all_pairs()
    assert not any(entry.meter for switch in net.switches.values() for entry in switch.entries)


def test_a_reconnected_switch_keeps_others_rules_and_has_ours_mended(mode):
    net = ModelNetwork(leaf_spine(), **mode).start()
    spine = net.switches[5]
    foreign = wire.Entry(0, 5, 77, {"eth_type": (0x1234, -1)}, [], None, None, b"")
    spine.tables[0][foreign.key] = foreign
    ours = {entry.encoded for entry in spine.entries}
    route = next(entry for entry in spine.entries if entry.priority == 100)
    del spine.tables[route.table][route.key]
    net.connect(5)
    net.until_ready()
    assert {entry.encoded for entry in spine.entries} == ours
    net.assert_all_pairs()


def test_a_switch_that_stops_answering_is_dropped_and_the_rest_go_on():
    net = ModelNetwork(leaf_spine()).start()
    net.unresponsive.add(5)
    net.set_cable(next(port for port in net.wires if port.dpid == 5), up=False)
    net.run(18)
    assert 5 not in net.sessions
    assert (net.status.ready, net.status.switches) == (True, 5)
    net.assert_all_pairs()


def test_not_ready_until_a_slow_switch_confirms():
    net = ModelNetwork(leaf_spine()).start()
    net.unresponsive.add(1)
    net.set_cable(net.carries(net.hosts[0], net.hosts[-1])[-1], up=False)
    net.run(1)
    assert not net.status.ready
    net.unresponsive.clear()
    net.until_ready()
    net.assert_all_pairs()


def test_a_link_that_dies_silently_is_routed_around():
    net = ModelNetwork(leaf_spine()).start()
    del net.wires[net.carries(net.hosts[0], net.hosts[-1])[0]]
    net.run(6)
    assert net.status.links == 14
    net.assert_all_pairs()
