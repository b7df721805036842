"""Putting back what `attach` has replaced."""

from collections.abc import Sequence

from hybridsdn.ovs.attach import BridgeChange, apply, choose_bridges
from hybridsdn.ovs.database import Bridge, is_owned, members, read_bridges
from hybridsdn.ovs.flow_tables import SavedTables, restore_tables
from hybridsdn.ovs.record import KEY, UndoRecord, read_setting, write_setting


def _restore_settings(change: BridgeChange, record: UndoRecord) -> None:
    for name, (earlier, given) in record.settings.items():
        if read_setting(change.bridge, name) == given:
            write_setting(change.first, name, earlier)
            change.lines.append(f"restore {name}")
        else:
            change.lines.append(f"leave {name}, which has been changed since")


def _restore_controllers(change: BridgeChange, record: UndoRecord) -> None:
    for row in filter(is_owned, change.bridge.controllers):
        change.first.change("remove", "controller", row["_uuid"])
        change.lines.append(f"remove the controller {row['target']}")
    present = {row["target"] for row in change.bridge.controllers if not is_owned(row)}
    for target, row in {row["target"]: row for row in record.controllers}.items():
        if target not in present:
            change.second.change("add", "controller", change.second.create("Controller", row))
            change.lines.append(f"restore the controller {target}")


def _restore_sources(change: BridgeChange, record: UndoRecord) -> None:
    bridge, first = change.bridge, change.first
    if bridge.sflow and is_owned(bridge.sflow):
        if record.sflow:
            first.change("set", f"sflow={first.create('sFlow', record.sflow)}")
            change.lines.append(f"restore sFlow to {', '.join(members(record.sflow['targets']))}")
        else:
            first.change("clear", "sflow")
            change.lines.append("stop sending sFlow")
    for mirror in filter(is_owned, bridge.mirrors):
        first.change("remove", "mirrors", mirror["_uuid"])
    for port in filter(is_owned, bridge.ports):
        first.change("remove", "ports", port["_uuid"])
        change.lines.append(f"remove the mirror {port['name']}")


def _saved_tables(bridge: Bridge) -> SavedTables | None:
    """None also if someone has since given the bridge another controller, whose rules it then holds."""
    record = UndoRecord.of(bridge)
    if record and record.tables and all(map(is_owned, bridge.controllers)):
        return SavedTables.unpack(record.tables)
    return None


def _plan(bridge: Bridge) -> BridgeChange:
    change = BridgeChange.none(bridge)
    if record := UndoRecord.of(bridge):
        _restore_settings(change, record)
        _restore_controllers(change, record)
        _restore_sources(change, record)
        if _saved_tables(bridge) is not None:
            change.lines.append("restore the flow table")
    return change


def plan_undo(names: Sequence[str]) -> list[BridgeChange]:
    return [_plan(bridge) for bridge in choose_bridges(read_bridges(), names)]


def apply_undo(changes: Sequence[BridgeChange]) -> None:
    """The record goes last, so that an undo which is cut short can be run again."""
    apply(changes)
    endings = []
    for change in changes:
        bridge = change.bridge
        if (saved := _saved_tables(bridge)) is not None:
            restore_tables(bridge.name, saved)
        if KEY in bridge.row["external_ids"]:
            endings.append(ending := BridgeChange.none(bridge))
            ending.first.change("remove", "external_ids", KEY)
    apply(endings)
