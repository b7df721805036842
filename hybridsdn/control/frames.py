"""Headers of the frames that reach the controller, and the few frames that it makes.

The frameworks' parser goes on into payloads, where a crafted frame can make it loop for ever.
"""

import struct
from dataclasses import dataclass
from enum import Enum, auto
from ipaddress import IPv4Address, IPv6Address, ip_address

CONTROLLER_MAC = "02:68:73:64:6e:00"
LLDP = 0x88CC

_IPV4, _ARP, _IPV6 = 0x0800, 0x0806, 0x86DD
_TAGS = (0x8100, 0x88A8)
_CONTROLLER_IPV6 = IPv6Address("fe80::68:73ff:fe64:6e00").packed
_ARP_OVER_ETHERNET = struct.pack("!HHBB", 1, _IPV4, 6, 4)
_ICMPV6 = 58
_SOLICITATION, _ADVERTISEMENT = 135, 136
# Listener reports and router solicitations, which every interface sends when it comes up.
_HOUSEKEEPING = (131, 132, 133, 143)
_DHCP_OPTIONS = 240
_DHCP_MESSAGE_TYPE, _DHCP_ACK = 53, b"\x05"


class MalformedFrameError(ValueError):
    pass


class Role(Enum):
    LLDP = auto()
    ARP_REQUEST = auto()
    ARP_REPLY = auto()
    SOLICITATION = auto()
    ADVERTISEMENT = auto()
    DHCP = auto()
    HOUSEKEEPING = auto()
    DATA = auto()


@dataclass(slots=True)
class Frame:
    data: bytes
    """The frame without its outer VLAN tag."""
    dst: str
    src: str
    tagged: bool
    role: Role = Role.DATA
    src_ip: str | None = None
    dst_ip: str | None = None
    asks_for: str | None = None
    claim: tuple[str, str] | None = None
    """An address, and the MAC address that the frame says it belongs to."""

    @property
    def multicast(self) -> bool:
        return bool(self.data[0] & 1)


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
    if _take(body, 0, 28)[:6] != _ARP_OVER_ETHERNET:
        raise MalformedFrameError("ARP that is not for IPv4 over Ethernet")
    frame.src_ip = _address(body[14:18])
    frame.claim = (frame.src_ip, body[8:14].hex(":")) if frame.src_ip else None
    frame.role = Role.ARP_REQUEST if _number(body, 6) == 1 else Role.ARP_REPLY
    if frame.role is Role.ARP_REQUEST:
        frame.asks_for = _address(body[24:28])


def _is_dhcp_ack(message: bytes) -> bool:
    at = _DHCP_OPTIONS
    while at + 2 < len(message) and message[at] not in (_DHCP_MESSAGE_TYPE, 255):
        at += 2 + message[at + 1] if message[at] else 1
    return message[at : at + 3] == bytes((_DHCP_MESSAGE_TYPE, 1)) + _DHCP_ACK


def _read_ipv4(frame: Frame, body: bytes) -> None:
    header = _take(body, 0, 20)
    length = (header[0] & 15) * 4
    if header[0] >> 4 != 4 or length < 20:
        raise MalformedFrameError("bad IPv4 header")
    frame.src_ip, frame.dst_ip = _address(header[12:16]), _address(header[16:20])
    if header[9] == 17 and not _number(header, 6) & 0x1FFF and _number(body, length + 2) in (67, 68):
        frame.role = Role.DHCP
        message = body[length + 8 :]
        if _is_dhcp_ack(message) and (leased := _address(message[16:20])):
            frame.claim = leased, message[28:34].hex(":")


def _read_ipv6(frame: Frame, body: bytes) -> None:
    header = _take(body, 0, 40)
    frame.src_ip, frame.dst_ip = _address(header[8:24]), _address(header[24:40])
    protocol, at = header[6], 40
    if protocol == 0:
        protocol, at = _number(body, 40, 1), 48 + 8 * _number(body, 41, 1)
    kind = _number(body, at, 1) if protocol == _ICMPV6 else None
    if kind in _HOUSEKEEPING or (kind == _SOLICITATION and frame.src_ip is None):
        frame.role = Role.HOUSEKEEPING
    elif kind == _SOLICITATION and frame.src_ip:
        frame.role, frame.claim = Role.SOLICITATION, (frame.src_ip, frame.src)
        frame.asks_for = _address(_take(body, at + 8, 16))
    elif kind == _ADVERTISEMENT and (target := _address(_take(body, at + 8, 16))):
        frame.role, frame.claim = Role.ADVERTISEMENT, (target, frame.src)


_READERS = {_ARP: _read_arp, _IPV4: _read_ipv4, _IPV6: _read_ipv6}


def parse(data: bytes) -> Frame:
    tagged = _number(data, 12) in _TAGS
    if tagged:
        data = data[:12] + data[16:]
    ethertype = _number(data, 12)
    if data[6] & 1 or not any(data[6:12]):
        raise MalformedFrameError("a source address that no host has")
    frame = Frame(data, data[:6].hex(":"), data[6:12].hex(":"), tagged)
    if ethertype == LLDP:
        frame.role = Role.LLDP
    elif ethertype in _READERS:
        _READERS[ethertype](frame, data[14:])
    return frame


def _packed(mac: str) -> bytes:
    return bytes.fromhex(mac.replace(":", ""))


def ethernet(dst: str, src: str, ethertype: int, body: bytes) -> bytes:
    return (_packed(dst) + _packed(src) + struct.pack("!H", ethertype) + body).ljust(60, b"\0")


def _arp(operation: int, src: str, src_ip: str, dst: str, dst_ip: str) -> bytes:
    ends = _packed(src) + IPv4Address(src_ip).packed + _packed(dst) + IPv4Address(dst_ip).packed
    return ethernet(dst, src, _ARP, _ARP_OVER_ETHERNET + struct.pack("!H", operation) + ends)


def arp_reply(owner: str, address: str, asker: str, asker_address: str) -> bytes:
    return _arp(2, owner, address, asker, asker_address)


def _checksum(data: bytes) -> bytes:
    # The ones' complement sum of 16-bit words is the remainder of the whole number modulo 0xFFFF.
    return struct.pack("!H", -int.from_bytes(data, "big") % 0xFFFF)


def are_you_there(mac: str, address: str) -> bytes:
    """A unicast ARP probe or neighbour solicitation, which the host answers to the controller."""
    if ":" not in address:
        return _arp(1, CONTROLLER_MAC, "0.0.0.0", mac, address)
    target = IPv6Address(address).packed
    ends = _CONTROLLER_IPV6 + target
    head, tail = bytes((_SOLICITATION, 0)), bytes(4) + target + b"\x01\x01" + _packed(CONTROLLER_MAC)
    length = 4 + len(tail)
    checksum = _checksum(ends + struct.pack("!II", length, _ICMPV6) + head + tail)
    header = struct.pack("!IHBB", 6 << 28, length, _ICMPV6, 255) + ends
    return ethernet(mac, CONTROLLER_MAC, _IPV6, header + head + checksum + tail)


def is_unicast(address: str) -> bool:
    return _address(ip_address(address).packed) is not None and address != "255.255.255.255"


def who_has(address: str) -> bytes:
    """The same to whichever host has the address."""
    group = "33:33:ff:" + IPv6Address(address).packed[-3:].hex(":") if ":" in address else "ff:ff:ff:ff:ff:ff"
    return are_you_there(group, address)
