"""Export datagrams and the packets that carry them, written from the specifications."""

import struct
from ipaddress import ip_address

NOW = 1_700_000_000


def packed(address):
    return ip_address(address).packed


def structure(kind, body):
    return struct.pack("!II", kind, len(body)) + body + bytes(-len(body) % 4)


def raw_header(frame, length=1500, protocol=1):
    return structure(1, struct.pack("!4I", protocol, length, 4, len(frame)) + frame + bytes(-len(frame) % 4))


def sample(*records, rate=8, port=1, expanded=False):
    head = (1, 0, port, rate, 0, 0, 0, port, 0, 2) if expanded else (1, port, rate, 0, 0, port, 2)
    return structure(3 if expanded else 1, struct.pack(f"!{len(head) + 1}I", *head, len(records)) + b"".join(records))


def sflow(*samples, agent="192.0.2.1", sequence=0):
    head = struct.pack("!II", 5, 1 + (":" in agent)) + packed(agent)
    return head + struct.pack("!4I", 0, sequence, 0, len(samples)) + b"".join(samples)


def netflow5(key, size, first, last, uptime=None, sampling=0, flags=0x10, port=1, packets=0):
    head = struct.pack("!HH4IBBH", 5, 1, last if uptime is None else uptime, NOW, 0, 0, 0, 7, sampling)
    counts = struct.pack("!HH4IHH", port, 0, packets, size, first, last, key.src_port, key.dst_port)
    return head + packed(key.src) + packed(key.dst) + bytes(4) + counts + bytes([0, flags, key.protocol]) + bytes(9)


def flow_set(identity, body):
    return struct.pack("!HH", identity, 4 + len(body) + -len(body) % 4) + body + bytes(-len(body) % 4)


def specifiers(fields):
    """A field is a number, a length and perhaps an enterprise."""
    return b"".join(struct.pack("!HHI", *(*field, 0)[:3])[: 8 if field[0] & 0x8000 else 4] for field in fields)


def template(version, identity, fields):
    return flow_set(0 if version == 9 else 2, struct.pack("!HH", identity, len(fields)) + specifiers(fields))


def options_template(version, identity, scope, fields):
    counts = (4, 4 * len(fields)) if version == 9 else (1 + len(fields), 1)
    return flow_set(1 if version == 9 else 3, struct.pack("!3H", identity, *counts) + specifiers([scope, *fields]))


def data(identity, fields, *rows):
    body = b""
    for row in rows:
        for (_, size, *_), value in zip(fields, row, strict=True):
            if size == 0xFFFF:
                body += (bytes([len(value)]) if len(value) < 255 else struct.pack("!BH", 255, len(value))) + value
            else:
                body += packed(value) if isinstance(value, str) else value.to_bytes(size, "big")
    return flow_set(identity, body)


def message(version, *sets, sequence=5000, uptime=10**6, exported=NOW, domain=0):
    body = b"".join(sets)
    if version == 9:
        return struct.pack("!HH4I", 9, len(sets), uptime, exported, sequence, domain) + body
    return struct.pack("!HH3I", 10, 16 + len(body), exported, sequence, domain) + body


def ip_packet(src, dst, protocol, payload, identity=0, fragment=0):
    if ":" in src:
        return struct.pack("!IHBB", 6 << 28, len(payload), protocol, 64) + packed(src) + packed(dst) + payload
    header = struct.pack("!4H2BH", 0x4500, 20 + len(payload), identity, fragment, 64, protocol, 0)
    return header + packed(src) + packed(dst) + payload


def ethernet(packet):
    return bytes.fromhex("020000000002020000000001") + (b"\x86\xdd" if packet[0] >> 4 == 6 else b"\x08\0") + packet


def fragments(frame, size, identity):
    packet, v6 = frame[14:], frame[14] >> 4 == 6
    src, dst = (str(ip_address(part)) for part in struct.unpack_from("8x16s16s" if v6 else "12x4s4s", packet))
    protocol, payload = (packet[6], packet[40:]) if v6 else (packet[9], packet[20:])
    found = []
    for at in range(0, len(payload), size):
        part, more = payload[at : at + size], at + size < len(payload)
        if v6:
            found.append(ip_packet(src, dst, 44, struct.pack("!BxHI", protocol, at | more, identity) + part))
        else:
            found.append(ip_packet(src, dst, protocol, part, identity, at // 8 | more << 13))
    return list(map(ethernet, found))
