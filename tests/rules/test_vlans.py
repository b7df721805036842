"""Hosts' VLANs: access ports and trunks, isolation, reroutes and restarts."""

import pytest

from hybridsdn.control.operator import explain
from hybridsdn.control.topology import swids
from hybridsdn.formats.generated import leaf_spine
from hybridsdn.model.errors import UserError
from hybridsdn.model.flows import FlowKey
from hybridsdn.rules.matches import match
from hybridsdn.rules.rule import Kind, Output, Rule
from tests.model.host import ModelHost, Trunk, with_tag
from tests.model.network import MODES, ModelNetwork
from tests.model.routed import RoutedNetwork
from tests.model.traffic import CAPACITY, Flow, Traffic
from tests.rules.test_nested_reroutes import Pinning


def entry(host, **vlans):
    return {"switch": hex(host.port.dpid), "ports": host.port.number} | vlans


def twin(host, tag):
    """A host with the same MAC and IP addresses."""
    other = ModelHost(0)
    other.mac, other.ip, other.tag = host.mac, host.ip, tag
    return other


def as_sent_to(receiver, frame, priority=0):
    bare = frame[:12] + frame[16:] if frame[12:14] == b"\x81\0" else frame
    return with_tag(bare, priority << 13 | receiver.tag) if receiver.tag else bare


def restart(net):
    net.new_controller()
    for dpid in net.switches:
        net.connect(dpid)
    net.until_ready()
    return net.status.flow_mods


class Office:
    """VLAN 2, which is also a SwID, has an access port, a trunk and a native port. The untagged network has twins."""

    def __init__(self, mode):
        net = self.net = ModelNetwork(leaf_spine(3, 2, 2), **mode)
        self.access, self.trunk, self.plain, self.native, self.far, self.other = net.hosts
        self.trunk.tag, self.far.tag, self.trunk.priority = 2, 2, 5
        self.plain.mac, self.plain.ip = self.far.mac, self.far.ip
        self.members = self.access, self.trunk, self.native, self.far
        ports = [
            entry(self.access, access=2),
            entry(self.trunk, trunk="2,30-39"),
            entry(self.native, trunk=[30], native=2),
            entry(self.far, trunk="all"),
        ]
        net.configure(vlans=ports).start()

    def assert_unicast(self):
        for sender in self.members:
            for receiver in (host for host in self.members if host is not sender):
                self.net.send(sender, sender.who_has(receiver.ip))
                trace = self.net.trace(sender, frame := sender.to(receiver))
                assert (trace.delivered, trace.punted) == (
                    [(receiver, as_sent_to(receiver, frame, sender.priority))],
                    0,
                )
        self.net.carries(self.other, self.plain)


def test_a_vlan_is_one_lan_that_keeps_priorities_and_outlasts_a_restart(mode):
    office = Office(mode)
    net = office.net
    office.assert_unicast()
    for sender in (*office.members, office.other):
        audience = office.members if sender in office.members else (office.plain, office.far)
        frame = sender.broadcast()
        expected = {host: [as_sent_to(host, frame, sender.priority)] for host in audience if host is not sender}
        if sender is office.other:
            expected[office.far] = [frame]
        net.clear_inboxes()
        net.send(sender, frame)
        assert {host: host.inbox for host in net.hosts if host.inbox} == expected
        trace = net.trace(sender, frame)
        assert ({host: [copy] for host, copy in trace.delivered}, trace.punted) == (expected, 0)
    hosts, checked = dict(net.controller.view.hosts.by_mac), net.verify()
    assert (checked.failures, checked.on_demand_pairs, net.status.vlans, net.status.problems) == ([], 0, 1, [])
    assert not any(switch.refusals for switch in net.switches.values())
    assert (restart(net), net.controller.view.hosts.by_mac) == (0, hosts)


def test_no_tag_takes_a_frame_out_of_its_ports_vlans(mode):
    office = Office(mode)
    net = office.net
    office.assert_unicast()
    net.send(office.far, office.far.broadcast())
    net.send(office.other, with_tag(office.other.broadcast(), 0))
    tags = [1, 2, 3, *net.controller.view.fabric.edge.swids.values()]
    for forger, victims in ((office.access, [office.plain, office.other]), (office.other, office.members)):
        net.clear_inboxes()
        for frame in (forger.broadcast(), *(forger.to(victim) for victim in victims)):
            net.send(forger, *(with_tag(frame, tag) for tag in tags))
        assert not any(host.inbox for host in net.hosts)
    # Under a priority tag the inner one is never read, so the frame stays in the untagged network.
    net.send(office.other, *(with_tag(with_tag(office.other.to(office.native), tag), 0) for tag in tags))
    assert not office.native.inbox
    net.run(2.1)
    assert [problem.split(" sends")[0] for problem in net.status.problems] == ["s1 port 3", "s3 port 4"]


def test_a_port_that_changes_its_vlan_leaves_the_old_one_at_once(mode):
    office = Office(mode)
    net = office.net
    office.assert_unicast()
    net.send(office.far, frame := office.far.broadcast())
    net.reload(vlans=[entry(office.access, access=30), *net.settings["vlans"][1:]])
    net.clear_inboxes()
    net.send(office.far, frame, office.far.to(office.access))
    assert not office.access.inbox and office.trunk.inbox

    def assert_no_leak():
        assert not {office.plain, office.other} & {host for host, _ in net.trace(office.far, frame).delivered}

    net.after_flow_mod = assert_no_leak
    net.reload(vlans=[])
    assert max(rule.priority for switch in net.switches.values() for rule in switch.entries) == 900


def test_verify_finds_a_rule_that_joins_two_vlans():
    office = Office({})
    leak = Rule(Kind.ROUTE, 0, 5000, match(in_port=office.plain.port.number), (Output(office.native.port.number),))
    office.net.switches[2].add_by_hand(leak, cookie=7)
    outcomes = {(each.receiver, each.outcome) for each in office.net.verify().failures}
    assert (f"{office.native.mac} in VLAN 2", "leaks out of its VLAN at s2") in outcomes


@pytest.mark.parametrize(("mode", "seen"), [*((mode, "host's tag") for mode in MODES), ({}, "SwID"), ({}, "no tag")])
def test_of_two_elephants_in_a_vlan_one_is_moved_and_adopted(mode, seen):
    net = ModelNetwork(leaf_spine(3, 2, 2), vlans="all", **mode)
    for host in net.hosts:
        host.tag, host.priority = 3, 6
    net.start()
    flows = [Flow(net.hosts[n], net.hosts[4], 0.45 * CAPACITY, protocol=17) for n in (0, 1)]
    for flow in flows:
        net.send(flow.sender, flow.frame)
        tag = {"host's tag": 3, "SwID": net.controller.view.fabric.vlans.swid(3, 3), "no tag": 0}[seen]
        flow.key = flow.key._replace(vlan=tag)
    traffic = Traffic(net, flows).run(4)
    (key,) = net.controller.reroutes.active
    assert key.vlan == 3 and traffic.path(flows[0])[0] != traffic.path(flows[1])[0]
    assert explain.trace(net.controller, FlowKey(key.src, key.dst)).flow.name.endswith(" in VLAN 3")
    assert (restart(net), list(net.controller.reroutes.active)) == (0, [key])


def test_a_reroute_leaves_the_same_flow_of_other_vlans_alone(mode):
    net = ModelNetwork(leaf_spine(3, 2, 1), vlans="all", **mode).start()
    one, other, third = net.hosts
    twins = {tag: (twin(one, tag), twin(other, tag)) for tag in (None, 1, 2)}
    # In VLAN 2, the receiver is somewhere else.
    Trunk(net, one.port, *(pair[0] for pair in twins.values()))
    Trunk(net, other.port, twins[None][1], twins[1][1])
    Trunk(net, third.port, twins[2][1])
    for sender, receiver in twins.values():
        net.send(sender, sender.who_has(receiver.ip))

    def paths():
        ends = {tag: (pair[0], net.attached[pair[1].port], pair[0].to(pair[1])) for tag, pair in twins.items()}
        return {tag: net.carries(*each) for tag, each in ends.items()}

    for tag in (None, 1):
        before = paths()
        spine = 9 - net.wires[before[tag][0]].dpid
        net.controller.optimizer.pins.pin(Flow(*twins[tag]).key, (1, spine, 2))
        net.until_ready()
        assert [each for each, path in paths().items() if path != before[each]] == [tag]
    with pytest.raises(UserError, match="in VLAN 7"):
        explain.trace(net.controller, FlowKey(one.ip, other.ip, vlan=7))


class InVlan(ModelNetwork):
    def start(self, announce=True):
        for host in self.hosts:
            host.tag = 4
        super().start()
        for sender in self.hosts:
            self.send(sender, *(sender.who_has(receiver.ip) for receiver in self.hosts))
        return self


def test_flows_of_every_size_move_inside_a_vlan_and_lose_nothing(mode):
    pinning = Pinning(1, InVlan, mode | {"vlans": "all"})
    sizes = {"five-tuple", "host-pair"} | ({"switch-to-host"} if mode["pipeline"] == "multi-table" else set())
    sizes |= {"switch-pair"} if mode == MODES[0] else set()
    for _ in range(12):
        if pinning.run(4).sizes.keys() == sizes:
            break
    assert pinning.sizes.keys() == sizes
    active = set(pinning.net.controller.reroutes.active)
    assert (restart(pinning.net), set(pinning.net.controller.reroutes.active)) == (0, active)


def test_vlans_past_the_last_swid_go_through_the_controller_and_the_status_says_so(monkeypatch):
    monkeypatch.setattr(swids, "MAX_VLAN_SWIDS", 1)
    net = ModelNetwork(leaf_spine(2, 2, 1), vlans="all")
    one, other = net.hosts
    one.tag = other.tag = 9
    net.start().run(2.1)
    net.send(one, one.to(other))
    net.send(other, other.to(one))
    assert (one.inbox, other.inbox) == ([other.to(one)], [one.to(other)])
    assert "SwIDs for VLANs" in net.status.problems[0]


def test_a_switch_that_cannot_change_tags_carries_trunks_and_names_its_access_ports():
    net = ModelNetwork(leaf_spine(2, 2, 2))
    access, one, other, _ = net.hosts
    one.tag = other.tag = 9
    net.switches[1].vlan_push = False
    net.configure(vlans=[{"trunk": "all"}, entry(access, access=9)]).start().run(2.1)
    net.carries(one, other)
    net.send(access, frame := access.to(other))
    assert other.inbox == [with_tag(frame, 9)] and not net.switches[1].refusals
    assert [problem.split(" needs VLAN tags")[0] for problem in net.status.problems] == ["s1 port 3"]


@pytest.mark.parametrize("pipeline", ["multi-table", "single-table"])
def test_subnets_on_vlans_are_routed_between_trunks_access_ports_and_a_router_on_a_stick(pipeline):
    net = RoutedNetwork(leaf_spine(2, 2, 2), pipeline=pipeline)
    one, access, plain, router = net.hosts
    one.tag, router.tag, one.priority = 10, 20, 3
    subnets = [
        {"prefix": f"{host.ip}/24", **entry(at), **vlan}
        for host, at, vlan in ((one, one, {"vlan": 10}), (router, one, {"vlan": 20}), (access, access, {"vlan": 30}))
    ]
    subnets.append({"prefix": f"{plain.ip}/24", **entry(plain)})
    routes = [{"prefix": "0.0.0.0/0", "via": router.ip}, {"prefix": "128.0.0.0/1", "via": plain.ip}]
    del net.attached[router.port]
    trunk = Trunk(net, one.port, one, router)
    net.configure(subnets=subnets, routes=routes, vlans=[entry(access, access=30)]).start(announce=False)
    for host in net.hosts:
        net.send(host, host.who_has(host.ip[:-1] + "1"))
        assert host.inbox
    beyond = {router: twin(one, None), plain: twin(one, None)}
    beyond[router].ip, beyond[plain].ip = "100.0.0.1", "200.0.0.1"
    for sender in net.hosts:
        for receiver, to in [*((host, host) for host in net.hosts), *beyond.items()]:
            if receiver is not sender:
                trace = net.trace(sender, sender.to(to))
                ((reached, frame),) = trace.delivered
                tag = with_tag(bytes(12), sender.priority << 13 | receiver.tag)[12:] if receiver.tag else b"\x08\0"
                assert (reached.port, frame[:6].hex(":"), trace.punted) == (receiver.port, receiver.mac, 0)
                assert frame[12:].startswith(tag)
    assert (net.verify().failures, restart(net)) == ([], 0)
    one.tag = 11
    assert not net.trace(trunk, one.to(plain)).delivered
