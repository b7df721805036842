"""A sound message of every type that a switch sends, and seeded damage to them."""

import struct

from tests.model import wire
from tests.model.switch import message


def tlv(kind, body):
    return struct.pack("!HH", kind, 4 + len(body)) + body


def sized(head, rest):
    """A structure that starts with its length."""
    return struct.pack("!H", 2 + len(head) + len(rest)) + head + rest


def multipart(kind, body, xid=1, more=False):
    return message(19, xid, struct.pack("!HH4x", kind, more) + body)


def port(number):
    return struct.pack("!I4x6s2x16s8I", number, b"\2\0\0\0\0\1", b"eth", 0, 0, 0, 0, 0, 0, 10**7, 0)


def features(dpid, auxiliary_id=0, xid=1):
    return message(6, xid, struct.pack("!QIBB2xII", dpid, 0, 254, auxiliary_id, 0, 0))


def hello(version=4, *bitmap):
    element = tlv(1, struct.pack("!I", sum(1 << each for each in bitmap))) if bitmap else b""
    return bytes([version]) + message(0, 1, element)[1:]


def flow(*instructions):
    head = struct.pack("!B9xH10x8s16x", 2, 400, b"HSDN\0\0\0\5")
    return sized(head, MATCH + b"".join(instructions))


def apply(*actions):
    return tlv(4, bytes(4) + b"".join(actions))


def nicira(subtype, body):
    return tlv(0xFFFF, struct.pack("!IH", 0x2320, subtype) + body)


MATCH = tlv(1, bytes.fromhex("80000004 00000001 80000a02 0800 80001708 0a000000 ffffff00")) + bytes(2)
OUTPUT = tlv(0, struct.pack("!IH6x", 1, 0))
ACTIONS = (
    tlv(17, b"\x81\0\0\0"),
    tlv(25, bytes.fromhex("80000c02 1005") + bytes(6)),
    nicira(35, bytes(14) + OUTPUT),
    nicira(37, bytes(6) + tlv(3, b"data")),
    tlv(22, b"H\0\x10\2"),
    OUTPUT,
)
FLOW = flow(tlv(6, b"\0\0\0\1"), apply(*ACTIONS), tlv(2, bytes(20)), tlv(0xFFFF, bytes(12)), tlv(1, b"\3\0\0\0"))
BUCKET = sized(struct.pack("!HI8x", 1, 1), OUTPUT)
FRAME = bytes.fromhex("ffffffffffff 020000000001 88b5") + bytes(46)

SOUND = {
    "error": message(1, 1, struct.pack("!HH", 5, 1) + message(14, 1, bytes(56))),
    "echo request": message(2, 1, b"ping"),
    "echo reply": message(3, 1),
    "vendor's message": message(4, 1, struct.pack("!II", 0x4F4E4600, 2300) + bytes(8) + tlv(0xFFFF, bytes(12))),
    "vendor's packet-in": message(4, 0, struct.pack("!II", 0x2320, 30) + tlv(0, FRAME) + tlv(7, b"data")),
    "features": features(1),
    "configuration": message(8, 1, bytes(4)),
    "packet-in": message(10, 0, struct.pack("!IHBBQ", wire.NO_BUFFER, 60, 0, 0, 2**64 - 1) + MATCH + bytes(2) + FRAME),
    "flow removed": message(11, 0, b"HSDN\0\0\0\5" + bytes(32) + MATCH),
    "port status": message(12, 0, b"\2" + bytes(7) + port(1)),
    "barrier": message(21, 1),
    "queues": message(23, 1, bytes(8) + struct.pack("!IIH6x", 1, 1, 32) + tlv(1, bytes(12))),
    "role": message(25, 1, bytes(16)),
    "asynchronous configuration": message(27, 1, bytes(24)),
    "description": multipart(0, bytes(1056)),
    "flows": multipart(1, FLOW * 2),
    "aggregate": multipart(2, bytes(24)),
    "tables": multipart(3, bytes(48)),
    "port counters": multipart(4, struct.pack("!I108x", 1) * 2),
    "queue counters": multipart(5, bytes(80)),
    "group counters": multipart(6, sized(bytes(38), bytes(32)) * 2),
    "groups": multipart(7, sized(b"\3\0H\0\x10\2", BUCKET * 2) * 2),
    "group features": multipart(8, struct.pack("!10I", 15, 4, *[1000] * 8)),
    "meter counters": multipart(9, (struct.pack("!IH", 1, 56) + bytes(50)) * 2),
    "meters": multipart(10, sized(b"\0\6\0\0\0\1", tlv(1, bytes(12))) * 2),
    "meter features": multipart(11, struct.pack("!IIIBB2x", 64, 2, 15, 1, 0)),
    "table features": multipart(12, b"".join(wire.table_features(n, 9, [5], [0, 17], [0, 3]) for n in (0, 1))),
    "ports": multipart(13, port(1) + port(2)),
    "vendor's reply": multipart(0xFFFF, bytes(60)),
}
PADDED_HELLO = message(0, 1, tlv(7, b"x") + bytes(3) + tlv(1, b"\0\0\0\x12" + bytes(4)) + bytes(4))


def zeroed(data):
    """The message with each of its 16-bit words set to 0 in turn, so with every nested length."""
    return [data[:at] + bytes(2) + data[at + 2 :] for at in range(8, len(data), 2) if any(data[at : at + 2])]


def damage(rng, data):
    """The header's length stays true, so that the damage reaches the parser."""
    data = bytearray(data)
    for _ in range(rng.choice([1, 1, 2, 4])):
        at = rng.randrange(4, max(len(data) // 2, 5)) * 2
        match rng.randrange(5):
            case 0 | 1:
                data[at : at + 2] = rng.choice([0, 0, 1, 3, 4, 7, 8, 12, 16, 24, 0xFFFF]).to_bytes(2, "big")
            case 2:
                data[at : at + 1] = rng.randbytes(1)
            case 3:
                del data[at : rng.choice([at + 1, at + 8, len(data)])]
            case 4:
                data[at:at] = rng.choice([bytes, rng.randbytes])(rng.choice([1, 4, 8, 64]))
    data[2:4] = len(data).to_bytes(2, "big")
    return bytes(data)
