"""One connection's messages to bytes, and its replies to events. No I/O."""

from collections.abc import Iterable
from typing import Any

from hybridsdn.control import events, messages
from hybridsdn.control.events import Event
from hybridsdn.control.messages import ToSwitch
from hybridsdn.openflow import codec
from hybridsdn.openflow.framework import PROTOCOL, ofproto, parser
from hybridsdn.rules.rule import Kind, Meter

_UNKNOWN_COUNT = 2**64 - 1
_METER_FLAGS = ofproto.OFPMF_PKTPS | ofproto.OFPMF_BURST
_MAX_MESSAGE = 0xFFFF


def _requests(message: ToSwitch) -> list[Any]:
    match message:
        case messages.FlowMod():
            return [codec.flow_mod(message.rule, message.remove)]
        case messages.Barrier():
            return [parser.OFPBarrierRequest(PROTOCOL)]
        case messages.PacketOut() if 24 + 16 * len(message.ports) + len(message.data) <= _MAX_MESSAGE:
            actions = [parser.OFPActionOutput(port) for port in message.ports]
            return [
                parser.OFPPacketOut(PROTOCOL, ofproto.OFP_NO_BUFFER, ofproto.OFPP_CONTROLLER, actions, message.data)
            ]
        case messages.ReadMeterSupport():
            return [parser.OFPMeterFeaturesStatsRequest(PROTOCOL, 0)]
        case messages.SetMeters():
            # Deleting a meter would delete its rules, so it is added, in vain if it is there, and then modified.
            requests = []
            for command in (ofproto.OFPMC_ADD, ofproto.OFPMC_MODIFY):
                for meter, rate in message.rates.items():
                    bands = [parser.OFPMeterBandDrop(rate=rate, burst_size=rate)]
                    requests.append(parser.OFPMeterMod(PROTOCOL, command, _METER_FLAGS, meter, bands))
                requests.append(parser.OFPBarrierRequest(PROTOCOL))
            return requests
        case messages.ReadRules():
            return [parser.OFPFlowStatsRequest(PROTOCOL, cookie=codec.COOKIE, cookie_mask=codec.OURS)]
        case messages.ReadRerouteCounters():
            cookie, mask = codec.COOKIE | Kind.REROUTE, codec.OURS | codec.KIND
            return [parser.OFPFlowStatsRequest(PROTOCOL, cookie=cookie, cookie_mask=mask)]
        case messages.ReadPortCounters():
            return [parser.OFPPortStatsRequest(PROTOCOL, 0, ofproto.OFPP_ANY)]
    return []


def _has_meters(features: Any) -> bool:
    can_drop = features.band_types & 1 << ofproto.OFPMBT_DROP
    return bool(features.max_meter >= max(Meter) and can_drop and features.capabilities & _METER_FLAGS == _METER_FLAGS)


def _counters(body: list[Any], field: str) -> dict[int, int]:
    return {port.port_no: getattr(port, field) for port in body if getattr(port, field) != _UNKNOWN_COUNT}


class Session:
    def __init__(self, dpid: int) -> None:
        self.dpid = dpid
        self._xid = 0
        self._unanswered: dict[int, ToSwitch] = {}
        self._parts: dict[int, list[Any]] = {}

    def connected(self, ports: Iterable[Any]) -> Event:
        physical = [port for port in ports if port.port_no <= ofproto.OFPP_MAX]
        return events.SwitchConnected(self.dpid, tuple(codec.decode_port(self.dpid, port) for port in physical))

    def encode(self, message: ToSwitch) -> bytes:
        data = bytearray()
        for request in _requests(message):
            self._xid = self._xid % ofproto.MAX_XID + 1
            request.set_xid(self._xid)
            request.serialize()
            data += request.buf
            if not isinstance(message, messages.PacketOut):
                self._unanswered[self._xid] = message
        return bytes(data)

    def decode(self, reply: Any) -> Event | None:
        match reply.msg_type:
            case ofproto.OFPT_PACKET_IN:
                return events.PacketIn(self.dpid, reply.match["in_port"], bytes(reply.data))
            case ofproto.OFPT_PORT_STATUS if reply.desc.port_no <= ofproto.OFPP_MAX:
                removed = reply.reason == ofproto.OFPPR_DELETE
                return events.PortChanged(self.dpid, codec.decode_port(self.dpid, reply.desc), removed)
            case ofproto.OFPT_ERROR:
                return self._error(reply)
            case ofproto.OFPT_BARRIER_REPLY if reply.xid in self._unanswered:
                return self._barrier(reply.xid)
            case ofproto.OFPT_MULTIPART_REPLY if reply.xid in self._unanswered:
                return self._multipart(reply)
        return None

    def _error(self, error: Any) -> Event | None:
        request = self._unanswered.pop(error.xid, None)
        cause = error.type, getattr(error, "code", None)
        if cause == (ofproto.OFPET_METER_MOD_FAILED, ofproto.OFPMMFC_METER_EXISTS):
            return None
        table_full = cause == (ofproto.OFPET_FLOW_MOD_FAILED, ofproto.OFPFMFC_TABLE_FULL)
        return events.Refused(self.dpid, request, codec.describe_error(error), table_full)

    def _barrier(self, barrier: int) -> Event | None:
        request = self._unanswered.pop(barrier)
        if not isinstance(request, messages.Barrier):
            return None
        # One batch is in flight at a time, so every change sent has now been taken or refused.
        changes = (messages.FlowMod, messages.SetMeters)
        self._unanswered = {xid: sent for xid, sent in self._unanswered.items() if not isinstance(sent, changes)}
        return events.BarrierDone(self.dpid)

    def _multipart(self, reply: Any) -> Event | None:
        self._parts.setdefault(reply.xid, []).extend(reply.body)
        if reply.flags & ofproto.OFPMPF_REPLY_MORE:
            return None
        body = self._parts.pop(reply.xid)
        match self._unanswered.pop(reply.xid):
            case messages.ReadMeterSupport():
                return events.MeterSupport(self.dpid, any(map(_has_meters, body)))
            case messages.ReadRules():
                return events.RulesRead(self.dpid, tuple(map(codec.decode_rule, body)))
            case messages.ReadRerouteCounters():
                known = [stats for stats in body if stats.byte_count != _UNKNOWN_COUNT]
                return events.RerouteCounters(
                    self.dpid, {codec.decode_rule(stats): stats.byte_count for stats in known}
                )
            case messages.ReadPortCounters():
                return events.PortCounters(self.dpid, _counters(body, "tx_bytes"), _counters(body, "rx_bytes"))
        return None
