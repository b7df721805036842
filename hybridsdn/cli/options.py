"""Arguments that several commands share."""

from collections.abc import Callable
from enum import Enum
from pathlib import Path
from typing import Annotated

import typer

from hybridsdn.model.errors import UserError


class Runtime(str, Enum):
    RYU = "ryu"
    OS_KEN = "os-ken"


ConfigFile = Annotated[Path | None, typer.Option("--config", help="YAML file; HYBRIDSDN_CONFIG also names it.")]
Topology = Annotated[str, typer.Argument(help="A file, or a name such as abilene, fat-tree:4 or hyperx:9x9.")]
Json = Annotated[bool, typer.Option("--json", help="Write JSON, and nothing else, to standard output.")]
Bandwidth = Annotated[str, typer.Option(help="The speed of the fastest link; the others are scaled with it.")]
LabRuntime = Annotated[Runtime | None, typer.Option(case_sensitive=False, help="By default Ryu, if it is installed.")]


def read_option(name: str, parse: Callable[[str], float], text: str) -> float:
    try:
        return parse(text)
    except ValueError as error:
        raise UserError(f"{name}: {error}") from None
