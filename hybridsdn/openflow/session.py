"""One connection's messages to bytes, and its replies to events. No I/O."""

from collections import OrderedDict
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

from hybridsdn.control import events, messages
from hybridsdn.control.events import Event, PortInfo
from hybridsdn.control.messages import ToSwitch
from hybridsdn.openflow import codec, features, ownership
from hybridsdn.openflow.channel import MAX_REPLY_BYTES
from hybridsdn.openflow.dump import describe_rule, describe_tables
from hybridsdn.openflow.framework import ofproto
from hybridsdn.openflow.requests import framed, requests_for
from hybridsdn.rules.rule import TABLE, Meter, Rule, Select

MAX_UNANSWERED_READS = 4096

_UNKNOWN_COUNT = 2**64 - 1
_UNKNOWN_AGE = 2**32 - 1
_READS = (ofproto.OFPT_MULTIPART_REQUEST, ofproto.OFPT_ROLE_REQUEST)
_ALREADY_THERE = (
    (ofproto.OFPET_METER_MOD_FAILED, ofproto.OFPMMFC_METER_EXISTS),
    (ofproto.OFPET_GROUP_MOD_FAILED, ofproto.OFPGMFC_GROUP_EXISTS),
)
_MISSING = (
    (ofproto.OFPET_METER_MOD_FAILED, ofproto.OFPMMFC_UNKNOWN_METER),
    (ofproto.OFPET_BAD_ACTION, ofproto.OFPBAC_BAD_OUT_GROUP),
)

_CountedRule = tuple[Rule, int | None]


@dataclass
class _Read:
    """A request that awaits its reply, and the parts that have come."""

    request: ToSwitch
    kind: int
    """Of a multipart request."""
    entries: list[Any] = field(default_factory=list)
    size: int = 0


def _may_have_hosts(port: Any) -> bool:
    return bool(port.port_no <= ofproto.OFPP_MAX or port.port_no == ofproto.OFPP_LOCAL)


def _counters(body: list[Any], name: str) -> dict[int, int]:
    return {port.port_no: getattr(port, name) for port in body if getattr(port, name) != _UNKNOWN_COUNT}


def _is_self_test(message: ToSwitch) -> bool:
    return isinstance(message, messages.PacketOut) and message.ports == (TABLE,) and message.in_port is None


class Session:
    """Owns one connection's transaction ids, and the requests that await an answer.

    So each error or reply is matched to its request, and the parts of a multipart reply become one event.
    """

    def __init__(self, dpid: int, is_remote: bool = False) -> None:
        """`is_remote` says that the switch connects from beyond loopback."""
        self.dpid = dpid
        self._is_remote = is_remote
        self._one_output = False
        """Whether it has refused a rule or a packet-out for having too many. Packet-outs are then split."""
        self._unfinished_bytes = 0
        self._sent = 0
        self._packet_ins = ownership.PacketInFilter()
        self._first_meter_id = 1
        self._changes: OrderedDict[int, ToSwitch] = OrderedDict()
        """Requests that are answered only if they fail, and barriers, until a barrier after them is answered."""
        self._reads: OrderedDict[int, _Read] = OrderedDict()
        self._groups: list[Any] = []
        self._selects: codec.Selects = {}
        self._ever_live: set[int] = set()

    def _port(self, port: Any) -> PortInfo:
        if port.state & ofproto.OFPPS_LIVE:
            self._ever_live.add(port.port_no)
        return codec.decode_port(self.dpid, port, port.port_no in self._ever_live)

    def _ports(self, ports: Iterable[Any]) -> tuple[PortInfo, ...]:
        return tuple(self._port(port) for port in ports if _may_have_hosts(port))

    def _port_changed(self, status: Any) -> Event:
        event = events.PortChanged(self.dpid, self._port(status.desc), status.reason == ofproto.OFPPR_DELETE)
        if event.removed:
            self._ever_live.discard(status.desc.port_no)
        return event

    def connected(self, ports: Iterable[Any]) -> Event:
        return events.SwitchConnected(self.dpid, self._ports(ports))

    def _with_meter_id(self, message: ToSwitch) -> ToSwitch:
        if isinstance(message, messages.FlowMod) and message.rule.meter:
            return replace(message, rule=message.rule._replace(meter=self._first_meter_id + message.rule.meter - 1))
        return message

    def _with_meter_role(self, rule: Rule) -> Rule:
        if rule.meter is None:
            return rule
        role = rule.meter - self._first_meter_id + 1
        return rule._replace(meter=role if 1 <= role <= len(Meter) else events.NOT_OUR_METER)

    def _rule(self, stats: Any) -> _CountedRule | events.ForeignRule:
        if not ownership.has_our_cookie(stats):
            return codec.decode_foreign_rule(stats)
        count = None if stats.byte_count == _UNKNOWN_COUNT else stats.byte_count
        return self._with_meter_role(codec.decode_rule(stats, self._selects)), count

    def _rules_read(self, request: messages.ReadRules, body: list[_CountedRule | events.ForeignRule]) -> Event:
        foreign = tuple(rule for rule in body if isinstance(rule, events.ForeignRule)) if request.foreign_too else None
        ours = [counted for counted in body if isinstance(counted, tuple)]
        return events.RulesRead(self.dpid, tuple(rule for rule, _ in ours), foreign, tuple(count for _, count in ours))

    def _end_read(self, xid: int) -> ToSwitch:
        read = self._reads.pop(xid)
        self._unfinished_bytes -= read.size
        return read.request

    def encode(self, message: ToSwitch) -> bytes:
        if isinstance(message, messages.SetMeters):
            self._first_meter_id = message.first_id
        if self._one_output and isinstance(message, messages.PacketOut) and len(message.ports) > 1:
            return b"".join(self.encode(replace(message, ports=(port,))) for port in message.ports)
        data = b""
        for request in requests_for(self._with_meter_id(message)):
            self._sent += 1
            xid = ownership.FIRST_XID + self._sent % ownership.COUNTERS
            if isinstance(message, messages.COUNTER_READS):
                xid |= ownership.COUNTERS
            data += framed(request, xid)
            if request[0] in _READS:
                self._reads[xid] = _Read(message, int.from_bytes(request[1][:2], "big"))
                if len(self._reads) > MAX_UNANSWERED_READS:
                    self._end_read(next(iter(self._reads)))
            elif request[0] != ofproto.OFPT_PACKET_OUT or _is_self_test(message):
                self._changes[xid] = message
        return data

    def decode(self, reply: Any) -> Event | None:
        match reply.msg_type:
            case ofproto.OFPT_PACKET_IN if self._packet_ins.is_ours(reply):
                return events.PacketIn(self.dpid, reply.match["in_port"], bytes(reply.data), reply.table_id)
            case ofproto.OFPT_PORT_STATUS if _may_have_hosts(reply.desc):
                return self._port_changed(reply)
            case ofproto.OFPT_FLOW_REMOVED:
                return events.RuleRemoved(self.dpid, (reply.table_id, reply.priority, codec.decode_match(reply.match)))
            case ofproto.OFPT_ERROR if ownership.is_our_xid(reply.xid):
                return self._error(reply)
            case ofproto.OFPT_ERROR if number := ownership.meter_that_exists(reply):
                return events.MeterWanted(self.dpid, number)
            case ofproto.OFPT_BARRIER_REPLY if reply.xid in self._changes:
                return self._barrier(reply.xid)
            case ofproto.OFPT_ROLE_REPLY if reply.xid in self._reads:
                if isinstance(request := self._end_read(reply.xid), messages.SetRole):
                    return events.RoleSet(self.dpid, reply.role == ofproto.OFPCR_ROLE_MASTER, request.generation)
            case ofproto.OFPT_MULTIPART_REPLY if reply.xid in self._reads and self._reads[reply.xid].kind == reply.type:
                return self._multipart(reply)
        return None

    def _error(self, error: Any) -> Event | None:
        request = self._end_read(error.xid) if error.xid in self._reads else self._changes.pop(error.xid, None)
        cause = error.type, getattr(error, "code", None)
        if cause == (ofproto.OFPET_BAD_ACTION, ofproto.OFPBAC_TOO_MANY):
            self._one_output = True
        if isinstance(request, messages.ReadPort):
            return events.PortRead(self.dpid, request.number, request.about, 0)
        # A switch with no groups refuses to list them, and one may have meters and not list them.
        if cause in _ALREADY_THERE or isinstance(request, messages.ReadTables | messages.ReadMeters):
            return None
        return events.OpenFlowError(
            self.dpid,
            request,
            codec.describe_error(error),
            table_full=cause == (ofproto.OFPET_FLOW_MOD_FAILED, ofproto.OFPFMFC_TABLE_FULL),
            missing=cause in _MISSING,
            bad_match=error.type == ofproto.OFPET_BAD_MATCH,
            demoted=cause == (ofproto.OFPET_BAD_REQUEST, ofproto.OFPBRC_IS_SLAVE),
            stale=cause == (ofproto.OFPET_ROLE_REQUEST_FAILED, ofproto.OFPRRFC_STALE),
        )

    def _barrier(self, barrier: int) -> Event | None:
        while (oldest := self._changes.popitem(last=False))[0] != barrier:
            pass
        return events.BarrierDone(self.dpid, oldest[1].batch) if isinstance(oldest[1], messages.Barrier) else None

    def _entries(self, request: ToSwitch, reply: Any) -> list[Any]:
        """Rules are decoded part by part: a long list then takes a tenth of the memory, and holds nothing up."""
        body = reply.body if isinstance(reply.body, list) else [reply.body]
        match request:
            case messages.ReadRules():
                return list(map(self._rule, body))
            case messages.ReadTables() if reply.type == ofproto.OFPMP_FLOW:
                return list(map(describe_rule, body))
            case messages.ReadRerouteCounters() | messages.ReadProbeCounter():
                known = (it for it in body if it.byte_count != _UNKNOWN_COUNT and ownership.has_our_cookie(it))
                return [(codec.decode_rule(stats, {}), stats.byte_count) for stats in known]
        return body

    def _multipart(self, reply: Any) -> Event | None:
        read = self._reads[reply.xid]
        # Other entries are kept as the framework's objects, which are larger.
        size = reply.msg_len * (1 if reply.type == ofproto.OFPMP_FLOW else 4)
        read.size += size
        self._unfinished_bytes += size
        if self._unfinished_bytes > MAX_REPLY_BYTES:
            return events.OpenFlowError(self.dpid, self._end_read(reply.xid), "its reply is longer than the limit")
        read.entries += self._entries(read.request, reply)
        if reply.flags & ofproto.OFPMPF_REPLY_MORE:
            return None
        return self._answer(self._end_read(reply.xid), read.kind, read.entries)

    def _answer(self, request: ToSwitch, kind: int, body: list[Any]) -> Event | None:
        match request:
            case messages.ReadMeterSupport():
                return events.MeterSupport(
                    self.dpid,
                    usable=any(map(features.has_meters, body)),
                    highest_id=max((each.max_meter for each in body), default=0),
                    in_doubt=any(map(features.meters_in_doubt, body)),
                )
            case messages.ReadMeters():
                return events.MetersRead(self.dpid, {each.meter_id: features.packet_rate(each) for each in body})
            case messages.ReadGroupSupport():
                types = ofproto.OFPGT_FF, ofproto.OFPGT_SELECT
                failover, select = (any(features.has_groups(it, each) for it in body) for each in types)
                in_doubt = any(features.groups_in_doubt(it, each) for it in body for each in types)
                return events.GroupSupport(self.dpid, failover, select, in_doubt)
            case messages.ReadTableFeatures():
                return events.TablesDescribed(self.dpid, features.decode_tables(body))
            case messages.ReadRules():
                return self._rules_read(request, body)
            case messages.ReadGroups():
                sound = frozenset(filter(None, map(codec.sound_group, body)))
                # A rule whose select group was altered is not recognised, and so is sent again with its group.
                self._selects = {codec.group_id(group): group for group in sound if isinstance(group, Select)}
                named = frozenset(filter(None, (codec.failover_of(stats.group_id) for stats in body)))
                return events.GroupsRead(self.dpid, sound, named - sound)
            case messages.ReadTables() if kind == ofproto.OFPMP_GROUP_DESC:
                self._groups = body
            case messages.ReadTables():
                groups = self._groups
                self._groups = []
                return events.TablesRead(self.dpid, describe_tables(body, groups))
            case messages.ReadRerouteCounters():
                return events.RerouteCounters(self.dpid, dict(body))
            case messages.ReadProbeCounter():
                return events.ProbeCounter(self.dpid, sum(count for _, count in body))
            case messages.ReadPorts():
                local = next((port.hw_addr for port in body if port.port_no == ofproto.OFPP_LOCAL), None)
                return events.PortsRead(self.dpid, self._ports(body), local if self._is_remote else None)
            case messages.ReadPortCounters():
                age = max((port.duration_sec for port in body if port.duration_sec != _UNKNOWN_AGE), default=0)
                return events.PortCounters(self.dpid, _counters(body, "tx_bytes"), _counters(body, "rx_bytes"), age)
            case messages.ReadPort():
                received = _counters(body, "rx_bytes").get(request.number, 0)
                sent = _counters(body, "tx_bytes").get(request.number, 0)
                return events.PortRead(self.dpid, request.number, request.about, received, sent)
        return None
