"""One switch's connection, written to without ever waiting for it."""

import contextlib
import socket
from collections import deque
from typing import Any

from hybridsdn.config.sections import is_loopback
from hybridsdn.control import messages
from hybridsdn.openflow.framework import ON_RYU
from hybridsdn.openflow.ownership import LAST_XID
from hybridsdn.openflow.session import Session

MAX_BACKLOG = 2**20
"""Past this many unsent bytes, frames and counter requests for the switch are dropped."""

# Ryu blocks whoever sends when 16 buffers are queued, and needs room there for its echo replies.
_QUEUED_BUFFERS = 4
# It gives up on a buffer that takes 5 s to send, so they are small enough for a slow switch.
_BUFFER_BYTES = 2**15
_DISPENSABLE = (messages.PacketOut, messages.ReadPortCounters, messages.ReadRerouteCounters)


class SendQueue:
    """Owns one connected switch's session, and the bytes that the framework cannot take yet.

    It keeps messages in order and never blocks. Only the runtime's owner thread uses it.
    """

    def __init__(self, datapath: Any) -> None:
        self.datapath = datapath
        self.session = Session(datapath.id, is_remote=not is_loopback(datapath.address[0].removeprefix("::ffff:")))
        datapath.xid = max(datapath.xid, LAST_XID)
        self._backlog: deque[bytearray] = deque()

    def queue(self, message: messages.ToSwitch) -> None:
        """Rule changes are never dropped. They cannot pile up, as one batch is in flight at a time."""
        if len(self._backlog) * _BUFFER_BYTES > MAX_BACKLOG and isinstance(message, _DISPENSABLE):
            return
        if not self._backlog or len(self._backlog[-1]) >= _BUFFER_BYTES:
            self._backlog.append(bytearray())
        self._backlog[-1] += self.session.encode(message)

    def _has_room(self) -> bool:
        if not ON_RYU:
            return len(self.datapath.outbox) < _QUEUED_BUFFERS * _BUFFER_BYTES
        queue = self.datapath.send_q
        return queue is None or bool(queue.qsize() < _QUEUED_BUFFERS)

    def flush(self) -> bool:
        """Returns whether all is sent."""
        while self._backlog and self._has_room():
            self.datapath.send(bytes(self._backlog.popleft()))
        return not self._backlog

    def close(self) -> None:
        if not ON_RYU:
            self.datapath.send(b"", close_socket=True)
            return
        with contextlib.suppress(OSError):
            self.datapath.socket.shutdown(socket.SHUT_RDWR)
