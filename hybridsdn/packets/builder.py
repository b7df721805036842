"""The frames that the controller makes."""

import struct
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import NamedTuple

from hybridsdn.model.edge_ports import Tag
from hybridsdn.model.hosts import CONTROLLER_MAC, LOOP_PROBE_MAC
from hybridsdn.packets.ethertypes import ARP, DOT1Q, IPV4, IPV6
from hybridsdn.packets.frames import ADVERTISEMENT, ARP_OVER_ETHERNET, ICMP, ICMPV6, SOLICITATION, Frame

LINK_LOCAL = "fe80::68:73ff:fe64:6e00"
BROADCAST = "ff:ff:ff:ff:ff:ff"

_LOOPBACK = 0x9000
_ROUTER_SOLICITED_OVERRIDE = b"\xe0\0\0\0"
# As much of a packet as fits in an error that every link can carry.
_QUOTED = {4: 548, 6: 1232}


class Icmp(NamedTuple):
    """A message's type and code in each IP version."""

    ipv4: bytes
    ipv6: bytes


ECHO_REPLY = Icmp(b"\x00\0", b"\x81\0")
TIME_EXCEEDED = Icmp(b"\x0b\0", b"\x03\0")
NO_ROUTE = Icmp(b"\x03\0", b"\x01\0")


def _packed(mac: str) -> bytes:
    return bytes.fromhex(mac.replace(":", ""))


def _checksum(data: bytes) -> bytes:
    # The ones' complement sum of 16-bit words is the remainder of the whole number modulo 0xFFFF.
    return struct.pack("!H", -int.from_bytes(data + bytes(len(data) % 2), "big") % 0xFFFF if any(data) else 0xFFFF)


def ethernet(dst: str, src: str, ethertype: int, body: bytes) -> bytes:
    return (_packed(dst) + _packed(src) + struct.pack("!H", ethertype) + body).ljust(60, b"\0")


def tagged(data: bytes, tag: Tag, like: Frame | None = None) -> bytes:
    """An untagged frame as it is to leave. A tag has the type and priority bits that `like` came with."""
    if tag is None:
        return data
    kind, old = struct.unpack_from("!HH", like.raw, 12) if like and like.tagged else (DOT1Q, 0)
    return data[:12] + struct.pack("!HH", kind, old & 0xF000 | tag) + data[12:]


def learning_frame(mac: str) -> bytes:
    """One that shows a bridge where a host is, and that no host takes."""
    return ethernet(LOOP_PROBE_MAC, mac, _LOOPBACK, b"")


def _arp(operation: int, src: str, src_ip: str, dst: str, dst_ip: str) -> bytes:
    ends = _packed(src) + IPv4Address(src_ip).packed + _packed(dst) + IPv4Address(dst_ip).packed
    return ethernet(dst, src, ARP, ARP_OVER_ETHERNET + struct.pack("!H", operation) + ends)


def _icmp(mac: str, src: str, dst: str, head: bytes, rest: bytes) -> bytes:
    ends = ip_address(src).packed + ip_address(dst).packed
    length = 4 + len(rest)
    if ":" in src:
        checksum = _checksum(ends + struct.pack("!II", length, ICMPV6) + head + rest)
        header = struct.pack("!IHBB", 6 << 28, length, ICMPV6, 255) + ends
        return ethernet(mac, CONTROLLER_MAC, IPV6, header + head + checksum + rest)
    header = struct.pack("!BBHIBB", 0x45, 0, 20 + length, 0, 255, ICMP)
    header += _checksum(header + ends) + ends
    return ethernet(mac, CONTROLLER_MAC, IPV4, header + head + _checksum(head + rest) + rest)


def is_at(owner: str, address: str, asker: str, asker_address: str) -> bytes:
    """An ARP reply, or a gateway's neighbour advertisement."""
    if ":" not in address:
        return _arp(2, owner, address, asker, asker_address)
    rest = _ROUTER_SOLICITED_OVERRIDE + IPv6Address(address).packed + b"\x02\x01" + _packed(owner)
    return _icmp(asker, address, asker_address, bytes((ADVERTISEMENT, 0)), rest)


def are_you_there(mac: str, address: str, gateway: str = "") -> bytes:
    """An ARP request or neighbour solicitation, which the host answers to the controller."""
    if ":" not in address:
        return _arp(1, CONTROLLER_MAC, gateway or "0.0.0.0", mac, address)
    target = IPv6Address(address).packed
    to = str(IPv6Address(IPv6Address("ff02::1:ff00:0").packed[:13] + target[13:])) if _packed(mac)[0] & 1 else address
    rest = bytes(4) + target + b"\x01\x01" + _packed(CONTROLLER_MAC)
    return _icmp(mac, gateway or LINK_LOCAL, to, bytes((SOLICITATION, 0)), rest)


def who_has(address: str, gateway: str = "") -> bytes:
    """The same to whichever host has the address."""
    group = "33:33:ff:" + IPv6Address(address).packed[-3:].hex(":") if ":" in address else BROADCAST
    return are_you_there(group, address, gateway)


def icmp_about(frame: Frame, message: Icmp, gateway: str) -> bytes:
    """The answer to an echo request, or an error that quotes the packet. It is addressed to the frame's sender."""
    assert frame.src_ip
    version = 6 if ":" in gateway else 4
    rest = frame.payload[4:] if message is ECHO_REPLY else bytes(4) + frame.data[14 : 14 + _QUOTED[version]]
    return _icmp(frame.src, gateway, frame.src_ip, message.ipv6 if version == 6 else message.ipv4, rest)


def forwarded(frame: Frame, mac: str) -> bytes:
    """A routed packet on its last hop."""
    packet = bytearray(frame.data[14:])
    if packet[0] >> 4 == 6:
        packet[7] -= 1
    else:
        packet[8] = packet[8] - 1
        packet[10:12] = bytes(2)
        packet[10:12] = _checksum(bytes(packet[: (packet[0] & 15) * 4]))
    return _packed(mac) + _packed(CONTROLLER_MAC) + frame.data[12:14] + packet
