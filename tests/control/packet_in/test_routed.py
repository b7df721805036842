"""Routed mode: gateways, longest prefixes, TTL, and changes of weights and routes."""

from itertools import permutations

import networkx as nx
import pytest
from os_ken.lib.packet import arp, ethernet, icmp, icmpv6, ipv4, ipv6, packet, udp

from hybridsdn.formats.generated import leaf_spine
from hybridsdn.model.flows import FlowKey
from hybridsdn.model.hosts import CONTROLLER_MAC
from tests.model.host import ModelHost, build
from tests.model.network import random_network, wandering
from tests.model.routed import RoutedNetwork
from tests.model.traffic import CAPACITY, Flow, Traffic

PIPELINES = pytest.mark.parametrize("pipeline", ["multi-table", "single-table"])


def beyond(address):
    host = ModelHost(99)
    host.ip = host.ip6 = address
    return host


def routed(sender, dst, payload=None, ttl=64):
    if ":" in dst:
        header = ipv6.ipv6(nxt=58 if payload else 17, hop_limit=ttl, src=sender.ip6, dst=dst)
    else:
        header = ipv4.ipv4(proto=1 if payload else 17, ttl=ttl, src=sender.ip, dst=dst)
    return build(
        ethernet.ethernet(CONTROLLER_MAC, sender.mac, 0x86DD if ":" in dst else 0x0800),
        header,
        payload or udp.udp(9, 9),
    )


def answer(net, sender, frame):
    sender.inbox.clear()
    net.send(sender, frame)
    (received,) = sender.inbox
    return packet.Packet(received).protocols


def subnet(host, prefix, **more):
    return {"prefix": prefix, "switch": hex(host.port.dpid), "ports": host.port.number} | more


@PIPELINES
@pytest.mark.parametrize("seed", range(4))
def test_every_pair_is_routed_on_a_shortest_path_and_a_restart_changes_nothing(seed, pipeline):
    net = RoutedNetwork(random_network(seed), seed, pipeline=pipeline).start()
    graph = nx.MultiGraph([(a.dpid, b.dpid, {"weight": net.weights[a]}) for a, b in net.wires.items()])
    for sender, receiver in permutations(net.hosts, 2):
        shortest = nx.dijkstra_path_length(graph, sender.port.dpid, receiver.port.dpid)
        for frame in (sender.to(receiver), sender.to(receiver, v6=True)):
            assert sum(net.weights[link] for link in net.carries(sender, receiver, frame)) == shortest
    net.new_controller()
    for dpid in net.switches:
        net.connect(dpid)
    net.until_ready()
    assert (net.status.flow_mods, net.status.hosts, net.verify().failures) == (0, len(net.hosts), [])


@PIPELINES
@pytest.mark.parametrize("v6", [False, True])
def test_the_first_packet_waits_for_its_receiver_to_be_found(v6, pipeline):
    net = RoutedNetwork(leaf_spine(), pipeline=pipeline).start(announce=False)
    sender, receiver = net.hosts[0], net.hosts[-1]
    net.send(sender, frame := sender.to(receiver, v6=v6))
    assert receiver.inbox[-1][:6].hex(":") == receiver.mac and receiver.inbox[-1][-20:] == frame[-20:]
    net.carries(sender, receiver, frame)


def test_the_gateway_answers_for_its_own_addresses_only():
    net = RoutedNetwork(leaf_spine()).start()
    host = net.hosts[0]
    reply = answer(net, host, host.who_has("10.1.0.1"))[1]
    assert (reply.opcode, reply.src_mac, reply.src_ip) == (arp.ARP_REPLY, CONTROLLER_MAC, "10.1.0.1")
    advertisement = answer(net, host, host.solicit("fd00:1::1"))[2].data
    assert (advertisement.dst, advertisement.option.hw_src) == ("fd00:1::1", CONTROLLER_MAC)
    _, header, echo = answer(net, host, routed(host, "10.8.0.1", icmp.icmp(8, data=icmp.echo(7, 1, b"odd"))))[:3]
    assert (header.src, echo.type, echo.data.id) == ("10.8.0.1", 0, 7)
    assert answer(net, host, routed(host, "fd00:1::1", icmpv6.icmpv6(128, data=icmpv6.echo(7, 1))))[2].type_ == 129
    net.clear_inboxes()
    net.send(host, host.who_has("10.2.0.1"), host.who_has("10.1.0.9"), host.broadcast())
    assert not any(other.inbox for other in net.hosts)


@PIPELINES
def test_each_hop_answers_a_traceroute_and_an_unknown_prefix_is_refused(pipeline):
    net = RoutedNetwork(leaf_spine(), pipeline=pipeline).start()
    host = net.hosts[0]
    hops = [answer(net, host, routed(host, "10.8.0.2", ttl=ttl))[1:3] for ttl in (1, 2, 3)]
    assert [(header.src, message.type) for header, message in hops] == [
        ("10.1.0.1", 11),
        ("10.1.0.1", 11),
        ("10.7.0.1", 11),
    ]
    assert answer(net, host, routed(host, "fd00:8::2", ttl=3))[2].type_ == 3
    assert answer(net, host, routed(host, "192.0.2.1"))[2].type == 3
    host.inbox.clear()
    net.send(host, routed(host, "192.0.2.1", icmp.icmp(11, data=icmp.TimeExceeded(data=bytes(28)))))
    assert not host.inbox


def test_a_host_cannot_claim_an_address_of_another_subnet():
    net = RoutedNetwork(leaf_spine()).start()
    thief, victim = net.hosts[0], net.hosts[-1]
    thief.ip = victim.ip
    net.send(thief, thief.who_has("10.1.0.1"))
    net.carries(net.hosts[2], victim)


@PIPELINES
def test_the_longest_prefix_wins_as_routes_come_and_go_and_no_update_loops(pipeline):
    net = RoutedNetwork(leaf_spine(), pipeline=pipeline)
    near, far, sender = net.hosts[2], net.hosts[6], net.hosts[0]
    wide = [{"prefix": "0.0.0.0/0", "via": near.ip}, {"prefix": "::/0", "via": near.ip6}]
    net.configure(routes=wide).start(announce=False)
    net.run(0.5)
    frames = [(host, host.to(beyond("192.0.2.7"))) for host in net.hosts]

    def check():
        assert all([to for to, _ in net.trace(*probe).delivered] in ([near], [far]) for probe in frames)

    net.carries(sender, near, sender.to(beyond("2001:db8::1"), v6=True))
    net.carries(near, near, near.to(beyond("192.0.2.7")))
    net.send(far, far.who_has("10.7.0.1"))
    frames.remove((far, far.to(beyond("192.0.2.7"))))
    net.after_flow_mod = check
    net.reload(routes=[*wide, {"prefix": "192.0.2.0/25", "via": far.ip}])
    net.carries(sender, far, sender.to(beyond("192.0.2.7")))
    net.carries(sender, near, sender.to(beyond("192.0.2.200")))
    net.reload(routes=wide)
    net.carries(sender, near, sender.to(beyond("192.0.2.7")))


def test_a_subnet_on_two_ports_is_joined_by_proxy_and_a_silent_next_hop_is_reported():
    net = RoutedNetwork(leaf_spine())
    one, other = net.hosts[:2]
    other.ip = "10.1.0.3"
    shared = subnet(one, "10.1.0.0/24", ports=[one.port.number, other.port.number])
    net.configure(subnets=[shared], routes=[{"prefix": "0.0.0.0/0", "via": "10.1.0.99"}]).start(announce=False)
    net.send(one, one.who_has(other.ip))
    assert answer(net, one, one.who_has(other.ip))[1].src_mac == CONTROLLER_MAC
    net.carries(one, other)
    net.run(2.5)
    assert net.status.problems == ["the next hop 10.1.0.99 does not answer"]


@pytest.mark.parametrize(("flow", "sizes_after"), [("prefix-pair", []), ("auto", ["five-tuple"])])
def test_reroutes_match_prefix_pairs_and_never_a_prefix_with_a_part_elsewhere(flow, sizes_after):
    net = RoutedNetwork(leaf_spine(), flow=flow).start()
    flows = [Flow(net.hosts[n], net.hosts[6], 0.45 * CAPACITY, protocol=17) for n in (0, 1)]
    traffic = Traffic(net, flows).run(4)
    (key,) = net.controller.reroutes.active
    assert key in (FlowKey("10.1.0.0/24", "10.7.0.0/24"), FlowKey("10.2.0.0/24", "10.7.0.0/24"))
    assert traffic.path(flows[0])[0] != traffic.path(flows[1])[0]
    net.reload(routes=[{"prefix": "10.7.0.128/25", "via": net.hosts[2].ip}])
    traffic.run(4)
    assert [key.size for key in net.controller.reroutes.active] == sizes_after


@pytest.mark.parametrize("ecmp", [False, True])
@pytest.mark.parametrize("seed", range(5))
def test_a_change_of_weights_loses_nothing_under_reroutes(seed, ecmp):
    net = RoutedNetwork(random_network(seed, most=7), seed, ecmp=ecmp).start()
    net.solver = wandering(net.rng)
    traffic = Traffic(net, [Flow(*net.rng.sample(net.hosts, 2), v6=n % 2) for n in range(5)]).run(4)
    net.after_flow_mod = lambda: (traffic.check(), net.assert_all_pairs())
    before = net.status.flow_mods
    for _ in range(3):
        net.reload(links=[link | {"weight": net.rng.choice([1, 2, 5, 9])} for link in net.settings["links"]])
        traffic.run(1)
    assert net.status.flow_mods > before
