"""A user's own Mininet, on an Open vSwitch that the test has started."""

import contextlib
import re
import subprocess
import sys
from pathlib import Path
from typing import ClassVar

from mininet.link import TCLink

from hybridsdn.lab.network import Lab
from hybridsdn.mininet import HybridSDN

# Mininet's first use raises limits of the whole machine, and mn cleans up the whole machine after an error.
_CONTAINED = """
import mininet.clean, mininet.net, runpy, sys
mininet.net.Mininet.inited = True
mininet.clean.cleanup = lambda: None
sys.argv.pop(0)
runpy.run_path(sys.argv[0], run_name='__main__')
"""
_REPORTED = {"_uuid", "status", "rstp_status", "statistics", "rstp_statistics", "is_connected", "role"}
_UUID = r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}"


def script(path, *arguments, python=sys.executable):
    """The command that runs mn, or another Mininet script."""
    return [python, "-c", _CONTAINED, path, *arguments]


def database():
    """What is configured in Open vSwitch, without the ids of records and the state that it reports."""
    found = {}
    for table in ("Bridge", "Controller", "sFlow", "Mirror", "Port"):
        listing = re.sub(_UUID, "id", subprocess.check_output(["ovs-vsctl", "list", table], text=True))
        found[table] = sorted(
            [line for line in record.splitlines() if line.split()[0] not in _REPORTED]
            for record in listing.split("\n\n")
        )
    return found


def processes_marked(mark):
    found = []
    for entry in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            found += [entry.name] if mark.encode() in (entry / "environ").read_bytes() else []
    return found


class OwnNetwork(Lab):
    """What a user's script builds: shaped TCLinks, random MAC addresses, and `switch_options` for every switch."""

    switch_options: ClassVar = {}

    def add_controller(self):
        pass

    def build(self):
        net = self.net
        net.autoSetMacs = False
        self.add_controller()
        switches = [net.addSwitch(f"s{n}", **self.switch_options) for n in range(1, len(self.network.switches) + 1)]
        shaping = {"cls": TCLink, "bw": self.bandwidth / 1e6}
        for link in self.network.links:
            if link.source < link.target:
                net.addLink(switches[link.source], switches[link.target], **shaping)
        for position, switch in enumerate(self.network.switches):
            for _ in range(switch.hosts):
                net.addLink(self.add_host(position), switches[position], **shaping)
        net.start()

    def shorten_queues(self):
        """As max_queue_size would, which needs netem. A queue of 1,000 packets holds 3 s at 4 Mbit/s."""
        for wire in self.net.links:
            for end in (wire.intf1, wire.intf2):
                self.box.run(*self.on(end.node.name), "tc", *f"qdisc add dev {end} parent 5:1 pfifo limit 20".split())


class UnderHybridSDN(OwnNetwork):
    controller_options: ClassVar = {}

    def add_controller(self):
        self.net.addController("c0", HybridSDN, log=self.box.folder / "controller.log", **self.controller_options)
