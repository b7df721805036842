"""Which of a connection's messages are ours. Other Ryu apps share the connection, and every app hears all of them."""

import struct
from typing import Any

from hybridsdn.openflow.codec import COOKIE, OURS
from hybridsdn.openflow.framework import ofproto

FIRST_XID = 0x40000000
LAST_XID = 0x7FFFFFFF
"""Our requests are numbered in this range. The framework is made to number other apps' from just above it."""
COUNTERS = 0x20000000
"""This bit is set in the xid of a request for counters, so that the stats app knows its replies."""

_NO_COOKIE = 2**64 - 1
_LLDP = b"\x88\xcc"
_METER_MOD = struct.Struct("!xB10xI")


def has_our_cookie(message: Any) -> bool:
    """For a packet-in, a removed rule, or an entry of a flow statistics reply."""
    return bool(message.cookie & OURS == COOKIE)


def is_our_xid(xid: int) -> bool:
    return FIRST_XID <= xid <= LAST_XID


def is_counter_reply(reply: Any) -> bool:
    return is_our_xid(reply.xid) and bool(reply.xid & COUNTERS)


class PacketInFilter:
    """Owns what one switch has shown of its packet-ins' cookies.

    A packet-in carries the cookie of the rule that sent it, and 0 is what most other apps' rules have. Some switches
    leave the cookie out, as all ones or as 0. Their packet-ins cannot be told apart, and all count as ours.
    """

    def __init__(self) -> None:
        self._gives_cookies = False
        self._gives_zero = False

    def is_ours(self, packet_in: Any) -> bool:
        if has_our_cookie(packet_in):
            self._gives_cookies = True
            return True
        # Discovery checks each probe's signature and forwards none, so it can take them from anyone's rule.
        is_probe = packet_in.data[12:14] == _LLDP
        if packet_in.cookie == _NO_COOKIE:
            return is_probe or not self._gives_cookies or packet_in.reason == ofproto.OFPR_INVALID_TTL
        if packet_in.cookie == 0 and not self._gives_cookies:
            # The rules for probes and for a table miss are ours, so this switch does not give their cookies.
            self._gives_zero |= is_probe or packet_in.reason == ofproto.OFPR_NO_MATCH
            return self._gives_zero
        return bool(is_probe)


def meter_that_exists(error: Any) -> int | None:
    """The id, if this error refuses to add a meter because the switch has it."""
    if (error.type, getattr(error, "code", None)) != (ofproto.OFPET_METER_MOD_FAILED, ofproto.OFPMMFC_METER_EXISTS):
        return None
    if len(error.data) < _METER_MOD.size:
        return None
    kind, number = _METER_MOD.unpack_from(error.data)
    return int(number) if kind == ofproto.OFPT_METER_MOD else None
