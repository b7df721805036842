"""The networks and demands of the topohub package."""

import re
import warnings
from typing import Any

from hybridsdn.model.errors import UserError


def is_name(name: str) -> bool:
    return bool(re.fullmatch(r"(topohub[:/]\w+|topozoo|sndlib|gabriel|backbone|caida)(/[\w-]+)+", name))


def node_link(name: str) -> Any:
    try:
        import topohub
    except ImportError:
        raise UserError(f"{name}: topohub is not installed; install hybridsdn with its [topohub] extra") from None
    try:
        with warnings.catch_warnings():
            # It leaves its file for the garbage collector to close.
            warnings.simplefilter("ignore", ResourceWarning)
            return topohub.get(name.removeprefix("topohub:").removeprefix("topohub/"))
    except (KeyError, OSError, ValueError):
        raise UserError(
            f"{name}: topohub has no such network; names are like topozoo/Geant2012 or sndlib/polska"
        ) from None


def demands(name: str) -> dict[tuple[str, str], float]:
    """By the names of the source and the target."""
    data = node_link(name)
    names = {str(node["id"]): str(node.get("name", node["id"])) for node in data["nodes"]}
    listed = data["graph"].get("demands", {})
    return {(names[str(one)], names[str(other)]): rate for one, row in listed.items() for other, rate in row.items()}
