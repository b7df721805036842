"""Resolve TOPOLOGY: a file, a ready network, or a family and its size."""

import os
import re
from collections.abc import Callable
from dataclasses import replace
from importlib import resources
from numbers import Real
from pathlib import Path
from typing import Any

from hybridsdn.formats import generated, repetita, sndlib
from hybridsdn.formats.networks import abilene, containerlab, dot, gml, graph_files, link_list, miniedit, topohub
from hybridsdn.formats.networks.builder import NetworkBuilder
from hybridsdn.formats.networks.network_file import read_network_file
from hybridsdn.formats.source import Source
from hybridsdn.formats.text import read_unpacked
from hybridsdn.model.errors import UserError, suggest
from hybridsdn.model.network import Network
from hybridsdn.model.units import parse_rate

MAX_BYTES = 64 * 2**20


def _read_json(source: Source, builder: NetworkBuilder) -> Network:
    data = graph_files.parse_json(source)
    read = miniedit.from_json if miniedit.is_miniedit(data) else graph_files.from_node_link
    return read(source, builder, data)


# How each format starts.
_FORMATS = (
    (r"NODES[ \t]+\d", repetita.read_network),
    (r"Node_num", abilene.read_numbered),
    (r"router\s*\n", abilene.read_named),
    (r"<[\s\S]*?\bgraphml\b", graph_files.read_graphml),
    (r"\?SNDlib|<|(META|NODES)\s*\(", sndlib.read_network),
    (r"((Creator|Version)\s[^:\n]*(\"[^\n]*)?\n\s*)*graph\s*\[", gml.read_gml),
    (r"(//.*\s+|/\*(?:[^*]|\*(?!/))*\*/\s*)*(strict\s+)?(di)?graph\b[^{:]*\{", dot.read_dot),
    (r'\{[\s\S]*?"(nodes|directed|application|controllers|opts)"\s*:', _read_json),
    (r"(.*\n)*?topology:", containerlab.read_containerlab),
)
# A key of our own YAML, or one that is meant to be.
_OUR_YAML = (
    r"""(?im)(^|[{,])[ \t"']*(sw[a-z]{3,7}|link.capacity)["' ]*:|\A(---\s*)?(name|version|links) *:(?![\s\S]*^nodes:)"""
)
_KNOWN = (
    "hybridsdn's YAML, containerlab, MiniEdit, Graphviz, GML, GraphML, node-link JSON, REPETITA, SNDlib, Abilene "
    "and a table of source, target and capacity"
)
# Each family's builder, how many numbers it takes, and an example.
_FAMILIES: dict[str, tuple[Callable[..., Network], tuple[int, ...], str]] = {
    "fattree": (generated.fat_tree, (0, 1), "fat-tree:4"),
    "hyperx": (generated.hyperx, (0, 2, 3), "hyperx:9x9"),
    "leafspine": (generated.leaf_spine, (0, 2, 3), "leaf-spine:4x2"),
}


def _plain(name: str) -> str:
    return re.sub(r"[-_ ]", "", name.lower())


def _generate(name: str, family: str, size: str) -> Network:
    build, counts, example = _FAMILIES[family]
    numbers = re.split(r"[xX,:]", size) if size else []
    if len(numbers) not in counts or not all(re.fullmatch(r"[1-9][0-9]{0,3}", number) for number in numbers):
        raise UserError(f"{name}: cannot read the size; write it like {example}")
    try:
        return build(*map(int, numbers))
    except ValueError as error:
        raise UserError(f"{name}: {error}") from None


def _read_file(path: Path, link_capacity: float | None) -> Network:
    source = Source.of(path, read_unpacked(path, MAX_BYTES))
    start, builder = source.start(), NetworkBuilder(source, link_capacity)
    for sign, read in _FORMATS:
        if re.match(sign, start, re.IGNORECASE):
            return read(source, builder)
    if re.match(r'\{\s*"', start) and '"switches"' in start:
        # YAML reads JSON, unless tabs indent it.
        return read_network_file(replace(source, text=source.text.replace("\t", " ")), link_capacity)
    if not start or (re.search(_OUR_YAML, start) and not start.startswith(("//", "```"))):
        return read_network_file(source, link_capacity)
    if re.match(r"DEMANDS\s|[\d.eE+,;\s]+$", start):
        raise source.error(None, "this looks like traffic, not a network; give the network first")
    if re.search(r"(?m)^\s*(from|import) mininet", start):
        raise source.error(
            None, "this is a Mininet script, which is not run; save the network from MiniEdit or as YAML"
        )
    if network := link_list.read_link_list(source, builder):
        return network
    if re.search(r"(?m)^switches *:", source.text[len(start) :]):
        return read_network_file(source, link_capacity)
    raise source.error(None, f"unknown format; the network formats are {_KNOWN}")


def _read_capacity(value: Any) -> float | None:
    if not value or (isinstance(value, Real) and 0 < float(value) < 1e30):
        return float(value) if value else None
    try:
        return parse_rate(value)
    except ValueError as error:
        raise UserError(f"link_capacity: {error}") from None


def load_topology(name: Any, link_capacity: float | str | None = None) -> Network:
    """Load a file, a networkx graph, or a network by name, such as abilene or fat-tree:4.

    `link_capacity` is for links with none.
    """
    link_capacity = _read_capacity(link_capacity)
    if hasattr(name, "is_directed"):
        source = Source(Path("graph"), "")
        return graph_files.from_networkx(source, NetworkBuilder(source, link_capacity), name)
    if not isinstance(name, str | os.PathLike):
        raise UserError(f"network: expected a file, a name or a networkx graph, not a {type(name).__name__}")
    name = str(os.fspath(name))
    if os.path.exists(name) and not os.path.isdir(name):
        return _read_file(Path(name), link_capacity)
    if topohub.is_name(name):
        source = Source(Path(name), "")
        return graph_files.from_node_link(source, NetworkBuilder(source, link_capacity), topohub.node_link(name))
    family, _, size = name.partition(":")
    if _plain(family) in _FAMILIES:
        network = _generate(name, _plain(family), size)
        return replace(
            network, links=tuple(replace(link, capacity=link_capacity or link.capacity) for link in network.links)
        )
    ready = sorted(Path(str(resources.files("hybridsdn.topologies"))).glob("*.yaml"))
    for path in ready:
        if _plain(path.stem) == _plain(name):
            return _read_file(path, link_capacity)
    known = [path.stem for path in ready] + [example for _, _, example in _FAMILIES.values()]
    raise UserError(f"{name}: no such file or network; {suggest(name, known)}")
