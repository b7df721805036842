"""Updates and faults on Open vSwitch. benchmarks/resilience.py times the same experiments."""

import json
import socket
import subprocess
import sys

import pytest

from hybridsdn.formats.generated import leaf_spine
from hybridsdn.lab.network import open_lab
from hybridsdn.lab.sandbox import wait_until
from hybridsdn.lab.traffic import far_permutation, ping_all
from tests.live.experiments import WANDERING, Pings, reroute_streams, route, two_controllers
from tests.live.tools import controlled, ofctl, paused, ping, rules, wait_for_rules

pytestmark = pytest.mark.live


@pytest.fixture(scope="module")
def network(runtime):
    with controlled(leaf_spine(3, 2, 2), runtime, WANDERING, mirrored=False) as (lab, services):
        assert ping_all(lab)[0] == 0
        yield lab, services


def verify():
    command = [sys.executable, "-m", "hybridsdn", "verify", "--json"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=100)
    return done.returncode, json.loads(done.stdout)


def test_reroutes_lose_no_packet(network):
    counts = reroute_streams(*network, far_permutation(network[0], 1), moves=15, rate=100)
    assert counts["moves"] >= 15 and counts["sent"] == counts["received"]


def test_a_cut_link_is_bypassed_with_no_controller_and_then_repaired(network):
    lab, services = network
    (cable, has_backup), _ = route(lab, "h1", "h6")
    assert has_backup
    with paused(services):
        lab.set_cable(cable, up=False)
        wait_until(lambda: cable not in dict(route(lab, "h1", "h6")), "the backup")
    services.wait_for(links=10, ready=True)
    assert ping_all(lab)[0] == 0
    lab.set_cable(cable, up=True)
    services.wait_until_ready()


def test_a_killed_controller_returns_to_the_same_rules(network):
    lab, services = network
    wait_for_rules(services)
    pings = Pings(lab, "h1", "h6")
    services.stop("controller")
    services.start_controller()
    services.wait_until_ready()
    assert (pings.stop()[0], services.status()["flow_mods"], services.status()["hosts"]) == (0, 0, 6)


def test_verify_shows_the_packet_that_a_foreign_rule_drops_and_emptied_tables_are_mended(network):
    lab, services = network
    ofctl(lab, "add-flow", "s1", "cookie=7,priority=1000,tcp,nw_dst=10.0.0.6,tp_dst=22,actions=drop")
    count = len(rules(lab, "s1"))
    ofctl(lab, "del-flows", "s1", "cookie=0x4853444e00000000/0xffffffff00000000")
    wait_until(lambda: len(rules(lab, "s1")) == count, "the rules to be mended")
    code, result = verify()
    assert (code, result["failures"][0]["packet"]["tcp_dst"]) == (1, 22)
    ofctl(lab, "del-flows", "s1", "cookie=7/-1")
    wait_for_rules(services)
    code, result = verify()
    assert (code, result["pairs"]) == (0, 30)


def test_the_late_close_of_an_old_connection_does_not_lose_its_switch(network):
    from tests.model.emulated import EmulatedNetwork

    _, services = network
    twins = [EmulatedNetwork(99, 1, {}, ("127.0.0.1", 6653)) for _ in range(2)]
    for twin in twins:
        twin.connect(twin.switches[99])
        wait_until(lambda twin=twin: twin.run(0.05) or twin.switches[99].rules, "the switch to join")
    twins[0].switches[99].socket.close()
    # Its echo is answered after the close has been seen.
    wait_until(lambda: twins[1].run(0.05) or twins[1].switches[99].slowest_echo, "an echo reply")
    assert (services.status()["switches"], twins[1].dropped_connections) == (6, 0)
    twins[1].switches[99].socket.shutdown(socket.SHUT_RDWR)
    services.wait_for(switches=5)


def test_the_standby_takes_over_and_the_deposed_leader_writes_nothing():
    with open_lab(leaf_spine(2, 2, 1), mirrored=False) as lab:
        first, second = two_controllers(lab, "os-ken", {"restart_wait": "2s"})
        assert ping(lab, "h1", "10.0.0.2")
        with paused(first):
            second.wait_until_ready()
            # The old leader wakes to this news, and would change rules for it.
            lab.set_cable(route(lab, "h1", "h2")[0][0], up=False)
            second.wait_for(links=6, ready=True)
        first.wait_for(role="standby", flow_mods=0)
        assert ping(lab, "h1", "10.0.0.2")
        assert second.status()["mended_rules"] == 0
        assert "Traceback" not in first.log() + second.log()
