"""What `attach` has replaced on a bridge. It is kept in the bridge's own `external_ids`, and so ends with it."""

from typing import Any, Literal

from pydantic import BaseModel, Field

from hybridsdn.model.errors import UserError
from hybridsdn.ovs.database import Bridge, Row, Transaction, encode, members
from hybridsdn.ovs.flow_tables import SavedTables

KEY = "hybridsdn-undo"

_NOT_SETTINGS = ("_uuid", "is_connected", "role", "status")


class UndoRecord(BaseModel):
    """Holds each value as it was before the first `attach`, however many follow. docs/mininet.md has the format."""

    version: Literal[1] = 1
    settings: dict[str, tuple[Any, Any]] = Field(default_factory=dict)
    """For a column, or `column:key`, its earlier value and the one that `attach` gave it."""
    controllers: list[Row] = Field(default_factory=list)
    sflow: Row | None = None
    tables: str | None = None
    """Packed `SavedTables`, if `attach` has given the bridge its controller."""

    @classmethod
    def of(cls, bridge: Bridge) -> "UndoRecord | None":
        if (text := bridge.row["external_ids"].get(KEY)) is None:
            return None
        try:
            record = cls.model_validate_json(text)
            if record.tables:
                SavedTables.unpack(record.tables)
        except ValueError:
            raise UserError(
                f"{bridge.name}: external_ids:{KEY} is damaged, or is from a later release; use that release, "
                f"or give up the undo with: ovs-vsctl remove Bridge {bridge.name} external_ids {KEY}"
            ) from None
        return record

    def store(self, transaction: Transaction) -> None:
        transaction.change("set", f"external_ids:{KEY}={encode(self.model_dump_json())}")


def settings_of(row: Row) -> Row:
    """The columns from which an equal record can be created."""
    return {column: value for column, value in row.items() if column not in _NOT_SETTINGS and value not in ([], {})}


def read_setting(bridge: Bridge, name: str) -> Any:
    """None for a key that is absent."""
    column, _, key = name.partition(":")
    value = bridge.row.get(column)
    if key:
        return (value or {}).get(key)
    return sorted(members(value)) if column == "protocols" else value


def write_setting(transaction: Transaction, name: str, value: Any) -> None:
    if value is None:
        transaction.change("remove", *name.split(":"))
    else:
        transaction.change("set", f"{name}={encode(value)}")
