"""Saving and restoring what a bridge's OpenFlow tables hold, which Open vSwitch empties when it gets a controller."""

import base64
import contextlib
import json
import zlib
from typing import NamedTuple

from hybridsdn.ovs.tools import ToolError, run_tool

_ANY_VERSION = "--protocols=OpenFlow10,OpenFlow11,OpenFlow12,OpenFlow13,OpenFlow14,OpenFlow15"


class SavedTables(NamedTuple):
    """Each entry is in ovs-ofctl's syntax."""

    flows: list[str]
    groups: list[str]
    meters: list[str]

    def packed(self) -> str:
        return base64.b64encode(zlib.compress(json.dumps(self).encode())).decode()

    @classmethod
    def unpack(cls, text: str) -> "SavedTables":
        """Raises ValueError for anything but the result of `packed`."""
        try:
            return cls(*json.loads(zlib.decompress(base64.b64decode(text))))
        except (zlib.error, TypeError) as error:
            raise ValueError(str(error)) from None


def _ofctl(command: str, bridge: str, *arguments: str, stdin: str = "") -> str:
    return run_tool("ovs-ofctl", _ANY_VERSION, "--timeout=60", "--no-names", command, bridge, *arguments, stdin=stdin)


def _entries(command: str, bridge: str, first_field: str) -> list[str]:
    try:
        listing = _ofctl(command, bridge)
    except ToolError:
        # A bridge that speaks only OpenFlow 1.0 cannot be asked, and has none.
        return []
    lines = " ".join(line for line in listing.splitlines() if " reply " not in line)
    return [f"{first_field}{entry.strip()}" for entry in lines.split(first_field)[1:]]


def save_tables(bridge: str) -> SavedTables:
    flows = [line.strip() for line in _ofctl("dump-flows", bridge, "--no-stats").splitlines() if "actions=" in line]
    return SavedTables(flows, _entries("dump-groups", bridge, "group_id="), _entries("dump-meters", bridge, "meter="))


def restore_tables(bridge: str, saved: SavedTables) -> None:
    """Leave the bridge with these entries and no others."""
    for command in ("del-groups", "del-meters"):
        with contextlib.suppress(ToolError):
            _ofctl(command, bridge)
    for meter in saved.meters:
        _ofctl("add-meter", bridge, meter)
    if saved.groups:
        _ofctl("add-groups", bridge, "-", stdin="\n".join(saved.groups))
    _ofctl("replace-flows", bridge, "-", stdin="\n".join(saved.flows))
