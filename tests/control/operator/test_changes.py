from hybridsdn.control.operator.changes import TopologyWatcher, TrafficWatcher
from hybridsdn.formats.generated import leaf_spine
from tests.model.network import ModelNetwork
from tests.model.traffic import colliding


def told(watcher, net):
    return {kind: found for kind, found in watcher.changes(net.controller)._asdict().items() if found}


def test_each_change_of_a_link_or_a_host_is_told_once():
    net = ModelNetwork(leaf_spine(2, 2, 1)).start()
    watcher = TopologyWatcher()
    assert {kind: len(found) for kind, found in told(watcher, net).items()} == {"links_up": 4, "hosts_seen": 2}
    assert told(watcher, net) == {}

    port = next(iter(net.wires))
    net.set_cable(port, up=False)
    net.until_ready()
    (link,) = told(watcher, net)["links_down"]
    assert (link.one.dpid, link.one.port) == port

    host, other = net.hosts
    was = host.port
    new = net.new_port(other.port.dpid)
    net.until_ready()
    net.plug(host, new)
    net.send(host, host.who_has(host.ip))
    net.run(3)
    ((moved, previous),) = told(watcher, net)["hosts_moved"]
    assert (moved.mac, (moved.at.dpid, moved.at.port), (previous.dpid, previous.port)) == (host.mac, new, was)


def test_elephants_and_a_reroute_are_told_once_and_so_is_its_end():
    net = ModelNetwork(leaf_spine(), flow="five-tuple").start()
    watcher = TrafficWatcher()
    traffic, moved = colliding(net)
    first = told(watcher, net)
    assert {elephant.flow for elephant in first["elephants"]} == {flow.key.fields for flow in traffic.flows}
    assert [reroute.flow for reroute in first["reroutes_made"]] == [moved.key.fields]
    traffic.run(1)
    assert told(watcher, net) == {}
    traffic.flows.clear()
    traffic.run(6)
    assert told(watcher, net) == {"reroutes_withdrawn": first["reroutes_made"]}
