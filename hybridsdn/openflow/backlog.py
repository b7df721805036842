"""How much of what one connection has sent still waits for the controller."""

from collections import Counter
from typing import Any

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


class Backlog:
    """Owns the counts of one connection's messages that were queued for the owner thread, and that it has taken.

    Past the limits, packet-ins are dropped. Other messages cannot be, so the connection is not read while `is_full`.
    Each count has one writer, so there is no lock.
    """

    def __init__(self) -> None:
        self._queued: Counter[int | str] = Counter()
        self._taken: Counter[int | str] = Counter()

    def _waiting(self, account: int | str) -> int:
        return self._queued[account] - self._taken[account]

    @property
    def is_full(self) -> bool:
        return self._waiting(_OTHERS) > MAX_BYTES

    def admit(self, message: Any, port: int, crowded: bool) -> bool:
        """`port` is that of a packet-in. `crowded` says that the owner's whole queue is long."""
        if message.msg_type != ofproto.OFPT_PACKET_IN:
            self._queued[_OTHERS] += message.msg_len + _OVERHEAD
            return True
        # A lost probe would count against its link.
        is_probe = message.data[12:14] == _LLDP and message.msg_len <= _LONGEST_PROBE
        waiting = self._waiting(_PACKET_INS)
        no_room = waiting > 2 * MAX_BYTES if is_probe else crowded or waiting > MAX_BYTES
        if no_room or self._waiting(port) >= MAX_PACKET_INS_PER_PORT:
            return False
        self._queued[port] += 1
        self._queued[_PACKET_INS] += message.msg_len + _OVERHEAD
        return True

    def take(self, message: Any, port: int) -> None:
        if message.msg_type == ofproto.OFPT_PACKET_IN:
            self._taken[port] += 1
            self._taken[_PACKET_INS] += message.msg_len + _OVERHEAD
        else:
            self._taken[_OTHERS] += message.msg_len + _OVERHEAD
