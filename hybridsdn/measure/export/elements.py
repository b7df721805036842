"""What the values in a NetFlow v9 or IPFIX record mean."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

from hybridsdn.measure.export.records import Record, closes, five_tuple, signed_difference
from hybridsdn.measure.export.templates import Values
from hybridsdn.measure.headers import mac

_NTP_EPOCH = 2_208_988_800
# A name's ending, its units in a second, and its zero in seconds before 1970.
_CLOCKS = (("milliseconds", 1e3, 0), ("ntp", 2.0**32, _NTP_EPOCH), ("seconds", 1.0, 0))
_COUNTS = (
    ("bytes", "packets"),
    ("frame_bytes", "packets"),
    ("post_bytes", "post_packets"),
    ("total_bytes", "total_packets"),
)
_IDLE_TIMEOUT, _END_OF_FLOW = 1, 3
_EGRESS = 1
_NO_ADDRESS = bytes(4)


class Header(NamedTuple):
    exported: int
    """Seconds since 1970."""
    sequence: int
    uptime: int | None
    """In milliseconds. IPFIX has none."""


def sampling_of(values: Values) -> int | None:
    if interval := values.get("sampling_interval"):
        return round((interval + values.get("sampling_space", 0)) / interval)
    if size := values.get("sampling_size"):
        return round(values.get("sampling_population", 0) / size) or None
    return values.get("sampling") or None


def scopes_of(values: Values) -> list[Hashable]:
    """What a sampling rate can be stated for, the narrowest first. None is the whole exporter."""
    return [*((name, values[name]) for name in ("sampler", "input") if name in values), None]


def _times(values: Values, header: Header) -> tuple[float, float, float]:
    """The record's duration, its end and its age."""
    if "end_uptime" in values:
        until: int = values["end_uptime"]
        age = 0 if header.uptime is None else signed_difference(header.uptime, until)
        return signed_difference(until, values.get("start_uptime", until)) / 1e3, until / 1e3, age / 1e3
    if "end_microseconds_ago" in values:
        age = values["end_microseconds_ago"] / 1e6
        return values.get("start_microseconds_ago", 0) / 1e6 - age, header.exported - age, age
    for name, units, zero in _CLOCKS:
        if last := values.get(f"end_{name}"):
            end = last / units - zero
            return (last - (values.get(f"start_{name}") or last)) / units, end, header.exported - end
    return values.get("milliseconds", 0) / 1e3, header.exported, 0.0


def flow_record(values: Values, header: Header, port: int, rates: Mapping[Hashable, int]) -> Record | None:
    """None for a record with no IP addresses or no count of bytes. `rates` holds sampling rates by scope."""
    get = values.get
    src, dst = get("src4"), get("dst4")
    if "src6" in values and src in (None, _NO_ADDRESS) and dst in (None, _NO_ADDRESS):
        src, dst = values["src6"], get("dst6")
    present = [names for names in _COUNTS if names[0] in values]
    if src is None or dst is None or not present:
        return None
    size, packets = next((names for names in present if values[names[0]]), present[0])
    seconds, end, age = _times(values, header)
    protocol, direction = get("protocol", 0), get("direction")
    return Record(
        five_tuple(src, dst, protocol, get("src_port", 0), get("dst_port", 0)),
        values[size],
        get(packets, 0),
        sampling_of(values) or next((rates[scope] for scope in scopes_of(values) if scope in rates), None),
        place=(port, get("point"), direction, get("output" if direction == _EGRESS else "input"), get("vlan")),
        seconds=max(seconds, 0.0),
        end=end,
        age=age,
        finished=closes(protocol, get("tcp_flags", 0)) or get("end_reason") in (_IDLE_TIMEOUT, _END_OF_FLOW),
        cumulative=size == "total_bytes",
        framed=size == "frame_bytes",
        src_mac=mac(get("src_mac", b"")),
        dst_mac=mac(get("dst_mac", b"")),
    )
