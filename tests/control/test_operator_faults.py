"""Faults that operators report of other controllers. tests/live repeats them on Open vSwitch."""

import random

import pytest

from hybridsdn.formats.generated import fat_tree, hyperx, leaf_spine
from hybridsdn.model.network import Switch, cabled
from hybridsdn.packets.lldp import make_probe
from hybridsdn.rules.matches import match
from hybridsdn.rules.rule import Kind, Output, PopTag, Rule, SetTag
from tests.model import wire
from tests.model.host import ModelHost
from tests.model.network import ModelNetwork
from tests.model.switch import ModelSwitch
from tests.model.traffic import CAPACITY, Flow, Traffic


def test_arp_does_not_storm_on_a_looped_topology(mode):
    net = ModelNetwork(hyperx(), **mode).start()
    asker, owner = net.hosts[0], net.hosts[-1]
    net.send(asker, asker.who_has(owner.ip))
    assert [host for host in net.hosts if host.inbox] == [asker, owner]
    assert asker.inbox == [owner.receive(asker.who_has(owner.ip))]
    before = net.status.packet_ins
    net.clear_inboxes()
    net.send(asker, asker.who_has("10.9.9.9"))
    assert [len(host.inbox) for host in net.hosts] == [0] + [1] * 8
    assert net.status.packet_ins == before + 1


def test_forged_altered_reflected_and_old_probes_make_no_phantom_link(mode):
    net = ModelNetwork(leaf_spine(), **mode).start()
    one, other = net.hosts[0], net.hosts[-1]
    heard = {one: [], other: []}
    for host, probes in heard.items():
        host.receive = probes.append
    net.run(13)
    for host, partner in ((one, other), (other, one)):
        altered = bytearray(heard[partner][-1])
        altered[-5] ^= 1
        net.send(host, make_probe(b"guess", partner.port, net.now), bytes(altered), heard[host][-1], heard[partner][0])
    net.run(1)
    assert (net.status.links, net.status.hosts, net.status.dropped_frames) == (16, 8, {"foreign_lldp": 8})
    assert not any(host.inbox for host in net.hosts)


def test_a_switch_that_connects_late_has_its_links_found():
    net = ModelNetwork(leaf_spine())
    for dpid in range(1, 6):
        net.connect(dpid)
    net.run(30)
    net.connect(6)
    net.run(0.3)
    assert (net.status.ready, net.status.links) == (True, 16)


def test_ipv6_multicast_stays_in_the_switches():
    net = ModelNetwork(leaf_spine()).start()
    sender, before = net.hosts[0], net.status.packet_ins
    net.send(sender, *[sender.ping_all_nodes()] * 1000)
    assert net.status.packet_ins == before
    assert len(net.hosts[-1].inbox) == 1000


def test_a_flood_of_packet_ins_is_metered_and_costs_no_link(mode):
    net = ModelNetwork(leaf_spine(), packet_in_rate=50, **mode).start()
    flooder, before = net.hosts[0], net.status.packet_ins
    for _ in range(120):
        net.send(flooder, *[flooder.solicit("fd00::dead")] * 60)
        net.run(0.05)
    assert net.status.packet_ins - before <= 2 * 50 + 50 * 6
    assert net.status.links == 16


def test_switch_ports_and_idle_interfaces_do_not_become_hosts(mode):
    net = ModelNetwork(leaf_spine(), **mode).start(announce=False)
    stranger, own = ModelHost(50), ModelHost(51)
    stranger.port = next(iter(net.wires))
    own.port = net.hosts[0].port
    own.mac = net.switches[own.port.dpid].port_mac(own.port.number).hex(":")
    net.send(stranger, stranger.who_has("10.9.9.9"), stranger.broadcast())
    net.send(own, own.ping_all_nodes())
    net.send(net.hosts[1], net.hosts[1].solicit_routers())
    assert net.status.hosts == 0


@pytest.mark.parametrize("old_port_goes_down", [True, False])
@pytest.mark.parametrize("first_frame", ["arp", "multicast"])
def test_a_moved_host_gets_new_routes_and_loses_its_reroutes(old_port_goes_down, first_frame, mode):
    net = ModelNetwork(leaf_spine(), **mode).start()
    spare = net.new_port(3)
    net.until_ready()
    hosts = net.hosts
    flows = [Flow(hosts[n], hosts[6], 0.45 * CAPACITY, protocol=17) for n in (0, 1)]
    traffic, mover = Traffic(net, flows).run(4), hosts[6]
    assert traffic.rules == 1
    traffic.flows = []
    net.solver = lambda question: None
    if old_port_goes_down:
        net.switches[mover.port.dpid].set_port(mover.port.number, up=False)
    net.plug(mover, spare)
    net.send(mover, mover.who_has(mover.ip) if first_frame == "arp" else mover.broadcast())
    # A known host's broadcast on another port waits while the controller makes sure that it is no loop.
    net.run(0 if first_frame == "arp" else 0.7)
    assert traffic.rules == 0
    net.assert_all_pairs()
    for flow in flows:
        traffic.path(flow)


def test_first_packets_are_not_lost_on_a_long_path(mode):
    ends = (0, 11)
    line = cabled(
        "line", [Switch(f"s{n}", n + 1, n in ends) for n in range(12)], [(n, n + 1, 4e6, 1) for n in range(11)]
    )
    net = ModelNetwork(line, **mode).start(announce=False)
    one, other = net.hosts
    sent = []

    def send_another():
        sent.append(one.to(other, port=len(sent) + 1))
        net.inject(one, sent[-1])

    net.after_flow_mod = send_another
    send_another()
    net.settle()
    assert len(sent) > 3
    assert sorted(frame for frame in other.inbox if frame[12:14] == b"\x08\x00") == sorted(sent)


def test_odd_frames_are_counted_and_dropped(mode):
    net = ModelNetwork(leaf_spine(), packet_in_rate=100_000, **mode).start()
    rng, odd, other = random.Random(8), ModelHost(99), net.hosts[-1]
    odd.port = net.hosts[0].port
    # A payload for TCP port 6653 whose OpenFlow length is zero hangs the frameworks' own parser.
    trap = odd.to(other, port=6653)[:54] + b"\x04\x00\x00\x00" * 4
    samples = [trap, odd.who_has(other.ip), odd.solicit(other.ip6), odd.dhcp(5, other, "10.7.7.7")]
    frames = [sample[:cut] for sample in samples for cut in range(14, len(sample) + 1)]
    for _ in range(300):
        frame = bytearray(rng.choice(samples))
        frame[rng.randrange(12, len(frame))] = rng.randrange(256)
        frames.append(bytes(frame))
    for host in net.hosts:
        host.receive = lambda frame: None
    net.send(odd, *frames)
    assert net.status.dropped_frames["malformed"] > 50
    net.assert_all_pairs()


@pytest.mark.parametrize(
    ("fields", "actions", "error"),
    [
        (match(vlan_vid=5), (), wire.BAD_VALUE),
        (match(), (SetTag(5), Output(1)), wire.MATCH_INCONSISTENT),
        (match(vlan_vid=0), (PopTag(),), wire.MATCH_INCONSISTENT),
        (match(ip_proto=6), (), wire.BAD_PREREQUISITE),
        (match(eth_type=0x0800, tcp_dst=80), (), wire.BAD_PREREQUISITE),
        (match(eth_type=0x86DD, ipv4_dst="10.0.0.1"), (), wire.BAD_PREREQUISITE),
    ],
)
def test_the_model_switch_enforces_vlan_and_match_rules(fields, actions, error):
    switch = ModelSwitch(1)
    switch.add_by_hand(Rule(Kind.ROUTE, 0, 1, fields, actions))
    assert (switch.refusals, switch.entries) == ([error], [])


def test_a_strict_switch_with_no_buffers_refuses_nothing_and_forwards(mode):
    net = ModelNetwork(fat_tree(4), **mode).start(announce=False)
    hosts = net.hosts
    kinds = [(v6, protocol) for v6 in (False, True) for protocol in (6, 17)]
    flows = [
        Flow(hosts[2 * n + sender], hosts[15 - 2 * n], 0.45 * CAPACITY, v6=v6, protocol=protocol)
        for n, (v6, protocol) in enumerate(kinds)
        for sender in (0, 1)
    ]
    for flow in flows:
        net.send(flow.sender, flow.frame)
        assert flow.frame in flow.receiver.inbox
    assert Traffic(net, flows).run(4).rules >= len(kinds)
    assert not any(switch.refusals for switch in net.switches.values())


@pytest.mark.parametrize("blast_is_reported", [True, False])
def test_a_squeezed_elephant_is_freed(blast_is_reported):
    net = ModelNetwork(leaf_spine(2, 2, 2)).start()
    blast = Flow(net.hosts[0], net.hosts[2], CAPACITY, protocol=17, reported=blast_is_reported)
    squeezed = Flow(net.hosts[1], net.hosts[3])
    traffic = Traffic(net, [blast, squeezed]).run(1)
    assert squeezed.rate < 0.01 * CAPACITY
    traffic.run(5)
    assert squeezed.rate >= 0.99 * CAPACITY
    assert traffic.rules == 1
