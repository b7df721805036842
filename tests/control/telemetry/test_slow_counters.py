"""Switches that refresh their counters only every few seconds."""

import pytest

from hybridsdn.model.hosts import Port
from tests.model.quirky import network, small
from tests.model.switch import PACKET_IN
from tests.model.traffic import CAPACITY, Flow, Traffic, colliding


@pytest.mark.parametrize("refresh", [5, 10])
def test_a_steady_link_reads_steady(refresh, caplog):
    net = small(port_refresh=refresh).start()
    traffic = Traffic(net, [Flow(*net.hosts, 0.95 * CAPACITY, protocol=17, reported=False)])
    readings = [traffic.run(1).net.status.max_utilization for _ in range(4 * refresh)]
    assert max(readings) < 1 and readings[-refresh:] == pytest.approx([0.95] * refresh, abs=0.01)
    assert f"change only every {refresh} s" in caplog.text
    traffic.flows = []
    assert traffic.run(2 * refresh + 2).net.status.max_utilization < 0.01


@pytest.mark.parametrize("learned", [True, False])
@pytest.mark.parametrize(("ports", "rules"), [(0, 10), (5, 5)])
def test_a_reroute_that_only_its_rules_count_stays_until_its_flow_ends(ports, rules, learned):
    net = network(port_refresh=ports, rule_refresh=rules, settings={"flow": "five-tuple"}).start()
    if learned:
        Traffic(net, []).run(2 * rules + 1)
    traffic, moved = colliding(net, periods=3)
    moved.reported = False
    flow_mods = net.status.flow_mods
    traffic.run(2 * rules + 3)
    assert (set(net.controller.reroutes.active), net.status.flow_mods) == ({moved.key}, flow_mods)
    traffic.flows.remove(moved)
    assert traffic.run(2 * rules + 6).rules == 0


@pytest.mark.parametrize("start", [11, 13, 15])
def test_loads_that_lag_behind_a_move_cause_no_further_one(start):
    net = network(port_refresh=5, rule_refresh=5).start()
    flows = [Flow(net.hosts[n], net.hosts[6 + n], 0.45 * CAPACITY, protocol=17, reported=False) for n in (0, 1)]
    traffic = Traffic(net, flows).run(start)
    for flow in flows:
        flow.reported = True
    traffic.run(4)
    paths, flow_mods = [traffic.path(flow) for flow in flows], net.status.flow_mods
    assert paths[0][0] != paths[1][0]
    assert traffic.run(12).net.status.flow_mods == flow_mods


def test_a_full_link_that_loses_its_probes_is_not_declared_dead_between_two_refreshes():
    net = small(port_refresh=5).start()
    traffic = Traffic(net, [Flow(*net.hosts, CAPACITY, protocol=17, reported=False)]).run(12)
    far = net.wires[traffic.path(traffic.flows[0])[0]]
    net.loses_reply = lambda dpid, data: data[1] == PACKET_IN and Port(dpid, int.from_bytes(data[32:36], "big")) == far
    assert traffic.run(9).net.controller.view.ports.losses == 0
