"""What an operator does to a running controller, checked after every single flow-mod."""

import pytest

from hybridsdn.config.schema import Config
from hybridsdn.control.operator import explain, orders
from hybridsdn.control.operator.reload import changed_keys
from hybridsdn.formats.generated import fat_tree, leaf_spine
from hybridsdn.model.errors import UserError
from hybridsdn.model.flows import FlowKey
from hybridsdn.model.hosts import Port
from tests.model.network import ModelNetwork, random_network, wandering
from tests.model.traffic import CAPACITY, Flow, Traffic, colliding


@pytest.fixture
def net():
    return ModelNetwork(leaf_spine()).start()


def why(net, flow):
    return explain.trace(net.controller, flow.key).flow.why


def test_a_paused_optimizer_moves_nothing_and_keeps_what_it_has_moved(net):
    orders.set_paused(net.controller, True)
    traffic, moved = colliding(net)
    assert (moved, why(net, traffic.flows[0])) == (None, "the optimizer is paused")
    orders.set_paused(net.controller, False)
    assert traffic.run(2).rules == 1
    orders.set_paused(net.controller, True)
    assert traffic.run(5).rules == 1


def test_an_advisory_controller_shows_the_gain_and_installs_nothing_until_reloaded():
    net = ModelNetwork(leaf_spine(), advisory=True).start()
    traffic, _ = colliding(net)
    status = net.status
    assert (traffic.rules, status.advised_moves) == (0, 1)
    assert (status.max_utilization, status.planned_utilization) == pytest.approx((0.9, 0.45), abs=0.03)
    assert sum(bool(flow.advised_path) for flow in explain.flows(net.controller, 9)) == 1
    net.reload(advisory=False)
    assert traffic.run(5).rules == 1
    assert (net.status.max_utilization, net.status.default_max_utilization) == pytest.approx((0.45, 0.9), abs=0.03)
    net.reload(advisory=True)
    assert traffic.rules == 0


def test_a_pinned_flow_keeps_its_path_and_returns_to_it_after_a_failure(net):
    traffic, moved = colliding(net)
    (other,) = set(traffic.flows) - {moved}
    spine = net.wires[traffic.path(moved)[0]].dpid
    orders.pin(net.controller, other.key, ["s1", f"S{spine}", "s4"])
    traffic.run(4)
    assert net.wires[traffic.path(other)[0]].dpid == spine != net.wires[traffic.path(moved)[0]].dpid
    port, traffic.flows = traffic.path(other)[0], []
    net.set_cable(port, up=False)
    traffic.run(5)
    assert "off its pinned path: no link joins s1 and" in net.status.problems[0]
    net.set_cable(port, up=True)
    traffic.run(5)
    assert (traffic.path(other)[0], why(net, other), net.status.problems) == (port, "the operator pinned it", [])
    orders.unpin(net.controller, other.key)
    assert traffic.run(2).rules == 0


@pytest.mark.parametrize(
    ("path", "message"),
    [
        (["s2", "s5", "s4"], "it enters at s1"),
        (["s1", "s4"], "no link joins s1 and s4"),
        (["s1", "s5", "s3"], "does not lead to its receiver"),
        (["s1", "s5", "s1", "s6", "s4"], "has a loop"),
        (["s1", "s5", "s4", "s6"], "past its last switch"),
        (["s1", "spine"], "no switch is named 'spine'"),
    ],
)
def test_a_pin_that_cannot_hold_is_refused(net, path, message):
    with pytest.raises(UserError, match=message):
        orders.pin(net.controller, Flow(net.hosts[0], net.hosts[6]).key, path)


@pytest.mark.parametrize("place", [("s17", None, None), ("s1", "s9", None), ("s9", None, 3)])
def test_a_drain_loses_nothing_and_then_the_links_can_be_pulled(place, mode):
    net = ModelNetwork(fat_tree(4), **mode).start()
    traffic = Traffic(net, [Flow(net.hosts[n], net.hosts[(n + 5) % 16]) for n in range(16)]).run(4)
    orders.set_drained(net.controller, *place, True)
    assert [drain.state for drain in orders.drains(net.controller)] == ["draining"]
    net.until_ready()
    assert [drain.state for drain in orders.drains(net.controller)] == ["drained"]
    fabric = net.controller.view.fabric
    drained = {fabric.ends[link][0] for link in fabric.drained}
    traffic.run(3)
    used = {link for a in net.hosts for b in net.hosts if a is not b for link in net.carries(a, b)}
    assert drained and not drained & used.union(*map(traffic.path, traffic.flows))
    orders.set_drained(net.controller, *place, False)
    net.until_ready()
    assert any(drained.intersection(net.carries(a, b)) for a in net.hosts for b in net.hosts if a is not b)


def test_a_drain_that_would_cut_hosts_off_says_so_and_cuts_none_off(net):
    net.after_flow_mod = net.assert_all_pairs
    for spine in ("s5", "s6"):
        orders.set_drained(net.controller, "s1", spine, None, True)
    net.until_ready()
    assert "needed" in [drain.state for drain in orders.drains(net.controller)]
    net.assert_all_pairs()


def test_the_configuration_can_drain(net):
    net.reload(switches=[{"name": "s5", "drained": True}])
    assert {net.carries(net.hosts[0], host)[0] for host in net.hosts[2:]} == {Port(1, 2)}


@pytest.mark.parametrize("seed", range(4))
def test_a_reload_sends_only_the_difference_and_loses_no_packet(seed, mode):
    """Row 15 of the operators' reports."""
    net = ModelNetwork(random_network(seed, most=7), seed, **mode).start()
    net.solver = wandering(net.rng)
    traffic = Traffic(net, [Flow(*net.rng.sample(net.hosts, 2), port=port) for port in range(5)]).run(4)
    orders.set_paused(net.controller, True)
    net.until_ready()
    net.after_flow_mod, before = lambda: (traffic.check(), net.assert_all_pairs()), net.status
    net.reload(min_gain="5%", link_capacity="8Mbit", switches=[{"name": "core", "dpid": next(iter(net.switches))}])
    assert (net.status.flow_mods, net.status.reroutes) == (before.flow_mods, before.reroutes)
    net.reload(links=[link | {"weight": net.rng.choice([1, 4])} for link in net.settings["links"]])
    net.reload(ecmp=True)
    net.reload(ecmp=False, failover=False)
    assert net.status.flow_mods > before.flow_mods


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"default_routes": "destination"}, "'default_routes'"),
        ({"http": {"port": 1}}, "'http.port'"),
        ({"pipeline": "single-table"}, "tables of s"),
    ],
)
def test_what_needs_a_restart_is_refused(net, change, message):
    assert changed_keys(net.controller.view, Config.model_validate(net.settings | {"period": 2})) == ["period"]
    with pytest.raises(UserError, match=f"{message}.* can only change with a restart"):
        changed_keys(net.controller.view, Config.model_validate(net.settings | change))


def test_each_flow_has_its_reason(net):
    hosts = net.hosts
    assert why(net, Flow(hosts[0], hosts[6])) == "no monitor or exporter reports"
    light, mouse = (
        Flow(hosts[2], hosts[4], rate, port, protocol=17) for port, rate in ((1, 0.1 * CAPACITY), (2, 1000))
    )
    traffic = Traffic(net, [light, mouse]).run(2)
    assert why(net, light) == "it has been seen in one period only"
    traffic.run(2)
    assert why(net, light) == "no link is above 'min_utilization', 50%"
    assert why(net, mouse) == "it is no elephant: it wants 1 kbit/s"
    assert why(net, Flow(hosts[0], hosts[1])) == "both ends are on one switch"
    assert why(net, Flow(hosts[0], hosts[6])) == "no source reports it, so it is small or idle"
    assert explain.trace(net.controller, FlowKey(hosts[2].ip, hosts[4].ip)).packet.dst_port == 1
    traffic, moved = colliding(net)
    assert why(net, moved) == "it wants 1.8 Mbit/s, and the plan takes the busiest link from 90% to 45%"
    with pytest.raises(UserError, match=r"no host is known to have 10\.9\.9\.9"):
        explain.trace(net.controller, FlowKey(hosts[0].ip, "10.9.9.9"))
