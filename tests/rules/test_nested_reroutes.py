"""Reroutes of every size on any paths. Packets are traced after every single flow-mod."""

import contextlib
import os
import random
from collections import Counter
from itertools import permutations

import networkx as nx
import pytest

from hybridsdn.control.flow_tables.sender import QUEUE_WAIT_SECONDS
from hybridsdn.model.errors import UserError
from hybridsdn.model.flows import FlowKey
from hybridsdn.model.network import Switch, cabled
from tests.model.network import ModelNetwork
from tests.model.routed import RoutedNetwork
from tests.model.traffic import Flow

SEEDS = range(*map(int, os.environ.get("NESTING_SEEDS", "0 2").split()))


def mesh(rng):
    """Three switches with two hosts each, and three with none."""
    switches = [Switch(f"s{n + 1}", n + 1, 2 * (n < 3)) for n in range(6)]
    order = rng.sample(range(6), 6)
    pairs = {frozenset(pair) for pair in zip(order, order[1:] + order[:1], strict=True)}
    pairs |= {frozenset(rng.sample(range(6), 2)) for _ in range(4)}
    return cabled("mesh", switches, [(*sorted(pair), 4e6, 1) for pair in sorted(pairs, key=sorted)])


class Pinning:
    """Pins flows of mixed sizes, all for the hosts of one switch, so that they meet."""

    def __init__(self, seed, kind, settings):
        self.rng = random.Random(seed)
        net = self.net = kind(mesh(self.rng), seed, rule_budget=6, **settings).start()
        self.flows = [Flow(a, b, port=port) for a in net.hosts[:4] for b in net.hosts[4:] for port in (1, 2)]
        self.defaults = {flow: net.carries(flow.sender, flow.receiver, flow.frame) for flow in self.flows}
        self.sizes = Counter()
        net.after_flow_mod = self.check

    @property
    def optimizer(self):
        return self.net.controller.optimizer

    def check(self):
        for flow in self.flows:
            self.net.carries(flow.sender, flow.receiver, flow.frame)
        assert all(len(switch.reroutes) <= 6 for switch in self.net.switches.values())

    def keys(self, flow):
        return flow.key, *self.net.config.granularity.around(flow.key, flow.sender.port.dpid, flow.receiver.port.dpid)

    def change(self):
        pins, flow = self.optimizer.pins, self.rng.choice(self.flows)
        if len(pins.paths) > 6:
            pins.unpin(key := self.rng.choice(list(pins.paths)))
            self.net.controller.reroutes.withdraw(key, "unpinned")
        graph = nx.Graph((one.dpid, other.dpid) for one, other in self.net.wires.items())
        path = self.rng.choice(list(nx.all_simple_paths(graph, flow.sender.port.dpid, flow.receiver.port.dpid)))
        with contextlib.suppress(UserError):
            pins.pin(key := self.rng.choice(self.keys(flow)), tuple(path))
            self.sizes[key.size] += 1

    def assert_paths(self):
        """Each flow takes the path of the narrowest reroute around it, or else its default route."""
        active = self.net.controller.reroutes.active
        for flow in self.flows:
            links = self.net.carries(flow.sender, flow.receiver, flow.frame)
            if key := next((key for key in self.keys(flow) if key in active), None):
                assert links == [port for port, _ in active[key].hops], key
            elif not self.net.config.ecmp:
                assert links == self.defaults[flow]

    def run(self, changes):
        for _ in range(changes):
            for _ in range(self.rng.choice([1, 1, 3])):
                self.change()
            self.net.until_ready()
            self.assert_paths()
        return self

    def assert_no_loop_if_links_fail(self):
        """With no controller to repair them. Tracing fails on a loop."""
        cables = [port for port, far in self.net.wires.items() if port < far]
        for cut in [[cable] for cable in cables] + [self.rng.sample(cables, 2) for _ in range(5)]:
            ends = [end for port in cut for end in (port, self.net.wires[port])]
            for up in (False, True):
                for end in ends:
                    self.net.switches[end.dpid].ports[end.number] = up
                for flow in self.flows:
                    self.net.trace(flow.sender, flow.frame)


KINDS = [
    (ModelNetwork, {}),
    (ModelNetwork, {"default_routes": "destination"}),
    (ModelNetwork, {"pipeline": "single-table"}),
    (ModelNetwork, {"default_routes": "destination", "pipeline": "single-table"}),
    (ModelNetwork, {"ecmp": True}),
    (RoutedNetwork, {}),
]


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(("kind", "settings"), KINDS)
def test_no_change_loses_a_packet_no_failure_loops_one_and_a_restart_changes_nothing(seed, kind, settings):
    pinning = Pinning(seed, kind, settings)
    for _ in range(3):
        pinning.run(8).assert_no_loop_if_links_fail()
    assert len(pinning.sizes) >= 3
    net = pinning.net
    assert net.verify().failures == []
    before = {key: reroute.hops for key, reroute in net.controller.reroutes.active.items()}
    net.after_flow_mod = lambda: pytest.fail("a rule changed")
    net.new_controller()
    net.start(announce=False)
    assert {key: reroute.hops for key, reroute in net.controller.reroutes.active.items()} == before


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(("kind", "settings"), KINDS[::5])
def test_default_routes_change_beneath_nested_reroutes(seed, kind, settings):
    pinning = Pinning(seed, kind, settings).run(12)
    net, rng = pinning.net, pinning.rng
    cable = rng.choice(list(net.wires))
    net.after_flow_mod = lambda: [net.trace(flow.sender, flow.frame) for flow in pinning.flows]
    net.set_cable(cable, up=False)
    net.until_ready()
    net.after_flow_mod = pinning.check
    pinning.check()
    net.cable(*rng.choice(list(permutations(net.switches, 2))))
    net.set_cable(cable, up=True)
    while net.status.links < len(net.wires):
        net.run(1)
    net.until_ready()
    assert net.verify().failures == []


def test_a_switch_pair_is_refused_where_its_rule_would_catch_passing_traffic():
    switches = [Switch("a", 1, 1), Switch("b", 2, 1), Switch("c", 3, 1), Switch("d", 4)]
    net = ModelNetwork(cabled("", switches, [(0, 1, 4e6, 1), (1, 2, 4e6, 1), (1, 3, 4e6, 1), (3, 2, 4e6, 1)])).start()
    first, second, third = net.hosts
    pins, key = net.controller.optimizer.pins, FlowKey(second.ip, third.ip)
    with pytest.raises(UserError, match="other switches' traffic"):
        pins.pin(key.from_switch(2, 3), (2, 4, 3))
    pins.pin(key.from_switch(2), (2, 4, 3))
    net.until_ready()
    assert [[port.dpid for port in net.carries(host, third)] for host in (first, second)] == [[1, 2], [2, 4]]


def two_pairs_beside_a_backward_detour():
    """From a, hosts on d and on e are each reached directly or over b. The detour over b and c turns b's route."""
    switches = [Switch("a", 1, 2), Switch("b", 2), Switch("c", 3), Switch("d", 4, 1), Switch("e", 5, 1)]
    cables = [(0, 3, 1), (0, 1, 1), (1, 2, 5), (2, 3, 1), (0, 4, 1), (1, 4, 1)]
    return ModelNetwork(cabled("", switches, [(one, other, 4e6, weight) for one, other, weight in cables])).start()


def test_a_reroute_that_takes_in_a_narrower_one_is_not_left_out_while_another_waits_for_queues():
    net = two_pairs_beside_a_backward_detour()
    sender, _, far, near = net.hosts
    pins, turned, kept = net.controller.optimizer.pins, Flow(sender, far), Flow(sender, near, port=1)
    pins.pin(turned.key.pair, (1, 2, 3, 4))
    pins.pin(kept.key.pair, (1, 2, 5))
    net.until_ready()
    pins.pin(turned.key, (1, 4))
    pins.pin(Flow(sender, near, port=2).key, (1, 5))
    began = net.now
    while net.status.updating:
        net.run(0.05)
        assert [port.dpid for port in net.carries(sender, near, kept.frame)] == [1, 2]
    assert net.now - began >= QUEUE_WAIT_SECONDS
