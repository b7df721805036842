"""The core's messages as OpenFlow 1.3 bytes."""

from functools import lru_cache
from typing import Any

from hybridsdn.control import messages
from hybridsdn.control.messages import ToSwitch
from hybridsdn.openflow import codec
from hybridsdn.openflow.features import METER_FLAGS
from hybridsdn.openflow.framework import PROTOCOL, ofproto, parser
from hybridsdn.openflow.lengths import HEADER
from hybridsdn.packets.ethertypes import LLDP
from hybridsdn.rules.rule import Kind, Meter, Rule, Select

_MAX_MESSAGE = 0xFFFF
# A port's first frames with priority tags pass this meter, until their rules are in place.
_BURSTS = {Meter.REFUSED: 500}
_FEW_ACTIONS = 6

Request = tuple[int, bytes]
"""A message's type, and all that follows its header."""


def _serialized(request: Any) -> Request:
    request.serialize()
    return request.msg_type, bytes(request.buf[HEADER.size :])


# The framework takes many times longer to encode a message than a switch takes to read it, and most recur.
@lru_cache(maxsize=4096)
def _flow_mod(rule: Rule, remove: bool) -> Request:
    return _serialized(codec.flow_mod(rule, remove))


@lru_cache(maxsize=4096)
def _packet_out(ports: tuple[int, ...], in_port: int | None) -> bytes:
    actions = [parser.OFPActionOutput(port) for port in ports]
    return _serialized(
        parser.OFPPacketOut(PROTOCOL, ofproto.OFP_NO_BUFFER, in_port or ofproto.OFPP_CONTROLLER, actions, b"")
    )[1]


def _set(add: list[Any], modify: list[Any]) -> list[Any]:
    """Deleting a meter or a group would delete its rules, so it is added, in vain if it is there, and then modified."""
    return [*add, parser.OFPBarrierRequest(PROTOCOL), *modify, parser.OFPBarrierRequest(PROTOCOL)]


def _objects(message: ToSwitch) -> list[Any]:
    match message:
        case messages.Barrier():
            return [parser.OFPBarrierRequest(PROTOCOL)]
        case messages.GroupMod(remove=True):
            return [codec.group_mod(ofproto.OFPGC_DELETE, message.group, message.dpid)]
        case messages.GroupMod(group=Select()):
            return _set(
                *(
                    [codec.group_mod(how, message.group, message.dpid)]
                    for how in (ofproto.OFPGC_ADD, ofproto.OFPGC_MODIFY)
                )
            )
        case messages.GroupMod():
            return [
                codec.group_mod(
                    ofproto.OFPGC_MODIFY if message.exists else ofproto.OFPGC_ADD, message.group, message.dpid
                )
            ]
        case messages.ReadTableFeatures():
            return [parser.OFPTableFeaturesStatsRequest(PROTOCOL, 0)]
        case messages.SendExpired():
            # For a master and for a slave: every reason for a packet-in, a port's status and a rule's removal.
            return [parser.OFPSetAsync(PROTOCOL, [0b111, 0], [0b111, 0b111], [0b1111, 0])]
        case messages.ReadMeterSupport():
            return [parser.OFPMeterFeaturesStatsRequest(PROTOCOL, 0)]
        case messages.ReadGroupSupport():
            return [parser.OFPGroupFeaturesStatsRequest(PROTOCOL, 0)]
        case messages.SetMeters():
            bands = {
                message.first_id + meter - 1: [parser.OFPMeterBandDrop(rate=rate, burst_size=_BURSTS.get(meter, rate))]
                for meter, rate in message.rates.items()
            }
            add, modify = (
                [parser.OFPMeterMod(PROTOCOL, command, METER_FLAGS, *meter) for meter in bands.items()]
                for command in (ofproto.OFPMC_ADD, ofproto.OFPMC_MODIFY)
            )
            return _set(add, modify if message.modify else [])
        case messages.ReadMeters():
            return [parser.OFPMeterConfigStatsRequest(PROTOCOL, 0)]
        case messages.DeleteMeter():
            return [parser.OFPMeterMod(PROTOCOL, ofproto.OFPMC_DELETE, METER_FLAGS, message.number)]
        case messages.ReadRules(foreign_too=True):
            return [parser.OFPFlowStatsRequest(PROTOCOL)]
        case messages.ReadRules():
            return [parser.OFPFlowStatsRequest(PROTOCOL, cookie=codec.COOKIE, cookie_mask=codec.OURS)]
        case messages.ReadGroups():
            return [parser.OFPGroupDescStatsRequest(PROTOCOL, 0)]
        case messages.ReadTables():
            groups = parser.OFPGroupDescStatsRequest(PROTOCOL, 0)
            return [groups, parser.OFPBarrierRequest(PROTOCOL), parser.OFPFlowStatsRequest(PROTOCOL)]
        case messages.ReadRerouteCounters():
            cookie = codec.COOKIE | Kind.REROUTE
            mask = codec.OURS | codec.KIND
            return [parser.OFPFlowStatsRequest(PROTOCOL, cookie=cookie, cookie_mask=mask)]
        case messages.ReadProbeCounter():
            probes = parser.OFPMatch(eth_type=LLDP)
            return [parser.OFPFlowStatsRequest(PROTOCOL, cookie=codec.COOKIE, cookie_mask=codec.OURS, match=probes)]
        case messages.ReadPorts():
            return [parser.OFPPortDescStatsRequest(PROTOCOL, 0)]
        case messages.ReadPortCounters():
            return [parser.OFPPortStatsRequest(PROTOCOL, 0, ofproto.OFPP_ANY)]
        case messages.ReadPort():
            return [parser.OFPPortStatsRequest(PROTOCOL, 0, message.number)]
        case messages.SetRole():
            role = ofproto.OFPCR_ROLE_MASTER if message.master else ofproto.OFPCR_ROLE_SLAVE
            return [parser.OFPRoleRequest(PROTOCOL, role, message.generation)]
    raise ValueError(f"cannot encode {message}")


def requests_for(message: ToSwitch) -> list[Request]:
    if isinstance(message, messages.FlowMod):
        # A rule that floods is large, and is one switch's own.
        encode = _flow_mod if len(message.rule.actions) <= _FEW_ACTIONS else _flow_mod.__wrapped__
        return [encode(message.rule, message.remove)]
    if isinstance(message, messages.PacketOut):
        fits = 24 + 16 * len(message.ports) + len(message.data) <= _MAX_MESSAGE
        return [(ofproto.OFPT_PACKET_OUT, _packet_out(message.ports, message.in_port) + message.data)] if fits else []
    return list(map(_serialized, _objects(message)))


def framed(request: Request, xid: int) -> bytes:
    return HEADER.pack(ofproto.OFP_VERSION, request[0], HEADER.size + len(request[1]), xid) + request[1]
