"""A core switch that cannot push tags turns tag routing off only while it has hosts."""

import pytest

from hybridsdn.control.topology.tag_routing import RETURN_SECONDS
from hybridsdn.formats.generated import leaf_spine
from tests.control.test_fault_schedules import SEEDS
from tests.model.network import ModelNetwork, random_network, wandering
from tests.model.traffic import Flow, Traffic

CORE = 3


@pytest.fixture(params=["multi-table", "single-table"])
def net(request):
    net = ModelNetwork(leaf_spine(2, 2, 1), pipeline=request.param)
    net.switches[CORE].vlan_push = False
    return net


def goes_by_tags(net):
    net.assert_all_pairs()
    assert (net.status.switch_errors, net.status.problems) == (0, [])
    return any(("push", 0x8100) in entry.actions for entry in net.switches[1].entries)


def restart_with_no_change(net):
    net.new_controller()
    started = net.now
    net.start(announce=False)
    assert net.status.flow_mods == 0 and net.now - started < net.config.restart_wait


def test_connecting_before_its_neighbours_does_not(net):
    net.connect(CORE)
    net.run(3)
    assert goes_by_tags(net.start())


@pytest.mark.parametrize("topology", ["discovered", "declared"])
def test_a_spare_live_port_does_not(net, topology):
    net.new_port(CORE)
    assert goes_by_tags(net.configure(topology=topology).start())
    restart_with_no_change(net)


def test_a_silent_host_is_found_and_tags_return_after_it_has_left_with_nothing_lost(net):
    one, other = net.start().hosts
    # While both kinds of route are in place a tagged packet matches one of each, and either must do.
    for switch in net.switches.values():
        switch.break_tie = net.rng.choice
    net.after_flow_mod = lambda: (net.carries(one, other), net.carries(other, one))
    silent = net.add_host(CORE)
    net.run(1)
    net.send(one, one.who_has(silent.ip))
    net.until_ready()
    net.run(0.2)
    assert one.inbox and not goes_by_tags(net)
    restart_with_no_change(net)

    net.switches[CORE].set_port(net.hosts.pop().port.number, up=False)
    net.run(RETURN_SECONDS - 2)
    assert not goes_by_tags(net)
    net.run(4)
    assert goes_by_tags(net)


def test_a_profile_that_forbids_tags_later_leaves_a_spare_port_spare():
    net = ModelNetwork(leaf_spine(2, 2, 1))
    spare = net.new_port(CORE)
    net.start().reload(profiles=[{"name": "old", "vlan_push": False}], switches=[{"name": "s3", "profile": "old"}])
    assert goes_by_tags(net) and spare not in net.controller.view.fabric.edge_capacity
    net.reload(switches=[])
    assert goes_by_tags(net) and spare in net.controller.view.fabric.edge_capacity


@pytest.mark.parametrize("seed", SEEDS if len(SEEDS) > 10 else SEEDS[:2])
def test_neither_turn_loses_a_packet_on_a_random_network_with_reroutes(seed):
    net = ModelNetwork(random_network(seed, most=6), seed, pipeline=["multi-table", "single-table"][seed % 2]).start()
    for switch in net.switches.values():
        switch.break_tie = net.rng.choice
    net.solver = wandering(net.rng)
    traffic = Traffic(net, [Flow(*net.rng.sample(net.hosts, 2), port=port) for port in range(1, 5)]).run(4)
    net.after_flow_mod = lambda: (traffic.check(), net.assert_all_pairs())
    unable = [{"name": "old", "dpid": net.hosts[0].port.dpid, "profile": "old"}]
    net.reload(profiles=[{"name": "old", "vlan_push": False}], switches=unable)
    assert not net.controller.view.fabric.tagged
    traffic.run(2)
    net.reload(switches=[])
    traffic.run(2)
    assert net.controller.view.fabric.tagged
