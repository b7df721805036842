"""Arguments that several commands share."""

from collections.abc import Callable
from enum import Enum
from pathlib import Path
from typing import Annotated, TypeVar

import typer

from hybridsdn.model.algorithms import ALGORITHMS
from hybridsdn.model.errors import UserError
from hybridsdn.model.profile import SECONDS_A_RULE

Value = TypeVar("Value")


class Runtime(str, Enum):
    RYU = "ryu"
    OS_KEN = "os-ken"


class Mode(str, Enum):
    BRIDGED = "bridged"
    ROUTED = "routed"
    OSPF = "ospf"


class Source(str, Enum):
    MIRROR = "mirror"
    SFLOW = "sflow"
    NETFLOW = "netflow"
    IPFIX = "ipfix"


ConfigFile = Annotated[Path | None, typer.Option("--config", help="YAML file; HYBRIDSDN_CONFIG also names it.")]
ControllerUrl = Annotated[
    str | None, typer.Option("--controller", metavar="URL", help="By default the configuration's 'http'.")
]
Topology = Annotated[str, typer.Argument(help="A file, or a name such as abilene, fat-tree:4 or hyperx:9x9.")]
Json = Annotated[bool, typer.Option("--json", help="Write JSON, and nothing else, to standard output.")]
Bandwidth = Annotated[str, typer.Option(help="The speed of the fastest link; the others are scaled with it.")]
LabSource = Annotated[Source, typer.Option(case_sensitive=False, help="How the switches show their traffic.")]
LabMode = Annotated[Mode | None, typer.Option(case_sensitive=False, help="By default the configuration's, or bridged.")]
Legacy = Annotated[
    list[str] | None, typer.Option(metavar="SWITCH", help="Beside OSPF, a router with no OpenFlow. May repeat.")
]
Listen = Annotated[str, typer.Option(metavar="ADDRESS[:PORT]", help="Where a browser finds the dashboard.")]
LabRuntime = Annotated[Runtime | None, typer.Option(case_sensitive=False, help="By default Ryu, if it is installed.")]


LinkCapacity = Annotated[str | None, typer.Option(help="For links that have no capacity, such as 10Gbit.")]
Algorithm = Annotated[str, typer.Option(help=f"{', '.join(ALGORITHMS)}, or your own as FILE.py:FUNCTION.")]
Unit = Annotated[str | None, typer.Option(help="Of demands that state none: bit, kbit, Mbit, B/s, GB/h, abilene...")]
RuleBudget = Annotated[int | None, typer.Option(min=0, max=10**9, help="Room for reroute rules on each switch.")]
MaxStretch = Annotated[float | None, typer.Option(min=1, help="The most that a path may weigh, over the shortest.")]
TimeLimit = Annotated[str, typer.Option(help="For one plan.")]
Seed = Annotated[int, typer.Option(min=0, help="The same seed gives the same plan.")]
Jobs = Annotated[int | None, typer.Option(min=1, max=256, help="Processes; by default one a core.")]
Elephants = Annotated[int, typer.Option(min=1, help="How many of the largest flows a published method may move.")]
DeployTime = Annotated[str | None, typer.Option(help="Time allowed for installing one switch's rules.")]
TimePerRule = Annotated[str, typer.Option(help="Time that a switch takes to install a rule.")]
TIME_PER_RULE = f"{SECONDS_A_RULE * 1000:g}ms"
Middleboxes = Annotated[list[str] | None, typer.Option("--middlebox", help="A switch that has one. May repeat.")]
Fail = Annotated[
    list[str] | None,
    typer.Option(
        metavar="SWITCH[,SWITCH[#N]]",
        help="Plan without a switch, the cables between two, the Nth of those, or srlg:GROUP. May repeat.",
    ),
]
Demands = Annotated[
    list[str] | None,
    typer.Argument(help="A traffic file, several files or a folder, or 'gravity'. By default the network's own."),
]
Load = Annotated[
    str | None, typer.Option(help="Scale the traffic so that shortest paths fill the busiest link this far, like 80%.")
]
Column = Annotated[str | None, typer.Option(help="The heading of the demands, in a table that has several.")]
Sheet = Annotated[str | None, typer.Option(help="The one sheet of a workbook to read.")]
Decimal = Annotated[str | None, typer.Option(metavar="point|comma", help="The decimal mark, where it is in doubt.")]
Order = Annotated[Path | None, typer.Option(help="A file with the switch or host of each row of a bare matrix.")]
Plot = Annotated[Path | None, typer.Option(help="Draw the result in this PNG, SVG or PDF file.")]


def read_option(name: str, parse: Callable[[str], Value], text: str) -> Value:
    try:
        return parse(text)
    except ValueError as error:
        raise UserError(f"{name}: {error}") from None
