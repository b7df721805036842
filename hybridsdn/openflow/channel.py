"""The bytes that one switch sends, as checked and parsed messages. No I/O."""

import struct
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

from hybridsdn.openflow import parser_repairs  # noqa: F401
from hybridsdn.openflow.framework import ofproto, parser
from hybridsdn.openflow.lengths import HEADER, ProtocolError, check_lengths, damaged, hello_versions

if TYPE_CHECKING:
    from hybridsdn.openflow.long_replies import LongReplies

MAX_PORTS = 8192
MAX_REPLY_BYTES = 2**25
"""Of one connection's multipart replies that are not complete yet. That is about 300,000 rules."""
NAMING_SECONDS = 1.0
"""For a switch of another version to give its datapath id."""
UNREADABLE = b"hybridsdn: unreadable"
"""The data of the error that stands in for a reply which is sound, but which the framework cannot parse."""

# One TLS record, so that none is left half read. It also bounds the work that one connection gets before the others.
_READ_BYTES = 2**14
_TLS_HANDSHAKE = b"\x16\x03"
_ERROR = struct.Struct("!HH")


def _message(kind: int, xid: int, body: bytes = b"", version: int = ofproto.OFP_VERSION) -> bytes:
    return HEADER.pack(version, kind, HEADER.size + len(body), xid) + body


def _names(versions: set[int]) -> str:
    return ", ".join(f"1.{version - 1}" for version in sorted(versions) if version) or "of no known version"


class Channel:
    """Owns one connection's unread bytes, the agreement on its version, and what it has said of its switch.

    The framework gets only OpenFlow 1.3 messages whose lengths are sound, in an order that its handshake can take.
    `read` raises ProtocolError at anything else, and `fault` then says why the connection must be closed.
    """

    def __init__(
        self, datapath: Any, send: Callable[[bytes], object], long_replies: "LongReplies | None" = None
    ) -> None:
        """`datapath` is what the parsed messages are to name as theirs.

        With `long_replies`, other messages pass those, and each `read` gives one piece of them.
        """
        self._long_replies = long_replies
        self._datapath = datapath
        self._send = send
        self._inbox = b""
        self._reply_is_arriving = False
        """Whether the last read brought part of a long reply. What is behind it is read before any of it is parsed."""
        self._version: int | None = None
        self._ports: set[int] = set()
        self.dpid: int | None = None
        self.auxiliary = False
        self.fault: str | None = None

    @property
    def greeted(self) -> bool:
        return self._version is not None

    @property
    def wanted(self) -> int:
        """How many bytes to read next."""
        return max(_READ_BYTES, int.from_bytes(self._inbox[2:4], "big") - len(self._inbox))

    def may_parse(self) -> bool:
        """Whether to go on with a long reply. Just after a part of one came, the socket is to be tried once more."""
        was_arriving, self._reply_is_arriving = self._reply_is_arriving, False
        return not was_arriving

    def read(self, received: bytes) -> Iterator[Any]:
        data = self._inbox + received
        at = 0
        self._reply_is_arriving = False
        try:
            while len(data) - at >= HEADER.size and (length := self._length(data, at)) <= len(data) - at:
                at += length
                if self._put_off(data[at - length : at]):
                    self._reply_is_arriving = True
                elif message := self._take(data[at - length : at]):
                    yield message
            self._reply_is_arriving |= bool(received) and data[at + 1 : at + 2] == bytes([ofproto.OFPT_MULTIPART_REPLY])
            while self._long_replies and (not self._reply_is_arriving or self._long_replies.size > MAX_REPLY_BYTES):
                if message := self._take(self._long_replies.next_piece()):
                    yield message
                if self._long_replies.size <= MAX_REPLY_BYTES:
                    break
        except ProtocolError as error:
            self.fault = self.fault or str(error)
            raise ProtocolError(self.fault) from None
        finally:
            self._inbox = data[at:]

    def _put_off(self, message: bytes) -> bool:
        may_hold = self.dpid is not None and not self.fault
        return self._long_replies is not None and may_hold and self._long_replies.hold(message)

    def _length(self, data: bytes, at: int) -> int:
        """A wrong header is refused at once, without a wait for the bytes that it promises."""
        version, kind, length, _ = HEADER.unpack_from(data, at)
        if not self.greeted and data.startswith(_TLS_HANDSHAKE):
            raise ProtocolError("speaks TLS, and the controller does not; set 'openflow.tls'")
        if not self.greeted and (kind != ofproto.OFPT_HELLO or not version):
            raise ProtocolError("does not speak OpenFlow")
        if length < HEADER.size:
            raise ProtocolError(f"sent a message with the impossible length {length}")
        if self.greeted and version != self._version and kind != ofproto.OFPT_ERROR:
            raise ProtocolError(f"sent a message of version {version:#x} after it had agreed on OpenFlow 1.3")
        return int(length)

    def _take(self, message: bytes) -> Any:
        if not self.greeted:
            return self._hello(message)
        if self.fault:
            return self._refuse_version(message)
        _, kind, _, xid = HEADER.unpack_from(message)
        check_lengths(message)
        if kind == ofproto.OFPT_ERROR:
            if _ERROR.unpack_from(message, HEADER.size)[0] == ofproto.OFPET_HELLO_FAILED:
                raise ProtocolError("refuses OpenFlow 1.3; turn that version on")
            # The framework logs five lines for each error that does not hold the header of its request.
            message = _message(kind, xid, message[HEADER.size :].ljust(16, b"\0"))
        elif kind == ofproto.OFPT_FEATURES_REPLY and self.dpid is None:
            self.dpid, auxiliary_id = struct.unpack_from("!Q5xB", message, HEADER.size)
            self.auxiliary = bool(auxiliary_id)
        elif kind == ofproto.OFPT_HELLO or (kind == ofproto.OFPT_MULTIPART_REPLY and self.dpid is None):
            return None
        elif kind == ofproto.OFPT_FEATURES_REPLY and message[HEADER.size : 16] != struct.pack("!Q", self.dpid):
            raise ProtocolError("changed its datapath id")
        parsed = self._parse(message)
        self._count_ports(parsed)
        return parsed

    def _hello(self, hello: bytes) -> Any:
        """Our own hello has no bitmap, so the version is the lower of the two that the headers give."""
        version, _, _, xid = HEADER.unpack_from(hello)
        # Before 1.3, a hello's body has no meaning.
        versions = hello_versions(hello) if version >= ofproto.OFP_VERSION else {version}
        self._version = min(version, ofproto.OFP_VERSION)
        if versions is None or ofproto.OFP_VERSION in versions:
            # The framework's parser does not skip an element's padding.
            return self._parse(_message(ofproto.OFPT_HELLO, xid))
        self.fault = f"speaks only OpenFlow {_names(versions)}; turn on OpenFlow 1.3"
        if version >= ofproto.OFP_VERSION:
            return self._refuse_version(hello)
        # This request and the start of its reply are the same in every version, so the switch can be named.
        self._send(_message(ofproto.OFPT_FEATURES_REQUEST, 0, version=version))
        return None

    def _refuse_version(self, message: bytes) -> None:
        version, kind, length, xid = HEADER.unpack_from(message)
        if kind == ofproto.OFPT_FEATURES_REPLY and length >= 16:
            self.dpid = int.from_bytes(message[HEADER.size : 16], "big")
        elif kind not in (ofproto.OFPT_HELLO, ofproto.OFPT_ERROR):
            return
        refusal = _ERROR.pack(ofproto.OFPET_HELLO_FAILED, ofproto.OFPHFC_INCOMPATIBLE) + b"only OpenFlow 1.3"
        self._send(_message(ofproto.OFPT_ERROR, xid, refusal, min(version, ofproto.OFP_VERSION)))
        raise ProtocolError(self.fault)

    def _parse(self, message: bytes) -> Any:
        _, kind, length, xid = HEADER.unpack_from(message)
        try:
            return parser.msg_parser(self._datapath, ofproto.OFP_VERSION, kind, length, xid, message)
        except Exception:
            # Another application's rule may have a vendor's field or action that the framework gets wrong. That must
            # not cost the switch its connection, and the rest of the reply must not pass for the whole.
            if kind == ofproto.OFPT_MULTIPART_REPLY:
                error = _ERROR.pack(ofproto.OFPET_BAD_REQUEST, ofproto.OFPBRC_BAD_MULTIPART) + UNREADABLE
                return self._parse(_message(ofproto.OFPT_ERROR, xid, error))
            if kind == ofproto.OFPT_EXPERIMENTER:
                return None
            raise damaged(kind, "its fields cannot be read") from None

    def _count_ports(self, message: Any) -> None:
        """The framework and the core each keep an entry for every port."""
        if isinstance(message, parser.OFPPortDescStatsReply):
            self._ports.update(port.port_no for port in message.body)
        elif isinstance(message, parser.OFPPortStatus) and message.reason == ofproto.OFPPR_DELETE:
            self._ports.discard(message.desc.port_no)
        elif isinstance(message, parser.OFPPortStatus):
            self._ports.add(message.desc.port_no)
        if len(self._ports) > MAX_PORTS:
            raise ProtocolError(f"has more than {MAX_PORTS} ports, which is the limit")
