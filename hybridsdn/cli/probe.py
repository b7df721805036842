"""hybridsdn probe"""

import json
import socket
import time
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated
from urllib.parse import urlsplit

import typer

from hybridsdn.cli.options import ConfigFile, Json, read_option
from hybridsdn.cli.output import plain_table, progress
from hybridsdn.journal import printable
from hybridsdn.model.errors import UserError
from hybridsdn.model.units import parse_duration

if TYPE_CHECKING:
    from hybridsdn.openflow.probe.blocking_client import BlockingClient
    from hybridsdn.openflow.probe.trials import TrialReport

_MOST_REFUSALS = 4


def _connect(target: str, seconds: float) -> "BlockingClient":
    from hybridsdn.openflow.probe.blocking_client import BlockingClient

    if target.startswith("unix:"):
        connection = socket.socket(socket.AF_UNIX)
        connection.settimeout(seconds)
        connection.connect(target.removeprefix("unix:"))
        return BlockingClient(connection)
    try:
        parts = urlsplit(f"//{target.removeprefix('tcp:')}")
        address = parts.hostname or "127.0.0.1", parts.port or 6653
    except ValueError:
        raise UserError(f"--connect: '{target}' is not like 192.0.2.1:6653 or unix:PATH") from None
    return BlockingClient(socket.create_connection(address, seconds))


def _accept(config: Path | None, dpid: int | None, seconds: float) -> "BlockingClient":
    from hybridsdn.formats.config import load_config
    from hybridsdn.formats.tls import server_context
    from hybridsdn.openflow.listening import open_listener
    from hybridsdn.openflow.probe.blocking_client import BlockingClient

    settings, deadline = load_config(config).openflow, time.monotonic() + seconds
    tls, where = server_context(settings.tls, "openflow", mutual=True), f"{settings.host} port {settings.port}"
    with open_listener(settings.host, settings.port) as listener:
        progress.print(f"Waiting for a switch to connect to {where}")
        while (left := deadline - time.monotonic()) > 0:
            listener.settimeout(left)
            try:
                connection, _ = listener.accept()
            except TimeoutError:
                break
            connection.settimeout(left)
            switch = BlockingClient(tls.wrap_socket(connection, server_side=True) if tls else connection)
            if dpid in (None, switch.dpid) and not switch.auxiliary:
                return switch
    which = "no switch" if dpid is None else f"switch {dpid:#x} has not"
    raise UserError(f"{which} connected to {where} in {seconds:g} s; point it there, or use --connect")


def _show(found: "TrialReport", name: str) -> None:
    import yaml

    progress.print(f"Switch {found.dpid:#018x}: {printable(found.description)}\n")
    table = plain_table("Needed for", "Trial", "Result")
    for purpose in dict.fromkeys(trial.needed_for for trial in found.trials):
        trials = [trial for trial in found.trials if trial.needed_for == purpose]
        taken = [trial.what for trial in trials if not trial.refusal]
        if taken:
            table.add_row(purpose, taken[0] if len(taken) == 1 else f"{len(taken)} kinds of rule", "taken")
        refused = [trial for trial in trials if trial.refusal]
        for trial in refused[:_MOST_REFUSALS]:
            table.add_row(purpose, trial.what, f"refused ({trial.refusal})")
        if len(refused) > _MOST_REFUSALS:
            table.add_row(purpose, f"{len(refused) - _MOST_REFUSALS} more, which --json lists", "refused")
    progress.print(table)
    rate = f"It took {found.rules_per_second:,.0f} rules a second. " if found.rules_per_second else ""
    progress.print(f"\n{rate}The trial rules are removed. For the configuration:\n")
    entries = {"profiles": [{"name": name} | found.profile], "switches": [{"name": f"s{found.dpid}", "profile": name}]}
    print(yaml.safe_dump(entries, sort_keys=False, default_flow_style=None, allow_unicode=True), end="")


def probe(
    connect: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT|unix:PATH", help="For a switch that listens. By default, wait for one."),
    ] = None,
    dpid: Annotated[str | None, typer.Option(help="Wait for this switch, and not for the first.")] = None,
    config: ConfigFile = None,
    wait: Annotated[str, typer.Option(help="How long to wait for the switch.")] = "60s",
    name: Annotated[str, typer.Option(help="For the profile.")] = "probed",
    fill: Annotated[
        bool, typer.Option("--fill", help="Find the table's size by filling it. Not on a switch in use.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Try what the pipeline needs on a switch, and print its profile. The switch is left as it was."""
    from hybridsdn.model.declared import parse_dpid
    from hybridsdn.openflow.probe import trials

    seconds = min(read_option("--wait", parse_duration, wait), 86_400) or 1.0
    wanted = read_option("--dpid", parse_dpid, dpid) if dpid else None
    try:
        found = trials.run_trials(_connect(connect, seconds) if connect else _accept(config, wanted, seconds), fill)
    except OSError as error:
        raise UserError(f"{connect or 'the switch'}: {error.strerror or error}") from None
    if as_json:
        print(json.dumps(asdict(found)))
    else:
        _show(found, name)
    if not found.usable:
        raise UserError("this switch refuses a rule that every pipeline needs")
