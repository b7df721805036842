"""Idle hosts lose their rules and then their place, and no host that is in use loses either."""

from hybridsdn.control.topology import hosts
from hybridsdn.formats.generated import leaf_spine
from tests.model.host import ModelHost
from tests.model.network import ModelNetwork
from tests.model.routed import RoutedNetwork


def pass_time(net, seconds, each_time=lambda: None):
    for step in range(4 * seconds):
        net.now += 0.25
        net.settle()
        if step % 8 == 0:
            each_time()


def test_an_idle_host_ages_and_stays_reachable_while_busy_ones_keep_their_rules(mode):
    net = ModelNetwork(leaf_spine(2, 1, 2), host_timeout="40s", probe_interval="60s", **mode).start()
    sender, idle, listener, gone = net.hosts
    del net.attached[gone.port]
    table = net.controller.view.hosts

    def stream():
        net.send(sender, sender.to(listener), sender.to(gone))
        net.carries(sender, listener)

    pass_time(net, 35, stream)
    assert idle.mac in table.by_mac.keys() - table.programmed.keys()
    assert not any(
        int(idle.mac.replace(":", ""), 16) in (value for value, _ in rule.match.values())
        for switch in net.switches.values()
        for rule in switch.entries
    )
    pass_time(net, 45, stream)
    assert table.by_mac.keys() == {sender.mac, listener.mac}
    net.send(sender, frame := sender.to(idle, port=1))
    assert idle.inbox.count(frame) == 1
    net.carries(sender, idle)


def test_a_routed_neighbour_ages_and_its_next_packet_waits_for_it():
    net = RoutedNetwork(leaf_spine(2, 1, 1), host_timeout="10s", probe_interval="60s").start()
    pass_time(net, 25)
    assert net.status.hosts == 0
    sender, receiver = net.hosts
    net.send(sender, frame := sender.to(receiver))
    assert receiver.inbox[-1][-20:] == frame[-20:]


def test_a_crowd_does_not_evict_a_host_whose_traffic_stays_in_the_switches():
    net = ModelNetwork(leaf_spine(2, 1, 1), hosts_per_port=4, probe_interval="60s").start()
    busy, other = net.hosts
    pass_time(net, 22, lambda: net.send(busy, busy.to(other)))
    for number in range(100, 110):
        net.send(busy, ModelHost(number).who_has("10.9.9.9"))
        net.carries(other, busy)


def test_more_active_hosts_than_a_port_holds_are_a_problem():
    net = ModelNetwork(leaf_spine(2, 1, 1), hosts_per_port=2).start()
    frames = [ModelHost(number).who_has("10.9.9.9") for number in range(100, 104)]
    pass_time(net, 9, lambda: net.send(net.hosts[0], *frames))
    assert [problem.split(",")[0] for problem in net.status.problems] == [
        "s1 port 2 has more active hosts than 'hosts_per_port'"
    ]


def test_a_limit_that_a_full_table_set_is_a_problem_and_comes_back(monkeypatch):
    monkeypatch.setattr(hosts, "ALLOWANCE_SECONDS", 5)
    net = ModelNetwork(leaf_spine(2, 1, 1), probe_interval="60s").start()
    crowd, far = [ModelHost(number) for number in range(100, 108)], net.hosts[1]
    net.switches[1].room = len(net.switches[1].entries) + 12
    for host in crowd:
        net.send(net.hosts[0], host.who_has(host.ip))
    pass_time(net, 3)
    assert any("hosts on s1 port 2 have rules, as s1 is full" in problem for problem in net.status.problems)
    net.switches[1].room = None
    pass_time(net, 12)
    for host in (net.hosts[0], *crowd):
        net.send(far, far.to(host))
    pass_time(net, 2)
    assert (len(net.controller.view.hosts.programmed), net.status.problems) == (10, [])
