"""Routed mode, policies and OSPF, with Linux hosts and FRR."""

import re
import signal

import pytest

from hybridsdn.formats.generated import leaf_spine
from hybridsdn.lab.routed import OspfLab, RoutedLab
from hybridsdn.lab.sandbox import wait_until
from hybridsdn.lab.traffic import Transfers, ping_all
from hybridsdn.model.flows import FlowKey, FlowReport, MeasuredFlow
from hybridsdn.model.network import Switch, cabled
from tests.live.experiments import Pings
from tests.live.tools import add_waypoint, controlled, ping, rules, wait_until_rules_carry_traffic
from tests.outside import run, tool

pytestmark = pytest.mark.live

UDP = ["--udp", "--bitrate", "1.5M"]


def test_hosts_are_routed_in_both_families_and_new_weights_lose_no_ping():
    settings = {"routes": [{"prefix": "192.0.2.0/24", "via": "10.3.0.2"}]}
    with controlled(leaf_spine(3, 2, 2), "os-ken", settings, kind=RoutedLab, mirrored=False) as (lab, services):
        assert ping(lab, "h1", "fd00:3::2") and ping_all(lab)[0] == 0
        assert ping(lab, "h1", "10.2.0.1") and ping(lab, "h1", "fd00:1::1")
        assert "ttl=61" in lab.net["h1"].cmd("ping -nc1 10.3.0.2")
        assert "From 10.3.0.1 icmp_seq=1 Time to live exceeded" in lab.net["h1"].cmd("ping -nc1 -t3 -W5 10.3.0.2")
        assert "Time exceeded" in lab.net["h1"].cmd("ping -nc1 -t2 -W5 fd00:3::2")
        assert "Net Unreachable" in lab.net["h1"].cmd("ping -nc1 -W5 198.51.100.1")
        lab.net["h5"].cmd("ip address add 192.0.2.7/32 dev lo")
        assert ping(lab, "h1", "192.0.2.7") and ping(lab, "h6", "192.0.2.7")

        pings, paths = Pings(lab, "h1", "h5"), set()
        for heavy in (0, 1, 0):
            services.write_config(
                links=[link | {"weight": 1 + 9 * (n == heavy)} for n, link in enumerate(services.values["links"])]
            )
            services.client.call("POST", "reload")
            services.wait_for(ready=True, updating=False)
            paths.add(services.client.get("trace", src="10.1.0.2", dst="10.3.0.2")["flow"]["path"][1])
            pings.wait_for_more()
        assert (pings.stop()[0], paths, run("verify").returncode) == (0, {"s4", "s5"}, 0)


@pytest.mark.parametrize("kind", ["bridged", "routed"])
def test_every_packet_that_arrives_has_passed_the_waypoint_through_a_reroute_and_a_cut(kind):
    src, dst = ("10.0.0.1", "10.0.0.3") if kind == "bridged" else ("10.1.0.2", "10.3.0.2")
    policy = {"src": src, "dst": dst, "via": "s2", "ports": [8, 9]}
    options = {"prepare": lambda lab: add_waypoint(lab, "s2", policy["ports"]), "mirrored": False}
    options |= {"kind": RoutedLab} if kind == "routed" else {}
    with controlled(leaf_spine(3, 2, 1), "os-ken", {"policies": [policy], "flow": "host-pair"}, **options) as (
        lab,
        services,
    ):
        captures = {}
        for node in ("firewall", "h3"):
            command = [
                tool("tcpdump"),
                "-lnQ",
                "in",
                "--immediate-mode",
                "-i",
                lab.net[node].defaultIntf(),
                f"icmp and src {src}",
            ]
            captures[node] = lab.box.start(node, [*lab.on(node), *command])
            wait_until(lambda node=node: "listening" in lab.box.log(node), "tcpdump")
        pings = Pings(lab, "h1", "h3")
        assert ping_all(lab)[0] == 0

        # The way to the waypoint looks taken, so one of the two flows has to leave it.
        rival = FlowKey(src, lab.net["h2"].IP())
        usual = services.client.get("trace", src=src, dst=dst)["flow"]["path"]
        services.client.call("POST", "pins", {"flow": rival.as_json(), "path": usual[:3]})
        flows = tuple(MeasuredFlow(key, 45_000) for key in (FlowKey(src, dst), rival))

        def moved():
            services.client.report(FlowReport("test", 0.2, flows))
            return [each["path"] for each in services.client.reroutes() if each["flow"]["dst"] == dst]

        ((_, spine, waypoint, *_),) = wait_until(moved, "the reroute")
        services.wait_for(updating=False)
        assert spine != usual[1] and waypoint == "s2"
        wait_until(
            lambda: (
                "n_packets=0," not in str([it for it in rules(lab, "s1") if "priority=1900" in it] or "n_packets=0,")
            ),
            "its rule",
        )
        pings.wait_for_more(50)
        lab.set_cable(int(spine[1:]) - 4, up=False)
        services.wait_for(links=10, ready=True)
        pings.wait_for_more(50)
        pings.stop()
        for capture in captures.values():
            capture.send_signal(signal.SIGINT)
            capture.wait()
        passed, arrived = (set(re.findall(r"id \d+, seq \d+", lab.box.log(node))) for node in captures)
        assert len(arrived) > 100 and arrived <= passed

        lab.box.run("ip", "link", "set", "s2-eth9", "down")
        wait_until(lambda: services.status()["problems"], "the operator to be told")
        assert "0 received" in lab.net["h1"].cmd("ping -nc1 -W1", dst)


def test_beside_ospf_a_reroute_passes_a_legacy_router_and_goes_when_ospf_reconverges():
    switches = [Switch("a", 1, 2), Switch("b", 2, 2), Switch("old", 3), Switch("d", 4)]
    network = cabled(
        "kite", switches, [(a, b, 4e6, weight) for a, b, weight in ((0, 1, 5), (0, 2, 5), (2, 3, 1), (3, 1, 1))]
    )
    settings = {"flow": "host-pair", "ospf": {"settle": "1s"}}
    with controlled(
        network, "os-ken", None, kind=OspfLab, legacy=[2], prepare=lambda lab: settle_soon(lab, settings)
    ) as (lab, services):
        assert ping_all(lab)[0] == 0
        services.start_monitor()
        transfers = Transfers(lab, [("h1", "h3"), ("h2", "h4")], 90, UDP)
        wait_until_rules_carry_traffic(lab)
        (reroute,) = services.client.reroutes()
        assert (reroute["path"], reroute["rules_at"]) == (["a", "old", "d", "b"], ["a"])
        assert [len(rules(lab, name)) for name in ("s1", "s2", "s3", "s4")] == [3, 2, 1, 2]
        assert min(transfers.wait_for(len(transfers.goodput()) + 2)[-2:]) > 2e6
        traced = run("trace", reroute["flow"]["src"], reroute["flow"]["dst"]).stdout
        assert "priority 400" in traced and "old: legacy, by OSPF's route" in traced

        # The legacy router would now send the flow straight back. No port has changed; only the database shows it.
        costly = ["configure terminal", "interface r3-eth1", "ip ospf cost 100"]
        lab.box.run("vtysh", "--vty_socket", lab.box.folder / "r3", *(f"--command={line}" for line in costly))
        services.wait_for(reroutes=0, reroute_rules=0, ready=True)
        assert ping_all(lab)[0] == 0


def settle_soon(lab, settings):
    own = lab.settings()
    lab.settings = lambda: own | settings | {"ospf": own["ospf"] | settings["ospf"]}
