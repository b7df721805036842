"""One connection's messages to bytes, and its replies to events. No I/O."""

from collections import OrderedDict
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from hybridsdn.control import events, messages
from hybridsdn.control.events import Event, PortInfo
from hybridsdn.control.messages import ToSwitch
from hybridsdn.openflow import codec, features, ownership
from hybridsdn.openflow.dump import describe_tables
from hybridsdn.openflow.framework import ofproto
from hybridsdn.openflow.requests import framed, requests_for
from hybridsdn.rules.rule import Meter, Rule, Select

MAX_UNANSWERED_READS = 4096
MAX_ENTRIES = 1_000_000
"""In one reply."""

_UNKNOWN_COUNT = 2**64 - 1
_READS = (ofproto.OFPT_MULTIPART_REQUEST, ofproto.OFPT_ROLE_REQUEST)
_ALREADY_THERE = (
    (ofproto.OFPET_METER_MOD_FAILED, ofproto.OFPMMFC_METER_EXISTS),
    (ofproto.OFPET_GROUP_MOD_FAILED, ofproto.OFPGMFC_GROUP_EXISTS),
)
_MISSING = (
    (ofproto.OFPET_METER_MOD_FAILED, ofproto.OFPMMFC_UNKNOWN_METER),
    (ofproto.OFPET_BAD_ACTION, ofproto.OFPBAC_BAD_OUT_GROUP),
)


def _counters(body: list[Any], field: str) -> dict[int, int]:
    return {port.port_no: getattr(port, field) for port in body if getattr(port, field) != _UNKNOWN_COUNT}


class Session:
    """Owns one connection's transaction ids, and the requests that await an answer.

    So each error or reply is matched to its request, and the parts of a multipart reply become one event.
    """

    def __init__(self, dpid: int) -> None:
        self.dpid = dpid
        self._sent = 0
        self._packet_ins = ownership.PacketInFilter()
        self._first_meter_id = 1
        self._changes: OrderedDict[int, ToSwitch] = OrderedDict()
        """Requests that are answered only if they fail, and barriers, until a barrier after them is answered."""
        self._reads: OrderedDict[int, tuple[ToSwitch, list[Any]]] = OrderedDict()
        self._groups: list[Any] = []
        self._selects: codec.Selects = {}
        self._ever_live: set[int] = set()

    def _port(self, port: Any) -> PortInfo:
        if port.state & ofproto.OFPPS_LIVE:
            self._ever_live.add(port.port_no)
        return codec.decode_port(self.dpid, port, port.port_no in self._ever_live)

    def connected(self, ports: Iterable[Any]) -> Event:
        return events.SwitchConnected(
            self.dpid, tuple(self._port(port) for port in ports if port.port_no <= ofproto.OFPP_MAX)
        )

    def _with_meter_id(self, message: ToSwitch) -> ToSwitch:
        if isinstance(message, messages.FlowMod) and message.rule.meter:
            return replace(message, rule=message.rule._replace(meter=self._first_meter_id + message.rule.meter - 1))
        return message

    def _with_meter_role(self, rule: Rule) -> Rule:
        if rule.meter is None:
            return rule
        role = rule.meter - self._first_meter_id + 1
        return rule._replace(meter=role if 1 <= role <= len(Meter) else events.NOT_OUR_METER)

    def _rules_read(self, request: messages.ReadRules, body: list[Any]) -> Event:
        ours = (codec.decode_rule(stats, self._selects) for stats in body if ownership.has_our_cookie(stats))
        foreign = (codec.decode_foreign_rule(stats) for stats in body if not ownership.has_our_cookie(stats))
        return events.RulesRead(
            self.dpid, tuple(map(self._with_meter_role, ours)), tuple(foreign) if request.foreign_too else None
        )

    def encode(self, message: ToSwitch) -> bytes:
        if isinstance(message, messages.SetMeters):
            self._first_meter_id = message.first_id
        data = b""
        for request in requests_for(self._with_meter_id(message)):
            self._sent += 1
            xid = ownership.FIRST_XID + self._sent % ownership.COUNTERS
            if isinstance(message, messages.COUNTER_READS):
                xid |= ownership.COUNTERS
            data += framed(request, xid)
            if request[0] in _READS:
                self._reads[xid] = message, []
                if len(self._reads) > MAX_UNANSWERED_READS:
                    self._reads.popitem(last=False)
            elif request[0] != ofproto.OFPT_PACKET_OUT:
                self._changes[xid] = message
        return data

    def decode(self, reply: Any) -> Event | None:
        match reply.msg_type:
            case ofproto.OFPT_PACKET_IN if self._packet_ins.is_ours(reply):
                return events.PacketIn(self.dpid, reply.match["in_port"], bytes(reply.data))
            case ofproto.OFPT_PORT_STATUS if reply.desc.port_no <= ofproto.OFPP_MAX:
                return events.PortChanged(self.dpid, self._port(reply.desc), reply.reason == ofproto.OFPPR_DELETE)
            case ofproto.OFPT_FLOW_REMOVED:
                return events.RuleRemoved(self.dpid, (reply.table_id, reply.priority, codec.decode_match(reply.match)))
            case ofproto.OFPT_ERROR if ownership.is_our_xid(reply.xid):
                return self._error(reply)
            case ofproto.OFPT_ERROR if number := ownership.meter_that_exists(reply):
                return events.MeterWanted(self.dpid, number)
            case ofproto.OFPT_BARRIER_REPLY if reply.xid in self._changes:
                return self._barrier(reply.xid)
            case ofproto.OFPT_ROLE_REPLY if isinstance(
                request := self._reads.pop(reply.xid, [None])[0], messages.SetRole
            ):
                return events.RoleSet(self.dpid, reply.role == ofproto.OFPCR_ROLE_MASTER, request.generation)
            case ofproto.OFPT_MULTIPART_REPLY if reply.xid in self._reads:
                return self._multipart(reply)
        return None

    def _error(self, error: Any) -> Event | None:
        request = self._reads.pop(error.xid)[0] if error.xid in self._reads else self._changes.pop(error.xid, None)
        cause = error.type, getattr(error, "code", None)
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
            demoted=cause == (ofproto.OFPET_BAD_REQUEST, ofproto.OFPBRC_IS_SLAVE),
        )

    def _barrier(self, barrier: int) -> Event | None:
        while (oldest := self._changes.popitem(last=False))[0] != barrier:
            pass
        return events.BarrierDone(self.dpid, oldest[1].batch) if isinstance(oldest[1], messages.Barrier) else None

    def _multipart(self, reply: Any) -> Event | None:
        request, body = self._reads[reply.xid]
        body += reply.body if isinstance(reply.body, list) else [reply.body]
        if len(body) > MAX_ENTRIES:
            del self._reads[reply.xid]
            return events.OpenFlowError(self.dpid, request, f"its reply has more than {MAX_ENTRIES} entries")
        if reply.flags & ofproto.OFPMPF_REPLY_MORE:
            return None
        del self._reads[reply.xid]
        match request:
            case messages.ReadMeterSupport():
                return events.MeterSupport(
                    self.dpid, any(map(features.has_meters, body)), max((each.max_meter for each in body), default=0)
                )
            case messages.ReadMeters():
                return events.MetersRead(self.dpid, {each.meter_id: features.packet_rate(each) for each in body})
            case messages.ReadGroupSupport():
                kinds = ofproto.OFPGT_FF, ofproto.OFPGT_SELECT
                return events.GroupSupport(
                    self.dpid, *(any(features.has_groups(it, kind) for it in body) for kind in kinds)
                )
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
            case messages.ReadTables() if reply.type == ofproto.OFPMP_GROUP_DESC:
                self._groups = body
            case messages.ReadTables():
                groups = self._groups
                self._groups = []
                return events.TablesRead(self.dpid, describe_tables(body, groups))
            case messages.ReadRerouteCounters():
                known = [stats for stats in body if stats.byte_count != _UNKNOWN_COUNT]
                return events.RerouteCounters(
                    self.dpid, {codec.decode_rule(stats, {}): stats.byte_count for stats in known}
                )
            case messages.ReadPortCounters():
                return events.PortCounters(self.dpid, _counters(body, "tx_bytes"), _counters(body, "rx_bytes"))
            case messages.ReadPort():
                received = _counters(body, "rx_bytes").get(request.number, 0)
                return events.PortRead(self.dpid, request.number, request.about, received)
        return None
