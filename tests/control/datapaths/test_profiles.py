"""Switches that cannot do everything. The model refuses whatever is past a switch's limits."""

from collections import Counter

import pytest

from hybridsdn.formats.generated import fat_tree, leaf_spine
from hybridsdn.model.hosts import Port
from tests.model.network import ModelNetwork, random_network, wandering
from tests.model.traffic import CAPACITY, Flow, Traffic, colliding

SMALL = {"pipeline": "single-table", "default_routes": "destination"}


def equipped(net, dpids=None, **abilities):
    for dpid in dpids or net.switches:
        vars(net.switches[dpid]).update(abilities)
    return net


def tables(switch):
    return {entry.table for entry in switch.entries}


def refusals(net):
    return [refusal for switch in net.switches.values() for refusal in switch.refusals]


@pytest.mark.parametrize("routes", ["tags", "destination"])
@pytest.mark.parametrize("seed", [0, 2, 5, 6])
def test_each_switch_of_a_mixed_network_gets_the_pipeline_that_its_features_allow(seed, routes):
    net = ModelNetwork(random_network(seed), seed, default_routes=routes)
    kinds = [
        ([0], {0}),
        ([100], {0, 100}),
        (range(9), {0, 1, 2, 3}),
        ([10, 20, 30, 40], {0, 10, 20, 30, 40}),
        ([0, 1], {0}),
    ]
    for switch, (ids, _) in zip(net.switches.values(), kinds * 2, strict=False):
        switch.table_ids = ids
    net.start().assert_all_pairs()
    assert [tables(switch) for switch in net.switches.values()] == [used for _, used in kinds * 2][: len(net.switches)]
    sender = net.hosts[0]
    net.send(sender, sender.broadcast())
    assert [len(host.inbox) for host in net.hosts] == [0] + [1] * (len(net.hosts) - 1)
    net.solver = wandering(net.rng)
    traffic = Traffic(net, [Flow(*net.rng.sample(net.hosts, 2), port=port) for port in range(1, 7)]).run(5)
    assert any(traffic.run(1).rules for _ in range(10))
    assert not refusals(net) and net.verify().failures == []


def test_a_switch_that_refuses_the_pipeline_is_named_in_words_and_works_with_a_profile():
    """Row 11 of the operators' reports."""

    def network(**settings):
        return equipped(ModelNetwork(leaf_spine(), **settings), [2], table_ids=[100], describes_tables=False)

    net = network()
    for dpid in net.switches:
        net.connect(dpid)
    net.run(4)
    assert not net.status.ready
    (problem,) = net.status.problems
    assert problem.startswith("s2 refused a setup rule for table") and "bad table id" in problem

    net = network(profiles=[{"name": "old", "tables": 100}], switches=[{"name": "s2", "profile": "old"}]).start()
    net.assert_all_pairs()
    assert (tables(net.switches[2]), tables(net.switches[1]), net.status.problems) == ({0, 100}, {0, 1, 2, 3}, [])


def test_the_configuration_wins_over_what_a_switch_says():
    profile = {"name": "p", "tables": [2, 4, 5, 7], "groups": False, "meters": False, "table_size": 50}
    net = ModelNetwork(leaf_spine(), profiles=[profile], profile="p").start()
    net.assert_all_pairs()
    assert all(tables(it) == {0, 2, 4, 5, 7} and not it.groups and not it.meters for it in net.switches.values())
    assert net.controller.reroutes.budget(1) == 49


@pytest.mark.parametrize(("unable", "tagged"), [(5, True), (1, False)])
def test_tags_pass_a_core_switch_that_cannot_push_them_but_not_one_with_hosts(unable, tagged):
    net = equipped(ModelNetwork(leaf_spine()), [unable], vlan_push=False).start()
    assert colliding(net)[1] and not refusals(net)
    assert any(("push", 0x8100) in entry.actions for entry in net.switches[2].entries) == tagged


def test_reroutes_fill_what_the_defaults_leave_and_give_way_to_new_hosts():
    net = equipped(ModelNetwork(leaf_spine(), flow="five-tuple", **SMALL), table_size=15).start()
    defaults = len(net.switches[1].entries)
    assert net.controller.reroutes.budget(1) == 15 - defaults == 3
    net.solver = wandering(net.rng)
    traffic = Traffic(net, [Flow(net.hosts[0], net.hosts[6], port=port) for port in range(1, 30)])
    assert any(traffic.run(1) and len(net.switches[1].entries) == 15 for _ in range(30))
    for _ in range(2):
        host = net.add_host(3)
        net.send(host, host.who_has(host.ip))
        net.until_ready()
    net.assert_all_pairs()
    assert net.controller.reroutes.budget(1) == 1 and not refusals(net)


@pytest.mark.parametrize("describes", [True, False])
def test_a_network_that_cannot_fit_its_defaults_is_told_the_numbers(describes, caplog):
    net = equipped(ModelNetwork(fat_tree(4), **SMALL), [20], table_size=12, describes_tables=describes).start(False)
    for host in net.hosts:
        net.inject(host, host.who_has(host.ip))
    net.run(3)
    assert "s20 needs 19 default rules in table 0, which holds 12" in " ".join(net.status.problems)
    assert "s20 needs 19" in caplog.text


def test_flow_mods_are_paced_and_a_failure_does_not_wait_for_the_rest():
    profiles = [{"name": "slow", "rules_per_second": 20}]
    net = equipped(ModelNetwork(leaf_spine(4, 2, 12), profiles=profiles, profile="slow"), rules_per_second=20).start(
        False
    )
    started = net.now
    net.announce()
    net.run(0.5)
    net.set_cable(Port(1, 1), up=False)
    net.until_ready()
    net.assert_all_pairs()
    assert net.now - started > 60 / 20 and not refusals(net) and net.status.switches == 6


def test_no_plan_changes_more_rules_on_a_switch_than_the_deployment_delay_allows():
    profiles = [{"name": "slow", "rules_per_second": 20}]
    net = ModelNetwork(leaf_spine(), profiles=profiles, profile="slow", deploy_time="100ms", min_gain="1%").start()
    net.until_ready()
    traffic = Traffic(
        net, [Flow(net.hosts[0], net.hosts[6], CAPACITY / 14, port, protocol=17) for port in range(1, 13)]
    )
    changes = []
    for _ in range(8):
        before = Counter({dpid: len(switch.changed_at) for dpid, switch in net.switches.items()})
        traffic.run(1)
        changes.append(max(len(switch.changed_at) - before[dpid] for dpid, switch in net.switches.items()))
    assert max(changes) == 2 and traffic.rules >= 4


def test_only_listed_switches_are_taken(caplog):
    net = ModelNetwork(leaf_spine(), openflow={"allow": [1, 2, 3, 4, "0x5"]}).start()
    assert 6 not in net.sessions and not net.switches[6].entries
    assert "s6 (datapath id 0x6) is refused: it is not in 'openflow.allow'" in caplog.text
    net.assert_all_pairs()
