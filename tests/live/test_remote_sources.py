"""Sources that are not the lab's own: softflowd, and mirrors that reach the monitor through a tunnel."""

import json
import sys

import pytest

from hybridsdn.formats.generated import leaf_spine
from hybridsdn.lab.sandbox import wait_until
from hybridsdn.lab.traffic import Transfers
from tests.live.tools import controlled, wait_until_rules_carry_traffic

pytestmark = pytest.mark.live


def moved_senders(services):
    return {reroute["flow"]["src"] for reroute in services.client.reroutes() if not reroute["acknowledgements"]}


def test_softflowds_export_moves_an_elephant():
    with controlled(leaf_spine(2, 2, 2), "os-ken") as (lab, services):
        collector, folder = f"127.0.0.1:{services.config.collectors.netflow_port}", lab.box.folder
        # The senders' switch is sampled, and its stamps are uptimes in IPFIX. The receivers' sends NetFlow v9.
        for mirror, options in zip(lab.mirrors, (["-v10", "-s4"], ["-v9"]), strict=True):
            own = ["-c", folder / f"{mirror}.ctl", "-p", folder / f"{mirror}.pid", "-tmaxlife=1", "-texpint=1"]
            lab.box.start(mirror, ["softflowd", "-d", "-i", mirror, "-n", collector, *own, *options])
        Transfers(lab, [("h1", "h3"), ("h2", "h4")], 90)
        wait_until_rules_carry_traffic(lab)
        assert moved_senders(services) & {"10.0.0.1", "10.0.0.2"}

        def sources():
            return {source["kind"]: source for source in services.status()["sources"]}

        wait_until(lambda: sources()["ipfix"]["counter_factor"], "the comparison with the ports")
        assert sources()["ipfix"]["counter_factor"] == pytest.approx(1, abs=0.35)
        assert {kind: source["state"] for kind, source in sources().items()} == {
            "ipfix": "healthy",
            "netflow9": "healthy",
        }


def mirror_through_tunnels(lab):
    """One sender's port is mirrored by ERSPAN and the other's by plain GRE, over a bridge of their own, to `remote`."""
    monitor_mac = "02:00:00:00:99:09"
    links = f"link add underlay0 up mtu 2000 type veth peer name remote mtu 2000 address {monitor_mac}\n"
    lab.box.run("ip", "-batch", "-", stdin=f"{links}link set remote up\n")
    datapath = "netdev" if lab.datapath == "user" else "system"
    commands = ["add-br underlay", f"set Bridge underlay datapath_type={datapath}", "add-port underlay underlay0"]
    for number, (kind, options) in enumerate((("erspan", "options:erspan_ver=1 options:erspan_idx=1"), ("gre", "")), 1):
        interface = f"name={kind}1 type={kind} options:remote_ip=192.0.2.9 options:key={number} {options}"
        commands += [
            f"--id=@{kind}-i create Interface {interface} ofport_request={60_000 + number}",
            f"--id=@{kind} create Port name={kind}1 interfaces=@{kind}-i",
            f"--id=@{kind}-from get Port s1-eth{number}",
            f"--id=@{kind}-m create Mirror name={kind} output_port=@{kind} select_src_port=@{kind}-from",
            f"add Bridge s1 ports @{kind}",
            f"add Bridge s1 mirrors @{kind}-m",
        ]
    lab.box.run("ovs-vsctl", *(word for command in commands for word in ("--", *command.split())))
    settings = "address add 192.0.2.1/24 dev underlay\nlink set underlay up\n"
    lab.box.run("ip", "-batch", "-", stdin=f"{settings}neighbor add 192.0.2.9 lladdr {monitor_mac} dev underlay\n")
    if lab.datapath == "user":
        lab.box.run("ovs-appctl", "tnl/neigh/set", "underlay", "192.0.2.9", monitor_mac)


def test_erspan_and_gre_mirrors_move_an_elephant():
    with controlled(leaf_spine(2, 2, 2), "os-ken", prepare=mirror_through_tunnels, mirrored=False) as (lab, services):
        command = [sys.executable, "-m", "hybridsdn", "monitor", "--interface=remote", "--json"]
        lab.box.start("monitor", [*command, "--config", services.config_file])
        services.wait_for(monitors=1)
        Transfers(lab, [("h1", "h3"), ("h2", "h4")], 90)
        wait_until_rules_carry_traffic(lab)
        assert moved_senders(services) & {"10.0.0.1", "10.0.0.2"}

        def large_flows():
            tallies = [json.loads(line) for line in lab.box.log("monitor").split("\n")[:-1] if line.startswith("{")]
            return {(flow["src"], flow["protocol"]) for one in tallies for flow in one["flows"] if flow["bytes"] > 1e5}

        wait_until(lambda: len(large_flows()) >= 2, "both transfers in a report")
        assert large_flows() == {("10.0.0.1", 6), ("10.0.0.2", 6)}
