"""Records from the first bytes of sampled packets, as sFlow and IPFIX's packet reports carry them."""

from collections.abc import Iterable

import numpy as np

from hybridsdn.measure.export.records import Export, Record, Span
from hybridsdn.measure.frames import Link, blocks, join
from hybridsdn.measure.headers import KEY_BYTES, PLACE, PROTOCOL, Dissection, Outcome, dissect, flow_key, mac
from hybridsdn.model.arrays import Ints
from hybridsdn.model.flows import TCP


def _segments(found: Dissection, stated: Ints) -> list[tuple[int, int] | None]:
    frames, at = found.frames, found.rows.payload
    tcp = blocks(frames.buffer, at, 16)
    first = tcp.view(">u4")[:, 1].astype(np.int64)
    size = frames.start + stated - at - 4 * (tcp[:, 12] >> 4)
    known = (found.rows.keys[:, PROTOCOL] == TCP) & (at + 16 <= frames.start + frames.captured) & (size > 0)
    rows = zip(first.tolist(), ((first + size) % 2**32).tolist(), known.tolist(), strict=True)
    return [(start, end) if is_known else None for start, end, is_known in rows]


def parse_headers(exports: Iterable[Export]) -> None:
    """Turn each export's headers into records, or count why not. One batch serves many datagrams."""
    headers = [(export, header) for export in exports for header in export.headers]
    if not headers:
        return
    links = np.array([header.link for _, header in headers], np.int64)
    found = dissect(join([header.data for _, header in headers], [0] * len(headers), links), interface=0)
    keys, macs = found.rows.keys.tobytes(), found.rows.macs.tobytes()
    lengths = found.stated_lengths(found.rows.frame)
    stated, segments = lengths.tolist(), _segments(found, lengths)
    vlans = found.vlan.tolist()
    for row, ((export, header), outcome) in enumerate(zip(headers, found.outcomes.tolist(), strict=True)):
        if outcome:
            export.left_out[Outcome(outcome).name.lower()] += 1
            continue
        key, ends = keys[row * KEY_BYTES : (row + 1) * KEY_BYTES], macs[row * 12 : row * 12 + 12]
        # Some exporters give the length of the section for that of the frame.
        length = header.length if header.length and header.length > len(header.data) else None
        export.records.append(
            Record(
                flow_key(key),
                length or max(header.length or 0, stated[row]),
                1,
                header.sampling,
                # A packet can be sampled as it enters, and again as it leaves with its SwID.
                (header.place, key[PLACE]),
                Span(0.0, None, header.age),
                framed=header.link is Link.ETHERNET,
                src_mac=mac(ends[6:]),
                dst_mac=mac(ends[:6]),
                segment=segments[row],
                vlan=vlans[row],
            )
        )
    for export, _ in headers:
        export.headers.clear()
