"""A capture of flows whose sizes follow Zipf's law, and the true size of each."""

import struct
from pathlib import Path

import numpy as np

SNAP = 54
_HEADERS = [("seconds", "<u4"), ("microseconds", "<u4"), ("captured", "<u4"), ("length", "<u4"), ("macs", "V12")]
_HEADERS += [("type_and_version", ">u4"), ("ip_length", ">u2"), ("identity", "V4"), ("ttl", "u1"), ("protocol", "u1")]
_HEADERS += [("checksum", ">u2"), ("src", ">u4"), ("dst", ">u4"), ("src_port", ">u2"), ("dst_port", ">u2")]
_HEADERS += [("numbers", "V8"), ("offset", "u1"), ("rest", "V7")]

FiveTuple = tuple[str, str, int, int, int]


def write_capture(
    path: Path, packets: int, flows: int, exponent: float, seed: int, snap: int = SNAP
) -> dict[FiveTuple, int]:
    """Every flow has a packet, and all fall within ten seconds. Returns the bytes of the 1,000 largest flows."""
    rng = np.random.default_rng(seed)
    chance = np.arange(1, flows + 1) ** -exponent
    drawn = np.append(np.arange(flows), rng.choice(flows, packets - flows, p=chance / chance.sum()))
    rng.shuffle(drawn)
    src, dst = 10 << 24 | rng.permutation(2**20)[:flows], 10 << 24 | rng.integers(2**20, size=flows)
    ports = rng.integers(1024, 2**16, size=(2, flows))
    records = np.zeros(packets, _HEADERS)
    records["seconds"], records["microseconds"] = np.divmod(10**15 + np.arange(packets) * 10**7 // packets, 10**6)
    records["length"] = rng.choice([64, 576, 1514], packets, p=[0.4, 0.2, 0.4])
    records["captured"] = np.minimum(records["length"], snap)
    records["type_and_version"], records["ip_length"] = 0x08004500, records["length"] - 14
    records["protocol"], records["offset"] = 6, 0x50
    records["src"], records["dst"] = src[drawn], dst[drawn]
    records["src_port"], records["dst_port"] = ports[:, drawn]
    padded = np.pad(records.view(np.uint8).reshape(packets, -1), ((0, 0), (0, snap - SNAP)))
    content = padded[np.arange(16 + snap) < 16 + records["captured"][:, None]]
    path.write_bytes(struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, snap, 1) + content.tobytes())

    def dotted(address: int) -> str:
        return ".".join(map(str, int(address).to_bytes(4, "big")))

    sizes = np.bincount(drawn, records["length"])
    return {
        (dotted(src[n]), dotted(dst[n]), 6, int(ports[0, n]), int(ports[1, n])): int(sizes[n])
        for n in np.argsort(-sizes)[:1000]
    }
