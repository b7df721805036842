"""The hybridsdn command. Each subcommand imports what it needs only when it runs."""

import os
import sys
from typing import Annotated

import typer

from hybridsdn import __version__
from hybridsdn.cli import decode, demo, lab, monitor, plan, replay, run, topology, verify
from hybridsdn.model.errors import UserError

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for command in (
    run.run,
    verify.verify,
    monitor.monitor,
    decode.decode,
    topology.topology,
    plan.plan,
    replay.replay,
    demo.demo,
    lab.lab,
):
    app.command()(command)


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
    try:
        app(prog_name="hybridsdn")
    except UserError as error:
        # A message may quote a file, whose control characters must not reach the terminal.
        shown = (c if c.isprintable() or c == "\n" else c.encode("unicode_escape").decode() for c in str(error))
        sys.exit(f"hybridsdn: {''.join(shown)}")
