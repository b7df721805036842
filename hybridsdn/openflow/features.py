"""What a switch says it can do."""

import struct
from functools import cached_property
from typing import Any

from hybridsdn.model.profile import TableFeatures
from hybridsdn.openflow.framework import ofproto, parser
from hybridsdn.rules.rule import Meter

METER_FLAGS = ofproto.OFPMF_PKTPS | ofproto.OFPMF_BURST

_TABLE = struct.Struct("!HB57xI")
_TLV = struct.Struct("!HH")
_NEEDED_FIELDS = {ofproto.OFPXMT_OFB_ETH_DST, ofproto.OFPXMT_OFB_IPV4_SRC, ofproto.OFPXMT_OFB_IPV4_DST}


class _Described:
    """One table's features. Open vSwitch describes 254 tables, and the framework takes a second to read them all."""

    def __init__(self, data: bytes) -> None:
        self.data = data
        self.length = len(data)

    @classmethod
    def parser(cls, buffer: bytes, offset: int) -> "_Described":
        return cls(bytes(buffer[offset : offset + max(_TABLE.unpack_from(buffer, offset)[0], _TABLE.size)]))

    @cached_property
    def _parsed(self) -> Any:
        return parser.OFPTableFeaturesStats.parser(self.data, 0)

    def __getattr__(self, name: str) -> Any:
        """Other applications get all that the framework would give them."""
        return getattr(self._parsed, name)


parser.OFPTableFeaturesStatsReply.cls_stats_body_cls = _Described


def _words(data: bytes) -> list[tuple[int, int]]:
    return list(_TLV.iter_unpack(data[: len(data) // _TLV.size * _TLV.size]))


def _table(data: bytes) -> TableFeatures:
    properties = {}
    at = _TABLE.size
    while at + _TLV.size <= len(data):
        kind, length = _TLV.unpack_from(data, at)
        properties[kind] = data[at + _TLV.size : at + length]
        at += max(-(-length // 8) * 8, 8)
    # Each action and each field takes four bytes, apart from vendors' own, whose rest then reads as nothing of ours.
    actions = {kind for kind, length in _words(properties.get(ofproto.OFPTFPT_APPLY_ACTIONS, b"")) if length in (4, 8)}
    basic = (word for family, word in _words(properties.get(ofproto.OFPTFPT_MATCH, b"")) if family == 0x8000)
    general = ofproto.OFPAT_OUTPUT in actions and _NEEDED_FIELDS.issubset(word >> 9 for word in basic)
    onward = properties.get(ofproto.OFPTFPT_NEXT_TABLES, b"")
    return TableFeatures(
        _TABLE.unpack_from(data)[2], onward, general, ofproto.OFPAT_PUSH_VLAN in actions or not actions
    )


def decode_tables(body: list[_Described]) -> dict[int, TableFeatures]:
    return {_TABLE.unpack_from(each.data)[1]: _table(each.data) for each in body}


def has_meters(features: Any) -> bool:
    can_drop = features.band_types & 1 << ofproto.OFPMBT_DROP
    return bool(features.max_meter >= max(Meter) and can_drop and features.capabilities & METER_FLAGS == METER_FLAGS)


def packet_rate(meter: Any) -> int | None:
    """The packets a second past which a meter drops, if that is all it does."""
    drops = [band.type for band in meter.bands] == [ofproto.OFPMBT_DROP]
    return int(meter.bands[0].rate) if drops and meter.flags & ofproto.OFPMF_PKTPS else None


def has_groups(features: Any, kind: int) -> bool:
    return bool(features.types & 1 << kind and features.max_groups[kind])


def meters_in_doubt(features: Any) -> bool:
    """It has meters but names no kind of band, as BOFUSS does."""
    return bool(features.max_meter and not features.band_types & 1 << ofproto.OFPMBT_DROP)


def groups_in_doubt(features: Any, kind: int) -> bool:
    """It has room for groups of a type that it does not list, as BOFUSS does, or lists a type and has no room."""
    return bool(features.types & 1 << kind) != bool(features.max_groups[kind])
