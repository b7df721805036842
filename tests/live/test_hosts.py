"""What hosts do, on a ring of real switches and beside Open vSwitch's own learning switch."""

from dataclasses import replace

import pytest

from hybridsdn.lab.sandbox import wait_until
from hybridsdn.lab.traffic import ping_all
from tests.live import host_experiments as experiments
from tests.live.stations import LiveWorld, differences, plain_world
from tests.live.tools import controlled, paused, ping, wait_for_rules
from tests.model.host import ModelHost, with_tag
from tests.model.schedule import Place, Schedule

pytestmark = pytest.mark.live


def reload(services, **settings):
    services.write_config(**settings)
    services.client.call("POST", "reload", {})
    wait_for_rules(services)


@pytest.fixture(scope="module")
def running():
    with controlled(experiments.RING, "os-ken", bandwidth=100e6, mirrored=False) as (lab, services):
        world = LiveWorld(lab.box, "c", [switch.name for switch in lab.net.switches])
        assert ping_all(lab)[0] == 0
        yield lab, services, world
        world.clear()


@pytest.fixture
def taps(running):
    with experiments.taps_of(running[0]) as opened:
        yield opened


def test_no_packet_is_lost_that_a_plain_switch_delivers(running):
    lab, services, ours = running
    plain = plain_world(lab)
    services.wait_for(ready=True)
    delivered, missing = differences(plain, ours, Schedule(1), rounds=1)
    for world in (plain, ours):
        world.clear()
    assert (missing, services.status()["problems"]) == ([], []) and delivered > 60


def test_a_container_that_comes_back_with_a_new_mac_address_is_answered(running):
    assert experiments.replaced_container(running[2], 1) < 1


def test_a_new_client_finds_an_address_that_moved_in_silence(running):
    world, service = running[2], Place(0, "02:00:00:03:00:01", 210)
    world.put("old", service)
    world.announce("old")
    world.put("client", Place(1, "02:00:00:03:00:02", 211))
    world.announce("client")
    world.put("old", replace(service, number=212))
    world.put("new", replace(service, slot=2, mac="02:00:00:03:00:03"))
    assert ("client", "from", "new") in world.talk([("client", "new")])


def test_priority_tags_pass_and_then_need_no_controller(running, taps):
    frames = [taps[1].to(taps[3], port, protocol=17) for port in range(7000, 7061)]
    taps[1].send(*(with_tag(frame, 5 << 13) for frame in frames[1:]))
    wait_until(lambda: set(frames[1:]) <= set(taps[3].heard()), "the first frames")
    wait_for_rules(running[1])
    with paused(running[1]):
        taps[1].send(with_tag(frames[0], 5 << 13))
        taps[3].expect(frames[0])


def test_an_address_on_the_local_port_is_reached(running):
    lab = running[0]
    lab.box.run("ip", "-batch", "-", stdin="address add 10.0.9.9/8 dev s3\nlink set s3 up\n")
    lab.box.run("ovs-vsctl", "wait-until", "Interface", "s3", "link_state=up")
    assert ping(lab, "h1", "10.0.9.9")
    lab.box.run("ip", "address", "flush", "dev", "s3")


def test_vlans_and_hairpins_come_with_a_reload(running, taps):
    services = running[1]
    one, other, access = ModelHost(900), ModelHost(901), ModelHost(902)
    one.tag, other.tag, one.priority = 3, 3, 6
    ports = [{"trunk": "all"}, {"switch": "s4", "ports": 1, "access": 3}]
    reload(services, vlans=ports, hairpin=[{"switch": "s2", "ports": 1}])
    twin = ModelHost(903)
    for tap, host in ((taps[0], one), (taps[2], other), (taps[3], access), (taps[1], twin)):
        tap.send(host.who_has(host.ip), host.broadcast())
    wait_for_rules(services)
    for tap in taps:
        tap.take()
    sent = [one.to(other), one.to(access), one.broadcast()]
    with paused(services):
        taps[0].send(*sent)
        taps[1].send(back := taps[1].to(twin))
        heard = {tap: [] for tap in taps}
        bare = [frame[:12] + frame[16:] for frame in sent]
        wanted = {taps[1]: [sent[2], back], taps[2]: [sent[0], sent[2]], taps[3]: bare[1:]}

        def arrived():
            for tap in taps:
                heard[tap] += tap.take()
            return all(frame in heard[tap] for tap, frames in wanted.items() for frame in frames)

        wait_until(arrived, "the frames, with their priority bits", 10)
    assert (services.status()["switch_errors"], services.status()["problems"]) == (0, [])
    reload(services, vlans=[], hairpin=[])


def test_a_full_port_takes_new_hosts(running, taps):
    services = running[1]
    reload(services, hosts_per_port=100)
    assert experiments.short_lived_hosts(taps[0], taps[2], range(1000, 1150))[0] == 150
    assert services.status()["hosts"] < 120 and ping(running[0], "h1", taps[2].ip)


def test_a_bridge_on_two_edge_ports_is_named_and_cut(running):
    lab, services, _ = running
    node = lab.net.addHost("legacy", ip=None)
    lab.box.janitor.adopt(f"/proc/{node.pid}/ns/net")
    node.cmd("ip link add name wall type bridge; ip link set wall up; ip address add 10.0.8.8/8 dev wall")
    for switch in ("s1", "s3"):
        wire = lab.net.addLink(node, lab.net[switch], port2=50)
        node.cmd(f"ip link set {wire.intf1} master wall")
        request = "set", "Interface", wire.intf2, "ofport_request=50"
        lab.box.run("ovs-vsctl", "add-port", switch, wire.intf2, "--", *request)
    wait_until(lambda: ping(lab, "h2", "10.0.8.8", "-W 1") and services.status()["problems"], "the problem")
    (problem,) = services.status()["problems"]
    assert "joins s1 port 50 and s3 port 50" in problem
    for host in lab.hosts:
        host.cmd("ip neighbour flush all")
    assert ping_all(lab)[0] == 0 and all(ping(lab, host.name, "10.0.8.8") for host in lab.hosts)
