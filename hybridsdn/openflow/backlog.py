"""How much of what one connection has sent still waits for the controller."""

import threading
from collections import Counter
from typing import Any

from hybridsdn.openflow.channel import MAX_PORTS
from hybridsdn.openflow.framework import ofproto
from hybridsdn.packets.frames import is_arp_or_solicitation

MAX_PACKET_INS_PER_PORT = 256
MAX_BYTES = 2**23
"""Of packet-ins, and again of all other messages. LLDP probes have as much again."""

# About what a small message takes once it is parsed.
_OVERHEAD = 2**11
_LLDP = b"\x88\xcc"
_LONGEST_PROBE = 256
_PACKET_INS = "packet-ins"
_OTHERS = "others"


def _port_account(packet_in: Any) -> int:
    """A port has one for ARP and neighbour discovery, and one for the rest. A switch could name any number of ports."""
    number: int = packet_in.match["in_port"] % MAX_PORTS
    return 2 * number + is_arp_or_solicitation(packet_in.data)


def _accounts(message: Any) -> dict[int | str, int]:
    """What a message adds to each count."""
    size = message.msg_len + _OVERHEAD
    if message.msg_type != ofproto.OFPT_PACKET_IN:
        return {_OTHERS: size}
    return {_PACKET_INS: size, _port_account(message): 1}


class Backlog:
    """Owns the counts of one connection's messages that wait for the owner thread. Any thread may use it.

    Past the limits, packet-ins are dropped. Other messages cannot be, so the connection is not read while `is_full`.
    """

    def __init__(self) -> None:
        self._waiting: Counter[int | str] = Counter()
        self._lock = threading.Lock()
        self._lost_on: int | None = None

    def take_loss(self) -> int | None:
        """The port of the last packet-in that was dropped since the last call."""
        port = self._lost_on
        self._lost_on = None
        return port

    @property
    def is_full(self) -> bool:
        return self._waiting[_OTHERS] > MAX_BYTES

    def _has_room(self, packet_in: Any, crowded: bool) -> bool:
        if self._waiting[_port_account(packet_in)] >= MAX_PACKET_INS_PER_PORT:
            return False
        # A lost probe would count against its link. A switch may have put a tag before its type.
        if _LLDP in (packet_in.data[12:14], packet_in.data[16:18]) and packet_in.msg_len <= _LONGEST_PROBE:
            return self._waiting[_PACKET_INS] <= 2 * MAX_BYTES
        return not crowded and self._waiting[_PACKET_INS] <= MAX_BYTES

    def admit(self, message: Any, crowded: bool) -> bool:
        """`crowded` says that the owner's whole queue is long."""
        if message.msg_type == ofproto.OFPT_PACKET_IN and not self._has_room(message, crowded):
            self._lost_on = message.match["in_port"]
            return False
        with self._lock:
            self._waiting.update(_accounts(message))
        return True

    def take(self, message: Any) -> None:
        with self._lock:
            self._waiting.subtract(_accounts(message))
