"""Resolve TOPOLOGY: a file, a ready network, or a family and its size."""

import os
import re
from collections.abc import Callable
from dataclasses import replace
from importlib import resources
from pathlib import Path

from hybridsdn.formats import generated, repetita, sndlib
from hybridsdn.formats.networks import abilene, graph_files
from hybridsdn.formats.networks.builder import NetworkBuilder
from hybridsdn.formats.networks.network_file import read_network_file
from hybridsdn.formats.source import Source
from hybridsdn.formats.text import read_text
from hybridsdn.model.errors import UserError, suggest
from hybridsdn.model.network import Network

MAX_BYTES = 64 * 2**20

# How each format starts. Anything else is taken for our YAML.
_FORMATS = (
    (r"\A\s*NODES[ \t]+\d", repetita.read_network),
    (r"\A\s*Node_num", abilene.read_numbered),
    (r"\A\s*router\s*\n", abilene.read_named),
    (r"\A\s*<[\s\S]*?\bgraphml\b", graph_files.read_graphml),
    (r"\A\s*(\?SNDlib|<|(META|NODES)\s*\()", sndlib.read_network),
    (r"\A\s*((Creator|Version)\s[^:\n]*(\"[^\n]*)?\n\s*)*graph\s*\[", graph_files.read_gml),
    (r'\A\s*\{[\s\S]*?"(nodes|directed)"\s*:', graph_files.read_node_link),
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
    source = Source(path, read_text(path, MAX_BYTES))
    start = source.start()
    for sign, read in _FORMATS:
        if re.search(sign, start, re.IGNORECASE):
            return read(source, NetworkBuilder(source, link_capacity))
    if re.match(r"\s*(DEMANDS\s|[\d.eE+,;\s]+$)", start) and start.strip():
        raise source.error(None, "this looks like traffic, not a network; give the network first")
    return read_network_file(source, link_capacity)


def _from_topohub(name: str, link_capacity: float | None) -> Network:
    try:
        import topohub
    except ImportError:
        raise UserError(f"{name}: topohub is not installed; install hybridsdn with its [topohub] extra") from None
    try:
        data = topohub.get(name.removeprefix("topohub:").removeprefix("topohub/"))
    except (KeyError, OSError, ValueError):
        raise UserError(
            f"{name}: topohub has no such network; names are like topozoo/Geant2012 or sndlib/polska"
        ) from None
    source = Source(Path(name), "")
    return graph_files.from_node_link(source, NetworkBuilder(source, link_capacity), data)


def load_topology(name: str | Path, link_capacity: float | None = None) -> Network:
    """Load a file, or a network by name, such as abilene or fat-tree:4. `link_capacity` is for links with none."""
    name = str(name)
    if os.path.exists(name) and not os.path.isdir(name):
        return _read_file(Path(name), link_capacity)
    if re.fullmatch(r"(topohub[:/]\w+|topozoo|sndlib|gabriel|backbone|caida)(/[\w-]+)+", name):
        return _from_topohub(name, link_capacity)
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
