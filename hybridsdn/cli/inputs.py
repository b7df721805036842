"""Reading the files and options that the planning commands share."""

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from hybridsdn.cli.options import read_option
from hybridsdn.cli.output import note, progress
from hybridsdn.journal import printable
from hybridsdn.model.errors import UserError
from hybridsdn.model.network import Network
from hybridsdn.model.units import MULTIPLES, format_rate, parse_duration, parse_rate

if TYPE_CHECKING:
    from hybridsdn.model.traffic import Traffic

# Outside these utilizations of the busiest link, a unit that is wrong by a thousand is the likeliest reason.
_PLAUSIBLE = (0.005, 10.0)


class Reading(NamedTuple):
    """The options that say how to read traffic, as they were typed."""

    unit: str | None
    load: str | None
    column: str | None
    sheet: str | None
    decimal: str | None
    order: Path | None


def warn(text: str) -> None:
    progress.print(f"warning: {printable(text)}")


def _as_typed(argument: str) -> str:
    """In an ASCII locale, Python keeps an argument's other letters as raw bytes."""
    return argument.encode(errors="surrogateescape").decode(errors="replace")


def as_typed(arguments: Sequence[str] | None) -> list[str]:
    return list(map(_as_typed, arguments or ()))


def read_network(topology: str, link_capacity: str | None = None) -> Network:
    from hybridsdn.formats.topology import load_topology

    network = load_topology(
        topology, read_option("--link-capacity", parse_rate, link_capacity) if link_capacity else None
    )
    for text in network.notes:
        note(printable(f"{topology}: {text}"))
    return network


def _parse_load(text: str) -> float:
    try:
        load = float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        load = 0
    if not 0 < load <= (100 if text.endswith("%") else 5):
        raise ValueError(f"'{text}' is not a utilization; write it like 80%")
    return load


def _what_was_read(traffic: "Traffic") -> str:
    from hybridsdn.formats.source import plural

    about = traffic.description()
    total = f"{format_rate(about['total'])} in all{' on average' if about['matrices'] > 1 else ''}"
    return f"{plural(about['matrices'], 'matrix')}, {plural(about['flows'], 'flow')}, {total}; unit: {about['unit']}"


def read_traffic(names: Sequence[str], network: Network, reading: Reading) -> "Traffic":
    from hybridsdn.formats.traffic import load_traffic

    traffic = load_traffic(
        list(names),
        network,
        reading.unit,
        decimal=reading.decimal,
        column=reading.column and _as_typed(reading.column),
        sheet=reading.sheet and _as_typed(reading.sheet),
        order=reading.order,
        load=None if reading.load is None else read_option("--load", _parse_load, reading.load),
    )
    name = names[0] if len(names) == 1 else f"{names[0]} and {len(names) - 1:,} more"
    progress.print(printable(f"read {name}: {_what_was_read(traffic)}"))
    for text in traffic.notes:
        note(printable(f"{name}: {text}"))
    return traffic


def warn_of_a_wrong_unit(traffic: "Traffic", peak: float) -> None:
    """`peak` is the utilization of the busiest link on shortest paths."""
    if not traffic.rates.any():
        warn("every demand is 0")
    if (
        not peak
        or _PLAUSIBLE[0] <= peak <= _PLAUSIBLE[1]
        or any(it.origin.startswith("scaled") for it in traffic.units)
    ):
        return
    fix = "check the demands' unit and the links' capacities"
    if len(traffic.units) == 1 and (rate := traffic.units[0].rate):
        likely = {prefix: peak * scale / rate for prefix, scale in MULTIPLES.items()}
        if prefix_and_peak := [(prefix, share) for prefix, share in likely.items() if 0.01 <= share <= _PLAUSIBLE[1]]:
            prefix, share = prefix_and_peak[0]
            fix = f"in {prefix if prefix == 'k' else prefix.upper()}bit/s it would be {share:.1%}; {fix}"
    shown = f"{peak:,.0%}" if peak > 1 else f"{100 * peak:.{1 - math.floor(math.log10(100 * peak))}f}%"
    warn(f"the busiest link is at {shown} on shortest paths, so the unit may be wrong: {fix}")


def _positive_duration(text: str) -> float:
    if not (seconds := parse_duration(text)):
        raise ValueError("it must be more than 0")
    return seconds


def limits(max_stretch: float | None, time_limit: str, deploy_time: str | None, time_per_rule: str) -> dict[str, Any]:
    if max_stretch is not None and math.isnan(max_stretch):
        raise UserError("--max-stretch: it must be a number of 1 or more")
    return {
        "max_stretch": max_stretch or math.inf,
        "time_limit": read_option("--time-limit", _positive_duration, time_limit),
        "deploy_time": read_option("--deploy-time", parse_duration, deploy_time) if deploy_time else math.inf,
        "time_per_rule": read_option("--time-per-rule", _positive_duration, time_per_rule),
    }


def check_output(option: str, path: Path | None, inputs: Sequence[str] = ()) -> None:
    """Before the work, so that none is lost to a mistyped name."""
    if path and not os.path.isdir(path.parent):
        raise UserError(f"{option}: there is no folder {path.parent}")
    if path and os.path.isdir(path):
        raise UserError(f"{option}: {path} is a folder; name a file")
    if path and os.path.exists(path) and any(os.path.exists(name) and path.samefile(name) for name in inputs):
        raise UserError(f"{option}: {path} is an input, and would be overwritten")


def check_plot(path: Path | None) -> None:
    if path and path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise UserError(f"--plot: {path} must end in .png, .svg or .pdf")
    check_output("--plot", path)
