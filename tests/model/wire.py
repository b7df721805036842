"""OpenFlow 1.3 as a switch reads it, written from the specification and sharing no code with the controller."""

import struct
from dataclasses import dataclass
from functools import lru_cache

FIELDS = {
    0: "in_port",
    3: "eth_dst",
    4: "eth_src",
    5: "eth_type",
    6: "vlan_vid",
    10: "ip_proto",
    11: "ipv4_src",
    12: "ipv4_dst",
    13: "tcp_src",
    14: "tcp_dst",
    15: "udp_src",
    16: "udp_dst",
    17: "sctp_src",
    18: "sctp_dst",
    26: "ipv6_src",
    27: "ipv6_dst",
    29: "icmpv6_type",
}
PREREQUISITES = {
    "ip": ("eth_type", {0x0800, 0x86DD}),
    "ipv4": ("eth_type", {0x0800}),
    "ipv6": ("eth_type", {0x86DD}),
    "tcp": ("ip_proto", {6}),
    "udp": ("ip_proto", {17}),
    "sctp": ("ip_proto", {132}),
    "icmpv6": ("ip_proto", {58}),
}
PRESENT = 0x1000
IN_PORT, TABLE, NORMAL, CONTROLLER = 0xFFFFFFF8, 0xFFFFFFF9, 0xFFFFFFFA, 0xFFFFFFFD
NO_BUFFER = 0xFFFFFFFF

BAD_REQUEST_BUFFER_UNKNOWN = 1, 8
BAD_REQUEST_TYPE = 1, 1
BAD_MULTIPART = 1, 2
BAD_OUT_PORT = 2, 4
TOO_MANY_ACTIONS = 2, 7
BAD_ACTION_TYPE = 2, 0
BAD_ACTION_ARGUMENT = 2, 5
MATCH_INCONSISTENT = 2, 10
BAD_OUT_GROUP = 2, 9
GROUP_EXISTS = 6, 0
OUT_OF_GROUPS = 6, 3
UNKNOWN_GROUP = 6, 8
PERMISSION = 5, 4
BAD_SET_ARGUMENT = 2, 15
BAD_TABLE_ID = 3, 2
BAD_FIELD = 4, 6
BAD_VALUE = 4, 7
BAD_PREREQUISITE = 4, 9
TABLE_FULL = 5, 1
NO_SUCH_TABLE = 5, 2
TOO_FAST = 5, 0
BAD_WILDCARDS = 4, 5
METER_EXISTS = 12, 1
UNKNOWN_METER = 12, 3


class Refusal(Exception):
    pass


@dataclass
class Entry:
    table: int
    priority: int
    cookie: int
    match: dict
    actions: list
    goto: int | None
    meter: int | None
    encoded: bytes
    bytes: int = 0
    notify: bool = False

    @property
    def key(self):
        return self.priority, frozenset(self.match.items())

    def matches(self, fields):
        # A generator would take twice as long, and tracing is much of the tests' time.
        for name, (value, mask) in self.match.items():
            if name not in fields or fields[name] & mask != value:
                break
        else:
            return True
        return False


def tlvs(data):
    while data:
        kind, length = struct.unpack_from("!HH", data)
        yield kind, data[4:length]
        data = data[length:]


def read_oxm(data):
    field, length = data[2], data[3]
    size = length // 2 if field & 1 else length
    value = int.from_bytes(data[4 : 4 + size], "big")
    mask = int.from_bytes(data[4 + size : 4 + length], "big") if field & 1 else -1
    return FIELDS[field >> 1], value, mask, data[4 + length :]


def read_match(data):
    """The fields, and what follows the match."""
    length = struct.unpack_from("!H", data, 2)[0]
    fields, rest = {}, data[4:length]
    while rest:
        name, value, mask, rest = read_oxm(rest)
        needed, allowed = PREREQUISITES.get(name.split("_")[0], (None, None))
        if needed and fields.get(needed, (None,))[0] not in allowed:
            raise Refusal(*BAD_PREREQUISITE)
        if name == "vlan_vid" and value and not value & PRESENT:
            raise Refusal(*BAD_VALUE)
        if not mask or value & ~mask:
            raise Refusal(*BAD_WILDCARDS)
        fields[name] = value, mask
    return fields, data[(length + 7) // 8 * 8 :]


def with_full_masks(data):
    """An encoded match and what follows it, with a mask of all ones on each exact field that may have a mask."""
    length = struct.unpack_from("!H", data, 2)[0]
    fields, rest = b"", data[4:length]
    while rest:
        field, rest = rest[: 4 + rest[3]], rest[4 + rest[3] :]
        if not field[2] & 1 and field[2] >> 1 in (3, 4, 6, 11, 12, 26, 27):
            mask = b"\x1f\xff" if field[2] >> 1 == 6 else b"\xff" * field[3]
            field = field[:2] + bytes([field[2] | 1, 2 * field[3]]) + field[4:] + mask
        fields += field
    return (
        struct.pack("!HH", 1, 4 + len(fields)) + fields + bytes(-(4 + len(fields)) % 8) + data[(length + 7) // 8 * 8 :]
    )


def read_actions(data, tagged, ip=False):
    actions = []
    for kind, body in tlvs(data):
        if kind == 0:
            port, max_len = struct.unpack_from("!IH", body)
            if port == CONTROLLER and max_len != 0xFFFF:
                raise Refusal(*BAD_ACTION_ARGUMENT)
            actions.append(("output", port))
        elif kind == 22:
            actions.append(("group", struct.unpack("!I", body)[0]))
        elif kind == 17:
            actions.append(("push", struct.unpack_from("!H", body)[0]))
            tagged = True
        elif kind == 24:
            if not ip:
                raise Refusal(*MATCH_INCONSISTENT)
            actions.append(("dec_ttl", None))
        elif kind == 25 and read_oxm(body)[0] in ("eth_src", "eth_dst"):
            actions.append(read_oxm(body)[:2])
        elif not tagged:
            raise Refusal(*MATCH_INCONSISTENT)
        elif kind == 18:
            actions.append(("pop", None))
            tagged = False
        else:
            name, value, _, _ = read_oxm(body)
            if (kind, name) != (25, "vlan_vid") or not value & PRESENT or not 0 < value & 0xFFF < 0xFFF:
                raise Refusal(*BAD_SET_ARGUMENT)
            actions.append(("set", value & 0xFFF))
    return actions


def read_flow_mod(body):
    """The command, the cookie mask and the entry."""
    cookie, cookie_mask, table, command, _, _, priority, buffer, flags = struct.unpack_from("!QQBBHHHI8xH", body)
    if buffer != NO_BUFFER:
        raise Refusal(*BAD_REQUEST_BUFFER_UNKNOWN)
    fields, instructions = read_match(body[40:])
    entry = Entry(table, priority, cookie, fields, [], None, None, body[40:], notify=bool(flags & 1))
    is_ip = fields.get("eth_type", (0,))[0] in (0x0800, 0x86DD)
    for kind, data in tlvs(instructions):
        if kind == 1:
            entry.goto = data[0]
            if entry.goto <= table:
                raise Refusal(*BAD_TABLE_ID)
        elif kind == 6:
            entry.meter = struct.unpack("!I", data)[0]
        else:
            assert kind == 4, f"instruction {kind}"
            entry.actions = read_actions(data[4:], bool(fields.get("vlan_vid", (0,))[0]), is_ip)
    return command, cookie_mask, entry


def read_buckets(data):
    """The port that each watches, and its actions."""
    buckets = []
    while data:
        length, _, watch = struct.unpack_from("!HHI", data)
        buckets.append((watch, read_actions(data[16:length], tagged=False)))
        data = data[length:]
    return buckets


@lru_cache(maxsize=4096)
def frame_fields(frame, in_port):
    """Not to be changed by the caller."""

    def number(start, size):
        return int.from_bytes(frame[start : start + size], "big")

    fields = {"in_port": in_port, "eth_dst": number(0, 6), "eth_src": number(6, 6), "vlan_vid": 0}
    at = 12
    if number(at, 2) in (0x8100, 0x88A8):
        fields["vlan_vid"], at = PRESENT | number(14, 2) & 0xFFF, 16
    fields["eth_type"], ip = number(at, 2), at + 2
    if fields["eth_type"] == 0x0800:
        fields |= {"ip_proto": number(ip + 9, 1), "ipv4_src": number(ip + 12, 4), "ipv4_dst": number(ip + 16, 4)}
        payload = ip + 20
    elif fields["eth_type"] == 0x86DD:
        fields |= {"ip_proto": number(ip + 6, 1), "ipv6_src": number(ip + 8, 16), "ipv6_dst": number(ip + 24, 16)}
        payload = ip + 40
    else:
        return fields
    if name := {6: "tcp", 17: "udp", 132: "sctp"}.get(fields["ip_proto"]):
        fields |= {f"{name}_src": number(payload, 2), f"{name}_dst": number(payload + 2, 2)}
    elif fields["ip_proto"] == 58:
        fields["icmpv6_type"] = number(payload, 1)
    return fields


def decremented(frame):
    """The frame with one less hop to live; None if it has no more."""
    frame = bytearray(frame)
    ip = 18 if frame[12:14] == b"\x81\0" else 14
    at = ip + (7 if frame[ip] >> 4 == 6 else 8)
    if frame[at] <= 1:
        return None
    frame[at] -= 1
    if frame[ip] >> 4 == 4:
        frame[ip + 10 : ip + 12] = bytes(2)
        total = sum(struct.unpack_from("!10H", frame, ip))
        while total >> 16:
            total = (total & 0xFFFF) + (total >> 16)
        frame[ip + 10 : ip + 12] = struct.pack("!H", total ^ 0xFFFF)
    return bytes(frame)


def table_features(table, size, onward, actions, fields):
    def padded(kind, data):
        return struct.pack("!HH", kind, 4 + len(data)) + data + bytes(-(4 + len(data)) % 8)

    listed = padded(2, bytes(onward)) + padded(6, b"".join(struct.pack("!HH", action, 4) for action in actions))
    listed += padded(8, b"".join(struct.pack("!HBB", 0x8000, field << 1, 4) for field in fields))
    return struct.pack("!HB57xI", 64 + len(listed), table, size) + listed
