"""hybridsdn lab"""

import contextlib
import secrets
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple
from urllib.parse import quote

from hybridsdn.cli.inputs import read_network
from hybridsdn.cli.options import (
    Bandwidth,
    ConfigFile,
    LabMode,
    LabRuntime,
    LabSource,
    Legacy,
    Listen,
    Mode,
    Runtime,
    Source,
    Topology,
    read_option,
)
from hybridsdn.cli.output import progress
from hybridsdn.model.declared import find_switch
from hybridsdn.model.errors import UserError
from hybridsdn.model.network import Network
from hybridsdn.model.units import format_rate, parse_rate

if TYPE_CHECKING:
    from hybridsdn.lab.network import Lab
    from hybridsdn.lab.services import Services


class LabOptions(NamedTuple):
    topology: str
    bandwidth: str
    runtime: Runtime | None
    config: Path | None
    source: Source
    mode: Mode | None
    legacy: list[str] | None
    listen: str


def _legacy_positions(network: Network, names: list[str], mode: str) -> set[int]:
    if names and mode != "ospf":
        raise UserError("--legacy goes with --mode ospf")
    known = {switch.name: position for position, switch in enumerate(network.switches)}
    found = {read_option("--legacy", lambda name: find_switch(name, known), name) for name in names}
    if len(found) == len(known):
        raise UserError("--legacy: at least one switch must have OpenFlow")
    return found


@contextlib.contextmanager
def running_lab(options: LabOptions) -> Iterator[tuple["Lab", "Services"]]:
    """A lab under a ready controller, with its progress on standard error."""
    from hybridsdn.config.sections import is_loopback
    from hybridsdn.formats.config import load_config
    from hybridsdn.lab.network import open_lab
    from hybridsdn.lab.routed import LABS
    from hybridsdn.lab.sandbox import check_machine
    from hybridsdn.lab.services import Services
    from hybridsdn.lab.window import Window
    from hybridsdn.runtime.launcher import has_ryu, require_ryu
    from hybridsdn.web.access import token_of

    network, speed = read_network(options.topology), read_option("--bandwidth", parse_rate, options.bandwidth)
    config = load_config(options.config)
    settings, mode = config.model_dump(exclude_unset=True), options.mode.value if options.mode else config.mode
    legacy = _legacy_positions(network, options.legacy or [], mode)
    runtime = options.runtime or (Runtime.RYU if has_ryu() else Runtime.OS_KEN)
    if runtime is Runtime.RYU:
        require_ryu()
    check_machine()
    window, token = Window(options.listen), token_of(config.http)
    if not is_loopback(window.host):
        token = token or secrets.token_hex(16)
        settings["http"] = settings.get("http", {}) | {"host": "0.0.0.0", "token": token}
    hosts = sum(switch.hosts for switch in network.switches)
    progress.print(
        f"Building {network.name}: {len(network.switches)} switches, {hosts} hosts, {format_rate(speed)} links"
    )
    with (
        contextlib.closing(window),
        open_lab(network, speed, LABS[mode], options.source is Source.MIRROR, legacy) as built,
    ):
        starter = "ryu-manager" if runtime is Runtime.RYU else "os-ken"
        datapath = "kernel" if built.datapath == "kernel" else "userspace"
        progress.print(f"Starting the controller under {starter}, for Open vSwitch's {datapath} datapath")
        services = Services(built, runtime.value, settings | {"mode": mode})
        services.start_controller()
        window.lead_to(config.http.port)
        fragment = f"#token={quote(token)}" if token else ""
        progress.print(f"The dashboard is at {config.http.url.partition(':')[0]}://{window.netloc}/{fragment}")
        started = time.monotonic()
        services.connect_switches()
        progress.print(f"Ready {time.monotonic() - started:.1f} s after the switches were pointed at it")
        yield built, services


def prompt(built: "Lab", services: "Services") -> None:
    from mininet.cli import CLI
    from mininet.log import setLogLevel

    progress.print(f"Logs and config.yaml are in {built.box.folder} until you exit.")
    setLogLevel("output")
    CLI(built.net)


def lab(
    topology: Topology = "fat-tree:4",
    bandwidth: Bandwidth = "4Mbit",
    runtime: LabRuntime = None,
    config: ConfigFile = None,
    source: LabSource = Source.MIRROR,
    mode: LabMode = None,
    legacy: Legacy = None,
    listen: Listen = "127.0.0.1",
) -> None:
    """Start a network with its controller and monitor, and give the Mininet prompt. Needs root."""
    with running_lab(LabOptions(topology, bandwidth, runtime, config, source, mode, legacy, listen)) as (
        built,
        services,
    ):
        if built.homes:
            services.start_source(source.value)
        prompt(built, services)
