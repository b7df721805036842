"""Requests and their answers with one switch, one at a time and with no controller."""

import socket
import struct
from typing import Any, NamedTuple

from hybridsdn.model.errors import UserError
from hybridsdn.openflow import codec
from hybridsdn.openflow.framework import PROTOCOL, ofproto, parser, wire

ANSWER_SECONDS = 60.0

_HEADER = struct.Struct("!BBHI")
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
    """Its methods raise OSError when the switch is gone or silent."""

    def __init__(self, connection: socket.socket) -> None:
        connection.settimeout(ANSWER_SECONDS)
        self._socket = connection
        self._reader = connection.makefile("rb")
        self._xid = 0
        connection.sendall(_HEADER.pack(ofproto.OFP_VERSION, ofproto.OFPT_HELLO, _HEADER.size, 0))
        version, kind, _, _ = self._read()
        features = (
            self.ask(parser.OFPFeaturesRequest(PROTOCOL)) if version >= ofproto.OFP_VERSION and not kind else None
        )
        if not features or not features.replies:
            raise UserError("the switch does not speak OpenFlow 1.3; turn that version on")
        self.dpid: int = features.replies[0].datapath_id

    def _read(self) -> tuple[int, int, int, bytes]:
        if len(head := self._reader.read(_HEADER.size)) == _HEADER.size:
            version, kind, length, xid = _HEADER.unpack(head)
            if len(data := head + self._reader.read(max(length - _HEADER.size, 0))) == length:
                return version, kind, xid, data
        raise ConnectionError("it closed the connection; is OpenFlow 1.3 on, and TLS the same at both ends?")

    def ask(self, *requests: Any) -> Outcome:
        data = bytearray()
        outcome = Outcome([], [])
        for request in (*requests, parser.OFPBarrierRequest(PROTOCOL)):
            request.xid = self._xid = self._xid + 1
            request.serialize()
            data += request.buf
        self._socket.sendall(data)
        while True:
            version, kind, xid, message = self._read()
            if kind == ofproto.OFPT_BARRIER_REPLY and xid == self._xid:
                return outcome
            if kind == ofproto.OFPT_ECHO_REQUEST:
                self._socket.sendall(bytes((version, ofproto.OFPT_ECHO_REPLY)) + message[2:])
            elif kind in _ANSWERS and (
                reply := wire.msg(PROTOCOL, ofproto.OFP_VERSION, kind, len(message), xid, message)
            ):
                (outcome.errors if kind == ofproto.OFPT_ERROR else outcome.replies).append(reply)
