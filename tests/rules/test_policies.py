"""After every single flow-mod, a policy's packet passes its waypoint and no barred link, or does not arrive."""

import random

import pytest

from hybridsdn.formats.generated import hyperx, leaf_spine
from hybridsdn.model.hosts import Port
from tests.model.host import ModelHost, with_tag
from tests.model.network import MODES, ModelNetwork, random_network, wandering
from tests.model.routed import RoutedNetwork
from tests.model.traffic import CAPACITY, Flow, Traffic

NETWORKS = [(ModelNetwork, mode) for mode in MODES] + [(ModelNetwork, {"ecmp": True})]
NETWORKS += [(RoutedNetwork, {"pipeline": name, "flow": "five-tuple"}) for name in ("multi-table", "single-table")]
networks = pytest.mark.parametrize(("kind", "settings"), NETWORKS)


class Policed:
    def __init__(self, net, sender, receiver, via=None, device=False, avoid=()):
        self.net, self.sender, self.receiver, self.via, self.avoid = net, sender, receiver, via, avoid
        self.device = net.add_device(via) if device else None
        self.entry = {
            "name": "rule",
            "src": sender.ip,
            "dst": receiver.ip,
            "avoid": [list(map(hex, ends)) for ends in avoid],
        }
        self.entry |= {} if via is None else {"via": hex(via)}
        self.entry |= {"ports": [port.number for port in self.device]} if device else {}
        self.flows = [Flow(sender, receiver, port=port) for port in (1, 2, 3)]

    def arrives(self, frame):
        trace = self.net.trace(self.sender, frame)
        crossed = [{link.dpid, self.net.wires[link].dpid} for link in trace.links if link in self.net.wires]
        assert not any(set(ends) == pair for ends in self.avoid for pair in crossed)
        if trace.delivered and self.device:
            assert self.device[0] in trace.links
        elif trace.delivered and self.via is not None:
            assert self.via in {self.sender.port.dpid}.union(*crossed)
        return bool(trace.delivered) and self.net.arrives(trace, self.receiver, frame)

    def arriving(self):
        return [self.arrives(flow.frame) for flow in self.flows]

    def lossless(self):
        assert all(self.arriving())


@networks
@pytest.mark.parametrize("seed", range(6))
def test_a_policy_holds_through_reroutes_failover_and_restarts(seed, kind, settings):
    rng = random.Random(seed)
    net = kind(random_network(100 + seed, most=7), seed, **settings)
    port = rng.choice(list(net.wires))
    via, avoid = rng.choice(list(net.switches)), [(port.dpid, net.wires[port].dpid)]
    policed = Policed(
        net, *rng.sample(net.hosts, 2), via if seed % 3 else None, seed % 3 == 1, avoid if seed not in (1, 5) else []
    )
    net.configure(policies=[policed.entry]).start()
    net.run(2.2)
    assert all(policed.arriving()) == (not net.status.problems)
    net.solver = wandering(rng)
    other = Flow(policed.receiver, policed.sender)
    traffic = Traffic(net, [other] + policed.flows * (not net.status.problems))
    net.after_flow_mod = lambda: (traffic.check(), policed.arriving())
    traffic.run(6)

    net.after_flow_mod = policed.arriving
    for cut in rng.sample(list(net.wires), 2):
        net.set_cable(cut, up=False)
        policed.arriving()
        net.run(2.2)
        assert all(policed.arriving()) == (not any("policy 'rule' cannot hold" in text for text in net.status.problems))
    for dpid in net.switches:
        net.switches[dpid].restart()
        net.connect(dpid)
        net.until_ready()
    working = policed.arriving()
    net.new_controller()
    net.start(announce=False)
    assert policed.arriving() == working


@networks
@pytest.mark.parametrize("device", [True, False])
def test_a_policy_comes_and_goes_by_reload_with_no_loss_and_its_flows_are_moved(device, kind, settings):
    net = kind(hyperx(2, 3), **settings)
    policed = Policed(net, net.hosts[0], net.hosts[2], via=4, device=device)
    ports = {"policies": [policed.entry | {"src": "192.0.2.1"}]}
    net.configure(**ports).start()
    before = {dpid: len(switch.entries) for dpid, switch in net.switches.items()}

    def delivered():
        assert [host for host, _ in net.trace(policed.sender, policed.flows[0].frame).delivered] == [policed.receiver]

    net.after_flow_mod = delivered
    net.reload(policies=[*ports["policies"], policed.entry])
    net.solver = wandering(net.rng)
    traffic = Traffic(net, policed.flows)
    net.after_flow_mod = policed.lossless
    assert traffic.run(5).rules and net.verify().failures == []
    net.after_flow_mod = delivered
    net.reload(**ports)
    traffic.flows = []
    traffic.run(5)
    assert {dpid: len(switch.entries) for dpid, switch in net.switches.items()} == before


@networks
def test_traffic_is_dropped_and_the_operator_told_while_the_waypoint_is_down(kind, settings, caplog):
    net = kind(leaf_spine(), **settings)
    policed = Policed(net, net.hosts[0], net.hosts[6], via=2, device=True)
    net.configure(policies=[policed.entry]).start()
    net.switches[2].set_port(policed.device[1].number, up=False)
    net.run(2.2)
    net.send(policed.sender, policed.flows[0].frame)
    assert not policed.receiver.inbox and net.status.dropped_frames == {"policy": 1}
    assert "policy 'rule' cannot hold, so that traffic is dropped: switch 2 port 6" in caplog.text
    net.carries(policed.receiver, policed.sender)
    net.switches[2].set_port(policed.device[1].number, up=True)
    net.run(2.2)
    assert all(policed.arriving()) and not net.status.problems


@pytest.mark.parametrize("mode", MODES)
def test_the_controller_carries_no_packet_past_the_waypoint_and_no_tag_can_be_forged(mode):
    net = ModelNetwork(leaf_spine(), **mode)
    policed = Policed(net, net.hosts[0], net.hosts[6], via=2, device=True)
    net.configure(policies=[policed.entry | {"dst": "192.0.2.0/24"}]).start()
    router, distant = policed.receiver, ModelHost(7)
    distant.ip = "192.0.2.9"
    frame, passed = policed.sender.to(distant), dict(net.devices)
    net.devices.clear()
    net.send(
        policed.sender,
        frame,
        b"\xff" * 6 + frame[6:],
        *(with_tag(frame, tag) for tag in next(iter(net.controller.view.fabric.policies.values()))),
    )
    assert not any(host.inbox for host in net.hosts)
    # The first packet for a router is the one that gets it its rules, and still arrives.
    net.devices = passed
    net.run(1)
    net.send(policed.sender, frame)
    assert router.inbox == [frame] and policed.arrives(frame)


def test_the_optimizer_keeps_to_the_links_that_a_policy_allows():
    net = ModelNetwork(leaf_spine(2, 3, 2), rule_budget=5)
    policed = Policed(net, net.hosts[0], net.hosts[2], avoid=[(1, 4)])
    net.configure(policies=[policed.entry]).start()
    policed.flows = [Flow(policed.sender, policed.receiver, 0.3 * CAPACITY, port, protocol=17) for port in (1, 2, 3)]
    traffic = Traffic(net, [*policed.flows, Flow(net.hosts[3], net.hosts[1], 0.3 * CAPACITY, protocol=17)]).run(6)
    assert {traffic.path(flow)[0] for flow in policed.flows} == {Port(1, 1), Port(1, 3)}


def test_a_flow_that_must_not_move_stays_and_the_other_goes():
    for fixed in (0, 1):
        net = ModelNetwork(leaf_spine())
        net.configure(policies=[{"src": net.hosts[fixed].ip, "dst": "10.0.0.0/8", "move": False}]).start()
        flows = [Flow(net.hosts[n], net.hosts[6], 0.45 * CAPACITY, protocol=17) for n in (0, 1)]
        Traffic(net, flows).run(4)
        assert list(net.controller.reroutes.active) == [flows[1 - fixed].key]
