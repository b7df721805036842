"""hybridsdn attach"""

import contextlib
import shlex
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hybridsdn.cli.options import ConfigFile
from hybridsdn.cli.output import console, progress
from hybridsdn.journal import printable

if TYPE_CHECKING:
    from hybridsdn.ovs.attach import BridgeChange


def _say(line: str) -> None:
    console.print(printable(line), soft_wrap=True)


def _show(changes: Sequence["BridgeChange"], dry_run: bool) -> None:
    """Bridges with the same changes are shown together."""
    alike = defaultdict(list)
    for change in changes:
        alike[tuple(change.lines)].append(change.bridge.name)
    for lines, names in alike.items():
        _say(f"{', '.join(names)}:")
        for line in lines or ["nothing to change"]:
            _say(f"  {line}")
    changed = sum(bool(change.lines) for change in changes)
    outcome = "Dry run: would change" if dry_run else "Changed"
    _say(f"{outcome} {changed} of {len(changes)} bridges.")


def _show_monitor(changes: Sequence["BridgeChange"], config: Path | None) -> None:
    if mirrors := [f"--interface={change.mirror_interface}" for change in changes if change.mirror_interface]:
        options = [f"--config={config}", *mirrors] if config else mirrors
        _say(f"Start the monitor with: {shlex.join(['hybridsdn', 'monitor', *options])}")


def _warn(changes: Sequence["BridgeChange"]) -> None:
    from hybridsdn.ovs.checks import datapath_id_faults, offload_faults
    from hybridsdn.ovs.tools import ToolError

    bridges = [change.bridge for change in changes]
    faults = list(datapath_id_faults(bridges))
    with contextlib.suppress(ToolError):
        faults += offload_faults(bridges)
    for fault in faults:
        progress.print(printable(f"warning: {fault.detail}"))


def attach(
    bridges: Annotated[list[str] | None, typer.Argument(metavar="[BRIDGE]...", help="By default all.")] = None,
    undo: Annotated[bool, typer.Option("--undo", help="Put back what was there before.")] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Say what would change, and change nothing.")] = False,
    force: Annotated[bool, typer.Option("--force", help="Replace another controller or sFlow collector.")] = False,
    mirror: Annotated[bool, typer.Option("--mirror", help="Mirror the hosts' ports in place of sFlow.")] = False,
    address: Annotated[
        str | None, typer.Option(metavar="IP", help="Of the controller. By default the one that it listens on.")
    ] = None,
    config: ConfigFile = None,
) -> None:
    """Prepare this machine's Open vSwitch bridges for the controller. Needs root."""
    from hybridsdn.formats.config import load_config
    from hybridsdn.ovs.attach import Wanted, apply, plan_attach
    from hybridsdn.ovs.undo import apply_undo, plan_undo

    if undo:
        changes = plan_undo(bridges or [])
        if not dry_run:
            apply_undo(changes)
        _show(changes, dry_run)
        return
    changes = plan_attach(bridges or [], Wanted(load_config(config), address, mirror, force))
    if not dry_run:
        apply(changes)
    _show(changes, dry_run)
    _show_monitor(changes, config)
    _warn(changes)
