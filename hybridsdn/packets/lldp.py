"""LLDP probes that only this controller can make."""

import hmac
import struct

from hybridsdn.model.hosts import CONTROLLER_MAC, Port
from hybridsdn.packets.builder import ethernet
from hybridsdn.packets.ethertypes import LLDP

LIFETIME = 10

_NEAREST_BRIDGE = "01:80:c2:00:00:0e"
_LOCALLY_ASSIGNED = b"\x07"
# An organisation-specific value under a locally administered identifier.
_OURS = b"\x02\x68\x73\x01"
_CLAIM = struct.Struct("!QId")
_SIGNATURE = 16


def _tlv(kind: int, value: bytes) -> bytes:
    return struct.pack("!H", kind << 9 | len(value)) + value


def make_probe(secret: bytes, port: Port, uptime: float) -> bytes:
    claim = _CLAIM.pack(*port, uptime)
    body = (
        _tlv(1, _LOCALLY_ASSIGNED + b"dpid:%016x" % port.dpid)
        + _tlv(2, _LOCALLY_ASSIGNED + b"%d" % port.number)
        + _tlv(3, struct.pack("!H", LIFETIME))
        + _tlv(127, _OURS + claim + hmac.digest(secret, claim, "sha256")[:_SIGNATURE])
        + _tlv(0, b"")
    )
    return ethernet(_NEAREST_BRIDGE, CONTROLLER_MAC, LLDP, body)


def read_probe(secret: bytes, data: bytes, uptime: float) -> Port | None:
    """The port that sent a probe; None if it is someone else's, altered or old."""
    start = len(data) - 2 - _SIGNATURE - _CLAIM.size
    if start < 14 or data[12:14] != LLDP.to_bytes(2, "big"):
        return None
    dpid, number, sent = _CLAIM.unpack_from(data, start)
    port = Port(dpid, number)
    genuine = hmac.compare_digest(data, make_probe(secret, port, sent))
    return port if genuine and uptime - sent <= LIFETIME else None
