"""How hosts are found."""

import pytest

from hybridsdn.control.packet_in.first_answers import PROOF_SECONDS
from hybridsdn.control.topology.hosts import TRUSTED_PER_PORT
from hybridsdn.formats.generated import leaf_spine
from tests.model.host import ModelHost
from tests.model.network import ModelNetwork


@pytest.fixture
def silent(mode):
    return ModelNetwork(leaf_spine(), **mode).start(announce=False)


def test_arp_finds_both_ends(silent):
    one, other = silent.hosts[0], silent.hosts[-1]
    silent.send(one, one.who_has(other.ip))
    assert [frame[6:12].hex(":") for frame in one.inbox] == [other.mac]
    assert silent.carries(one, other) and silent.carries(other, one)


def test_neighbour_discovery_finds_the_asker_and_then_goes_only_to_it(silent):
    one, other, third = silent.hosts[0], silent.hosts[3], silent.hosts[-1]
    silent.send(one, one.solicit(other.ip6))
    assert [frame[54] for frame in one.inbox] == [136]
    assert silent.carries(other, one, other.to(one, v6=True))
    silent.clear_inboxes()
    silent.send(third, third.solicit(one.ip6))
    assert [host for host in silent.hosts if host.inbox] == [one, third]


def test_dhcp_finds_the_client_and_its_address(silent):
    client, server = silent.hosts[0], silent.hosts[-1]
    discover, ack = client.dhcp(1, client), server.dhcp(5, client, "10.7.7.7")
    silent.send(client, discover)
    silent.send(server, server.dhcp(2, client, "10.6.6.6"), ack)
    assert server.inbox == [discover] and ack in client.inbox
    assert silent.controller.view.hosts.locate("10.7.7.7").port == client.port
    assert silent.controller.view.hosts.locate("10.6.6.6") is None


@pytest.mark.parametrize("v6", [False, True])
def test_a_host_that_only_listens_is_found(silent, v6):
    sender, listener = silent.hosts[0], silent.hosts[-1]
    frame = sender.to(listener, v6=v6, protocol=17)
    silent.send(sender, frame)
    assert listener.inbox.count(frame) == 1
    assert silent.carries(sender, listener, frame)


def test_a_frame_sent_while_its_port_is_probed_is_delivered(mode):
    net = ModelNetwork(leaf_spine(), **mode).start()
    newcomer, other = net.add_host(1), net.hosts[-2]
    net.settle()
    net.send(newcomer, newcomer.who_has(other.ip))
    net.until_ready()
    assert [frame[6:12].hex(":") for frame in newcomer.inbox] == [other.mac]


def test_everyone_is_asked_when_the_last_known_owner_is_silent(mode):
    net = ModelNetwork(leaf_spine(), **mode).start()
    asker, former, heir = net.hosts[0], net.hosts[2], net.hosts[4]
    former.ip, heir.ip = "10.8.8.8", former.ip
    net.send(asker, request := asker.who_has(heir.ip))
    assert [host for host in net.hosts if host.inbox] == [former]
    net.run(0.15)
    assert [frame[6:12].hex(":") for frame in asker.inbox] == [heir.mac]
    assert [host.inbox.count(request) for host in net.hosts] == [0] + [1] * 7


def test_hosts_that_know_each_other_refresh_arp_without_the_controller():
    net = ModelNetwork(leaf_spine()).start()
    one, other = net.hosts[0], net.hosts[-1]
    assert net.carries(one, other, one.who_has(other.ip, dst=other.mac))


def test_a_full_port_evicts_its_idlest_host():
    net = ModelNetwork(leaf_spine(), hosts_per_port=5).start()
    own, crowd = net.hosts[0], [ModelHost(100 + n) for n in range(10)]
    for newcomer in crowd:
        net.send(own, newcomer.who_has("10.9.9.9"), own.who_has("10.9.9.9"))
    behind = {host.mac for host in net.controller.view.hosts.on_port(own.port)}
    assert (behind, net.status.dropped_frames) == ({host.mac for host in (own, *crowd[-4:])}, {})


def test_a_cable_between_two_edge_ports_does_not_storm_or_move_hosts(mode):
    net = ModelNetwork(leaf_spine(), **mode).start()
    one, other = net.new_port(1), net.new_port(4)
    net.until_ready()
    net.wires |= {one: other, other: one}
    sender = net.hosts[2]
    net.send(sender, sender.broadcast(), sender.who_has("10.9.9.9"))
    assert all(len(host.inbox) == 2 for host in net.hosts if host is not sender)
    net.run(0.2)
    assert net.status.links == 18
    net.assert_all_pairs()


def crowded_port(net):
    """A host past those that a port's hosts are trusted for, and a server on another switch."""
    first, server = net.hosts[0], net.hosts[-1]
    crowd = [ModelHost(1000 + n) for n in range(TRUSTED_PER_PORT + 1)]
    for host in crowd[:-1]:
        net.plug(host, first.port)
        net.send(host, host.who_has(host.ip))
    return crowd[-1], first.port, server


def test_a_host_that_must_prove_itself_gets_its_answer_once_its_first_packet_can_stay_in_the_switches(mode):
    net = ModelNetwork(leaf_spine(), **mode).start()
    host, port, server = crowded_port(net)
    net.plug(host, port)
    receive, paths = host.receive, []

    def start_talking(frame):
        if frame[6:12].hex(":") == server.mac:
            paths.append(net.carries(host, server))
        return receive(frame)

    host.receive = start_talking
    net.send(host, host.who_has(server.ip))
    assert len(paths) == 1 and paths[0]


def test_a_host_that_gives_no_proof_still_gets_its_answer(mode):
    net = ModelNetwork(leaf_spine(), **mode).start()
    host, port, server = crowded_port(net)
    net.plug(host, port)
    host.receive = lambda frame: host.inbox.append(frame)
    net.send(host, host.who_has(server.ip))
    net.run(PROOF_SECONDS + 0.1)
    assert [frame[6:12].hex(":") for frame in host.inbox].count(server.mac) == 1
