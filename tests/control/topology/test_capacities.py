"""Where each link's capacity comes from, and when the status doubts it."""

import functools
import random
import struct

import pytest

from hybridsdn.control import events
from hybridsdn.control.operator import inventory
from hybridsdn.control.telemetry.plateaus import Plateaus, SharedLink
from hybridsdn.formats.generated import leaf_spine
from hybridsdn.measure.shaping import LocalInterface
from hybridsdn.model.hosts import Port
from tests.model.network import ModelNetwork
from tests.model.traffic import Flow, Traffic

ONE, OTHER = Port(1, 1), Port(3, 1)
REAL_MAC = "00:1b:21:00:00:01"


def describe(dpid, speed, mac, number):
    fields = number, bytes.fromhex(mac.replace(":", "")), f"eth-{dpid}-{number}".encode(), int(speed / 1e3)
    return struct.pack("!I4x6s2x16s24xI4x", *fields)


def network(speed=10e9, mac=REAL_MAC, **settings):
    """Each port is named eth-DPID-NUMBER."""
    net = ModelNetwork(leaf_spine(2, 1, 1), **{"link_capacity": None} | settings)
    for switch in net.switches.values():
        switch.describe = functools.partial(describe, switch.dpid, speed, mac)
    net.start().post(events.StartOptimizing())
    net.run(2.5)
    return net


def shape(net, rates, mac=REAL_MAC, kind="veth"):
    names = {f"eth-{port.dpid}-{port.number}": rate for port, rate in rates.items()}
    net.post(events.InterfacesRead({name: LocalInterface(name, mac, kind, rate) for name, rate in names.items()}))
    net.run(2.5)


def capacity(net, port):
    (link,) = [
        link
        for link in inventory.topology(net.controller).links
        if (link.source, link.port) == (f"s{port.dpid}", port.number)
    ]
    return link.capacity, link.capacity_source


def test_each_direction_follows_the_shaping_of_its_sender_and_no_rule_changes():
    net = network()
    assert capacity(net, ONE) == (10e9, "port") and not net.status.problems
    flow_mods = net.status.flow_mods
    for rate in (4e6, 1e6):
        shape(net, {ONE: rate, OTHER: 8e6, net.hosts[0].port: 2e6})
        assert [capacity(net, ONE), capacity(net, OTHER)] == [(rate, "shaping"), (8e6, "shaping")]
    assert net.controller.view.fabric.edge_capacity[net.hosts[0].port] == 2e6
    assert {(host.capacity, host.capacity_source) for host in inventory.hosts(net.controller)} == {
        (2e6, "shaping"),
        (10e9, "port"),
    }
    assert net.status.capacity_sources == {"shaping": 2, "port": 2}
    assert (net.status.flow_mods, net.status.problems) == (flow_mods, [])


@pytest.mark.parametrize(("options", "rate"), [({"mac": "00:1b:21:00:00:02"}, 4e6), ({"kind": ""}, 40e9)])
def test_a_namesake_elsewhere_or_shaping_above_a_real_ports_speed_does_not_count(options, rate):
    net = network()
    shape(net, {ONE: rate}, **options)
    assert capacity(net, ONE) == (10e9, "port")


@pytest.mark.parametrize(("configured", "doubted"), [(3e6, False), (1e9, True)])
def test_a_configured_capacity_wins_and_is_doubted_if_the_shaping_is_lower(configured, doubted):
    net = network(link_capacity=f"{configured:.0f}bit")
    shape(net, {ONE: 4e6})
    assert capacity(net, ONE) == (configured, "configured")
    assert ["s1 > s3 (4 Mbit/s, not 1 Gbit/s)" in problem for problem in net.status.problems] == [True] * doubted


@pytest.mark.parametrize(
    ("options", "source", "keys"),
    [
        ({"mac": "a6:00:00:00:00:01"}, "nominal", ["'link_capacity'"]),
        ({"speed": 0}, "assumed", ["'link_capacity'", "'host_link_capacity'"]),
    ],
)
def test_a_guess_is_a_problem_that_names_its_key_until_that_is_set(options, source, keys):
    net = network(**options)
    assert capacity(net, ONE)[1] == source
    assert [problem.rpartition(" ")[2] for problem in net.status.problems] == keys
    net.reload(link_capacity="1Gbit")
    net.run(1.5)
    assert not net.status.problems


def test_transfers_that_level_off_together_far_below_the_capacity_are_a_problem():
    net = ModelNetwork(leaf_spine(2, 1, 3), link_capacity="1Gbit").start()
    left, right = net.hosts[:3], net.hosts[3:]
    Traffic(net, [*map(Flow, left, right), *map(Flow, right[:2], left[1:])]).run(20)
    assert ["level off" in text and "4 Mbit/s of 1 Gbit/s" in text for text in net.status.problems] == [True]


@pytest.mark.parametrize("sharing", [True, False])
def test_flows_that_trade_rate_are_a_plateau_and_steady_senders_are_not(sharing):
    rng = random.Random(1)
    plateaus = Plateaus()
    found = False
    for _ in range(600):
        one = rng.gauss(2e6, 2e5)
        other = 4e6 - one + rng.gauss(0, 3e4) if sharing else rng.gauss(2e6, 2e5)
        plateaus.take({(ONE, OTHER): SharedLink(4e6, {"a": one, "b": other})})
        found |= bool(plateaus.found)
    assert found == sharing
