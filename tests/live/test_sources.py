"""Each source alone gets elephants moved on Open vSwitch."""

import json
import signal
import sys

import pytest

from hybridsdn.formats.generated import leaf_spine
from hybridsdn.lab.sandbox import sandbox, wait_until
from hybridsdn.lab.traffic import Transfers
from tests.live.tools import controlled, wait_until_rules_carry_traffic

pytestmark = pytest.mark.live


@pytest.mark.parametrize(
    ("source", "kind", "flow"),
    [("sflow", "sflow", "five-tuple"), ("netflow", "netflow5", "host-pair"), ("ipfix", "ipfix", "prefix-pair")],
)
def test_an_export_with_no_mirror_parts_two_transfers(runtime, source, kind, flow):
    settings = {"flow": flow, "prefix_length": {"ipv4": 32}}
    with controlled(leaf_spine(2, 2, 2), runtime, settings, mirrored=False) as (lab, services):
        services.start_source(source)
        Transfers(lab, [("h1", "h3"), ("h2", "h4")], 90)
        wait_until_rules_carry_traffic(lab)
        status = services.status()
        assert (status["monitors"], status["switch_errors"]) == (0, 0)
        assert {source["kind"] for source in status["sources"]} == {kind}
        assert "malformed" not in status["datagrams"]
        assert any(not reroute["acknowledgements"] for reroute in services.client.reroutes())


def test_a_monitor_shows_top_talkers_until_its_controller_is_back():
    with controlled(leaf_spine(2, 2, 2), "os-ken", {"period": "500ms"}) as (lab, services):
        services.start_monitor()
        services.wait_for(monitors=1)
        Transfers(lab, [("h1", "h3")], 90).wait_for(1)
        services.stop("controller")
        wait_until(lambda: "tcp 10.0.0.1:" in lab.box.log("monitor"), "a table of flows")
        services.start_controller()
        services.wait_for(monitors=1)


def test_a_monitor_counts_each_packet_or_its_drop_and_follows_a_new_interface():
    flood = """
import socket, sys
with socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as sender:
    sender.bind(("out", 0))
    for _ in range(int(sys.argv[1])):
        sender.send(bytes(12) + bytes.fromhex("080045000000000000004011") + bytes(76))
"""
    with sandbox() as box:

        def make_link():
            commands = "link add out type veth peer name mirror\n"
            commands += "".join(f"link set {end} addrgenmode none\nlink set {end} up\n" for end in ("out", "mirror"))
            box.run("ip", "-batch", "-", stdin=commands)

        def tallies():
            return [json.loads(line) for line in box.log("monitor").split("\n")[:-1] if line.startswith("{")]

        def total(name):
            return sum(tally[name] for tally in tallies())

        make_link()
        options = ["--interface=mirror", "--controller=none", "--period=100ms", "--json"]
        monitor = box.start("monitor", [sys.executable, "-m", "hybridsdn", "monitor", *options])
        wait_until(tallies, "the monitor")
        monitor.send_signal(signal.SIGSTOP)
        box.run(sys.executable, "-c", flood, 150_000)
        monitor.send_signal(signal.SIGCONT)
        wait_until(lambda: total("packets") + total("dropped_packets") == 150_000, "every packet")
        assert total("dropped_packets") > 0 and total("bytes") == 100 * total("packets")

        box.run("ip", "link", "delete", "out")
        make_link()
        counted, periods = total("packets"), len(tallies())
        wait_until(lambda: len(tallies()) > periods + 1, "the next period")
        box.run(sys.executable, "-c", flood, 10)
        wait_until(lambda: total("packets") == counted + 10, "packets on the new interface")
