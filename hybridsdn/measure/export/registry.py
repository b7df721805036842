"""The information elements that are read, by their numbers in IANA's IPFIX registry. NetFlow v9 has the same."""

_FLOW = {
    4: "protocol",
    6: "tcp_flags",
    7: "src_port",
    10: "input",
    11: "dst_port",
    14: "output",
    58: "vlan",
    61: "direction",
    136: "end_reason",
    180: "udp_src_port",
    181: "udp_dst_port",
    182: "tcp_src_port",
    183: "tcp_dst_port",
    233: "firewall_event",
    239: "biflow_direction",
    243: "vlan",
    # The firewall event of Cisco's ASA before version 8.4.
    40005: "firewall_event",
}
_COUNTERS = {
    1: "bytes",
    2: "packets",
    23: "post_bytes",
    24: "post_packets",
    85: "total_bytes",
    86: "total_packets",
    171: "post_total_bytes",
    172: "post_total_packets",
    231: "initiator_bytes",
    232: "responder_bytes",
    298: "initiator_packets",
    299: "responder_packets",
    352: "frame_bytes",
    353: "total_frame_bytes",
    417: "post_frame_bytes",
    430: "frames",
    431: "total_frames",
}
_TIMES = {
    21: "end_uptime",
    22: "start_uptime",
    36: "active_timeout",
    150: "start_seconds",
    151: "end_seconds",
    152: "start_milliseconds",
    153: "end_milliseconds",
    154: "start_ntp",
    155: "end_ntp",
    156: "start_ntp",
    157: "end_ntp",
    158: "start_microseconds_ago",
    159: "end_microseconds_ago",
    160: "boot_milliseconds",
    161: "milliseconds",
    162: "microseconds",
    322: "observed_seconds",
    323: "observed_milliseconds",
    324: "observed_ntp",
    325: "observed_ntp",
}
_SAMPLING = {
    34: "sampling_interval",
    50: "random_interval",
    304: "algorithm",
    305: "packet_interval",
    306: "packet_space",
    307: "time_interval",
    308: "time_space",
    309: "sample_size",
    310: "population",
    311: "probability",
    329: "hash_output_min",
    330: "hash_output_max",
    331: "hash_selected_min",
    332: "hash_selected_max",
    390: "flow_algorithm",
}
_SCOPES = {
    48: "sampler",
    138: "point",
    141: "line_card",
    143: "metering_process",
    144: "system",
    145: "template",
    149: "domain",
    301: "sequence",
    302: "sampler",
    318: "packets_observed",
    319: "packets_selected",
}
_SECTION_SIZES = {
    102: "section_offset",
    103: "frame_size",
    190: "ip_length",
    224: "ip_length",
    312: "frame_size",
    408: "frame_type",
    409: "section_offset",
    410: "section_size",
}
_NUMBERS = _FLOW | _COUNTERS | _TIMES | _SAMPLING | _SCOPES | _SECTION_SIZES
_SECTIONS = {104: "frame_section", 313: "ip_section", 315: "frame_section", 317: "mpls_payload_section"}
# By number and length.
_ADDRESSES = {
    (8, 4): "src4",
    (12, 4): "dst4",
    (27, 16): "src6",
    (28, 16): "dst6",
    (56, 6): "src_mac",
    (57, 6): "post_dst_mac",
    (80, 6): "dst_mac",
    (81, 6): "post_src_mac",
}
_EXPORTER_ADDRESSES = (130, 131)

NETFLOW9_SCOPES = {1: 144, 2: 10, 3: 141, 5: 145}
"""The element that stands for the system, an interface, a line card and a template (RFC 3954, section 6.1)."""
SAMPLING = frozenset(_SAMPLING.values())
SECTIONS = frozenset(_SECTIONS.values())
OCTETS = SECTIONS | frozenset(_ADDRESSES.values()) | {"system"}
"""The values that are not numbers."""


def name_of(number: int, length: int) -> str | None:
    """None for an element that is not read. A negative number is of the reverse direction."""
    if number < 0:
        name = _NUMBERS.get(-number) if 0 < length <= 8 and -number in _COUNTERS | _TIMES | _FLOW else None
        return name and f"reverse_{name}"
    if number in _EXPORTER_ADDRESSES or _NUMBERS.get(number) == "system":
        return "system"
    if _NUMBERS.get(number) == "probability" and length not in (4, 8):
        return None
    return (
        _ADDRESSES.get((number, length)) or _SECTIONS.get(number) or (_NUMBERS.get(number) if 0 < length <= 8 else None)
    )
