"""hybridsdn doctor"""

import contextlib
import json
import os
import platform
import socket
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Literal, NamedTuple

import typer

from hybridsdn.cli.options import ConfigFile, Json
from hybridsdn.cli.output import console, plain_table
from hybridsdn.cli.remote import controller_client
from hybridsdn.journal import printable
from hybridsdn.model.errors import UserError

if TYPE_CHECKING:
    from hybridsdn.config.schema import Config

_CAP_NET_RAW = 13


class Finding(NamedTuple):
    what: str
    state: Literal["ok", "note", "fault"]
    """A note is about something that not everyone needs."""
    detail: str


def _software() -> Iterator[Finding]:
    from hybridsdn.runtime.launcher import has_ryu

    yield Finding("Python", "ok", f"{platform.python_version()}, with os-ken {metadata.version('os-ken')}")
    if has_ryu():
        yield Finding("Ryu", "ok", "installed, for ryu-manager")
    else:
        yield Finding(
            "Ryu",
            "note",
            "not installed; 'hybridsdn run' needs none, and ryu-manager the [ryu] extra on Python 3.10 or 3.11",
        )


def _ports(config: "Config") -> Iterator[Finding]:
    collectors = config.collectors
    listeners = [
        ("openflow.port", config.openflow.host, config.openflow.port, socket.SOCK_STREAM),
        ("http.port", config.http.host, config.http.port, socket.SOCK_STREAM),
        ("collectors.sflow_port", collectors.host, collectors.sflow_port, socket.SOCK_DGRAM),
        ("collectors.netflow_port", collectors.host, collectors.netflow_port, socket.SOCK_DGRAM),
    ]
    for key, host, port, kind in listeners:
        try:
            with socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET, kind) as trial:
                trial.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, kind == socket.SOCK_STREAM)
                trial.bind((host, port))
            yield Finding(key, "ok", f"{host} port {port} is free" if port else "off")
        except OSError as error:
            yield Finding(key, "fault", f"{host} port {port}: {error.strerror}; stop what has it, or set another")


def _controller(path: Path | None) -> Iterator[Finding]:
    from hybridsdn.formats.config import load_config
    from hybridsdn.web.client import RefusedError

    try:
        config, client = load_config(path), controller_client(path, None)
    except UserError as error:
        yield Finding("Configuration", "fault", str(error))
        return
    try:
        status = client.status()
        yield Finding(
            "Controller", "ok", f"running at {client.url} with {status['switches']} switches; see 'hybridsdn status'"
        )
    except RefusedError as error:
        yield Finding("Controller", "fault", f"{client.url}: {error}")
    except (OSError, LookupError, TypeError):
        yield Finding("Controller", "note", f"none answers at {client.url}")
        yield from _ports(config)
    if config.mode == "ospf":
        from hybridsdn.runtime.ospf_reader import read_database

        read = read_database(config.ospf.socket)
        detail = f"{len(read.states.routers)} routers" if read.states else read.error
        yield Finding("OSPF", "ok" if read.states else "fault", f"{config.ospf.socket}: {detail}")


def _bridges(path: Path | None) -> Iterator[Finding]:
    from hybridsdn.formats.config import load_config
    from hybridsdn.measure.netlink import read_interfaces
    from hybridsdn.ovs.attach import controller_target, points_at
    from hybridsdn.ovs.checks import datapath_id_faults, offload_faults, send_buffer_faults, setting_faults
    from hybridsdn.ovs.database import read_bridges

    try:
        bridges = list(read_bridges().values())
        target = controller_target(load_config(path))
    except UserError as error:
        yield Finding("Bridges", "note", f"not checked: {error}")
        return
    # Once some bridges are ours, those with no controller are there for something else.
    chosen = any(points_at(row, target) for bridge in bridges for row in bridge.controllers)
    checked = [bridge for bridge in bridges if bridge.controllers or not chosen]
    others = [bridge for bridge in bridges if bridge not in checked]
    faults = [*setting_faults(checked), *datapath_id_faults(checked)]
    try:
        faults += offload_faults(checked)
    except UserError as error:
        yield Finding("Checksum offload", "note", f"not checked: {error}")
    for check, detail in faults:
        yield Finding(check, "fault", detail)
    notes = list(setting_faults(others))
    # Inside a network namespace, older kernels hide this setting.
    with contextlib.suppress(OSError):
        buffer_bytes = int(Path("/proc/sys/net/core/wmem_default").read_text())
        notes += send_buffer_faults(checked, read_interfaces(), buffer_bytes)
    for check, detail in notes:
        yield Finding(check, "note", detail)
    if not faults:
        yield Finding("Bridges", "ok", f"{len(checked)} checked" if checked else "Open vSwitch has none")


def _capture() -> Finding:
    try:
        lines = Path("/proc/self/status").read_text().splitlines()
    except OSError:
        return Finding("Monitor", "note", "it reads interfaces only on Linux; use sFlow, NetFlow or IPFIX")
    if any(int(line.split()[1], 16) >> _CAP_NET_RAW & 1 for line in lines if line.startswith("CapEff:")):
        return Finding("Monitor", "ok", "this user may capture")
    return Finding("Monitor", "note", "capturing needs root or CAP_NET_RAW; sFlow, NetFlow and IPFIX do not")


def _lab() -> Iterator[Finding]:
    from hybridsdn.lab.ovs import private_open_vswitch
    from hybridsdn.lab.sandbox import sandbox

    try:
        with sandbox() as box, private_open_vswitch(box) as datapath:
            version = box.run("ovs-vswitchd", "--version").splitlines()[0].split()[-1]
            shaping = ["tc", "qdisc", "add", "dev", "trial0", "root", "htb"]
            box.run("ip", "link", "add", "trial0", "type", "veth", "peer", "name", "trial1")
            box.run(*shaping)
    except UserError as error:
        yield Finding("Lab", "note", str(error))
        return
    slow = "" if datapath == "kernel" else "; it forwards on one core, so keep links slow"
    yield Finding("Lab", "ok", f"Open vSwitch {version}, {datapath} datapath, {os.cpu_count()} cores{slow}")


def doctor(config: ConfigFile = None, as_json: Json = False) -> None:
    """Check this machine for the controller, the monitor and the lab, and check its bridges. Exits 1 on a fault."""
    findings = [*_software(), *_controller(config), *_bridges(config), _capture(), *_lab()]
    if as_json:
        print(json.dumps([finding._asdict() for finding in findings]))
    else:
        table = plain_table("Check", "", "Detail")
        for finding in findings:
            table.add_row(*map(printable, finding))
        console.print(table)
    if any(finding.state == "fault" for finding in findings):
        raise typer.Exit(1)
