"""The hybridsdn command. Each subcommand imports what it needs only when it runs."""

import io
import os
import sys
from collections.abc import Callable
from typing import Annotated

import typer

from hybridsdn import __version__
from hybridsdn.cli import (
    attach,
    check,
    decode,
    demo,
    doctor,
    drain,
    evaluate,
    lab,
    mininet_services,
    monitor,
    plan,
    probe,
    reload,
    replay,
    run,
    snapshot,
    status,
    topology,
    trace,
    verify,
)
from hybridsdn.journal import printable
from hybridsdn.model.errors import UserError

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
_COMMANDS: dict[str, list[Callable[..., None]]] = {
    "Run": [run.run, attach.attach, monitor.monitor, check.check, doctor.doctor, probe.probe],
    "Operate": [status.status, trace.trace, drain.drain, reload.reload, verify.verify, snapshot.snapshot],
    "Offline": [topology.topology, plan.plan, replay.replay, evaluate.evaluate, decode.decode],
    "Mininet": [demo.demo, lab.lab],
}
for panel, commands in _COMMANDS.items():
    for command in commands:
        app.command(rich_help_panel=panel)(command)
app.command(hidden=True)(mininet_services.mininet_services)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"hybridsdn {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """OpenFlow 1.3 traffic engineering: default routes for most flows, a few rules for the elephants."""


def main() -> None:
    # The matrices here are small, and idle BLAS threads would take a core from the switches.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors in ("strict", "surrogateescape"):
        # A name may have letters that the terminal's encoding lacks.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="hybridsdn")
    except UserError as error:
        # A message may quote a file, whose control characters must not reach the terminal.
        sys.exit("hybridsdn: " + "\n".join(map(printable, str(error).split("\n"))))
