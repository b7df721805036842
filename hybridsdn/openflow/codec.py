"""Rules and ports to and from the framework's OpenFlow 1.3 objects."""

import random
from collections import Counter
from collections.abc import Mapping
from functools import lru_cache
from ipaddress import IPv6Address
from typing import Any

from hybridsdn.control.events import ForeignRule, PortInfo
from hybridsdn.model.hosts import Port
from hybridsdn.openflow.channel import UNREADABLE
from hybridsdn.openflow.framework import PROTOCOL, ofproto, parser
from hybridsdn.rules.matches import Match, Value, match
from hybridsdn.rules.rule import (
    VID_PRESENT,
    Action,
    DecTtl,
    Failover,
    Foreign,
    Group,
    Kind,
    Output,
    PopTag,
    PushTag,
    Rule,
    Select,
    SetMac,
    SetTag,
)

COOKIE = int.from_bytes(b"HSDN", "big") << 32
"""The upper half marks a rule as ours. The lowest byte is its kind, and the three above hold its note."""
OURS = 0xFFFFFFFF << 32
KIND = 0xFF

FAILOVER = ord("H") << 24
SELECT = ord("S") << 24
"""The upper byte marks a group as ours. Two ports of 12 bits each follow, or a hash of all ports."""

_DOT1Q = 0x8100
_KINDS = {kind.value: kind for kind in Kind}
_PLAIN_ACTIONS: dict[int, Action] = {ofproto.OFPAT_POP_VLAN: PopTag(), ofproto.OFPAT_DEC_NW_TTL: DecTtl()}
_BUCKETS = 32
_FIELD_TYPES = {field.name: field.type for field in ofproto.oxm_types if field._class == ofproto.OFPXMC_OPENFLOW_BASIC}
# The fields that are narrower than their bytes.
_FIELD_BITS = {"vlan_vid": 13, "vlan_pcp": 3, "ip_dscp": 6, "ip_ecn": 2, "ipv6_flabel": 20, "mpls_label": 20}
# By their bit in a port's features; the first three each have one for half duplex and one for full.
_SPEEDS = (1e7, 1e7, 1e8, 1e8, 1e9, 1e9, 1e10, 4e10, 1e11, 1e12)

Selects = Mapping[int, Select]
"""A switch's select groups, by id."""


def group_id(group: Group) -> int:
    return SELECT | group.number if isinstance(group, Select) else FAILOVER | group.port << 12 | group.backup


def failover_of(number: int) -> Failover | None:
    return Failover(number >> 12 & 0xFFF, number & 0xFFF) if number >> 24 == FAILOVER >> 24 else None


def group_mod(command: int, group: Group, dpid: int) -> Any:
    ports = list(group.ports)
    kind = ofproto.OFPGT_SELECT if isinstance(group, Select) else ofproto.OFPGT_FF
    if isinstance(group, Select):
        # Switches of one make hash alike. With the buckets in the same order, each would repeat the last one's choice.
        ports *= max(_BUCKETS // len(ports), 1)
        random.Random(dpid).shuffle(ports)
    weight = int(isinstance(group, Select))
    buckets = [parser.OFPBucket(weight, port, actions=[encode_action(Output(port))]) for port in ports]
    return parser.OFPGroupMod(
        PROTOCOL, command, kind, group_id(group), [] if command == ofproto.OFPGC_DELETE else buckets
    )


def sound_group(stats: Any) -> Group | None:
    """One of ours whose description is what its id says."""
    ports = [bucket.watch_port for bucket in stats.buckets]
    if [[_decode_action(action, {}) for action in bucket.actions] for bucket in stats.buckets] != [
        [Output(n)] for n in ports
    ]:
        return None
    if stats.type == ofproto.OFPGT_FF:
        return group if (group := failover_of(stats.group_id)) and list(group.ports) == ports else None
    even = len(set(Counter(ports).values())) == len({bucket.weight for bucket in stats.buckets}) == 1
    select = Select(tuple(sorted(set(ports))))
    return select if stats.type == ofproto.OFPGT_SELECT and even and group_id(select) == stats.group_id else None


def encode_action(action: Action) -> Any:
    match action:
        case Output(port):
            return parser.OFPActionOutput(port, ofproto.OFPCML_NO_BUFFER)
        case Failover() | Select():
            return parser.OFPActionGroup(group_id(action))
        case PushTag():
            return parser.OFPActionPushVlan(_DOT1Q)
        case SetTag(swid):
            return parser.OFPActionSetField(vlan_vid=VID_PRESENT | swid)
        case PopTag():
            return parser.OFPActionPopVlan()
        case DecTtl():
            return parser.OFPActionDecNwTtl()
        case SetMac(field, mac):
            return parser.OFPActionSetField(**{field: mac})
    raise ValueError(f"cannot encode {action}")


def _decode_action(action: Any, selects: Selects) -> Action:
    if action.type == ofproto.OFPAT_OUTPUT:
        return Output(action.port)
    if action.type == ofproto.OFPAT_GROUP:
        return failover_of(action.group_id) or selects.get(action.group_id) or Foreign()
    if action.type == ofproto.OFPAT_PUSH_VLAN and action.ethertype == _DOT1Q:
        return PushTag()
    if action.type == ofproto.OFPAT_SET_FIELD and action.key == "vlan_vid":
        return SetTag(action.value & ~VID_PRESENT)
    if action.type == ofproto.OFPAT_SET_FIELD and action.key in ("eth_src", "eth_dst"):
        return SetMac(action.key, action.value)
    return _PLAIN_ACTIONS.get(action.type, Foreign())


def flow_mod(rule: Rule, remove: bool) -> Any:
    fields = {"table_id": rule.table, "priority": rule.priority, "match": parser.OFPMatch(**dict(rule.match))}
    if remove:
        anywhere = {"out_port": ofproto.OFPP_ANY, "out_group": ofproto.OFPG_ANY}
        command = ofproto.OFPFC_DELETE_STRICT
        return parser.OFPFlowMod(PROTOCOL, COOKIE, OURS, command=command, **anywhere, **fields)
    instructions = []
    if rule.meter is not None:
        instructions.append(parser.OFPInstructionMeter(rule.meter))
    if rule.actions:
        actions = list(map(encode_action, rule.actions))
        instructions.append(parser.OFPInstructionActions(ofproto.OFPIT_APPLY_ACTIONS, actions))
    if rule.goto is not None:
        instructions.append(parser.OFPInstructionGotoTable(rule.goto))
    cookie = COOKIE | rule.cookie_bits << 8 | rule.kind
    flags = ofproto.OFPFF_SEND_FLOW_REM
    return parser.OFPFlowMod(PROTOCOL, cookie, flags=flags, instructions=instructions, **fields)


def decode_rule(stats: Any, selects: Selects) -> Rule:
    """One entry of a flow statistics reply."""
    actions: list[Action] = []
    goto = meter = None
    for instruction in stats.instructions:
        if instruction.type == ofproto.OFPIT_APPLY_ACTIONS:
            actions += (_decode_action(action, selects) for action in instruction.actions)
        elif instruction.type == ofproto.OFPIT_GOTO_TABLE:
            goto = instruction.table_id
        elif instruction.type == ofproto.OFPIT_METER:
            meter = instruction.meter_id
        else:
            actions.append(Foreign())
    # A rule that would expire is not one that this controller wrote.
    actions += [Foreign()] if stats.idle_timeout or stats.hard_timeout else []
    kind = _KINDS.get(stats.cookie & KIND, Kind.SETUP)
    cookie_bits = stats.cookie >> 8 & 0xFFFFFF
    return Rule(
        kind, stats.table_id, stats.priority, decode_match(stats.match), tuple(actions), goto, meter, cookie_bits
    )


def decode_foreign_rule(stats: Any) -> ForeignRule:
    instructions = {instruction.type: instruction for instruction in stats.instructions}
    actions = (action for instruction in stats.instructions for action in getattr(instruction, "actions", ()))
    return ForeignRule(
        stats.table_id,
        stats.priority,
        decode_match(stats.match),
        goto=getattr(instructions.get(ofproto.OFPIT_GOTO_TABLE), "table_id", None),
        meter=getattr(instructions.get(ofproto.OFPIT_METER), "meter_id", None),
        has_extensions=any(action.type == ofproto.OFPAT_EXPERIMENTER for action in actions),
    )


@lru_cache(maxsize=4096)
def _unmasked(name: str, value: Any, mask: Any) -> Value | None:
    """A switch may give a mask of all ones for an exact value, and one of zeros for a field that is left out."""
    if name not in _FIELD_TYPES:
        return value, mask
    kind = _FIELD_TYPES[name]
    bits, kept = (int.from_bytes(kind.from_user(part), "big") for part in (value, mask))
    whole = (1 << _FIELD_BITS.get(name, 8 * kind.size)) - 1
    value, mask = (kind.to_user((part & whole).to_bytes(kind.size, "big")) for part in (bits & kept, kept))
    return None if not kept & whole else value if kept & whole == whole else (value, mask)


def decode_match(given: Any) -> Match:
    """In the one form that the compiler writes."""
    found = ((name, _unmasked(name, *value) if isinstance(value, tuple) else value) for name, value in given.items())
    fields = {name: value for name, value in found if value is not None}
    for name in ("ipv6_src", "ipv6_dst"):
        if isinstance(fields.get(name), str):
            fields[name] = str(IPv6Address(fields[name]))
        elif name in fields:
            fields[name] = tuple(str(IPv6Address(part)) for part in fields[name])  # type: ignore[union-attr]
    return match(**fields)


def _speed(port: Any) -> float:
    """0 if it is not known. Some switches give only the bit of a standard speed."""
    if 0 < port.curr_speed < 2**32 - 1:
        return float(port.curr_speed * 1e3)
    return max((speed for bit, speed in enumerate(_SPEEDS) if port.curr >> bit & 1), default=0.0)


def decode_port(dpid: int, port: Any, shows_liveness: bool) -> PortInfo:
    """A port that is not live is down, as when BFD fails on it. Many switches never say that a port is live."""
    down = port.state & ofproto.OFPPS_LINK_DOWN or port.config & ofproto.OFPPC_PORT_DOWN
    down = down or (shows_liveness and not port.state & ofproto.OFPPS_LIVE)
    name = port.name.decode(errors="replace") if isinstance(port.name, bytes) else port.name
    return PortInfo(Port(dpid, port.port_no), port.hw_addr, up=not down, speed=_speed(port), name=name)


def describe_error(error: Any) -> str:
    """An OpenFlow error in words, such as 'flow mod failed: table full'."""
    if error.data == UNREADABLE:
        return "its reply holds something that the framework cannot read"
    if error.type == ofproto.OFPET_EXPERIMENTER:
        return "a vendor's error"
    names = (ofproto.ofp_error_type_to_str(error.type), ofproto.ofp_error_code_to_str(error.type, error.code))
    return ": ".join(name.split("(")[0].split("_", 1)[-1].replace("_", " ").lower() for name in names)
