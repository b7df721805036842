"""`attach`, `attach --undo` and `doctor` against a real Open vSwitch database."""

import json
import re
import subprocess

import pytest
from typer.testing import CliRunner

from hybridsdn.cli.main import app
from hybridsdn.lab.ovs import private_open_vswitch
from hybridsdn.lab.sandbox import sandbox
from hybridsdn.measure.netlink import read_interfaces
from hybridsdn.model.errors import UserError
from hybridsdn.ovs.checks import send_buffer_faults
from hybridsdn.ovs.database import members, read_bridges
from tests.live.own_network import database

pytestmark = pytest.mark.live

OTHERS = "-- set-controller b tcp:127.0.0.1:6699 ptcp:6654:127.0.0.1 -- --id=@s create sFlow targets=127.0.0.2 agent=lo"


def hybridsdn(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).output


@pytest.fixture(scope="module")
def machine():
    with sandbox() as box, private_open_vswitch(box) as datapath:
        yield box, "netdev" if datapath == "user" else "system"


@pytest.fixture
def box(machine):
    """Bridges a and b with a cable between them, and a host's port on a that is shaped to 12 Mbit/s."""
    box, kind = machine
    box.run("ip", "-batch", "-", stdin="link add a1 type veth peer name b1\nlink add a2 type veth peer name host\n")
    for bridge, ports in (("a", "add-port a a1 -- add-port a a2"), ("b", "add-port b b1")):
        box.run("ovs-vsctl", *f"add-br {bridge} -- set Bridge {bridge} datapath_type={kind} -- {ports}".split())
    shape(box, "a2", "12Mbit")
    yield box
    box.run("ovs-vsctl", "del-br", "a", "--", "del-br", "b")
    box.run("ip", "-batch", "-", stdin="link delete a1\nlink delete a2\n")


def shape(box, interface, rate):
    commands = f"qdisc add dev {interface} root handle 5: htb default 1\n"
    box.run("tc", "-batch", "-", stdin=f"{commands}class add dev {interface} parent 5: classid 5:1 htb rate {rate}\n")


def tables(box, bridge):
    ofctl = ["ovs-ofctl", "-O", "OpenFlow10,OpenFlow13"]
    return sorted(box.run(*ofctl, "dump-flows", bridge, "--no-stats").replace(" reset_counts", "").splitlines())


def test_attach_prepares_every_bridge_once_and_undo_puts_everything_back(box):
    box.run("ovs-vsctl", *["set", "Bridge", "a", "protocols=OpenFlow10", "stp_enable=true", "other_config:note=mine"])
    box.run("ovs-ofctl", "add-flow", "a", "priority=7,ip,nw_dst=10.0.0.9,actions=drop")
    box.run("ovs-ofctl", "-O", "OpenFlow13", "add-group", "b", "group_id=4,type=all,bucket=output:1")
    box.run("ovs-ofctl", "-O", "OpenFlow13", "add-meter", "b", "meter=2,kbps,band=type=drop,rate=900")
    box.run("ovs-ofctl", "-O", "OpenFlow13", "add-flow", "b", "priority=9,actions=meter:2,group:4")
    before = database(), tables(box, "a"), tables(box, "b")

    planned = hybridsdn("attach", "--dry-run")
    assert database() == before[0] and "would change 2 of 2" in planned
    said = hybridsdn("attach")
    assert said.splitlines()[:-1] == planned.splitlines()[:-1] and "2 rules are kept for --undo" in said
    a, b = read_bridges().values()
    assert sorted(a.row["protocols"]) == ["OpenFlow10", "OpenFlow13"] and not a.row["stp_enable"]
    for bridge in (a, b):
        assert (bridge.row["fail_mode"], bridge.row["other_config"]["disable-in-band"]) == ("secure", "true")
        assert [row["target"] for row in bridge.controllers] == ["tcp:127.0.0.1:6653"]
        assert bridge.sflow["targets"] == "127.0.0.1:6343"
    assert a.sflow["sampling"] <= 25 < b.sflow["sampling"]
    assert read_interfaces()["a2"].shaped_rate == 12e6

    attached = database()
    assert "Changed 0 of 2" in hybridsdn("attach") and database() == attached
    hybridsdn("attach", "--undo", "--dry-run")
    assert database() == attached
    box.run("ovs-ofctl", "-O", "OpenFlow13", "add-flow", "a", "priority=400,actions=drop")
    assert "Changed 2 of 2" in hybridsdn("attach", "--undo")
    assert (database(), tables(box, "a"), tables(box, "b")) == before
    assert "Changed 0 of 2" in hybridsdn("attach", "--undo")


def test_another_controller_or_collector_is_replaced_only_by_force_and_comes_back(box, tmp_path):
    box.run("ovs-vsctl", *OTHERS.split(), "--", "set", "Bridge", "b", "sflow=@s")
    box.run("ovs-ofctl", "add-flow", "b", "priority=9,actions=drop")
    before = database(), tables(box, "b")
    with pytest.raises(UserError, match=r"(?s)b has the controller tcp:127.0.0.1:6699.*sFlow to 127.0.0.2.*--force"):
        hybridsdn("attach")
    assert database() == before[0]

    hybridsdn("attach", "b", "--force")
    assert not read_bridges()["a"].controllers and tables(box, "b") == []
    # What is replaced the second time is our own, and must not become what the undo restores.
    (tmp_path / "config.yaml").write_text("openflow: {port: 6700}\nlink_capacity: 1Mbit")
    hybridsdn("attach", "b", "--config", tmp_path / "config.yaml")
    targets = box.run("ovs-vsctl", "get-controller", "b").split()
    assert targets == ["ptcp:6654:127.0.0.1", "tcp:127.0.0.1:6700"] and read_bridges()["b"].sflow["sampling"] <= 2
    hybridsdn("attach", "--undo")
    assert (database(), tables(box, "b")) == before


def test_mirrors_take_the_hosts_ports_and_an_undo_leaves_later_changes(box):
    before = database()
    said = hybridsdn("attach", "--mirror")
    assert "hybridsdn monitor --interface=a-mirror\n" in said and "UP" in box.run("ip", "link", "show", "a-mirror")
    a, b = read_bridges().values()
    names = {port["_uuid"]: port["name"] for port in a.ports}
    assert [names[uuid] for uuid in members(a.mirrors[0]["select_src_port"])] == ["a2"]
    assert not b.mirrors and not a.sflow and "Changed 0 of 2" in hybridsdn("attach", "--mirror")
    box.run("ovs-vsctl", "set", "Bridge", "b", "fail_mode=standalone")
    assert "leave fail_mode" in hybridsdn("attach", "--undo")
    box.run("ovs-vsctl", "clear", "Bridge", "b", "fail_mode")
    assert database() == before and "a-mirror" not in read_interfaces()


def test_what_attach_cannot_do_is_said_and_changes_nothing(box):
    box.run("ip", "-batch", "-", stdin="link set dev a up\nroute add default dev a\n")
    box.run("ovs-vsctl", "set", "Bridge", "b", "external_ids:hybridsdn-undo=broken")
    before = database()
    for arguments, message in (
        (["a"], "a carries this machine's default route"),
        (["b", "--undo"], "b: external_ids:hybridsdn-undo is damaged"),
        (["c"], "no bridge is named 'c'"),
        (["a", "--address", "here"], "not an IP address"),
    ):
        with pytest.raises(UserError, match=message):
            hybridsdn("attach", *arguments)
    assert database() == before


def test_the_doctor_names_the_bridges_that_would_break_a_network(box):
    def faults():
        findings = json.loads(hybridsdn("doctor", "--json"))
        return {each["what"]: each["detail"] for each in findings if each["state"] == "fault"}

    same = "other_config:datapath-id=0000000000000007"
    box.run("ovs-vsctl", *f"set Bridge a datapath_type=netdev protocols=OpenFlow10 {same}".split())
    box.run("ovs-vsctl", *f"set Bridge b fail_mode=secure {same}".split())
    box.run("ip", "address", "add", "10.9.9.9/32", "dev", "lo")
    box.run("ovs-vsctl", "set-controller", "b", "tcp:10.9.9.9:6653")
    with subprocess.Popen(["unshare", "--net", "sh", "-c", "echo; exec cat"], stdin=-1, stdout=-1) as host:
        host.stdout.readline()
        box.run("ip", "link", "set", "host", "netns", host.pid)
        found = faults()
        assert {what: re.match(r"[\w ,()]+", detail)[0] for what, detail in found.items()} == {
            "OpenFlow version": "a",
            "Fail mode": "a",
            "In-band rules": "b",
            "Datapath ids": "a, b have the same datapath id, 0000000000000007",
            "Checksum offload": "host (behind a2)",
        }
        assert "TCP hangs" in hybridsdn("attach", "--force")
        box.run("nsenter", f"--target={host.pid}", "--net", "ethtool", "-K", "host", "tx", "off")
        box.run("ovs-vsctl", "remove", "Bridge", "b", "other_config", "datapath-id")
        assert faults() == {}
        box.run("nsenter", f"--target={host.pid}", "--net", "ip", "link", "set", "host", "netns", box.processes[0].pid)


def test_shaped_userspace_ports_are_named_when_their_queues_outgrow_the_send_buffer(box):
    def faults(buffer_bytes):
        return list(send_buffer_faults(read_bridges().values(), read_interfaces(), buffer_bytes))

    box.run("ovs-vsctl", "set", "Bridge", "a", "datapath_type=netdev")
    shape(box, "a1", "4Mbit")
    ((_, detail),) = faults(23_040)
    assert "room for about 10 packets" in detail
    assert not faults(int(re.search(r"wmem_default=(\d+)", detail)[1]))


def test_shaping_is_read_from_the_kernel(box):
    box.run("tc", *["qdisc", "add", "dev", "a1", "root", "tbf", "rate", "2.5Mbit", "burst", "15000", "latency", "10ms"])
    shape(box, "b1", "40Gbit")
    first = read_interfaces()
    assert [first[name].shaped_rate for name in ("a1", "a2", "b1", "host")] == [2.5e6, 12e6, 40e9, None]
    assert (first["a1"].kind, first["a1"].peer) == ("veth", "b1")
    box.run("tc", *["class", "change", "dev", "a2", "parent", "5:", "classid", "5:1", "htb", "rate", "3Mbit"])
    assert read_interfaces()["a2"].shaped_rate == 3e6
