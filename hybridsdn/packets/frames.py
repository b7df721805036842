"""Headers of the frames that reach the controller.

The frameworks' parser goes on into payloads, where a crafted frame can make it loop for ever.
"""

import struct
from dataclasses import dataclass
from enum import Enum, auto
from ipaddress import ip_address

from hybridsdn.model.edge_ports import Tag
from hybridsdn.model.flows import PORTED, UDP, FlowKey
from hybridsdn.model.hosts import NO_VLAN
from hybridsdn.packets.ethertypes import ARP, DOT1Q, IPV4, IPV6, LLDP

ICMP = 1
ICMPV6 = 58
SOLICITATION = 135
ADVERTISEMENT = 136
ARP_OVER_ETHERNET = struct.pack("!HHBB", 1, IPV4, 6, 4)

_TAGS = (DOT1Q, 0x88A8)
_OSPF = 89
_OSPF_HELLO = b"\x02\x01"
_EXTENSIONS = 0, 43, 60
_FRAGMENT = 44
# Listener reports and router solicitations, which every interface sends when it comes up.
_HOUSEKEEPING = (131, 132, 133, 143)
_DHCP_OPTIONS = 240
_DHCP_MESSAGE_TYPE = 53
_DHCP_ACK = b"\x05"


class MalformedFrameError(ValueError):
    pass


class FrameKind(Enum):
    """What a frame is for, as far as the controller cares."""

    LLDP = auto()
    ARP_REQUEST = auto()
    ARP_REPLY = auto()
    SOLICITATION = auto()
    ADVERTISEMENT = auto()
    DHCP = auto()
    HOUSEKEEPING = auto()
    OSPF_HELLO = auto()
    DATA = auto()


_FINDING_NEIGHBOURS = (
    FrameKind.ARP_REQUEST,
    FrameKind.ARP_REPLY,
    FrameKind.SOLICITATION,
    FrameKind.ADVERTISEMENT,
    FrameKind.DHCP,
)


@dataclass(slots=True)
class Frame:
    """What `parse` read from one frame. A field is None or empty if the frame does not have it."""

    raw: bytes
    data: bytes
    """The frame without its outer VLAN tag."""
    dst: str
    src: str
    tag: Tag
    kind: FrameKind = FrameKind.DATA
    src_ip: str | None = None
    dst_ip: str | None = None
    asks_for: str | None = None
    claim: tuple[str, str] | None = None
    """An address, and the MAC address that the frame says it belongs to."""
    flow: FlowKey | None = None
    ttl: int = 0
    payload: bytes = b""
    """What follows the IP headers; nothing in a fragment."""
    router_id: str | None = None
    vlan: int = NO_VLAN
    """The VLAN that it is in. The parser cannot tell, so whoever knows its port sets this."""
    admitted: bool = False
    """Whether a switch's first table knew its sender. That too is set later."""

    @property
    def tagged(self) -> bool:
        return self.tag is not None

    @property
    def has_inner_tag(self) -> bool:
        return _number(self.data, 12) in _TAGS

    @property
    def finds_neighbours(self) -> bool:
        """Whether it is ARP, neighbour discovery or DHCP, without which a host can send nothing else."""
        return self.kind in _FINDING_NEIGHBOURS

    @property
    def multicast(self) -> bool:
        return bool(self.data[0] & 1)

    def _icmp_type(self) -> tuple[int, int] | None:
        protocol = self.flow and self.flow.protocol
        return (protocol, self.payload[0]) if protocol in (ICMP, ICMPV6) and len(self.payload) >= 8 else None

    @property
    def is_echo_request(self) -> bool:
        return self._icmp_type() in ((ICMP, 8), (ICMPV6, 128))

    @property
    def may_get_an_error(self) -> bool:
        """No error is sent about another, or about a fragment."""
        return bool(self.payload) and (self._icmp_type() is None or self.is_echo_request)


def _take(data: bytes, start: int, length: int) -> bytes:
    if len(data) < start + length:
        raise MalformedFrameError("cut short")
    return data[start : start + length]


def _number(data: bytes, start: int, length: int = 2) -> int:
    return int.from_bytes(_take(data, start, length), "big")


def _address(packed: bytes) -> str | None:
    address = ip_address(packed)
    return None if address.is_unspecified or address.is_multicast else str(address)


def _read_arp(frame: Frame, body: bytes) -> None:
    if _take(body, 0, 28)[:6] != ARP_OVER_ETHERNET:
        raise MalformedFrameError("ARP that is not for IPv4 over Ethernet")
    frame.src_ip = _address(body[14:18])
    frame.claim = (frame.src_ip, body[8:14].hex(":")) if frame.src_ip else None
    frame.kind = FrameKind.ARP_REQUEST if _number(body, 6) == 1 else FrameKind.ARP_REPLY
    if frame.kind is FrameKind.ARP_REQUEST:
        frame.asks_for = _address(body[24:28])


def _is_dhcp_ack(message: bytes) -> bool:
    at = _DHCP_OPTIONS
    while at + 2 < len(message) and message[at] not in (_DHCP_MESSAGE_TYPE, 255):
        at += 2 + message[at + 1] if message[at] else 1
    return message[at : at + 3] == bytes((_DHCP_MESSAGE_TYPE, 1)) + _DHCP_ACK


def _read_transport(frame: Frame, addresses: bytes, protocol: int, payload: bytes) -> None:
    src, dst = (
        str(ip_address(packed)) for packed in (addresses[: len(addresses) // 2], addresses[len(addresses) // 2 :])
    )
    ports = struct.unpack_from("!HH", payload) if protocol in PORTED and len(payload) >= 4 else ()
    frame.flow = FlowKey(src, dst, protocol, *ports)
    frame.payload = payload


def _read_ipv4(frame: Frame, body: bytes) -> None:
    header = _take(body, 0, 20)
    length = (header[0] & 15) * 4
    if header[0] >> 4 != 4 or length < 20:
        raise MalformedFrameError("bad IPv4 header")
    frame.src_ip = _address(header[12:16])
    frame.dst_ip = _address(header[16:20])
    frame.ttl = header[8]
    payload = b"" if _number(header, 6) & 0x3FFF else body[length : _number(header, 2)]
    _read_transport(frame, header[12:], header[9], payload)
    if header[9] == _OSPF and payload.startswith(_OSPF_HELLO):
        frame.kind = FrameKind.OSPF_HELLO
        frame.router_id = str(ip_address(_take(payload, 4, 4)))
    if header[9] == UDP and not _number(header, 6) & 0x1FFF and _number(body, length + 2) in (67, 68):
        frame.kind = FrameKind.DHCP
        message = body[length + 8 :]
        if _is_dhcp_ack(message) and (leased := _address(message[16:20])):
            frame.claim = leased, message[28:34].hex(":")


def _read_ipv6(frame: Frame, body: bytes) -> None:
    header = _take(body, 0, 40)
    frame.src_ip = _address(header[8:24])
    frame.dst_ip = _address(header[24:40])
    protocol = header[6]
    at = 40
    while protocol in _EXTENSIONS:
        protocol = _number(body, at, 1)
        at = at + 8 + 8 * _number(body, at + 1, 1)
    frame.ttl = header[7]
    if protocol == _FRAGMENT:
        _read_transport(frame, header[8:], _number(body, at, 1), b"")
    else:
        _read_transport(frame, header[8:], protocol, body[at : 40 + _number(header, 4)])
    kind = _number(body, at, 1) if protocol == ICMPV6 else None
    if kind in _HOUSEKEEPING or (kind == SOLICITATION and frame.src_ip is None):
        frame.kind = FrameKind.HOUSEKEEPING
    elif kind == SOLICITATION and frame.src_ip:
        frame.kind = FrameKind.SOLICITATION
        frame.claim = frame.src_ip, frame.src
        frame.asks_for = _address(_take(body, at + 8, 16))
    elif kind == ADVERTISEMENT and (target := _address(_take(body, at + 8, 16))):
        frame.kind = FrameKind.ADVERTISEMENT
        frame.claim = target, frame.src


_READERS = {ARP: _read_arp, IPV4: _read_ipv4, IPV6: _read_ipv6}


def parse(raw: bytes) -> Frame:
    tagged = _number(raw, 12) in _TAGS
    data = raw[:12] + raw[16:] if tagged else raw
    ethertype = _number(data, 12)
    if data[6] & 1 or not any(data[6:12]):
        raise MalformedFrameError("a source address that no host has")
    frame = Frame(raw, data, data[:6].hex(":"), data[6:12].hex(":"), _number(raw, 14) & 0xFFF if tagged else None)
    if ethertype == LLDP:
        frame.kind = FrameKind.LLDP
    elif ethertype in _READERS:
        _READERS[ethertype](frame, data[14:])
    return frame


def is_arp_or_solicitation(raw: bytes) -> bool:
    """A quick test for queues, which do not parse. It takes in neighbour advertisements."""
    at = 16 if int.from_bytes(raw[12:14], "big") in _TAGS else 12
    ethertype = int.from_bytes(raw[at : at + 2], "big")
    if ethertype == IPV6 and len(raw) > at + 42:
        return raw[at + 8] == ICMPV6 and raw[at + 42] in (SOLICITATION, ADVERTISEMENT)
    return ethertype == ARP


def is_unicast(address: str) -> bool:
    return _address(ip_address(address).packed) is not None and address != "255.255.255.255"
