"""hybridsdn drain"""

import json
import sys
import time
from typing import Annotated, Any

import typer

from hybridsdn.cli.options import ConfigFile, ControllerUrl, Json
from hybridsdn.cli.output import console
from hybridsdn.cli.remote import asking
from hybridsdn.journal import printable
from hybridsdn.model.errors import UserError

PATIENCE = 120.0

_SAFE = ", and safe to work on"
_STATES = {
    "drained": f"drained{_SAFE}",
    "draining": "traffic is still leaving",
    "needed": "NOT drained: some hosts have no other way",
}


def _line(entry: Any, role: str) -> str:
    where = f" to {entry['neighbour']}" if entry["neighbour"] else f" port {entry['port']}" if entry["port"] else ""
    state = _STATES[entry["state"]]
    if role == "standby":
        state = "ordered; ask the active controller whether traffic has left"
    elif not entry.get("stored", True):
        state = f"{state.removesuffix(_SAFE)}, but NOT stored: a restart or a takeover would put traffic back"
    return printable(f"{entry['switch']}{where}: {state}")


def _warn_if_not_stored(status: Any) -> None:
    if not status.get("orders_stored", True):
        causes = [problem for problem in status["problems"] if "stored" in problem]
        print(printable("; ".join(["hybridsdn: the orders are not stored", *causes])), file=sys.stderr)


def drain(
    switch: Annotated[str | None, typer.Argument(help="With none, list what is drained.")] = None,
    neighbour: Annotated[str | None, typer.Argument(help="Only the links between the two.")] = None,
    port: Annotated[int | None, typer.Option(min=1, max=0xFFFFFF00, help="Only the link on this port.")] = None,
    undo: Annotated[bool, typer.Option("--undo", help="Use it again.")] = False,
    config: ConfigFile = None,
    controller: ControllerUrl = None,
    as_json: Json = False,
) -> None:
    """Take traffic off a switch or a link with no loss, and wait until it has left. Exits 1 if some cannot."""
    if not switch and (undo or port):
        raise UserError("name the switch")
    place, deadline = {"switch": switch, "neighbour": neighbour, "port": port}, time.monotonic() + PATIENCE
    with asking(config, controller) as client:
        if switch and undo:
            client.call("DELETE", "drains", None, **place)
        elif switch:
            client.call("POST", "drains", place)
        found = client.get("drains")
        while switch and any(entry["state"] == "draining" for entry in found) and time.monotonic() < deadline:
            time.sleep(0.1)
            found = client.get("drains")
        status = client.status()
    _warn_if_not_stored(status)
    if as_json:
        print(json.dumps(found))
    else:
        console.print(
            "\n".join(_line(entry, status["role"]) for entry in found) or "Nothing is drained", soft_wrap=True
        )
    if switch and not undo and any(entry["state"] != "drained" for entry in found):
        raise typer.Exit(1)
