"""Reading the files and options that the planning commands share."""

import math
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hybridsdn.cli.options import read_option
from hybridsdn.cli.output import note
from hybridsdn.model.declared import find_switch
from hybridsdn.model.errors import UserError
from hybridsdn.model.network import Network
from hybridsdn.model.units import parse_duration, parse_rate

if TYPE_CHECKING:
    from hybridsdn.model.traffic import Traffic


def read_network(topology: str, link_capacity: str | None = None) -> Network:
    from hybridsdn.formats.topology import load_topology

    network = load_topology(
        topology, read_option("--link-capacity", parse_rate, link_capacity) if link_capacity else None
    )
    for text in network.notes:
        note(f"{topology}: {text}")
    return network


def read_traffic(path: Path, network: Network, unit: str | None) -> "Traffic":
    from hybridsdn.formats.traffic import load_traffic

    traffic = load_traffic(path, network, unit)
    for text in traffic.notes:
        note(f"{path}: {text}")
    return traffic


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


def check_plot(path: Path | None) -> None:
    """Before the work, so that none is lost to a mistyped name."""
    if path and path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise UserError(f"--plot: {path} must end in .png, .svg or .pdf")
    if path and not path.parent.is_dir():
        raise UserError(f"--plot: there is no folder {path.parent}")


def _failed(network: Network, text: str) -> set[int]:
    """A switch, or two with a comma between them. A name may have commas of its own."""
    names = {switch.name: position for position, switch in enumerate(network.switches)}
    splits = [(text[:at], text[at + 1 :]) for at, letter in enumerate(text) if letter == ","]
    known = next((parts for parts in [(text,), *splits] if all(part.strip() in names for part in parts)), None)
    parts = known or (splits[0] if splits else (text,))
    return {read_option("--fail", lambda name: find_switch(name, names), part.strip()) for part in parts}


def without_links(network: Network, failures: list[str]) -> Network:
    for text in failures:
        ends = _failed(network, text)
        links = tuple(link for link in network.links if not ends <= {link.source, link.target})
        if len(links) == len(network.links):
            raise UserError(f"--fail: '{text}' names no link that is left")
        network = replace(network, links=links)
    return network
