"""Reading and changing Open vSwitch's database through ovs-vsctl, which knows where it is."""

import json
from dataclasses import dataclass
from typing import Any

from hybridsdn.ovs.tools import ToolError, run_tool

Row = dict[str, Any]
"""A record, by column. A map is a dict, and a set is a list unless it has exactly one member."""

OWNED = {"owner": "hybridsdn"}
"""The `external_ids` of each record that `attach` creates."""

_TABLES = ("Bridge", "Controller", "sFlow", "Mirror", "Port", "Interface")
_TIMEOUT = "--timeout=60"
# Linux gives all of a command's arguments 2 MiB.
_MAX_COMMAND_BYTES = 2**20


def members(value: Any) -> list[Any]:
    """A column that holds a set."""
    return value if isinstance(value, list) else [value]


def is_owned(row: Row) -> bool:
    return bool(OWNED.items() <= row["external_ids"].items())


@dataclass(frozen=True)
class Bridge:
    """One bridge with the records that it refers to, as they were when read."""

    row: Row
    controllers: list[Row]
    """The connections that it makes. Ports on which it listens, as Mininet's do for dpctl, are left out."""
    sflow: Row | None
    mirrors: list[Row]
    ports: list[Row]
    interfaces: list[Row]

    @property
    def name(self) -> str:
        return str(self.row["name"])

    @property
    def in_userspace(self) -> bool:
        return bool(self.row["datapath_type"] == "netdev")

    @property
    def speaks_openflow13(self) -> bool:
        protocols = members(self.row["protocols"])
        return not protocols or "OpenFlow13" in protocols


def _decode(value: Any) -> Any:
    match value:
        case ["uuid", uuid]:
            return uuid
        case ["set", values]:
            return list(map(_decode, values))
        case ["map", pairs]:
            return {key: _decode(each) for key, each in pairs}
    return value


def encode(value: Any) -> str:
    """A value in ovs-vsctl's syntax."""
    if isinstance(value, list):
        return f"[{','.join(map(encode, value))}]"
    if isinstance(value, dict):
        return f"{{{','.join(f'{encode(key)}={encode(each)}' for key, each in value.items())}}}"
    return json.dumps(value)


def _vsctl(*arguments: str) -> str:
    try:
        return run_tool("ovs-vsctl", _TIMEOUT, *arguments)
    except ToolError as error:
        if "Permission denied" in str(error):
            raise ToolError(f"{error}; run this with sudo") from None
        if "connection failed" in str(error):
            raise ToolError(f"{error}; start Open vSwitch, or name its folder in OVS_RUNDIR") from None
        raise


def read_bridges() -> dict[str, Bridge]:
    """All bridges by name, from one view of the database."""
    listed = _vsctl("--format=json", *(word for table in _TABLES for word in ("--", "list", table)))
    tables = [
        [dict(zip(table["headings"], map(_decode, cells), strict=True)) for cells in table["data"]]
        for table in map(json.loads, listed.splitlines())
    ]
    by_uuid = {row["_uuid"]: row for table in tables for row in table}

    def follow(row: Row, column: str) -> list[Row]:
        return [by_uuid[uuid] for uuid in members(row[column])]

    bridges = {}
    for row in sorted(tables[0], key=lambda row: (len(row["name"]), row["name"])):
        ports = follow(row, "ports")
        bridges[row["name"]] = Bridge(
            row,
            controllers=[each for each in follow(row, "controller") if not each["target"].startswith("p")],
            sflow=next(iter(follow(row, "sflow")), None),
            mirrors=follow(row, "mirrors"),
            ports=ports,
            interfaces=[interface for port in ports for interface in follow(port, "interfaces")],
        )
    return bridges


class Transaction:
    """The ovs-vsctl commands that change one bridge. They take effect together, in `commit`, or not at all."""

    def __init__(self, bridge: Bridge) -> None:
        self._uuid: str = bridge.row["_uuid"]
        self.words: list[str] = []

    def command(self, *words: str) -> None:
        self.words += ["--", *words]

    def change(self, verb: str, *words: str) -> None:
        """Apply set, add, remove or clear to the bridge's own record."""
        self.command(verb, "Bridge", self._uuid, *words)

    def create(self, table: str, row: Row, *references: str) -> str:
        """Returns the name by which later commands refer to the new record."""
        name = f"@{self._uuid}-{len(self.words)}"
        columns = (f"{column}={encode(value)}" for column, value in row.items())
        self.command(f"--id={name}", "create", table, *columns, *references)
        return name


def commit(transactions: list[Transaction]) -> None:
    """Returns once ovs-vswitchd has taken the changes. Few calls are made, as each has it go over every bridge."""
    words: list[str] = []
    size = 0
    for transaction in transactions:
        words += transaction.words
        size += sum(map(len, transaction.words))
        if size > _MAX_COMMAND_BYTES:
            _vsctl(*words)
            words = []
            size = 0
    if words:
        _vsctl(*words)
