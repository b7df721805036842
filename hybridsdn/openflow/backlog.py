"""How much of what one connection has sent still waits for the controller."""

import threading
from collections import Counter
from typing import Any

from hybridsdn.openflow.channel import MAX_PORTS
from hybridsdn.openflow.framework import ofproto

MAX_PACKET_INS_PER_PORT = 256
MAX_BYTES = 2**23
"""Of packet-ins, and again of all other messages. LLDP probes have as much again."""

# About what a small message takes once it is parsed.
_OVERHEAD = 2**11
_LLDP = b"\x88\xcc"
_LONGEST_PROBE = 256
_PACKET_INS = "packet-ins"
_OTHERS = "others"


def _accounts(message: Any) -> dict[int | str, int]:
    """What a message adds to each count. A port's number is folded, as a switch could name any number of ports."""
    size = message.msg_len + _OVERHEAD
    if message.msg_type != ofproto.OFPT_PACKET_IN:
        return {_OTHERS: size}
    return {_PACKET_INS: size, message.match["in_port"] % MAX_PORTS: 1}


class Backlog:
    """Owns the counts of one connection's messages that wait for the owner thread. Any thread may use it.

    Past the limits, packet-ins are dropped. Other messages cannot be, so the connection is not read while `is_full`.
    """

    def __init__(self) -> None:
        self._waiting: Counter[int | str] = Counter()
        self._lock = threading.Lock()

    @property
    def is_full(self) -> bool:
        return self._waiting[_OTHERS] > MAX_BYTES

    def _has_room(self, packet_in: Any, crowded: bool) -> bool:
        if self._waiting[packet_in.match["in_port"] % MAX_PORTS] >= MAX_PACKET_INS_PER_PORT:
            return False
        # A lost probe would count against its link. A switch may have put a tag before its type.
        if _LLDP in (packet_in.data[12:14], packet_in.data[16:18]) and packet_in.msg_len <= _LONGEST_PROBE:
            return self._waiting[_PACKET_INS] <= 2 * MAX_BYTES
        return not crowded and self._waiting[_PACKET_INS] <= MAX_BYTES

    def admit(self, message: Any, crowded: bool) -> bool:
        """`crowded` says that the owner's whole queue is long."""
        if message.msg_type == ofproto.OFPT_PACKET_IN and not self._has_room(message, crowded):
            return False
        with self._lock:
            self._waiting.update(_accounts(message))
        return True

    def take(self, message: Any) -> None:
        with self._lock:
            self._waiting.subtract(_accounts(message))
