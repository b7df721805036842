"""Checks every length in an OpenFlow 1.3 message from a switch, before the framework parses it.

The frameworks' parsers step through nested structures by lengths that they do not check. A length of 0 makes them
loop for ever, and take memory as they do. Where they step by a fixed size, a structure must have exactly that size
here, or they would go on to read what was never checked.
"""

import struct
from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache
from typing import NamedTuple

from hybridsdn.openflow.framework import ofproto

HEADER = struct.Struct("!BBHI")

_WORDS = struct.Struct("!HH")
_LONGEST = 0xFFFF
_BASIC = 0x8000
_IN_PORT = _BASIC << 16 | 4
_FIELD_SIZES = {field.num: field.type.size for field in ofproto.oxm_types if field._class == _BASIC}
# Two of Open vSwitch's own actions have nested lengths: `ct` holds actions, and `controller` holds properties.
_CT = bytes.fromhex("000023200023")
_CONTROLLER = bytes.fromhex("000023200025")
_USER_DATA = 3
# The two vendors' messages that the frameworks parse, and where their properties start: the ONF's bundle control, and
# Open vSwitch's second kind of packet-in.
_WITH_PROPERTIES = {struct.pack("!II", 0x4F4E4600, 2300): 16, struct.pack("!II", 0x2320, 30): 8}
_QUEUE_PROPERTIES = (ofproto.OFPQT_MIN_RATE, ofproto.OFPQT_MAX_RATE, ofproto.OFPQT_EXPERIMENTER)


class ProtocolError(Exception):
    """Why a connection cannot go on, in words that follow 'it'."""


class _Shape(NamedTuple):
    name: str
    least: int
    most: int = _LONGEST
    inside: Callable[[bytes], object] | None = None
    """Checks what follows the first `least` bytes."""

    def check(self, data: bytes) -> None:
        if not self.least <= len(data) <= self.most:
            raise _wrong(self.name, len(data))
        if self.inside:
            self.inside(data[self.least :])


def _wrong(name: str, length: int) -> ProtocolError:
    return ProtocolError(f"{name} has the impossible length {length}")


def _items(data: bytes, name: str, least: int, length_at: int, padded: bool = False) -> Iterator[bytes]:
    """Each of a row of structures that give their own lengths. With `padded`, each starts on a multiple of 8."""
    at = 0
    while at < len(data):
        length = int.from_bytes(data[at + length_at : at + length_at + 2], "big")
        if not least <= length <= len(data) - at:
            raise _wrong(name, length)
        yield data[at : at + length]
        at += length + (-length % 8 if padded else 0)


def _rows(shape: _Shape, length_at: int = 0) -> Callable[[bytes], None]:
    def check(data: bytes) -> None:
        for item in _items(data, shape.name, shape.least, length_at):
            shape.check(item)

    return check


def _typed_rows(other: _Shape, shapes: Mapping[int, _Shape], padded: bool = False) -> Callable[[bytes], None]:
    """Structures that start with a type and a length. `other` is for the types that `shapes` lacks."""

    def check(data: bytes) -> None:
        for item in _items(data, other.name, _WORDS.size, 2, padded):
            shapes.get(item[0] << 8 | item[1], other).check(item)

    return check


def _fixed_rows(name: str, size: int) -> Callable[[bytes], None]:
    def check(data: bytes) -> None:
        if len(data) % size:
            raise _wrong(name, len(data) % size)

    return check


def _field(data: bytes, at: int) -> int:
    """Returns the header of the match field at `at`."""
    header = int.from_bytes(data[at : at + 4], "big")
    length = header & 0xFF
    size = _FIELD_SIZES.get(header >> 9)
    if not 0 < length <= len(data) - at - 4 or (size and length != size << (header >> 8 & 1)):
        raise _wrong("a match field", length)
    return header


def _match(data: bytes) -> tuple[list[int], bytes]:
    """Returns the headers of its fields, and what follows it."""
    length = int.from_bytes(data[2:4], "big")
    end = length + -length % 8
    if length < 4 or end > len(data):
        raise _wrong("a match", length)
    fields = data[4:length]
    headers = []
    at = 0
    while at < len(fields):
        headers.append(_field(fields, at))
        at += 4 + (headers[-1] & 0xFF)
    return headers, data[end:]


def _packet_in(data: bytes) -> None:
    headers, frame = _match(data)
    if len(frame) < 2:
        raise ProtocolError("it ends before its frame")
    if [header for header in headers if header >> 9 == _IN_PORT >> 9] != [_IN_PORT]:
        raise ProtocolError("it does not name the port that its frame came in by")


_controller_properties = _typed_rows(_Shape("a property", 4, 8), {_USER_DATA: _Shape("a property", 5)}, padded=True)


def _vendors_action(data: bytes, nested: bool = False) -> None:
    if data.startswith(_CONTROLLER):
        _controller_properties(data[12:])
    elif data.startswith(_CT) and nested:
        raise ProtocolError("a 'ct' action holds another")
    elif data.startswith(_CT):
        _nested_actions(data[20:])


_ACTION = _Shape("an action", 8, 8)
_ACTIONS = {
    ofproto.OFPAT_OUTPUT: _Shape("an action", 16, 16),
    ofproto.OFPAT_SET_FIELD: _Shape("an action", 4, inside=lambda data: _field(data, 0)),
    ofproto.OFPAT_EXPERIMENTER: _Shape("an action", 4, inside=_vendors_action),
}
_actions = _typed_rows(_ACTION, _ACTIONS)
_nested_actions = _typed_rows(
    _ACTION,
    _ACTIONS | {ofproto.OFPAT_EXPERIMENTER: _Shape("an action", 4, inside=lambda data: _vendors_action(data, True))},
)
_instructions = _typed_rows(
    _Shape("an instruction", 8, 8),
    {
        ofproto.OFPIT_WRITE_METADATA: _Shape("an instruction", 24, 24),
        ofproto.OFPIT_WRITE_ACTIONS: _Shape("an instruction", 8, inside=_actions),
        ofproto.OFPIT_APPLY_ACTIONS: _Shape("an instruction", 8, inside=_actions),
        ofproto.OFPIT_EXPERIMENTER: _Shape("an instruction", 8),
    },
)
_ID_LISTS = (
    ofproto.OFPTFPT_INSTRUCTIONS,
    ofproto.OFPTFPT_INSTRUCTIONS_MISS,
    ofproto.OFPTFPT_WRITE_ACTIONS,
    ofproto.OFPTFPT_WRITE_ACTIONS_MISS,
    ofproto.OFPTFPT_APPLY_ACTIONS,
    ofproto.OFPTFPT_APPLY_ACTIONS_MISS,
)
# Open vSwitch lists the same instructions and actions for each of 254 tables.
_ids = lru_cache(maxsize=16)(_rows(_Shape("an id in a table property", 4), length_at=2))
_table_properties = _typed_rows(
    _Shape("a table property", 4), dict.fromkeys(_ID_LISTS, _Shape("a table property", 4, inside=_ids)), padded=True
)
_buckets = _rows(_Shape("a bucket", 16, inside=_actions))

_MULTIPART: dict[int, Callable[[bytes], object]] = {
    ofproto.OFPMP_DESC: _fixed_rows("the description", 1056),
    ofproto.OFPMP_FLOW: _rows(_Shape("a flow entry", 48, inside=lambda data: _instructions(_match(data)[1]))),
    ofproto.OFPMP_AGGREGATE: _fixed_rows("the aggregate", 24),
    ofproto.OFPMP_TABLE: _fixed_rows("a table's counters", 24),
    ofproto.OFPMP_PORT_STATS: _fixed_rows("a port's entry", 112),
    ofproto.OFPMP_QUEUE: _fixed_rows("a queue's entry", 40),
    ofproto.OFPMP_GROUP: _rows(_Shape("a group's entry", 40, inside=_fixed_rows("a bucket's entry", 16))),
    ofproto.OFPMP_GROUP_DESC: _rows(_Shape("a group", 8, inside=_buckets)),
    ofproto.OFPMP_GROUP_FEATURES: _fixed_rows("the list of group features", 40),
    ofproto.OFPMP_METER: _rows(_Shape("a meter's entry", 40, inside=_fixed_rows("a band's entry", 16)), length_at=4),
    ofproto.OFPMP_METER_CONFIG: _rows(_Shape("a meter", 8, inside=_rows(_Shape("a band", 16), length_at=2))),
    ofproto.OFPMP_METER_FEATURES: _fixed_rows("the list of meter features", 16),
    ofproto.OFPMP_TABLE_FEATURES: _rows(_Shape("a table's entry", 64, inside=_table_properties)),
    ofproto.OFPMP_PORT_DESC: _fixed_rows("a port", 64),
    ofproto.OFPMP_EXPERIMENTER: _Shape("a vendor's reply", 8).check,
}


def _queue_properties(data: bytes) -> None:
    for item in _items(data, "a queue property", 16, length_at=2):
        # The framework does not step over one that it does not know.
        if (kind := _WORDS.unpack_from(item)[0]) not in _QUEUE_PROPERTIES:
            raise ProtocolError(f"a queue property is of the unknown kind {kind}")


_vendors_properties = _typed_rows(_Shape("a property", 4), {}, padded=True)


def _vendors_message(data: bytes) -> None:
    if (start := _WITH_PROPERTIES.get(data[:8])) is not None:
        _vendors_properties(data[start:])


def _multipart(data: bytes) -> None:
    if len(data) < 8:
        raise _wrong("its header", HEADER.size + len(data))
    if (kind := data[0] << 8 | data[1]) not in _MULTIPART:
        raise ProtocolError(f"it is of the unknown kind {kind}")
    _MULTIPART[kind](data[8:])


_MESSAGES = {
    ofproto.OFPT_HELLO: ("hello", 8, None),
    ofproto.OFPT_ERROR: ("error message", 12, None),
    ofproto.OFPT_ECHO_REQUEST: ("echo request", 8, None),
    ofproto.OFPT_ECHO_REPLY: ("echo reply", 8, None),
    ofproto.OFPT_EXPERIMENTER: ("vendor's message", 8, _vendors_message),
    ofproto.OFPT_FEATURES_REPLY: ("features reply", 32, None),
    ofproto.OFPT_GET_CONFIG_REPLY: ("configuration reply", 12, None),
    ofproto.OFPT_PACKET_IN: ("packet-in", 24, _packet_in),
    ofproto.OFPT_FLOW_REMOVED: ("flow-removed message", 48, _match),
    ofproto.OFPT_PORT_STATUS: ("port status", 80, None),
    ofproto.OFPT_MULTIPART_REPLY: ("multipart reply", 8, _multipart),
    ofproto.OFPT_BARRIER_REPLY: ("barrier reply", 8, None),
    ofproto.OFPT_QUEUE_GET_CONFIG_REPLY: (
        "queue configuration",
        16,
        _rows(_Shape("a queue", 16, inside=_queue_properties), length_at=8),
    ),
    ofproto.OFPT_ROLE_REPLY: ("role reply", 24, None),
    ofproto.OFPT_GET_ASYNC_REPLY: ("asynchronous configuration", 32, None),
}
"""All that a switch may send: its name, its least length, and the check of what follows that."""


def damaged(kind: int, how: object) -> ProtocolError:
    return ProtocolError(f"sent a damaged {_MESSAGES[kind][0]}: {how}")


def check_lengths(message: bytes) -> None:
    """Raises ProtocolError unless the framework's parser is sure to come to the end of this whole message."""
    if (kind := message[1]) not in _MESSAGES:
        raise ProtocolError(f"sent a message of type {kind}, which no switch sends")
    _, least, inside = _MESSAGES[kind]
    try:
        _Shape("it", least, inside=inside).check(message)
    except ProtocolError as error:
        raise damaged(kind, error) from None


def hello_versions(hello: bytes) -> set[int] | None:
    """The versions that a hello of any version lists, if it has a bitmap of them."""
    try:
        for element in _items(hello[HEADER.size :], "an element", _WORDS.size, 2, padded=True):
            if _WORDS.unpack_from(element)[0] == ofproto.OFPHET_VERSIONBITMAP and len(element) >= 8:
                bitmap = int.from_bytes(element[4:8], "big")
                return {version for version in range(32) if bitmap >> version & 1}
    except ProtocolError as error:
        raise damaged(ofproto.OFPT_HELLO, error) from None
    return None
