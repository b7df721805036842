"""A strict switch with no buffers, which takes and gives encoded OpenFlow 1.3 messages."""

import struct
import zlib
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass

from hybridsdn.openflow import codec
from hybridsdn.rules.pipeline import TAGGED, Priority
from tests.model import wire
from tests.model.wire import Refusal

ERROR, PACKET_IN, PORT_STATUS, PACKET_OUT, FLOW_MOD = 1, 10, 12, 13, 14
MULTIPART_REQUEST, MULTIPART_REPLY, BARRIER_REQUEST, BARRIER_REPLY, METER_MOD = 18, 19, 20, 21, 29
FLOW_REMOVED, GROUP_MOD, SET_ASYNC = 11, 15, 28
ENTRIES_PER_REPLY = 7
LOCAL = 0xFFFFFFFE
ROLE_REQUEST = 24


def message(kind, xid, body=b""):
    return struct.pack("!BBHI", 4, kind, 8 + len(body), xid) + body


@dataclass
class Quirks:
    """Ways in which real switches differ. With none set, the model is like Open vSwitch in a lab."""

    hello: bytes = b"\4\0\0\x08\0\0\0\1"
    address: str = "127.0.0.1"
    auxiliary: bool = False
    """It sends its packet-ins over a second connection."""
    packet_in_tag: int | None = None
    sends_packet_ins: bool = True
    takes_packet_out_to_table: bool = True
    sends_port_status: bool = True
    speed: int = 10**7
    """In kbit/s."""
    speed_bits: int = 0
    port_refresh: float = 0.0
    rule_refresh: float = 0.0
    """Seconds between renewals of the counters."""
    lists_match: Callable[[bytes], bytes] = bytes
    """How it rewrites a rule's encoded match and instructions when it gives the rule back."""
    most_outputs: int | None = None
    read_only_table_0: bool = False
    """It leads to the first of `table_ids`."""
    vlans: range = range(4096)
    hashes_udp_ports: bool = True
    wrong_features: bool = False
    """Those that BOFUSS gives for its groups and meters."""
    in_band: bool = False
    standalone: bool = False


class ModelSwitch:
    def __init__(self, dpid, has_meters=True, has_groups=True):
        self.quirks = Quirks()
        self.started = self.last_heard = 0.0
        self._copied = {}
        self.has_groups = has_groups
        self.groups = {}
        self.group_room = None
        self.room = None
        self.refuses = lambda entry: False
        self.unknown_fields = set()
        self.counters_known = True
        self.dpid = dpid
        self.has_meters = has_meters
        self.ports = {}
        self.tables = defaultdict(dict)
        self.reroute_room = None
        self.meters = {}
        self.sent, self.received = Counter(), Counter()
        self.to_controller = []
        self.to_wire = []
        self.refusals = []
        self.table_ids = range(8)
        """Those that match on anything. Table 0 is there in any case, and may lead to them."""
        self.table_size = 10**6
        self.vlan_push = True
        self.describes_tables = True
        self.rules_per_second = None
        self.now = 0.0
        self.changed_at = []
        self.sends_expired = False
        self.to_tables = []
        self.selects = set()
        self.break_tie = None
        """Chooses among matching rules of one priority, where a test allows those."""
        self.last_table = 0
        self.last_cookie = codec.COOKIE
        """That of the rule which a frame matched last."""

    @property
    def entries(self):
        return [entry for table in self.tables.values() for entry in table.values()]

    @property
    def reroutes(self):
        by_switch = Priority.SWITCH_TO_HOST, Priority.SWITCH_PAIR
        return [
            entry
            for entry in self.entries
            if {"ipv4_src", "ipv6_src"} & entry.match.keys() or entry.priority % TAGGED in by_switch
        ]

    def port_mac(self, number):
        return struct.pack("!BHHB", 0x0A, self.dpid & 0xFFFF, self.dpid >> 16 & 0xFFFF, number & 0xFF)

    def describe(self, number):
        state = not self.ports.get(number), self.quirks.speed_bits, 0, 0, 0, self.quirks.speed, 0
        return struct.pack("!I4x6s2x16s8I", number, self.port_mac(number), b"eth", 0, *state)

    def set_port(self, number, up):
        self.ports[number] = up
        if self.quirks.sends_port_status:
            self.to_controller.append(message(PORT_STATUS, 0, b"\2" + bytes(7) + self.describe(number)))

    def connected(self, now):
        if self.quirks.standalone and now - self.last_heard >= 15:
            self.tables.clear()

    def take(self, data):
        _, kind, _, xid = struct.unpack_from("!BBHI", data)
        self.last_heard = self.now
        handlers = {
            FLOW_MOD: self._flow_mod,
            PACKET_OUT: self._packet_out,
            METER_MOD: self._meter_mod,
            GROUP_MOD: self._group_mod,
            ROLE_REQUEST: lambda xid, body: self.to_controller.append(message(ROLE_REQUEST + 1, xid, body)),
            MULTIPART_REQUEST: self._multipart,
            SET_ASYNC: lambda xid, body: setattr(self, "sends_expired", bool(body[3] & 4)),
            BARRIER_REQUEST: lambda xid, body: self.to_controller.append(message(BARRIER_REPLY, xid)),
        }
        try:
            handlers[kind](xid, data[8:])
        except Refusal as refusal:
            self.refusals.append(refusal.args)
            self.to_controller.append(message(ERROR, xid, struct.pack("!HH", *refusal.args) + data[:64]))

    def _flow_mod(self, xid, body):
        command, cookie_mask, entry = wire.read_flow_mod(body)
        if command == 3:
            assert entry.table == 0xFF and not entry.match, "only the probe deletes by cookie alone"
            for each in [each for each in self.entries if not (each.cookie ^ entry.cookie) & cookie_mask]:
                self.remove(each)
            return
        self._enforce_profile(command, entry)
        table = self.tables[entry.table]
        if command == 4:
            if entry.key in table and not (table[entry.key].cookie ^ entry.cookie) & cookie_mask:
                self.remove(table[entry.key])
            return
        assert command == 0, "only add and strict delete are expected"
        if entry.meter is not None and entry.meter not in self.meters:
            raise Refusal(*wire.UNKNOWN_METER)
        is_reroute = {"ipv4_src", "ipv6_src"} & entry.match.keys()
        if is_reroute and entry.key not in table and len(self.reroutes) == self.reroute_room:
            raise Refusal(*wire.TABLE_FULL)
        if entry.key not in table and self.room is not None and len(self.entries) >= self.room:
            raise Refusal(*wire.TABLE_FULL)
        if any(action == "group" and value not in self.groups for action, value in entry.actions):
            raise Refusal(*wire.BAD_OUT_GROUP)
        if self.refuses(entry):
            raise Refusal(*wire.PERMISSION)
        table[entry.key] = entry

    def _enforce_profile(self, command, entry):
        self.changed_at.append(self.now)
        # A tenth of a second's worth may queue, and the first rules of a switch that joins.
        rate = self.rules_per_second
        if rate and sum(at > self.now - 1 for at in self.changed_at) > 1.1 * rate + 4:
            raise Refusal(*wire.TOO_FAST)
        if self.quirks.read_only_table_0 and not entry.table:
            raise Refusal(*wire.PERMISSION)
        if entry.table not in self.table_ids and (entry.table or entry.match or entry.actions):
            raise Refusal(*wire.NO_SUCH_TABLE)
        if command:
            return
        self._enforce_outputs(entry.actions)
        if self.unknown_fields & entry.match.keys():
            raise Refusal(*wire.BAD_FIELD)
        tag, mask = entry.match.get("vlan_vid", (0, 0))
        tags = [value for action, value in entry.actions if action == "set"] + [tag & 0xFFF] * (mask == -1)
        if any(tag and tag not in self.quirks.vlans for tag in tags):
            raise Refusal(*wire.BAD_VALUE)
        if entry.goto is not None and entry.goto not in self.table_ids:
            raise Refusal(*wire.BAD_TABLE_ID)
        if not self.vlan_push and any(action in ("push", "pop", "set") for action, _ in entry.actions):
            raise Refusal(*wire.BAD_ACTION_TYPE)
        if entry.key not in self.tables[entry.table] and len(self.tables[entry.table]) >= self.table_size:
            raise Refusal(*wire.TABLE_FULL)

    def _enforce_outputs(self, actions):
        most = self.quirks.most_outputs
        if most and sum(action == "output" for action, _ in actions) > most:
            raise Refusal(*wire.TOO_MANY_ACTIONS)

    def _table_features(self):
        actions = [0, 22, 24, 25, *([17, 18] if self.vlan_push else [])]
        for table in sorted({0, *self.table_ids}):
            abilities = (actions, wire.FIELDS) if table in self.table_ids else ((), ())
            yield wire.table_features(table, self.table_size, [n for n in self.table_ids if n > table], *abilities)

    def add_by_hand(self, rule, cookie=None):
        mod = codec.flow_mod(rule, remove=False)
        mod.cookie = mod.cookie if cookie is None else cookie
        mod.serialize()
        self.take(bytes(mod.buf))

    def remove(self, entry):
        del self.tables[entry.table][entry.key]
        if entry.notify:
            head = struct.pack("!QHBB28x", entry.cookie, entry.priority, 2, entry.table)
            self.to_controller.append(message(FLOW_REMOVED, 0, head + self.quirks.lists_match(entry.encoded)))

    def remove_group(self, number):
        self.groups.pop(number, None)
        for entry in self.entries:
            if ("group", number) in entry.actions:
                self.remove(entry)

    def _group_mod(self, xid, body):
        command, kind, number = struct.unpack_from("!HBxI", body)
        assert kind in (1, 3)
        if not self.has_groups:
            raise Refusal(*wire.BAD_REQUEST_TYPE)
        if command == 2:
            return self.remove_group(number)
        if (command == 0) == (number in self.groups):
            raise Refusal(*(wire.GROUP_EXISTS if command == 0 else wire.UNKNOWN_GROUP))
        if command == 0 and len(self.groups) == self.group_room:
            raise Refusal(*wire.OUT_OF_GROUPS)
        self.groups[number] = body[8:]
        self.selects = self.selects | {number} if kind == 1 else self.selects - {number}
        return None

    def restart(self):
        self.started = self.now
        self._copied.clear()
        self.tables.clear()
        self.groups.clear()
        self.meters.clear()
        self.sent.clear()
        self.received.clear()

    def _packet_out(self, xid, body):
        buffer, in_port, length = struct.unpack_from("!IIH", body)
        frame = body[16 + length :]
        if buffer != wire.NO_BUFFER or not frame:
            raise Refusal(*wire.BAD_REQUEST_BUFFER_UNKNOWN)
        self._enforce_outputs(actions := wire.read_actions(body[16 : 16 + length], tagged=False))
        for _, port in actions:
            if port == wire.TABLE and not self.quirks.takes_packet_out_to_table:
                raise Refusal(*wire.BAD_OUT_PORT)
            if port == wire.TABLE:
                self.to_tables.append((in_port, frame))
            else:
                self.to_wire.append((port, frame))

    def _meter_mod(self, xid, body):
        command, flags, meter = struct.unpack_from("!HHI", body)
        if not self.has_meters:
            raise Refusal(*wire.BAD_REQUEST_TYPE)
        if command == 2:
            self.meters.pop(meter, None)
            for entry in [entry for entry in self.entries if entry.meter == meter]:
                self.remove(entry)
            return
        rate, burst = struct.unpack_from("!II", body, 12)
        if (command == 0) == (meter in self.meters):
            raise Refusal(*(wire.METER_EXISTS if command == 0 else wire.UNKNOWN_METER))
        self.meters[meter] = {"rate": rate, "burst": burst, "tokens": burst, "at": 0.0, "flags": flags}

    def _counters(self, name, refresh, present):
        """As they were when they were last renewed."""
        if not refresh:
            return present
        if self._copied.get(name, [None])[0] != self.now // refresh:
            self._copied[name] = self.now // refresh, present
        return self._copied[name][1]

    def _flows(self, request):
        cookie, mask = struct.unpack_from("!QQ", request, 24)
        wanted = wire.read_match(request[40:])[0].items()
        counts = self._counters("rules", self.quirks.rule_refresh, {id(e): int(e.bytes) for e in self.entries})
        if self.quirks.read_only_table_0 and not mask:
            yield struct.pack("!H46xHH4xHHB3x", 64, 1, 4, 1, 8, min(self.table_ids))
        for e in self.entries:
            if not (e.cookie ^ cookie) & mask and wanted <= e.match.items():
                rest = self.quirks.lists_match(e.encoded)
                head = 48 + len(rest), e.table, e.priority, e.cookie, counts.get(id(e), 0)
                yield struct.pack("!HB9xH10xQ8xQ", *head) + rest

    def _multipart(self, xid, body):
        kind = struct.unpack_from("!H", body)[0]
        if kind == 11:
            if not self.has_meters:
                raise Refusal(*wire.BAD_MULTIPART)
            parts = [struct.pack("!IIIBB2x", *((256, 1, 13) if self.quirks.wrong_features else (64, 2, 15)), 1, 0)]
        elif kind == 10:
            parts = [
                struct.pack("!HHIHHII4x", 24, meter["flags"], number, 1, 16, meter["rate"], meter["burst"])
                for number, meter in self.meters.items()
            ]
        elif (kind in (7, 8) and not self.has_groups) or (kind == 12 and not self.describes_tables):
            raise Refusal(*wire.BAD_MULTIPART)
        elif kind == 12:
            parts = list(self._table_features())
        elif kind == 8:
            parts = [struct.pack("!10I", 1 if self.quirks.wrong_features else 15, 4, *[1000] * 8)]
        elif kind == 7:
            parts = [
                struct.pack("!HBxI", 8 + len(data), 1 if n in self.selects else 3, n) + data
                for n, data in self.groups.items()
            ]
        elif kind == 0:
            parts = [struct.pack("256s256s544x", b"hybridsdn", b"model")]
        elif kind == 13:
            parts = list(
                map(self.describe, self.ports | ({} if self.quirks.address == "127.0.0.1" else {LOCAL: False}))
            )
        elif kind == 4:
            counts = {port: (0, 0, int(self.received[port]), int(self.sent[port])) for port in self.ports}
            counts = self._counters("ports", self.quirks.port_refresh, counts)
            counts = counts if self.counters_known else dict.fromkeys(counts, [2**64 - 1] * 4)
            wanted = struct.unpack_from("!I", body, 8)[0]
            parts = [
                struct.pack("!I4x4Q64xI4x", port, *values, int(self.now - self.started))
                for port, values in counts.items()
                if wanted in (port, 2**32 - 1)
            ]
        else:
            parts = list(self._flows(body))
        for start in range(0, max(len(parts), 1), ENTRIES_PER_REPLY):
            end = start + ENTRIES_PER_REPLY
            head = struct.pack("!HH4x", kind, end < len(parts))
            self.to_controller.append(message(MULTIPART_REPLY, xid, head + b"".join(parts[start:end])))

    def _passes(self, meter, now):
        bucket = self.meters[meter]
        bucket["tokens"] = min(bucket["burst"], bucket["tokens"] + (now - bucket["at"]) * bucket["rate"])
        bucket["at"] = now
        passes = bucket["tokens"] >= 1
        bucket["tokens"] -= passes
        return passes

    def process(self, in_port, frame, now=None, size=0):
        """The (port, frame) pairs that come out. Without `now`, meters are left alone."""
        if self.quirks.in_band and frame[:6] == self.port_mac(LOCAL) and frame[12:14] + frame[20:22] == b"\x08\6\0\2":
            return [(port, frame) for port in self.ports if port != in_port]
        out, table = [], min(self.table_ids) if self.quirks.read_only_table_0 else 0
        while table is not None:
            fields = wire.frame_fields(frame, in_port)
            hits = sorted((e for e in self.tables[table].values() if e.matches(fields)), key=lambda e: -e.priority)
            if not hits:
                break
            entry = hits[0]
            if tied := [e for e in hits if e.priority == entry.priority and e.actions != entry.actions]:
                assert self.break_tie, "ambiguous rules"
                entry = self.break_tie([entry, *tied])
            entry.bytes += size
            self.last_table, self.last_cookie = entry.table, entry.cookie
            if entry.meter is not None and now is not None and not self._passes(entry.meter, now):
                break
            for action, value in entry.actions:
                if action == "push":
                    frame = frame[:12] + struct.pack("!HH", value, 0) + frame[12:]
                elif action == "set":
                    frame = frame[:14] + struct.pack("!H", frame[14] << 8 & 0xF000 | value) + frame[16:]
                elif action == "pop":
                    frame = frame[:12] + frame[16:]
                elif action in ("eth_dst", "eth_src"):
                    at = 6 * (action == "eth_src")
                    frame = frame[:at] + value.to_bytes(6, "big") + frame[at + 6 :]
                elif action == "dec_ttl":
                    if (later := wire.decremented(frame)) is None:
                        return [*out, (wire.CONTROLLER, frame)] if self.sends_expired else out
                    frame = later
                elif action == "group":
                    live = [
                        actions for watch, actions in wire.read_buckets(self.groups[value]) if self.ports.get(watch)
                    ]
                    hashed = ("ip", "tc", "ud") if self.quirks.hashes_udp_ports else ("ip", "tc")
                    flow = sorted(item for item in fields.items() if item[0][:2] in hashed)
                    chosen = zlib.crc32(repr(flow).encode()) % max(len(live), 1) if value in self.selects else 0
                    out += [(port, frame) for _, port in (live[chosen] if live else ()) if port != in_port]
                elif value != in_port or value == wire.CONTROLLER:
                    out.append((in_port if value == wire.IN_PORT else value, frame))
            table = entry.goto
        return out

    def packet_in(self, in_port, frame):
        if not self.quirks.sends_packet_ins:
            return
        if self.quirks.packet_in_tag is not None and frame[12:14] != b"\x81\0":
            frame = frame[:12] + struct.pack("!HH", 0x8100, self.quirks.packet_in_tag) + frame[12:]
        head = struct.pack(
            "!IHBBQHHII6x", wire.NO_BUFFER, len(frame), 1, self.last_table, self.last_cookie, 1, 12, 0x80000004, in_port
        )
        self.to_controller.append(message(PACKET_IN, 0, head + frame))
