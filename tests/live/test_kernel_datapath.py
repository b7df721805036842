"""What only the kernel datapath shows: hosts that keep their offloads, and real 802.1Q interfaces."""

import json
import re
from collections import Counter

import pytest

from hybridsdn.formats.generated import leaf_spine
from hybridsdn.lab.sandbox import wait_until
from hybridsdn.lab.traffic import Transfers, ping_all
from tests.live.tools import controlled, paused, ping, wait_for_rules, wait_until_rules_carry_traffic

pytestmark = [pytest.mark.live, pytest.mark.kernel]


@pytest.fixture(scope="module")
def network():
    with controlled(leaf_spine(2, 2, 2), "os-ken", bandwidth=50e6, offloads=True) as (lab, services):
        assert lab.datapath == "kernel"
        yield lab, services


def sent(lab, node, interface):
    return json.loads(lab.box.run(*lab.on(node), "ip", "-s", "-j", "link", "show", interface))[0]["stats64"]["tx"]


def test_the_first_pings_arrive_and_no_rule_is_refused(network):
    lab, services = network
    assert ping_all(lab) == (0, 12)
    assert ping(lab, "h1", lab.net["h4"].IP(), "-M do -s 1472")
    assert services.status()["switch_errors"] == 0


def test_sflow_with_about_one_sample_a_period_is_never_set_aside(network):
    lab, services = network
    # The rate for 40 samples a period if frames had 1,500 bytes.
    lab.export_flows("sflow", services.config.collectors.sflow_port, sampling=100)
    transfers, states = Transfers(lab, [("h1", "h3"), ("h2", "h4")], 90), Counter()

    def watched():
        states.update(source["state"] for source in services.status()["sources"])
        return len(transfers.goodput()) >= 15

    wait_until(watched, "15 seconds of the transfers", 60)
    flows = sum(source["flows"] for source in services.status()["sources"])
    transfers.stop()
    lab.box.run("ovs-vsctl", "clear", "Bridge", "s1", "sflow", "--", "clear", "Bridge", "s2", "sflow")
    assert states["healthy"] and flows and states.keys() <= {"healthy", "idle"}, states
    services.wait_for(reroutes=0)


def test_tcp_in_unsegmented_frames_is_carried_measured_and_moved(network):
    lab, services = network
    services.start_monitor()
    transfers = Transfers(lab, [("h1", "h3"), ("h2", "h4")], 90)
    wait_until_rules_carry_traffic(lab)
    wait_until(lambda: all(sent(lab, spine, f"{spine}-eth2")["bytes"] > 2e6 for spine in ("s3", "s4")), "both spines")
    transfers.stop()
    counters = sent(lab, "h1", "h1-eth0")
    assert counters["bytes"] / counters["packets"] > 1514


def test_an_8021q_interface_is_refused_visibly_until_its_vlan_is_carried(network):
    lab, services = network
    # VLAN 2 is also the SwID of the second host's switch.
    for number, name in ((1, "h1"), (3, "h3")):
        commands = f"link add link {name}-eth0 name vlan2 up type vlan id 2\naddress add 10.2.0.{number}/24 dev vlan2\n"
        lab.box.run(*lab.on(name), "ip", "-batch", "-", stdin=commands)
    assert not ping(lab, "h1", "10.2.0.3", "-W 1")
    wait_until(lambda: any("'vlans: all'" in problem for problem in services.status()["problems"]), "the problem")
    services.write_config(vlans="all")
    services.client.call("POST", "reload", {})
    lab.box.run(*lab.on("h1"), "ip", "neighbour", "flush", "all")
    assert ping(lab, "h1", "10.2.0.3", "-M do -s 1472")
    wait_for_rules(services)
    with paused(services):
        assert ping(lab, "h1", "10.2.0.3", "-M do -s 1472")
    assert ping(lab, "h1", lab.net["h3"].IP())


def test_links_outlast_an_overload_that_loses_their_probes_and_a_dead_one_is_still_found(network):
    """It takes the shaping off two hosts, so it comes last."""
    lab, services = network

    def lost_upcalls():
        return int(re.search(r"lost:(\d+)", lab.box.run("ovs-appctl", "dpctl/show"))[1])

    lab.box.run(*lab.on("h1"), "tc", "qdisc", "del", "dev", "h1-eth0", "root")
    lab.box.run("tc", "qdisc", "del", "dev", lab.net["h2"].defaultIntf().link.intf2.name, "root")
    lab.export_flows("sflow", 6399, sampling=1)
    before = lost_upcalls()
    transfers = Transfers(lab, [("h1", "h2")], 60)
    wait_until(lambda: len(transfers.goodput()) >= 8, "eight seconds of overload")
    assert lost_upcalls() - before > 1000 and "link down" not in services.log()
    lab.box.run("tc", "qdisc", "replace", "dev", "s3-eth1", "root", "netem", "loss", "100%")
    services.wait_for(links=6)
    transfers.stop()
    assert services.log().count("link down") == 1
