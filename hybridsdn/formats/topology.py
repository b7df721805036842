"""Resolve TOPOLOGY: a file, a ready network, or a family and its size."""

import os
import re
from collections.abc import Callable
from importlib import resources
from pathlib import Path

from hybridsdn.formats import generated
from hybridsdn.formats.network_file import read_network_file
from hybridsdn.model.errors import UserError, suggest
from hybridsdn.model.network import Network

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


def load_topology(name: str) -> Network:
    """Load a network file, or a network by name, such as abilene, fat-tree:4 or hyperx:9x9."""
    if os.path.exists(name) and not os.path.isdir(name):
        return read_network_file(Path(name))
    family, _, size = name.partition(":")
    if _plain(family) in _FAMILIES:
        return _generate(name, _plain(family), size)
    ready = sorted(Path(str(resources.files("hybridsdn.topologies"))).glob("*.yaml"))
    for path in ready:
        if _plain(path.stem) == _plain(name):
            return read_network_file(path)
    known = [path.stem for path in ready] + [example for _, _, example in _FAMILIES.values()]
    raise UserError(f"{name}: no such file or network; {suggest(name, known)}")
