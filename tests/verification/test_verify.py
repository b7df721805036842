"""What verify makes of tables that are wrong."""

import pytest

from hybridsdn.formats.generated import leaf_spine
from hybridsdn.rules.matches import match
from hybridsdn.rules.rule import Kind, Output, Rule
from tests.model.network import ModelNetwork


def meddle(net, dpid, fields, *actions):
    net.switches[dpid].add_by_hand(Rule(Kind.ROUTE, 0, 1000, match(**fields), actions), cookie=0x77)


@pytest.fixture
def net(mode):
    return ModelNetwork(leaf_spine(), **mode).start()


def test_a_sound_network_is_proven(net):
    meddle(net, 1, {"eth_type": 0x0800, "ipv4_dst": "192.0.2.1"})
    result = net.verify()
    assert (result.pairs, result.failed_pairs) == (56, 0)


def test_a_rule_that_drops_one_port_is_found_with_its_packet(net):
    receiver = net.hosts[-1]
    meddle(net, 1, {"eth_type": 0x0800, "ipv4_dst": receiver.ip, "ip_proto": 6, "tcp_dst": 22})
    result = net.verify()
    failure = result.failures[0]
    assert (result.failed_pairs, failure.receiver, failure.packet["tcp_dst"]) == (2, receiver.mac, 22)
    assert failure.outcome.startswith("dropped at s1") and "cookie 0x77" in failure.trace[-1]


def test_a_loop_is_found(net):
    towards = {(one.dpid, other.dpid): one.number for one, other in net.wires.items()}
    for here, there in ((1, 5), (5, 2), (2, 6), (6, 1)):
        meddle(net, here, {"eth_dst": net.hosts[-1].mac}, Output(towards[here, there]))
    assert net.verify().failures[0].outcome.startswith("loop")


def test_delivery_to_another_host_is_found(net):
    meddle(
        net, 1, {"eth_dst": net.hosts[-1].mac, "in_port": net.hosts[0].port.number}, Output(net.hosts[1].port.number)
    )
    result = net.verify()
    assert (result.failed_pairs, result.failures[0].outcome.split()[0]) == (1, "misdelivered")
