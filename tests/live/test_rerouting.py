"""Elephants moved on Open vSwitch. How fast they then go is measured in benchmarks/."""

import itertools
import json
import sys
from pathlib import Path

import pytest

from hybridsdn.formats.generated import fat_tree, leaf_spine
from hybridsdn.lab.network import Lab
from hybridsdn.lab.sandbox import wait_until
from hybridsdn.lab.traffic import Transfers, far_permutation, ping_all
from hybridsdn.routing.defaults import DefaultRoutes, follow
from tests.live.tools import add_ipv6, controlled, ping, reroute_packets, wait_until_rules_carry_traffic
from tests.model.network import MODES

pytestmark = pytest.mark.live

APPS = [str(Path(__file__).parents[2] / f"apps/{name}.py") for name in ("forwarding", "stats", "optimizer")]
RYU_MANAGER = str(Path(sys.executable).with_name("ryu-manager"))


def links_used(lab, services, pairs):
    routes, network = DefaultRoutes(lab.network), lab.network
    moved = {r["flow"]["src"]: r["path"] for r in services.client.reroutes() if not r["acknowledgements"]}
    for sender, receiver in pairs:
        default = network.switches_on(follow(network, routes.tree(lab.homes[receiver]), lab.homes[sender]))
        yield from itertools.pairwise(moved.get(lab.net[sender].IP(), default))


def wait_until_steady(services, periods):
    """Wait for this many plans in a row that change no rule."""
    since = {}

    def steady():
        status = services.status()
        plans = status["plans"].get("unchanged", 0)
        return plans - since.setdefault(status["flow_mods"], plans) >= periods

    wait_until(steady, "the rules to stay as they are", 40)


def test_a_fat_tree_permutation_ends_with_no_collision_stays_so_and_leaves_no_rule(runtime):
    from tests.live.stock_mininet import StockMininet

    on_ryu = runtime == "ryu"
    options = {"kind": StockMininet, "command": [RYU_MANAGER, *APPS]} if on_ryu else {"kind": Lab}
    with controlled(fat_tree(4), runtime, bandwidth=2e6, **options) as (lab, services):
        assert ping_all(lab) == (0, 240)
        assert services.status()["hosts"] == 16
        services.start_monitor()
        pairs = far_permutation(lab, seed=3)

        def no_collision():
            links = list(links_used(lab, services, pairs))
            return len(links) == len(set(links))

        assert not no_collision()
        transfers = Transfers(lab, pairs, 150)
        wait_until(no_collision, "a routing with no collision")
        wait_until_steady(services, periods=6)
        wait_until_rules_carry_traffic(lab)
        assert len(reroute_packets(lab)) == sum(len(reroute["rules_at"]) for reroute in services.client.reroutes())
        transfers.stop()
        services.wait_for(reroutes=0, reroute_rules=0, switch_errors=0)
        assert reroute_packets(lab) == []


@pytest.mark.parametrize("mode", MODES, ids=lambda mode: "-".join(mode.values()))
def test_ipv6_flows_are_parted(runtime, mode):
    algorithm = "rdsr" if mode["pipeline"] == "single-table" else "default"
    with controlled(leaf_spine(2, 2, 2), runtime, mode | {"algorithm": algorithm, "period": "500ms"}) as (
        lab,
        services,
    ):
        add_ipv6(lab)
        services.start_monitor()
        Transfers(lab, [("h1", "h3"), ("h2", "h3")], 90, ["--udp", "--bitrate", "1.6M"], ["fd00::3"] * 2)
        wait_until_rules_carry_traffic(lab)
        (reroute,) = services.client.reroutes()
        assert (reroute["flow"]["dst"], reroute["rules_at"]) == ("fd00::3", ["s1"])
        # Each leaf reaches the other through a spine, and both spines now forward a stream.
        for spine in ("s3", "s4"):
            counter = f"ip -s -j link show {spine}-eth2"
            wait_until(lambda c=counter: json.loads(lab.box.run(*c.split()))[0]["stats64"]["tx"]["bytes"] > 1e5, spine)
        status = services.status()
        assert status["switch_errors"] == 0
        assert 0 < status["lower_bound"] <= status["planned_utilization"]


def test_a_squeezed_elephant_is_parted_from_the_blast_by_two_monitors(runtime):
    with controlled(leaf_spine(2, 2, 2), runtime) as (lab, services):
        Transfers(lab, [("h1", "h3")], 90, ["--udp", "--bitrate", "3.85M"]).wait_for(1)
        Transfers(lab, [("h2", "h4")], 90, ["--congestion", "reno"])
        services.start_monitor()
        services.running["first monitor"] = services.running["monitor"]
        services.start_monitor()
        services.wait_for(monitors=2, elephants=2)
        wait_until_rules_carry_traffic(lab)
        assert len([reroute for reroute in services.client.reroutes() if not reroute["acknowledgements"]]) == 1


def test_the_forwarding_app_alone_gives_a_working_network():
    if not Path(RYU_MANAGER).exists():
        pytest.skip("Ryu needs Python 3.10 or 3.11")
    with controlled(leaf_spine(), "ryu", command=[RYU_MANAGER, "hybridsdn.apps.forwarding"]) as (lab, _):
        assert ping(lab, "h1", lab.net["h8"].IP())
        listeners = {line.split()[3] for line in lab.box.run("ss", "-Hltn").splitlines()}
        assert listeners == {"127.0.0.1:6653", "127.0.0.1:8080"}
