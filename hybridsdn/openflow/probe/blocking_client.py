"""Requests and their answers with one switch, one at a time and with no controller."""

import socket
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

from hybridsdn.model.errors import UserError
from hybridsdn.openflow import codec
from hybridsdn.openflow.channel import MAX_REPLY_BYTES, NAMING_SECONDS, Channel
from hybridsdn.openflow.framework import PROTOCOL, ofproto, parser
from hybridsdn.openflow.lengths import HEADER, ProtocolError

ANSWER_SECONDS = 60.0

_ANSWERS = (ofproto.OFPT_ERROR, ofproto.OFPT_FEATURES_REPLY, ofproto.OFPT_MULTIPART_REPLY)


class Outcome(NamedTuple):
    replies: list[Any]
    errors: list[Any]

    @property
    def body(self) -> list[Any]:
        """The entries of all parts of a reply."""
        return [
            entry for reply in self.replies for entry in (reply.body if isinstance(reply.body, list) else [reply.body])
        ]

    @property
    def refusal(self) -> str | None:
        return codec.describe_error(self.errors[0]) if self.errors else None


class BlockingClient:
    """Its methods raise OSError when the switch is gone or silent, and UserError when it sends what it must not."""

    def __init__(self, connection: socket.socket) -> None:
        self._socket = connection
        self._channel = Channel(PROTOCOL, connection.sendall)
        self._messages: Iterator[Any] = iter(())
        self._xid = 0
        self._deadline = time.monotonic() + ANSWER_SECONDS
        connection.settimeout(ANSWER_SECONDS)
        connection.sendall(HEADER.pack(ofproto.OFP_VERSION, ofproto.OFPT_HELLO, HEADER.size, 0))
        self._read()
        self.ask(parser.OFPFeaturesRequest(PROTOCOL))
        if self._channel.dpid is None:
            raise UserError("the switch does not give its features")
        self.dpid: int = self._channel.dpid
        self.auxiliary = self._channel.auxiliary

    def _receive(self) -> bytes:
        try:
            if (left := self._deadline - time.monotonic()) <= 0:
                raise TimeoutError(f"it has not answered in {ANSWER_SECONDS:g} s")
            self._socket.settimeout(min(left, NAMING_SECONDS) if self._channel.fault else left)
            if not (received := self._socket.recv(self._channel.wanted)):
                raise ConnectionError("it closed the connection; is OpenFlow 1.3 on, and TLS the same at both ends?")
        except OSError:
            if self._channel.fault:
                raise ProtocolError(self._channel.fault) from None
            raise
        return received

    def _read(self) -> Any:
        try:
            while (message := next(self._messages, None)) is None:
                self._messages = self._channel.read(self._receive())
        except ProtocolError as error:
            raise UserError(f"the switch {error}") from None
        return message

    def ask(self, *requests: Any) -> Outcome:
        data = bytearray()
        outcome = Outcome([], [])
        first = self._xid + 1
        for request in (*requests, parser.OFPBarrierRequest(PROTOCOL)):
            request.xid = self._xid = self._xid + 1
            request.serialize()
            data += request.buf
        self._deadline = time.monotonic() + ANSWER_SECONDS
        self._socket.settimeout(ANSWER_SECONDS)
        self._socket.sendall(data)
        size = 0
        while True:
            message = self._read()
            kind = message.msg_type
            # An auxiliary connection need not take a barrier.
            if message.xid == self._xid and kind in (ofproto.OFPT_BARRIER_REPLY, ofproto.OFPT_ERROR):
                return outcome
            if kind == ofproto.OFPT_ECHO_REQUEST:
                self._socket.sendall(bytes((ofproto.OFP_VERSION, ofproto.OFPT_ECHO_REPLY)) + message.buf[2:])
            elif kind in _ANSWERS and first <= message.xid < self._xid:
                (outcome.errors if kind == ofproto.OFPT_ERROR else outcome.replies).append(message)
                if (size := size + message.msg_len) > MAX_REPLY_BYTES:
                    raise UserError(f"the switch's reply is longer than {MAX_REPLY_BYTES >> 20} MiB, the limit")
