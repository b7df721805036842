"""The hybridsdn command. A subcommand is loaded, and imports what it needs, only when it runs."""

import importlib
import io
import os
import sys
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from hybridsdn import __version__
from hybridsdn.journal import printable
from hybridsdn.model.errors import UserError

_HIDDEN = ""
# By the heading under which the help lists them. Each is a function in the module of the same name.
_COMMANDS = {
    "Run": ["run", "attach", "monitor", "check", "doctor", "probe"],
    "Operate": ["status", "trace", "drain", "reload", "verify", "snapshot"],
    "Offline": ["topology", "plan", "replay", "evaluate", "decode"],
    "Mininet": ["demo", "lab"],
    _HIDDEN: ["mininet_services"],
}


class _Commands(TyperGroup):
    """Loads the one subcommand that is asked for, or all of them for the help and for a name that is mistyped."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        every = [(name, panel) for panel, names in _COMMANDS.items() for name in names]
        for name, panel in [entry for entry in every if args[:1] == [entry[0].replace("_", "-")]] or every:
            alone = typer.Typer(add_completion=False)
            command = getattr(importlib.import_module(f"hybridsdn.cli.{name}"), name)
            alone.command(rich_help_panel=panel, hidden=panel == _HIDDEN)(command)
            self.add_command(typer.main.get_command(alone))
        return super().parse_args(ctx, args)


app = typer.Typer(cls=_Commands, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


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
