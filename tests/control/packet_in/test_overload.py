"""A host that floods the controller, invents addresses or tries to make a link."""

import pytest

from hybridsdn.control.topology.hosts import TRUSTED_PER_PORT
from hybridsdn.formats.generated import leaf_spine
from tests.model.host import ModelHost
from tests.model.network import ModelNetwork


@pytest.mark.parametrize("has_meters", [True, False])
def test_an_arp_flood_does_not_starve_a_host_on_the_same_switch(has_meters, mode):
    net = ModelNetwork(leaf_spine(), has_meters=has_meters, packet_in_rate=40, **mode).start()
    flooder, neighbour, far = net.hosts[0], net.hosts[1], net.hosts[-1]
    answered = []
    for _ in range(40):
        neighbour.inbox.clear()
        net.send(flooder, *[flooder.who_has(far.ip)] * 50)
        net.send(neighbour, neighbour.who_has(far.ip))
        answered.append(len(neighbour.inbox))
        net.run(0.1)
    assert answered[3:] == [1] * 37
    assert (net.status.noisy_ports, net.status.links) == (1, 16)
    net.run(35)
    assert net.status.noisy_ports == 0


def test_invented_addresses_get_few_rules_and_are_forgotten(mode):
    net = ModelNetwork(leaf_spine(), hosts_per_port=60, probe_interval="60s", host_timeout="20s", **mode).start()
    liar, rules = net.hosts[0], max(len(switch.entries) for switch in net.switches.values())
    for number in range(1000, 1100):
        ghost = ModelHost(number)
        net.send(liar, ghost.who_has(net.hosts[-1].ip))
        net.run(0.05 * (number % 5 == 0))
    assert net.status.hosts == 7 + 60 and not net.status.dropped_frames
    assert max(len(switch.entries) for switch in net.switches.values()) <= rules + 3 * TRUSTED_PER_PORT
    net.controller.uptime += 20
    net.run(12)
    # A host that has lately been sent to is asked, and stays if it answers.
    left = {host.mac for host in net.controller.topology.hosts.on_port(liar.port)}
    assert left <= {liar.mac} and net.status.hosts <= 1


def test_two_hosts_that_relay_fresh_probes_make_no_link(mode):
    net = ModelNetwork(leaf_spine(), **mode).start()
    one, other = net.hosts[0], net.hosts[-1]
    one.receive = lambda frame: net.inject(other, frame)
    other.receive = lambda frame: net.inject(one, frame)
    net.run(20)
    assert (net.status.links, net.status.hosts) == (16, 8)
    assert net.status.dropped_frames["foreign_lldp"] > 10


def test_hosts_past_the_proactive_limit_get_rules_when_they_are_sent_to(mode):
    net = ModelNetwork(leaf_spine(), proactive_hosts=2, **mode).start()
    sender, receiver = net.hosts[2], net.hosts[-1]
    assert net.trace(sender, sender.to(receiver)).punted
    net.send(sender, sender.to(receiver))
    assert receiver.inbox == [sender.to(receiver)]
    net.carries(sender, receiver)
    assert net.verify().failed_pairs == 0
