"""Reroutes beside routers that route by themselves, some of which have no OpenFlow."""

import random

import pytest

from hybridsdn.formats.generated import leaf_spine
from hybridsdn.formats.topology import load_topology
from hybridsdn.model.hosts import Port
from hybridsdn.model.network import Switch, cabled
from tests.model.network import wandering
from tests.model.routed import OspfNetwork
from tests.model.traffic import CAPACITY, Flow, Traffic


def triangle(**settings):
    """Two streams from the first switch to the second, with a longer way round."""
    switches = [Switch("a", 1, 2), Switch("b", 2, 2), Switch("c", 3)]
    net = OspfNetwork(
        cabled("triangle", switches, [(0, 1, 4e6, 1), (0, 2, 4e6, 1), (2, 1, 4e6, 1)]), **settings
    ).start()
    flows = [Flow(net.hosts[n], net.hosts[n + 2], 0.45 * CAPACITY, protocol=17) for n in (0, 1)]
    return net, Traffic(net, flows).run(4)


def test_only_reroutes_are_installed_and_they_pass_legacy_routers():
    net, traffic = triangle(legacy=[3])
    assert sorted(len(traffic.path(flow)) for flow in traffic.flows) == [1, 2]
    assert [len(switch.entries) for switch in net.switches.values()] == [3, 2, 0]
    net.new_controller()
    net.start()
    assert (net.status.reroutes, net.status.flow_mods) == (1, 0)


def test_nothing_moves_where_the_only_fork_is_a_legacy_router():
    net, traffic = triangle(legacy=[1])
    assert (traffic.rules, net.status.elephants) == (0, 2)


def test_reroutes_go_when_the_database_cannot_be_read():
    net, traffic = triangle()
    net.reading = False
    assert traffic.run(5).rules == 0
    assert "gone; nothing is rerouted" in net.status.problems[0] and not net.status.ready
    net.reading = True
    assert traffic.run(4).rules == 1


def test_a_forged_hello_draws_no_traffic():
    net, traffic = triangle()
    net.send(net.hosts[0], net.hello(Port(3, 1)))
    assert traffic.run(3).rules == 0 and "hears router 0.0.0.3 on ports" in net.status.problems[0]


def test_a_reroute_does_not_count_on_a_legacy_routers_choice_among_equal_paths():
    net = OspfNetwork(leaf_spine(3, 3, 1), legacy=[2, 4]).start()
    net.solver = wandering(net.rng)
    traffic = Traffic(
        net, [Flow(a, b, port=port) for a in net.hosts for b in net.hosts for port in (1, 2) if a is not b]
    )
    probes = [
        (flow.sender, flow.receiver, flow.sender.to(flow.receiver, port)) for flow in traffic.flows for port in range(8)
    ]
    net.after_flow_mod = lambda: [net.carries(*probe) for probe in probes]
    assert traffic.run(8).rules


@pytest.mark.parametrize("seed", range(6))
def test_what_reconvergence_makes_unsafe_is_withdrawn(seed):
    rng = random.Random(seed)
    net = OspfNetwork(load_topology("abilene"), seed, legacy=rng.sample(range(1, 13), 4)).start()
    net.solver = wandering(rng)
    traffic = Traffic(net, [Flow(*rng.sample(net.hosts[1:], 2)) for _ in range(12)])
    moved = 0
    for _ in range(3):
        net.after_flow_mod = traffic.check
        moved += traffic.run(4).rules
        port = rng.choice([port for port in net.wires if 1 not in (port.dpid, net.wires[port].dpid)])
        net.after_flow_mod = lambda: None
        for up in (False, True):
            net.set_cable(port, up)
            net.converge()
            net.run(0.5)
            traffic.check()
    assert moved
