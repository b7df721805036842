"""LLDP probes that only this controller can make."""

import hmac
import struct

from hybridsdn.model.edge_ports import Tag
from hybridsdn.model.hosts import CONTROLLER_MAC, LOOP_PROBE_MAC, Port
from hybridsdn.packets.builder import BROADCAST, ethernet
from hybridsdn.packets.ethertypes import DOT1Q, LLDP

LIFETIME = 10

_NEAREST_BRIDGE = "01:80:c2:00:00:0e"
_LOCALLY_ASSIGNED = b"\x07"
# An organisation-specific value under a locally administered identifier.
_OURS = b"\x02\x68\x73\x01"
_CLAIM = struct.Struct("!QId")
_LOOP_CLAIM = struct.Struct("!QIHd")
_LOOP_SOURCE = bytes.fromhex(LOOP_PROBE_MAC.replace(":", ""))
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


def make_loop_probe(secret: bytes, port: Port, vlan: int, uptime: float) -> bytes:
    """A bridge passes it on, as it is a broadcast, and a switch of ours sends it to the controller, as it does LLDP."""
    claim = _LOOP_CLAIM.pack(*port, vlan, uptime)
    return ethernet(BROADCAST, LOOP_PROBE_MAC, LLDP, claim + hmac.digest(secret, claim, "sha256")[:24])


def read_loop_probe(secret: bytes, data: bytes, uptime: float) -> tuple[Port, int, Tag] | None:
    """The port and the VLAN that a loop probe was sent in, and the tag that it came back with."""
    if data[6:12] != _LOOP_SOURCE or len(data) < 60:
        return None
    kind, control = struct.unpack_from("!HH", data, 12)
    untagged = data[:12] + data[16:] if kind == DOT1Q else data
    dpid, number, vlan, sent = _LOOP_CLAIM.unpack_from(untagged, 14)
    port = Port(dpid, number)
    if uptime - sent <= LIFETIME and hmac.compare_digest(untagged, make_loop_probe(secret, port, vlan, sent)):
        return port, vlan, control & 0xFFF if kind == DOT1Q else None
    return None
