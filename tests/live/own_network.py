"""A user's own Mininet, on an Open vSwitch that the test has started."""

import contextlib
import re
import subprocess
import sys
from pathlib import Path
from typing import ClassVar

from hybridsdn.mininet import HybridSDN
from tests.live.stock_mininet import TcLinked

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


class OwnNetwork(TcLinked):
    """What a user's script builds: shaped TCLinks, random MAC addresses, and `switch_options` for every switch."""

    switch_options: ClassVar = {}

    def add_controller(self):
        pass

    def build(self):
        self.add_controller()
        numbers = range(1, len(self.network.switches) + 1)
        self.start_with_links([self.net.addSwitch(f"s{n}", **self.switch_options) for n in numbers])


class UnderHybridSDN(OwnNetwork):
    controller_options: ClassVar = {}

    def add_controller(self):
        self.net.addController("c0", HybridSDN, log=self.box.folder / "controller.log", **self.controller_options)
