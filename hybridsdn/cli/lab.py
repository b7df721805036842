"""hybridsdn lab"""

import contextlib
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from hybridsdn.cli.inputs import read_network
from hybridsdn.cli.options import Bandwidth, ConfigFile, LabRuntime, LabSource, Runtime, Source, Topology, read_option
from hybridsdn.cli.output import progress
from hybridsdn.model.units import format_rate, parse_rate

if TYPE_CHECKING:
    from hybridsdn.lab.network import Lab
    from hybridsdn.lab.services import Services


@contextlib.contextmanager
def running_lab(
    topology: str, bandwidth: str, runtime: Runtime | None, config: Path | None, source: Source
) -> Iterator[tuple["Lab", "Services"]]:
    """A lab under a ready controller, with its progress on standard error."""
    from hybridsdn.formats.config import load_config
    from hybridsdn.lab.network import open_lab
    from hybridsdn.lab.sandbox import check_machine
    from hybridsdn.lab.services import Services
    from hybridsdn.openflow.launcher import has_ryu, require_ryu

    network, speed = read_network(topology), read_option("--bandwidth", parse_rate, bandwidth)
    settings = load_config(config).model_dump(exclude_unset=True)
    runtime = runtime or (Runtime.RYU if has_ryu() else Runtime.OS_KEN)
    if runtime is Runtime.RYU:
        require_ryu()
    check_machine()
    hosts = sum(switch.hosts for switch in network.switches)
    progress.print(
        f"Building {network.name}: {len(network.switches)} switches, {hosts} hosts, {format_rate(speed)} links"
    )
    with open_lab(network, speed, mirrored=source is Source.MIRROR) as built:
        starter = "ryu-manager" if runtime is Runtime.RYU else "os-ken"
        datapath = "kernel" if built.datapath == "kernel" else "userspace"
        progress.print(f"Starting the controller under {starter}, for Open vSwitch's {datapath} datapath")
        services = Services(built, runtime.value, settings)
        services.start_controller()
        started = time.monotonic()
        services.connect_switches()
        progress.print(f"Ready {time.monotonic() - started:.1f} s after the switches were pointed at it")
        yield built, services


def prompt(built: "Lab", services: "Services") -> None:
    from mininet.cli import CLI
    from mininet.log import setLogLevel

    progress.print(f"Logs and config.yaml are in {built.box.folder} until you exit.")
    progress.print(f"The API is inside the lab: sh curl -s {services.client.url}/api/v1/status")
    setLogLevel("output")
    CLI(built.net)


def lab(
    topology: Topology = "fat-tree:4",
    bandwidth: Bandwidth = "4Mbit",
    runtime: LabRuntime = None,
    config: ConfigFile = None,
    source: LabSource = Source.MIRROR,
) -> None:
    """Start a network with its controller and monitor, and give the Mininet prompt. Needs root."""
    with running_lab(topology, bandwidth, runtime, config, source) as (built, services):
        if built.homes:
            services.start_source(source.value)
        prompt(built, services)
