"""hybridsdn verify"""

import json
import time
from dataclasses import asdict
from typing import Annotated, Any

import typer

from hybridsdn.cli.options import ConfigFile, ControllerUrl, Json
from hybridsdn.cli.output import console, note
from hybridsdn.cli.remote import asking
from hybridsdn.model.errors import UserError

_READINGS = 4
_READING_SECONDS = 600.0


def _read(client: Any) -> Any:
    """Switches are read one after another, so a reading that an update ran through is made again."""
    for attempt in range(_READINGS):
        time.sleep(attempt / 2)
        network = client.get("tables")
        if network["role"] != "active":
            raise UserError(f"the controller at {client.url} is the standby; ask the active one with --controller")
        if network["mode"] == "ospf":
            raise UserError("beside OSPF the routers' own tables forward, and OpenFlow does not show them")
        if not network["switches"]:
            raise UserError("no switch is connected to the controller")
        if network["steady"]:
            break
    else:
        note("the controller was changing rules or not ready, so a failure may be a passing one")
    return network


def verify(
    config: ConfigFile = None,
    controller: ControllerUrl = None,
    show: Annotated[int, typer.Option(min=1, help="How many failures to show.")] = 5,
    as_json: Json = False,
) -> None:
    """Read the switches' tables, and prove that every pair of hosts is reachable with no loop."""
    from hybridsdn.verification.pairs import check_pairs

    with asking(config, controller, _READING_SECONDS) as client:
        network = _read(client)
    result = check_pairs(network, show)
    if as_json:
        print(json.dumps({"ok": not result.failed_pairs} | asdict(result)))
    else:
        for failure in result.failures:
            console.print(f"{failure.sender} to {failure.receiver}: {failure.outcome}", soft_wrap=True)
            console.print(
                f"  packet: {' '.join(f'{name}={value}' for name, value in failure.packet.items())}", soft_wrap=True
            )
            for hop in failure.trace:
                console.print(f"  {hop}", soft_wrap=True)
        verdict = (
            f"{result.failed_pairs} of {result.pairs} pairs fail"
            if result.failed_pairs
            else f"All {result.pairs} pairs are reachable with no loop"
        )
        console.print(
            f"{verdict}: {result.hosts} hosts, {result.rules} rules on {result.switches} switches", soft_wrap=True
        )
        if result.on_demand_pairs:
            console.print(f"{result.on_demand_pairs} pairs get their rules from the controller when they first talk")
    if result.failed_pairs:
        raise typer.Exit(1)
