"""A controller that starts on a network that already has its rules."""

import pytest

from hybridsdn.formats.generated import leaf_spine
from tests.model.network import ModelNetwork, random_network
from tests.model.traffic import colliding


def held(net):
    return {dpid: {(entry.table, entry.encoded) for entry in switch.entries} for dpid, switch in net.switches.items()}


@pytest.mark.parametrize("seed", range(6))
def test_swids_and_hosts_are_kept_and_no_rule_changes(seed, mode):
    net = ModelNetwork(random_network(seed), seed, **mode).start()
    before, hosts = held(net), dict(net.controller.view.hosts.by_mac)
    net.new_controller()
    net.assert_all_pairs()
    net.start(announce=False)
    assert (net.status.flow_mods, held(net), net.controller.view.hosts.by_mac) == (0, before, hosts)


@pytest.mark.parametrize("cookies", ["with notes", "of the first release"])
def test_reroutes_are_kept_and_later_withdrawn(cookies, mode):
    net = ModelNetwork(leaf_spine(), **mode).start()
    traffic, moved = colliding(net)
    path = traffic.path(moved)
    for switch in net.switches.values() if cookies != "with notes" else ():
        for entry in switch.entries:
            entry.cookie &= ~0xFFFFFF00
    net.new_controller()
    net.start(announce=False)
    traffic.start()
    traffic.run(12)
    assert (traffic.path(moved), net.status.reroutes) == (path, 1)
    assert net.status.flow_mods == (cookies != "with notes")
    traffic.flows = []
    assert traffic.run(4).rules == 0


def test_nothing_changes_while_a_switch_that_the_rules_lead_to_is_missing():
    net = ModelNetwork(leaf_spine()).start()
    traffic, _ = colliding(net)
    net.new_controller()
    for dpid in range(1, 6):
        net.connect(dpid)
    traffic.start()
    traffic.run(10)
    assert (net.status.ready, net.status.flow_mods, net.status.plans) == (False, 0, {})
    net.connect(6)
    traffic.run(3)
    assert (net.status.ready, net.status.flow_mods, net.status.reroutes) == (True, 0, 1)


def test_a_switch_that_never_returns_is_given_up(caplog):
    net = ModelNetwork(leaf_spine(), restart_wait="5s").start()
    net.new_controller()
    for dpid in range(1, 6):
        net.connect(dpid)
    net.run(7)
    assert (net.status.ready, net.status.links, net.status.hosts) == (True, 8, 8)
    assert "going on without" in caplog.text
    net.assert_all_pairs()
