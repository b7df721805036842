"""Stock Mininet as its users start it, with no configuration file."""

import re
import shutil
import socket
import sys
import time
import uuid
from pathlib import Path

import pytest

from hybridsdn.formats.generated import leaf_spine
from hybridsdn.formats.topology import load_topology
from hybridsdn.lab.network import open_lab
from hybridsdn.lab.ovs import private_open_vswitch
from hybridsdn.lab.perfect_routes import perfect_routes
from hybridsdn.lab.sandbox import sandbox, wait_until
from hybridsdn.lab.traffic import far_permutation
from hybridsdn.lab.workloads import WORKLOADS, running
from hybridsdn.web.client import Client
from tests.live.own_network import OwnNetwork, UnderHybridSDN, database, processes_marked, script
from tests.live.tools import ping
from tests.outside import HYBRIDSDN

pytestmark = pytest.mark.live

ROOT = Path(__file__).parents[2]
CUSTOM = ["--custom", ROOT / "mininet_scripts/topos.py"]


@pytest.fixture
def box():
    with sandbox() as box, private_open_vswitch(box):
        yield box


def mn(*arguments):
    """The system's, whose Python has none of hybridsdn's libraries, if there is one."""
    path = shutil.which("mn", path="/usr/bin:/usr/local/bin") or Path(sys.executable).with_name("mn")
    return script(path, *CUSTOM, *arguments, python=Path(path).read_text().splitlines()[0].split()[-1].lstrip("#!"))


def finish(box, command, status=0):
    """Its output, once it has ended and left no process and no interface."""
    mark = str(uuid.uuid4())
    process = box.start("mn", command, {"HOME": str(box.folder), "no_proxy": "*", "MARK": mark})
    assert process.wait(90) == status, box.log("mn")
    wait_until(lambda: not processes_marked(mark), "its processes to end")
    assert box.run("ovs-vsctl", "list-br") == "" and "-eth" not in box.run("ip", "link")
    assert "Traceback" not in box.log("mn")
    return box.log("mn")


def test_mn_starts_and_stops_everything_on_one_of_its_own_topologies(box):
    (box.folder / "commands").write_text(f"sh {' '.join(HYBRIDSDN)} status\n")
    options = ["--controller=hybridsdn", "--link=tc,bw=4", "--topo=torus,3,3", f"--post={box.folder / 'commands'}"]
    said = finish(box, mn(*options, "--test=pingall"))
    assert "(72/72 received)" in said
    assert re.search(r"Network +healthy", said) and "1 healthy of 1" in said


def test_mn_says_in_one_line_that_the_port_is_taken(box):
    with socket.create_server(("127.0.0.1", 6653)):
        said = finish(box, mn("--controller=hybridsdn", "--topo=six-switch"), status=1)
    assert said.splitlines()[-1].startswith("hybridsdn: the controller stopped: cannot listen for OpenFlow")


def test_mn_takes_the_topologies_with_a_controller_that_is_already_running(box):
    ready = '"ready":true,.*"switches":6,'
    (box.folder / "commands").write_text(
        f"sh until curl -s 127.0.0.1:8080/api/v1/status | grep -q '{ready}'; do sleep 0.1; done\npingall\n"
    )
    box.start("controller", [*HYBRIDSDN, "run"])
    wait_until(lambda: ":6653" in box.run("ss", "-Hltn"), "the controller")
    options = ["--controller=remote,port=6653", "--switch=ovs,datapath=user", f"--post={box.folder / 'commands'}"]
    assert "(30/30 received)" in finish(box, mn(*options, "--topo=hyperx,2,3", "--test=none"))


def test_the_example_script_gets_its_two_transfers_separated(box):
    said = finish(box, script(ROOT / "examples/own_network.py"))
    rates = [float(rate) for rate in re.findall(r"second \d+: ([\d.]+) Mbit/s", said)]
    assert "(12/12 received)" in said and max(rates[-3:]) > 6


def reaches(traffic, goodput, seconds=4, patience=40):
    """Keep the traffic going until it has that goodput over so many seconds. Returns the last that was measured."""
    deadline = time.monotonic() + patience
    last = []
    while time.monotonic() < deadline and (len(last) < seconds or sum(last) / seconds < goodput):
        last = [*last, traffic.goodput(1)][-seconds:]
    return sum(last) / seconds


def test_a_shaped_fat_tree_with_no_configuration_reaches_perfect_routes():
    # At 4 Mbit/s the userspace datapath needs all of a core, and the ratio would show what else the machine runs.
    rate = 2e6
    with open_lab(load_topology("fat-tree:4"), rate, UnderHybridSDN) as lab:
        lab.shorten_queues()
        client = Client(lab.net["c0"].url)
        assert {(link["capacity"], link["capacity_source"]) for link in client.get("topology")["links"]} == {
            (rate, "shaping")
        }
        client.call("POST", "optimizer/pause", {})
        with perfect_routes(lab) as install:
            install(far_permutation(lab, seed=1))
            with running(lab, WORKLOADS["long"], seed=1) as traffic:
                seconds = [traffic.goodput(1) for _ in range(9)]
        # Its best four seconds, as the controller's are its first four that are good enough.
        perfect = max(sum(seconds[start : start + 4]) / 4 for start in range(6))
        client.call("POST", "optimizer/resume", {})
        with running(lab, WORKLOADS["long"], seed=1) as traffic:
            moved = reaches(traffic, 0.95 * perfect)
            status = client.status()
        print(f"{moved / perfect:.2f} of perfect routes, which carry {perfect / 16 / rate:.0%} of line rate")
        assert moved >= 0.95 * perfect
        assert status["reroutes"] and not status["problems"]

        lab.box.run("tc", "-batch", "-", stdin="class change dev s1-eth1 parent 5: classid 5:1 htb rate 1Mbit\n")
        wait_until(lambda: [link["capacity"] for link in client.get("topology")["links"]].count(1e6) == 1, "the change")
        lab.net["c0"].stop()


class Unaware(OwnNetwork):
    """Learning switches with a spanning tree, which speak OpenFlow 1.0 to nobody."""

    def build(self):
        self.switch_options = {"failMode": "standalone", "inband": True, "protocols": "OpenFlow10"}
        self.switch_options |= {"datapath": self.datapath, "stp": True}
        super().build()
        for switch in self.net.switches:
            self.box.run("ovs-vsctl", "set", "Bridge", switch, "stp_enable=false", "rstp_enable=true")
        for host in self.hosts:
            self.box.run(*self.on(host.name), "ethtool", "-K", host.defaultIntf(), "tx", "off")


def test_attach_alone_separates_the_transfers_of_a_running_network_and_undo_restores_it():
    with open_lab(leaf_spine(2, 2, 2), kind=Unaware) as lab:
        lab.shorten_queues()
        lab.box.start("controller", [*HYBRIDSDN, "run"])
        wait_until(lambda: ping(lab, "h1", lab.net["h3"].IP()), "the spanning tree")
        before = database()
        with running(lab, WORKLOADS["long"], seed=1) as traffic:
            on_one_spine = reaches(traffic, 0.4 * 16e6, seconds=2)
            assert 0.4 * 16e6 <= on_one_spine < 0.55 * 16e6
            lab.box.run(*HYBRIDSDN, "attach")
            assert reaches(traffic, 0.8 * 16e6, seconds=2) >= 0.8 * 16e6
            status = Client("http://127.0.0.1:8080").status()
            assert {source["kind"] for source in status["sources"]} == {"sflow"} and not status["problems"]
        lab.box.run(*HYBRIDSDN, "attach", "--undo")
        assert database() == before
        wait_until(lambda: ping(lab, "h1", lab.net["h3"].IP()), "the spanning tree again")
