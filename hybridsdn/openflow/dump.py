"""Any application's rules and groups as JSON, with every value a number."""

from ipaddress import ip_address
from typing import Any

from hybridsdn.openflow import codec
from hybridsdn.openflow.framework import ofproto

_GROUP_TYPES = {ofproto.OFPGT_ALL: "all", ofproto.OFPGT_SELECT: "select", ofproto.OFPGT_FF: "failover"}
_HARMLESS = (ofproto.OFPAT_SET_QUEUE, ofproto.OFPAT_DEC_NW_TTL, ofproto.OFPAT_SET_NW_TTL)


def _number(value: Any) -> int | None:
    if isinstance(value, int):
        return value
    try:
        return int(ip_address(value))
    except ValueError:
        pass
    try:
        return int(str(value).replace(":", ""), 16)
    except ValueError:
        return None


def _action(action: Any) -> list[Any]:
    match action.type:
        case ofproto.OFPAT_OUTPUT:
            return ["output", action.port]
        case ofproto.OFPAT_GROUP:
            return ["group", action.group_id]
        case ofproto.OFPAT_PUSH_VLAN:
            return ["push_vlan"]
        case ofproto.OFPAT_POP_VLAN:
            return ["pop_vlan"]
        case ofproto.OFPAT_SET_FIELD if (value := _number(action.value)) is not None:
            return ["set", action.key, value]
    return ["pass" if action.type in _HARMLESS else "unknown", type(action).__name__]


def describe_rule(stats: Any) -> dict[str, Any]:
    pairs = {
        name: value if isinstance(value, tuple) else (value, -1) for name, value in codec.decode_match(stats.match)
    }
    fields = {name: [_number(value) or 0, _number(mask) or 0] for name, (value, mask) in pairs.items()}
    rule = {"table": stats.table_id, "priority": stats.priority, "cookie": stats.cookie, "match": fields, "actions": []}
    rule["ours"] = stats.cookie & codec.OURS == codec.COOKIE
    for instruction in stats.instructions:
        match instruction.type:
            case ofproto.OFPIT_APPLY_ACTIONS:
                rule["actions"] += map(_action, instruction.actions)
            case ofproto.OFPIT_WRITE_ACTIONS:
                rule["write"] = list(map(_action, instruction.actions))
            case ofproto.OFPIT_CLEAR_ACTIONS:
                rule["clear"] = True
            case ofproto.OFPIT_GOTO_TABLE:
                rule["goto"] = instruction.table_id
            case ofproto.OFPIT_WRITE_METADATA:
                rule["metadata"] = [instruction.metadata, instruction.metadata_mask]
    return rule


def describe_tables(rules: list[dict[str, Any]], groups: list[Any]) -> dict[str, Any]:
    described = [
        {
            "id": group.group_id,
            "type": _GROUP_TYPES.get(group.type, "indirect"),
            "buckets": [
                {"watch": bucket.watch_port, "actions": list(map(_action, bucket.actions))} for bucket in group.buckets
            ],
        }
        for group in groups
    ]
    return {"rules": rules, "groups": described}
