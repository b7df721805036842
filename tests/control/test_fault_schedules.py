"""Seeded faults on random networks that carry wandering reroutes, checked after every single flow-mod."""

import os
import random
from itertools import permutations

import networkx as nx
import pytest

from tests.model.network import ModelNetwork, random_network, wandering
from tests.model.routed import RoutedNetwork
from tests.model.traffic import Flow, Traffic
from tests.model.wire import with_full_masks
from tests.openflow.samples import PADDED_HELLO, multipart

SEEDS = range(*map(int, os.environ.get("FAULT_SEEDS", "0 4").split()))


class Schedule:
    def __init__(self, seed, mode, kind=ModelNetwork, prepare=lambda net: None):
        rng = self.rng = random.Random(seed)
        net = self.net = kind(random_network(seed, most=7), seed, rule_budget=2, **mode)
        for switch in net.switches.values():
            switch.has_groups = rng.random() < 0.8
        prepare(net)
        net.start()
        net.solver = wandering(rng)
        self.flows = [Flow(*rng.sample(net.hosts, 2), port=port, v6=port % 2) for port in range(1, 6)]
        self.probes = [(a, b, a.to(b, port=99)) for a, b in permutations(net.hosts, 2)]
        self.probes += [(flow.sender, flow.receiver, flow.frame) for flow in self.flows]
        self.traffic = Traffic(net, self.flows).run(4)
        self.cut = set()

    def arriving(self):
        """Tracing fails on a loop."""
        traces = ((probe, self.net.trace(probe[0], probe[2])) for probe in self.probes)
        return [probe for probe, trace in traces if self.net.arrives(trace, *probe[1:])]

    def within_budgets(self):
        assert all(len(switch.reroutes) <= 2 for switch in self.net.switches.values())

    def watch(self, lossless):
        """If `lossless`, whatever arrives now must go on arriving."""
        working = self.arriving() if lossless else []

        def check():
            for sender, _, frame in set(working) - set(self.arriving()):
                raise AssertionError(f"lost after {self.net.trace(sender, frame).links}")
            self.within_budgets()

        self.net.after_flow_mod = check

    def connected_probes(self):
        graph = nx.Graph((a.dpid, b.dpid) for a, b in self.net.wires.items() if min(a, b) not in self.cut)
        graph.add_nodes_from(self.net.switches)
        return [probe for probe in self.probes if nx.has_path(graph, probe[0].port.dpid, probe[1].port.dpid)]

    def set_cables(self, ports, up):
        for port in ports:
            self.net.set_cable(port, up)
        names = {min(port, self.net.wires[port]) for port in ports}
        self.cut = self.cut - names if up else self.cut | names

    def cut_links(self):
        self.set_cables(self.rng.sample(list(self.net.wires), self.rng.choice([1, 1, 2])), up=False)
        self.watch(lossless=False)

    def fail_switch(self):
        dpid = self.rng.choice(list(self.net.switches))
        self.set_cables([port for port in self.net.wires if port.dpid == dpid], up=False)
        self.watch(lossless=False)

    def heal(self):
        self.watch(lossless=True)
        self.set_cables(list(self.cut), up=True)
        self.net.run(0.3)
        while self.net.status.links < len(self.net.wires):
            self.traffic.run(1)

    def add_link(self):
        self.watch(lossless=True)
        self.net.cable(*self.rng.sample(list(self.net.switches), 2))

    def restart_switch(self):
        dpid = self.rng.choice(list(self.net.switches))
        self.net.switches[dpid].restart()
        self.watch(lossless=False)
        self.net.disconnect(dpid)
        self.net.run(self.rng.choice([0, 1, 3]))
        self.net.connect(dpid)
        # A switch with no link left is forgotten while it is away, and its hosts with it.
        if all(min(ends) in self.cut for ends in self.net.wires.items() if ends[0].dpid == dpid):
            self.net.until_ready()
            self.net.announce()

    def lose_connection(self):
        dpid = self.rng.choice(list(self.net.switches))
        self.watch(lossless=True)
        self.net.disconnect(dpid)
        self.traffic.run(self.rng.choice([0, 1, 5]))
        self.net.connect(dpid)

    def restart_controller(self):
        """It dies in the middle of an update."""
        self.watch(lossless=True)
        check, left = self.net.after_flow_mod, [self.rng.randint(1, 6)]

        def die():
            check()
            left[0] -= 1
            if not left[0]:
                self.net.new_controller()

        self.net.after_flow_mod = die
        self.traffic.run(2)
        self.net.after_flow_mod = check
        self.net.new_controller()
        self.net.start(announce=False)
        self.traffic.start()

    def fail_with_no_controller(self):
        self.net.new_controller()
        self.cut_links()
        self.cut_links()
        self.arriving()
        self.net.start(announce=False)
        self.traffic.start()

    def remove_rules(self):
        switch = self.rng.choice(list(self.net.switches.values()))
        self.watch(lossless=False)
        for entry in switch.entries:
            # Without a reroute's rule, its other rules may loop. No controller could prevent that.
            if self.rng.random() < 0.3 and entry not in switch.reroutes:
                switch.remove(entry)

    def step(self):
        faults = [self.cut_links, self.cut_links, self.fail_switch, self.heal, self.heal, self.add_link]
        faults += [self.restart_switch, self.lose_connection, self.restart_controller]
        faults += [self.fail_with_no_controller, self.remove_rules]
        fault = self.rng.choice(faults)
        print(fault.__name__)
        if fault not in (self.heal, self.lose_connection, self.restart_controller):
            self.traffic.flows = []
        fault()
        self.arriving()
        self.net.run(0.7)
        self.net.until_ready()
        assert not set(self.connected_probes()) - set(self.arriving())
        self.watch(lossless=True)
        self.traffic.flows = [f for f in self.flows if (f.sender, f.receiver, f.frame) in self.connected_probes()]
        self.traffic.run(3)

    def run(self):
        for _ in range(8):
            self.step()
        assert self.net.status.hosts == len(self.net.hosts)
        self.heal()
        self.net.run(0.7)
        self.net.until_ready()
        assert self.net.verify().failures == []


@pytest.mark.parametrize("seed", SEEDS)
def test_nothing_loops_no_update_loses_traffic_and_all_is_repaired(seed, mode):
    Schedule(seed, mode).run()


def mix_tables(net):
    for switch in net.switches.values():
        switch.table_ids = net.rng.choice([[0], [100], range(4), [10, 20, 30, 40]])


@pytest.mark.parametrize("seed", SEEDS[:: 2 if len(SEEDS) < 10 else 1])
@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        (ModelNetwork, {}),
        (ModelNetwork, {"ecmp": True}),
        (ModelNetwork, {"ecmp": True, "default_routes": "destination"}),
        (RoutedNetwork, {}),
        (RoutedNetwork, {"ecmp": True, "flow": "five-tuple"}),
    ],
)
def test_the_same_with_mixed_tables_ecmp_and_routing(seed, kind, settings):
    Schedule(seed, settings, kind, mix_tables).run()


def mix_quirks(net):
    """Each switch gets about half of those that the controller works with."""
    choices = {
        "hello": PADDED_HELLO,
        "address": "192.0.2.7",
        "auxiliary": True,
        "packet_in_tag": 1,
        "takes_packet_out_to_table": False,
        "speed": 0,
        "port_refresh": 5,
        "rule_refresh": 10,
        "lists_match": with_full_masks,
        "most_outputs": 1,
        "hashes_udp_ports": False,
        "wrong_features": True,
        "in_band": True,
        "standalone": True,
    }
    for switch in net.switches.values():
        vars(switch.quirks).update({name: value for name, value in choices.items() if net.rng.random() < 0.5})
        switch.quirks.vlans = range(100, 200)
        switch.unknown_fields = {"icmpv6_type"} if net.rng.random() < 0.5 else set()
        if net.rng.random() < 0.3:
            switch.table_ids = net.rng.choice([[100], [10, 20, 30, 40]])
            switch.quirks.read_only_table_0 = True


class QuirkySchedule(Schedule):
    """Links also return without a port status, and switches send damaged messages."""

    def set_cables(self, ports, up):
        silent = self.rng.random() < 0.5 and up
        for switch in self.net.switches.values():
            switch.quirks.sends_port_status = not silent
        super().set_cables(ports, up)
        for switch in self.net.switches.values():
            switch.quirks.sends_port_status = True

    def lose_connection(self):
        dpid = self.rng.choice(list(self.net.switches))
        self.watch(lossless=True)
        self.net.switches[dpid].to_controller.append(multipart(1, bytes(56)))
        self.traffic.run(self.rng.choice([1, 5]))
        assert dpid not in self.net.sessions
        self.net.connect(dpid)

    def heal(self):
        super().heal()
        # Or `verify` would also follow packets with the IPv6 address of another host, which a restart has forgotten.
        for host in self.net.hosts:
            self.net.send(host, host.solicit("fd00::ffff"))


@pytest.mark.parametrize("seed", SEEDS[:: 4 if len(SEEDS) < 10 else 1])
@pytest.mark.parametrize("settings", [{}, {"ecmp": True, "default_routes": "destination"}])
def test_the_same_with_switches_that_differ(seed, settings):
    profile = {"profiles": [{"name": "reserved", "swids": "100-199"}], "profile": "reserved"}
    QuirkySchedule(seed, settings | profile, prepare=mix_quirks).run()
