"""Default forwarding and the operators' faults, with real packets through Open vSwitch."""

import itertools
import random
import re

import pytest

from hybridsdn.lab.sandbox import wait_until
from hybridsdn.lab.traffic import ping_all
from hybridsdn.model.hosts import Port
from hybridsdn.model.network import Switch, cabled
from hybridsdn.packets.lldp import make_probe
from tests.live.host_experiments import multicast_stream
from tests.live.tools import Tap, add_ipv6, controlled, paused, ping, rules, wait_for_rules
from tests.model.host import with_tag
from tests.model.network import MODES

pytestmark = pytest.mark.live

# A ring of ten with parallel links, so the first and the last hosts are five links apart.
HOSTS = {0: 2, 2: 1, 5: 2}
RING = cabled(
    "ring",
    [Switch(f"s{n + 1}", 0xABC000 + n if n == 5 else n + 1, HOSTS.get(n, 0)) for n in range(10)],
    [(n, (n + 1) % 10, 1, 1) for n in range(10)] + [(0, 1, 1, 1), (4, 5, 1, 1)],
)
markers = itertools.count(1000)


@pytest.fixture(scope="module", params=MODES, ids=lambda mode: "-".join(mode.values()))
def running(request, runtime):
    with controlled(RING, runtime, request.param | {"packet_in_rate": 200}, bandwidth=100e6) as (lab, services):
        lost = ping_all(lab)[0]
        add_ipv6(lab)
        yield lab, services, lost


@pytest.fixture
def lab(running):
    wait_for_rules(running[1])
    return running[0]


@pytest.fixture
def services(running):
    return running[1]


@pytest.fixture
def taps(lab):
    opened = [Tap(host) for host in lab.net.hosts]
    yield opened
    for tap in opened:
        tap.socket.close()


def flush(sender, taps):
    """Wait until a later broadcast has reached everyone, and so has anything sent before it."""
    marker = sender.broadcast(next(markers))

    def arrived():
        sender.send(marker)
        return all(marker in tap.heard() for tap in taps if tap is not sender)

    wait_until(arrived, "a broadcast", 20)


def test_the_first_pings_arrive_and_no_rule_is_refused(running):
    _, services, lost = running
    status = services.status()
    assert (lost, status["hosts"], status["links"], status["switch_errors"]) == (0, 5, 24, 0)


def test_a_new_flow_of_full_sized_packets_needs_no_controller(lab, services, taps):
    frames = [taps[0].to(taps[-1], port, protocol=17).ljust(1514, b"x") for port in range(7000, 7020)]
    with paused(services):
        taps[0].send(*frames)
        for frame in frames:
            taps[-1].expect(frame)


def test_ipv6_neighbours_find_each_other(lab):
    assert ping(lab, "h1", "fd00::5", "-s 1452")


def test_broadcasts_and_arp_reach_each_host_once(taps):
    sender = taps[0]
    frames = [sender.broadcast(), sender.ping_all_nodes(), sender.who_has("10.9.9.9")]
    sender.send(*frames)
    for tap, frame in itertools.product(taps[1:], frames):
        tap.expect(frame)
    flush(sender, taps)
    assert [[tap.heard().count(frame) for frame in frames] for tap in taps] == [[0] * 3] + [[1] * 3] * 4


def test_arp_for_a_known_host_goes_to_it_alone(taps):
    asker, owner = taps[0], taps[-1]
    for one, other in ((asker, owner), (owner, asker)):
        one.send(announcement := one.who_has(one.ip))
        other.expect(announcement)

    def heard_by():
        """If the machine is slow to carry the owner's answer to the controller, everyone is asked."""
        for tap in taps:
            tap.heard().clear()
        asker.send(request := asker.who_has(owner.ip))
        wait_until(
            lambda: any(frame[20:28] == b"\0\2" + bytes.fromhex(owner.mac.replace(":", "")) for frame in asker.heard()),
            "the answer",
        )
        flush(asker, taps)
        return [tap for tap in taps if request in tap.heard()]

    wait_until(lambda: heard_by() == [owner], "a request that only the owner hears", 10)


def test_a_multicast_stream_arrives_once_and_then_needs_no_controller(services, taps):
    lost, duplicates, answered = multicast_stream(taps[0], taps[1:], seconds=0.5, rate=1000)
    assert (lost, duplicates, answered) == (0, 0, True)
    wait_for_rules(services)
    with paused(services):
        flush(taps[0], taps)


def test_dhcp_passes_both_ways(taps):
    client, server = taps[0], taps[-1]
    client.send(discover := client.dhcp(1, client))
    server.expect(discover)
    server.send(ack := server.dhcp(5, client, "10.7.7.7"))
    client.expect(ack)


def test_a_silent_host_is_found(lab, services):
    lab.net["h3"].cmd("ip link set h3-eth0 down")
    services.wait_for(hosts=4, ready=True)
    lab.net["h3"].cmd("sysctl -w net.ipv6.conf.h3-eth0.disable_ipv6=1; ip link set h3-eth0 up")
    sender, listener = Tap(lab.net["h1"]), Tap(lab.net["h3"])

    def found():
        sender.send(sender.to(listener, protocol=253))
        return services.status()["hosts"] == 5

    wait_until(found, "the silent host")


def test_a_forged_tag_is_refused_visibly(lab, services, taps):
    frame = taps[0].to(taps[2], 4444, protocol=17)
    taps[0].send(*(with_tag(frame, vid, ethertype) for vid in (1, 2, 3) for ethertype in (0x8100, 0x88A8)))
    wait_until(lambda: services.status()["dropped_frames"].get("vlan") == 6, "the refusals")
    flush(taps[0], taps)
    assert not any(frame in tap.heard() for tap in taps)
    assert "switch 1 port 1 sends frames that are dropped" in lab.box.log("controller")


def test_forged_probes_make_no_link_and_are_not_forwarded(services, taps):
    forged = [make_probe(b"guess", Port(3, 1), 0), make_probe(b"guess", Port(1, 1), 0)]
    taps[0].send(forged[0])
    taps[2].send(forged[1])
    wait_until(lambda: services.status()["dropped_frames"].get("foreign_lldp") == 2, "the forgeries")
    flush(taps[0], taps)
    assert not any(frame in tap.heard() for tap in taps for frame in forged)
    assert services.status()["links"] == 24


def test_odd_frames_are_counted_and_survived(lab, services, taps):
    rng, request = random.Random(8), taps[0].who_has("10.9.9.9")
    stranger = b"\xff" * 6 + request[6:12]
    trap = stranger + taps[0].to(taps[1], port=6653)[12:54] + b"\x04\x00\x00\x00" * 4
    junk = [stranger + b"\x08\x06" + rng.randbytes(size) for size in range(0, 60, 3)]
    taps[0].send(trap, *junk)
    wait_until(lambda: services.status()["dropped_frames"].get("malformed", 0) >= 10, "the count")
    assert ping(lab, "h1", taps[-1].ip)


def test_a_multicast_flood_is_metered(lab, services, taps):
    def dropped_by_meter():
        taps[0].send(*[taps[0].solicit("fd00::dead")] * 100)
        stats = lab.box.run("ovs-ofctl", "-O", "OpenFlow13", "meter-stats", "s1")
        return max(map(int, re.findall(r"0: packet_count:(\d+)", stats))) > 100

    wait_until(dropped_by_meter, "the meter to drop")
    assert ping(lab, "h3", taps[-1].ip)
    lab.net["h2"].cmd("ip neighbour flush all")
    assert ping(lab, "h2", taps[-1].ip)
    status = services.status()
    assert (status["links"], status["hosts"]) == (24, 5)


def test_a_reconnected_switch_ends_with_the_same_rules(lab, services):
    before = sorted(rules(lab, "s1", "--no-stats"))
    lab.box.run("ovs-appctl", "bridge/reconnect", "s1")
    wait_until(lambda: lab.box.log("controller").count("switch 1 connected") == 2, "the reconnect")
    services.wait_until_ready()
    for host in lab.net.hosts:
        host.cmd("ip neighbour flush all")
    assert ping_all(lab)[0] == 0
    wait_until(lambda: sorted(rules(lab, "s1", "--no-stats")) == before, "the same rules")


def test_a_moved_host_is_reached_at_its_new_place(lab, services):
    lab.box.run("ovs-vsctl", "del-port", "s1-eth2", "--", "add-port", "s8", "s1-eth2")
    wait_until(lambda: ping(lab, "h5", lab.net["h2"].IP(), "-W 1"), "the moved host")
    wait_until(
        lambda: any(lab.net["h2"].MAC() in rule and "s1-eth2" in rule for rule in rules(lab, "s8", "--names")),
        "its rules",
    )
    assert ping_all(lab)[0] == 0
