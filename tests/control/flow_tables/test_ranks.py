"""A refused rule costs its own feature, and one switch's trouble stops no reroute elsewhere."""

import pytest
from pydantic import ValidationError

from hybridsdn.config.schema import Config
from hybridsdn.formats.generated import leaf_spine
from hybridsdn.rules.matches import match
from hybridsdn.rules.ranks import cost_of_missing
from hybridsdn.rules.rule import CONTROLLER, Kind, Output, Rule
from tests.model.quirky import delivers, network, problem, small, works
from tests.model.traffic import CAPACITY, Flow, Traffic, colliding


def profile(**keys):
    return {"profiles": [{"name": "p"} | keys], "profile": "p"}


def pushes_and_goes_on(entry):
    return entry.goto is not None and ("push", 0x8100) in entry.actions


def is_masked(entry, field):
    return entry.match.get(field, (0, -1))[1] != -1


@pytest.mark.parametrize("kind", Kind)
def test_a_rule_that_nobody_has_ranked_is_essential(kind):
    assert cost_of_missing(Rule(kind, 1, 777, match(eth_type=1), (Output(CONTROLLER),))) is None


@pytest.mark.parametrize("field", ["icmpv6_type", "udp_dst"])
def test_a_refused_minor_rule_is_named_and_costs_nothing_else(field):
    net = network()
    for switch in net.switches.values():
        switch.refuses = lambda entry: field in entry.match and entry.priority == 500
    delivers(net.start())
    assert colliding(net)[1]
    assert len(net.status.problems) == 4
    assert all(word in net.status.problems[0] for word in (field, "does not reach the controller", "hybridsdn probe"))


def test_a_refused_rule_is_tried_ever_less_often_and_its_problem_ends_when_it_is_taken():
    net = small()
    net.switches[1].refuses = lambda entry: "icmpv6_type" in entry.match
    net.start().run(36)
    assert net.status.switch_errors == 4 and net.status.ready
    net.switches[1].refuses = lambda entry: False
    net.run(40)
    works(net)


@pytest.mark.parametrize("limit", ["one output", "no masked MAC"])
def test_where_a_switch_cannot_copy_multicast_the_controller_does(mode, limit):
    net = network([1], leaf_spine(3, 2, 2), mode, most_outputs=1 if limit == "one output" else None)
    net.switches[1].refuses = lambda entry: limit == "no masked MAC" and is_masked(entry, "eth_dst")
    delivers(net.start())
    net.hosts.reverse()
    delivers(net)
    assert any(text.startswith("s1 ") and "copies its broadcast" in text for text in net.status.problems)


def test_a_flood_rule_that_cannot_grow_is_not_left_short():
    net = network([1], leaf_spine(2, 1, 1), most_outputs=1)
    spare = net.new_port(1)
    net.hosts[0].port, old = None, net.hosts[0].port
    net.attached.pop(old)
    net.plug(net.hosts[0], spare)
    net.switches[1].set_port(old.number, up=False)
    delivers(net.start())
    net.switches[1].set_port(old.number, up=True)
    newcomer = net.add_host(1, old)
    net.run(1)
    net.send(newcomer, newcomer.who_has(newcomer.ip))
    net.hosts.insert(0, net.hosts.pop(1))
    delivers(net)


@pytest.mark.parametrize("where", ["edge", "core"])
def test_a_switch_without_its_essential_rules_is_named_and_flows_move_around_it(where):
    net = network(shape=leaf_spine(4, 3, 2)).start()
    flows = [Flow(net.hosts[n], net.hosts[6], 0.45 * CAPACITY, protocol=17) for n in (0, 1)]
    default = net.wires[Traffic(net, []).path(flows[0])[0]].dpid
    bad = 2 if where == "edge" else next(dpid for dpid in (5, 6, 7) if dpid != default)
    net.switches[bad].refuses = pushes_and_goes_on if where == "edge" else lambda entry: entry.priority == 100
    net.switches[bad].restart()
    net.connect(bad)
    net.run(1)
    traffic = Traffic(net, flows).run(5)
    assert traffic.rules == 1 and not net.status.ready
    assert all(port.dpid != bad for flow in flows for port in traffic.path(flow))
    problem(net, f"s{bad} refused a", "reroutes avoid the switch", "hybridsdn probe")


def test_a_refused_kind_of_reroute_leaves_other_kinds_and_the_groups():
    net = network(settings={"flow": "five-tuple"}).start()
    switch = net.switches[1]
    switch.unknown_fields = {"udp_src"}
    stream = Flow(net.hosts[0], net.hosts[6], 0.5 * CAPACITY, protocol=17)
    traffic = Traffic(net, [stream, Flow(net.hosts[1], net.hosts[6], 0.45 * CAPACITY, protocol=17)]).run(6)
    assert (traffic.rules, net.status.switch_errors) == (0, 1)
    traffic.flows[1] = Flow(net.hosts[1], net.hosts[6], 0.45 * CAPACITY)
    traffic.run(6)
    assert set(net.controller.reroutes.active) == {traffic.flows[1].key}
    assert net.controller.view.switches.profiles[1].failover
    problem(net, "s1 refused a reroute rule (bad match: bad field)", "IPv4 UDP five-tuple")


@pytest.mark.parametrize("tables", [[100], [100, 200, 201, 202]])
def test_a_read_only_table_0_works_and_is_named_until_the_profile_has_it(tables):
    def start(**settings):
        net = small(settings=settings, read_only_table_0=True)
        for switch in net.switches.values():
            switch.table_ids = tables
        return net.start()

    assert "set 'read_only_table_0: true'" in delivers(start()).status.problems[0]
    assert works(start(**profile(read_only_table_0=True))).status.switch_errors == 0


def test_swids_keep_to_the_range_of_a_profile_through_a_reload_and_a_restart():
    net = small([3], vlans=range(100, 120))
    for dpid in net.switches:
        net.connect(dpid)
    net.run(1)
    problem(net, "s3 refused", "set 'swids'")
    net.reload(profiles=[{"name": "p", "swids": "100-119"}], switches=[{"name": "s3", "profile": "p"}])
    net.announce()
    works(net)
    net.reload(policies=[{"src": "10.0.0.1", "dst": "10.0.0.2", "avoid": ["s4"]}])
    works(net).new_controller()
    assert net.start(announce=False).status.flow_mods == 0


def test_a_range_that_is_too_small_is_a_problem():
    problem(delivers(small(settings=profile(swids="7-9")).start()), "allows 3 VLAN ids, and 1 more")


@pytest.mark.parametrize(
    ("profiles", "words"),
    [
        ([{"swids": "200-100"}], "write it like 100-199"),
        ([{"swids": "1-4095"}], "from 1 to 4094"),
        ([{"swids": 100}], "not a range"),
        ([{"swids": "1-9"}, {"swids": [10, 20]}], "no id in common"),
        ([{"read_only_table_0": True, "tables": 0}], "table 0 is said to be read-only"),
    ],
)
def test_a_profile_that_cannot_hold_is_refused(profiles, words):
    settings = {
        "profiles": [{"name": f"p{n}"} | keys for n, keys in enumerate(profiles)],
        "switches": [{"name": f"s{n + 1}", "profile": f"p{n}"} for n in range(len(profiles))],
    }
    with pytest.raises(ValidationError, match=words):
        Config.model_validate(settings)
