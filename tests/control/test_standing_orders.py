"""Drains, pins and the pause outlive a controller, and stay with their network."""

import pytest

from hybridsdn.control.operator import orders
from hybridsdn.formats.generated import leaf_spine
from hybridsdn.formats.orders import read_orders
from hybridsdn.model.hosts import Port
from tests.model.cluster import ClusteredNetwork
from tests.model.network import ModelNetwork
from tests.model.traffic import Flow, Traffic


def drain(net, switch="s5", drained=True):
    orders.set_drained(net.controller, switch, None, None, drained)
    net.until_ready()
    return net


def spines(net):
    """Those that carry traffic."""
    routes = (net.carries(one, other) for one in net.hosts for other in net.hosts if one is not other)
    return {net.wires[links[0]].dpid for links in routes if links}


def make_anew(switch):
    """As a new lab or a replacement does: the same datapath id, and other addresses."""
    switch.port_mac = lambda number, old=switch.port_mac: b"\x06" + old(number)[1:]
    switch.restart()


def another_lab(stored_orders):
    net = ModelNetwork(leaf_spine())
    for switch in net.switches.values():
        make_anew(switch)
    net.stored_orders = stored_orders
    net.new_controller()
    return net


def restart(net):
    net.new_controller()
    net.start(announce=False)


def lapse(net):
    net.lose_lease()
    net.run(6)
    net.lead()


def take_over(net):
    net.become_standby()
    net.run(1)
    assert [each.switch for each in orders.drains(net.controller)] == ["s5"]
    net.lead()


@pytest.mark.parametrize(
    ("kind", "change"), [(ModelNetwork, restart), (ClusteredNetwork, lapse), (ClusteredNetwork, take_over)]
)
def test_orders_outlive_the_controller_and_no_rule_changes(kind, change):
    net = drain(kind(leaf_spine(3, 3, 1)).start())
    flow = Flow(net.hosts[0], net.hosts[2])
    traffic = Traffic(net, [flow]).run(1)
    spine = ({4, 6} - {net.wires[traffic.path(flow)[0]].dpid}).pop()
    orders.pin(net.controller, flow.key, ["s1", f"s{spine}", "s3"])
    orders.set_paused(net.controller, True)
    net.until_ready()
    old = net.controller
    net.after_flow_mod = lambda: pytest.fail("a rule was changed")
    change(net)
    net.until_ready()
    traffic.flows = []
    traffic.start()
    traffic.run(12)
    assert net.controller is not old and net.status.paused and net.status.orders_stored
    assert 5 not in spines(net) and net.wires[traffic.path(flow)[0]].dpid == spine
    assert [(pin.path, pin.trouble) for pin in orders.pins(net.controller)] == [(["s1", f"s{spine}", "s3"], None)]


def test_an_order_that_was_taken_back_stays_so():
    net = drain(drain(ModelNetwork(leaf_spine()).start()), drained=False)
    assert read_orders(net.stored_orders, "") == ()
    restart(net)
    assert spines(net) == {5, 6}


def test_a_drain_holds_when_every_switch_has_lost_its_rules():
    net = drain(ModelNetwork(leaf_spine()).start())
    for switch in net.switches.values():
        switch.restart()
    net.new_controller()
    assert spines(net.start()) == {6}


def test_a_drain_holds_for_a_replacement_that_connects_first():
    net = drain(ModelNetwork(leaf_spine()).start())
    make_anew(net.switches[5])
    net.new_controller()
    net.connect(5)
    net.run(2)
    for dpid in (1, 2, 3, 4, 6):
        net.connect(dpid)
    net.until_ready()
    assert spines(net) == {6} and len(read_orders(net.stored_orders, "")) == 1


def test_another_lab_gets_none_of_the_orders_and_the_first_gets_them_back(caplog):
    first = ModelNetwork(leaf_spine()).start()
    orders.set_paused(first.controller, True)
    second = another_lab(drain(first).stored_orders).start()
    assert spines(second) == {5, 6} and not second.status.paused and orders.drains(second.controller) == []
    assert "stored orders are set aside" in caplog.text
    first.stored_orders = drain(second, "s6").stored_orders
    restart(first)
    assert spines(first) == {6} and first.status.paused and first.status.orders_stored


def test_an_order_given_before_any_switch_connects_is_for_the_network_that_comes():
    second = another_lab(drain(ModelNetwork(leaf_spine()).start()).stored_orders)
    orders.set_paused(second.controller, True)
    assert spines(second.start()) == {5, 6} and second.status.paused
    third = ModelNetwork(leaf_spine())
    third.stored_orders = second.stored_orders
    restart(third)
    assert not third.status.paused


@pytest.mark.parametrize("place", [("s1", "s5", None), ("s1", None, 1)])
def test_a_link_stays_drained_and_can_be_undrained_while_its_switches_are_away(place):
    net = ModelNetwork(leaf_spine()).start()
    orders.set_drained(net.controller, *place, True)
    net.until_ready()
    restart(net)
    assert all(Port(1, 1) not in net.carries(net.hosts[0], host) for host in net.hosts[1:])
    net.new_controller()
    orders.set_drained(net.controller, *place, False)
    net.start(announce=False)
    assert any(Port(1, 1) in net.carries(net.hosts[0], host) for host in net.hosts[1:])


def test_an_order_that_could_not_be_stored_says_so_and_is_stored_under_the_next_lease():
    net = ClusteredNetwork(leaf_spine()).start()
    net.store_works = False
    drain(net)
    assert not net.status.orders_stored and not orders.drains(net.controller, net.core.orders.stored.drains)[0].stored
    net.store_works = True
    lapse(net)
    net.until_ready()
    assert net.status.orders_stored and read_orders(net.stored_orders, "")[0].orders.drains == {frozenset([5])}
