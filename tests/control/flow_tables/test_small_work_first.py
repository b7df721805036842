"""A large change is many small updates, and new hosts and repairs go between them."""

import pytest

from hybridsdn.formats.generated import leaf_spine
from hybridsdn.model.network import Switch, cabled
from hybridsdn.rules import compiler
from tests.control.packet_in.test_routed import beyond
from tests.model.network import ModelNetwork, random_network, wandering
from tests.model.routed import RoutedNetwork
from tests.model.traffic import Flow, Traffic
from tests.rules.test_vlans import restart


@pytest.fixture(autouse=True)
def _short_slices(monkeypatch):
    monkeypatch.setattr(compiler, "SLICE_RULES", 8)
    monkeypatch.setattr(compiler, "SLICE_RULES_A_SWITCH", 1)


def routes(via, count=30):
    return [{"prefix": f"172.16.{n}.0/24", "via": via.ip} for n in range(count)]


def flow_mods_until(net, begin, done):
    """How many flow-mods the switches take between `begin`, which is called after the 20th, and `done`."""
    seen = []

    def watch():
        seen.append(len(seen) > 20 and done())
        if len(seen) == 20:
            begin()

    net.after_flow_mod = watch
    return lambda: (seen.index(True) - 20, len(seen))


def test_a_new_host_gets_its_rule_in_the_middle_of_a_large_reload():
    net = RoutedNetwork(leaf_spine(3, 2, 1)).start(announce=False)
    sender, newcomer, router = net.hosts
    counts = flow_mods_until(
        net,
        lambda: net.inject(newcomer, newcomer.who_has("10.2.0.1")),
        lambda: bool(net.trace(sender, sender.to(newcomer)).delivered),
    )
    net.reload(routes=routes(router))
    waited, total = counts()
    assert waited < 20 and total >= 150
    net.carries(sender, router, sender.to(beyond("172.16.29.1")))
    assert restart(net) == 0


def test_a_repair_comes_before_the_rest_of_a_large_reload():
    net = RoutedNetwork(leaf_spine(3, 2, 1), failover=False).start()
    sender, receiver, router = net.hosts
    cable = net.carries(sender, receiver)[0]
    counts = flow_mods_until(
        net, lambda: net.set_cable(cable, up=False), lambda: bool(net.trace(sender, sender.to(receiver)).delivered)
    )
    net.reload(routes=routes(router))
    waited, total = counts()
    assert waited < 40 and total >= 150


def test_a_new_host_does_not_wait_while_an_update_waits_for_queues(mode):
    switches = [Switch(f"s{n + 1}", n + 1, int(n < 2)) for n in range(5)]
    net = ModelNetwork(cabled("ring", switches, [(*sorted((n, (n + 1) % 5)), 4e6, 1) for n in range(5)]), **mode)
    newcomer = net.add_host(net.hosts[0].port.dpid)
    net.hosts.pop()
    net.start().after_flow_mod = net.assert_all_pairs
    # Traffic between the two must turn round the ring, against the way that those links carried it.
    net.settings["links"][0]["weight"] = 9
    net.controller.reconfigure(type(net.config).model_validate(net.settings), net.now)
    net.settle()
    net.send(newcomer, newcomer.who_has(newcomer.ip))
    assert net.controller.sender.busy
    net.send(far := net.hosts[1], far.to(newcomer))
    assert newcomer.inbox.count(far.to(newcomer)) == 1
    # There a host's rule names the first hop, which has to wait for the routes. The controller delivers meanwhile.
    if mode != {"default_routes": "tags", "pipeline": "single-table"}:
        net.carries(far, newcomer)
    net.until_ready()
    net.carries(far, newcomer)


@pytest.mark.parametrize("seed", [0, 3])
def test_slices_lose_nothing_under_reroutes_as_weights_and_nested_routes_change(seed):
    net = RoutedNetwork(random_network(seed, most=5), seed)
    wide = [{"prefix": "172.16.0.0/16", "via": net.hosts[0].ip}]
    net.configure(routes=wide).start()
    net.solver = wandering(net.rng)
    traffic = Traffic(net, [Flow(*net.rng.sample(net.hosts, 2)) for _ in range(3)]).run(4)
    senders = [host for host in net.hosts if host not in (net.hosts[1], net.hosts[-1])]
    probes = [(host, host.to(beyond(f"172.16.{n}.1"))) for n, host in enumerate(senders)]

    def check():
        traffic.check()
        assert all(len(net.trace(*probe).delivered) == 1 for probe in probes)

    net.after_flow_mod = check
    for narrow in (routes(net.hosts[-1], 6), [], routes(net.hosts[1], 6)):
        links = [link | {"weight": net.rng.choice([1, 2, 5, 9])} for link in net.settings["links"]]
        net.reload(links=links, routes=wide + narrow)
        traffic.run(1)
    assert net.verify().failures == []
