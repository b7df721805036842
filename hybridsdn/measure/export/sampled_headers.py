"""Records from the first bytes of sampled packets, as sFlow and IPFIX's packet reports carry them."""

from collections.abc import Iterable

import numpy as np

from hybridsdn.measure.export.records import Export, Record, Span
from hybridsdn.measure.frames import Link, join
from hybridsdn.measure.headers import KEY_BYTES, Outcome, dissect, flow_key, mac


def parse_headers(exports: Iterable[Export]) -> None:
    """Turn each export's headers into records, or count why not. One batch serves many datagrams."""
    headers = [(export, header) for export in exports for header in export.headers]
    if not headers:
        return
    links = np.array([header.link for _, header in headers], np.int64)
    found = dissect(join([header.data for _, header in headers], [0] * len(headers), links), interface=0)
    keys, macs = found.rows.keys.tobytes(), found.rows.macs.tobytes()
    stated = found.stated_lengths(found.rows.frame).tolist()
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
                (header.place, key[-2:]),
                Span(0.0, None, header.age),
                framed=header.link is Link.ETHERNET,
                src_mac=mac(ends[6:]),
                dst_mac=mac(ends[:6]),
            )
        )
    for export, _ in headers:
        export.headers.clear()
