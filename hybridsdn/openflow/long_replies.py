"""Long lists of rules, kept as bytes so that the messages behind them need not wait while they are parsed.

The framework takes a second or more for 10,000 rules. A switch sends all of them at once, and its packet-ins, echoes
and barrier replies then come behind.
"""

import struct
from collections import deque

from hybridsdn.openflow.framework import ofproto
from hybridsdn.openflow.lengths import HEADER
from hybridsdn.openflow.ownership import is_our_xid

PIECE_BYTES = 4096

_MULTIPART = struct.Struct("!HH4x")
_BODY = HEADER.size + _MULTIPART.size


def _part(like: bytes, entries: bytes, flags: int) -> bytes:
    version, kind, _, xid = HEADER.unpack_from(like)
    return HEADER.pack(version, kind, _BODY + len(entries), xid) + _MULTIPART.pack(ofproto.OFPMP_FLOW, flags) + entries


class LongReplies:
    """Owns the parts of one connection's long replies that are still to be parsed, and gives them out in order.

    It holds only replies to the controller's own requests. Another application may count on a barrier's reply coming
    after those to all earlier requests.
    """

    def __init__(self) -> None:
        self._parts: deque[bytes] = deque()
        self.size = 0

    def __bool__(self) -> bool:
        return bool(self._parts)

    def hold(self, message: bytes) -> bool:
        """Returns whether it has taken the message."""
        _, kind, length, xid = HEADER.unpack_from(message)
        if kind != ofproto.OFPT_MULTIPART_REPLY or length < _BODY or not is_our_xid(xid):
            return False
        if _MULTIPART.unpack_from(message, HEADER.size)[0] != ofproto.OFPMP_FLOW:
            return False
        if length <= PIECE_BYTES and not self._parts:
            return False
        self._parts.append(message)
        self.size += length
        return True

    def next_piece(self) -> bytes:
        """A multipart message with a few of the rules. An entry with a wrong length is left for the usual check."""
        part = self._parts.popleft()
        self.size -= len(part)
        end = _BODY
        while end < min(PIECE_BYTES, len(part)):
            end += int.from_bytes(part[end : end + 2], "big") or len(part)
        if end >= len(part):
            return part
        self._parts.appendleft(_part(part, part[end:], _MULTIPART.unpack_from(part, HEADER.size)[1]))
        self.size += len(self._parts[0])
        return _part(part, part[_BODY:end], ofproto.OFPMPF_REPLY_MORE)
