"""Which reports are believed, and flows wider than a five-tuple."""

from dataclasses import replace

import pytest

from hybridsdn.formats.generated import leaf_spine
from hybridsdn.model.flows import FlowKey, FlowReport, MeasuredFlow
from tests.model.network import ModelNetwork
from tests.model.traffic import CAPACITY, Flow, Traffic


@pytest.fixture
def net():
    return ModelNetwork(leaf_spine(2, 2, 2)).start()


def collision(net, source="rack/1", share=0.5, v6=False, **fields):
    flows = [Flow(net.hosts[n], net.hosts[n + 2], v6=v6) for n in (0, 1)]
    return replace(
        FlowReport(source, 1.0, tuple(MeasuredFlow(f.key, int(share * CAPACITY / 8)) for f in flows)), **fields
    )


def feed(net, periods, *reports):
    for _ in range(periods):
        for report in reports:
            net.post(report() if callable(report) else report)
        net.run(1)


def states(net):
    return {source.name: source.state for source in net.status.sources}


@pytest.mark.parametrize("seconds", [1.0, 60.0])
def test_one_report_and_then_silence_moves_nothing(net, seconds):
    Traffic(net, [])
    feed(net, 1, collision(net, share=0.5 * seconds, seconds=seconds))
    net.run(2 * seconds)
    assert (net.status.plans, states(net)) == ({}, {"rack/1": "silent"})
    feed(net, 3, collision(net, "rack/2"))
    assert (net.status.reroutes, states(net)) == (1, {"rack/2": "healthy"})


def test_an_impossible_report_moves_nothing_and_leaves_other_sources_heard(net):
    Traffic(net, []).net.run(2)
    feed(net, 5, collision(net, share=100))
    assert (net.status.plans, states(net)) == ({}, {"rack/1": "impossible"})
    feed(net, 3, collision(net, share=100), collision(net, "other"))
    assert (net.status.reroutes, states(net)) == (1, {"rack/1": "impossible", "other": "healthy"})


def test_a_host_that_sends_more_than_its_link_is_said_to_carry_is_believed(net):
    flows = [Flow(net.hosts[n], net.hosts[n + 2], 10 * CAPACITY, protocol=17) for n in (0, 1)]
    assert Traffic(net, flows).run(5).rules == 1


def test_reports_that_come_late_move_nothing_whatever_the_clocks_difference(net):
    Traffic(net, [])
    feed(net, 2, lambda: collision(net, flows=(), end=net.now - 500))
    feed(net, 5, lambda: collision(net, end=net.now - 510))
    assert (net.status.plans, states(net)) == ({}, {"rack/1": "stale"})
    feed(net, 3, lambda: collision(net, end=net.now - 500, dropped_packets=7))
    assert (net.status.reroutes, states(net)) == (1, {"rack/1": "dropping"})


def test_flows_wider_than_configured_are_named(net):
    Traffic(net, [])
    feed(net, 1, collision(net, flows=(MeasuredFlow(FlowKey("10.0.0.0/24", "10.0.1.0/24"), 10**5),)))
    assert states(net) == {"rack/1": "mismatched"}


def test_hosts_of_flows_with_no_mac_addresses_are_asked_for(net):
    Traffic(net, [])
    assert net.hosts[2].ip6 not in net.controller.view.hosts.bindings
    feed(net, 4, collision(net, v6=True))
    assert net.status.reroutes == 1


@pytest.mark.parametrize("v6", [False, True])
@pytest.mark.parametrize("flow", ["host-pair", "prefix-pair"])
def test_a_pair_moves_with_one_rule_for_all_its_connections(mode, flow, v6):
    net = ModelNetwork(leaf_spine(2, 2, 3), flow=flow, prefix_length={"ipv4": 24, "ipv6": 64}, **mode)
    for number, host in enumerate(net.hosts):
        host.ip, host.ip6 = f"10.0.{number}.1", f"fd00:{number + 1}::1"
    net.start()
    flows = [
        Flow(net.hosts[n], net.hosts[3 + 2 * n], 0.2 * CAPACITY, port, v6=v6) for n in (0, 1) for port in range(1, 5)
    ]
    traffic = Traffic(net, flows).run(6)
    assert traffic.rules == 1
    assert (
        len({tuple(traffic.path(flow)) for flow in flows[:4]} | {tuple(traffic.path(flow)) for flow in flows[4:]}) == 2
    )
    # Its rule is read back as it was written, so the rule's counters keep it.
    before, traffic.monitors = net.status.flow_mods, ()
    traffic.run(6)
    assert net.status.flow_mods == before


@pytest.mark.parametrize(("length", "rules"), [(24, 1), (16, 0)])
def test_a_prefix_moves_only_if_its_hosts_share_a_switch(length, rules, caplog):
    net = ModelNetwork(leaf_spine(2, 2, 4), flow="prefix-pair", prefix_length={"ipv4": length})
    for number, host in enumerate(net.hosts):
        host.ip = f"10.0.{number // 2}.{number + 1}"
    net.start()
    flows = [Flow(net.hosts[n], net.hosts[n + 4], 0.4 * CAPACITY) for n in range(4)]
    assert Traffic(net, flows).run(8).rules == rules
    assert ("cannot move as one" in caplog.text) == (not rules)
    assert all(flow.rate >= 0.39 * CAPACITY for flow in flows) == bool(rules)
