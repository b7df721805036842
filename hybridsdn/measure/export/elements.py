"""What the values in a NetFlow v9 or IPFIX record say of traffic."""

from collections.abc import Hashable
from typing import NamedTuple

from hybridsdn.measure.export.records import Record, SampledHeader, Sampling, Span, closes, five_tuple
from hybridsdn.measure.export.templates import Values
from hybridsdn.measure.frames import VLAN_ID, Link
from hybridsdn.measure.headers import mac


class _Counter(NamedTuple):
    bytes: str
    packets: tuple[str, ...]
    framed: bool = False
    cumulative: bool = False


_DELTAS = (
    _Counter("bytes", ("packets", "frames")),
    _Counter("frame_bytes", ("frames", "packets"), framed=True),
    _Counter("post_bytes", ("post_packets", "packets")),
    _Counter("post_frame_bytes", ("post_packets", "packets"), framed=True),
)
_TOTALS = (
    _Counter("total_bytes", ("total_packets",), cumulative=True),
    _Counter("total_frame_bytes", ("total_frames", "total_packets"), framed=True, cumulative=True),
    _Counter("post_total_bytes", ("post_total_packets",), cumulative=True),
)
_INITIATOR = _Counter("initiator_bytes", ("initiator_packets",))
_RESPONDER = _Counter("responder_bytes", ("responder_packets",))

_PACKET_LENGTHS = (_Counter("frame_size", ("packets",), framed=True), _Counter("ip_length", ("packets",)))

_IDLE_TIMEOUT, _END_OF_FLOW = 1, 3
# No idle timeout is shorter. softflowd gives that reason for pieces of a flow whose last packet has only just passed.
_LEAST_IDLE_SECONDS = 1.0
_FLOW_DELETED, _FLOW_DENIED = 2, 3
_REVERSE_INITIATOR = 2
_EGRESS = 1
_ETHERNET_FRAME = 1
_NO_ADDRESS = bytes(4)
_REVERSE = "reverse_"


def addresses_of(values: Values) -> tuple[bytes, bytes] | None:
    """A template may have both families, with zeros in the one that is not used."""
    src, dst = values.get("src4"), values.get("dst4")
    if "src6" in values and src in (None, _NO_ADDRESS) and dst in (None, _NO_ADDRESS):
        src, dst = values["src6"], values.get("dst6")
    return None if src is None or dst is None else (src, dst)


def place_of(values: Values, port: int) -> Hashable:
    direction = values.get("direction")
    interface = values.get("output" if direction == _EGRESS else "input")
    return port, values.get("point"), values.get("sampler"), direction, interface, values.get("vlan")


def _counter_of(values: Values) -> _Counter | None:
    """A delta of zero says that the flow is idle, whatever its total is."""
    for counters in (_DELTAS, _TOTALS):
        empty = None
        for counter in counters:
            if size := values.get(counter.bytes):
                return counter
            empty = empty or (counter if size == 0 else None)
        if empty:
            return empty
    return None


def reverse_half(values: Values) -> Values | None:
    """The values of a biflow's other direction (RFC 5103), if anything went that way."""
    own = {name.removeprefix(_REVERSE): value for name, value in values.items() if name.startswith(_REVERSE)}
    if (counter := _counter_of(own)) is None or not own[counter.bytes]:
        return None
    forward_only = {"tcp_flags", _INITIATOR.bytes, _RESPONDER.bytes}
    forward_only.update(*((counter.bytes, *counter.packets) for counter in _DELTAS + _TOTALS))
    return {name: value for name, value in values.items() if name not in forward_only} | own


def _has_ended(values: Values, span: Span) -> bool:
    reason = values.get("end_reason")
    idle = reason == _IDLE_TIMEOUT and (span.age >= _LEAST_IDLE_SECONDS or span.end is None)
    return idle or reason == _END_OF_FLOW or values.get("firewall_event") in (_FLOW_DELETED, _FLOW_DENIED)


def turned(record: Record) -> Record:
    """For the traffic that goes the other way."""
    return record._replace(
        key=record.key.reverse, place=(record.place, "reverse"), src_mac=record.dst_mac, dst_mac=record.src_mac
    )


def flow_records(
    values: Values, addresses: tuple[bytes, bytes], sampling: Sampling, span: Span, port: int
) -> list[Record]:
    """None at all if the record has no count of bytes. Two, if it counts for the initiator and for the responder."""
    get = values.get
    protocol = get("protocol", 0)
    src_port = get("src_port") or get("tcp_src_port") or get("udp_src_port", 0)
    dst_port = get("dst_port") or get("tcp_dst_port") or get("udp_dst_port", 0)
    key = five_tuple(*addresses, protocol, src_port, dst_port)
    place, ended, closed = place_of(values, port), _has_ended(values, span), closes(protocol, get("tcp_flags", 0))
    src_mac = mac(get("src_mac", b"")) or mac(get("post_src_mac", b""))
    dst_mac = mac(get("dst_mac", b"")) or mac(get("post_dst_mac", b""))

    def counted_by(counter: _Counter) -> Record:
        size, packets = get(counter.bytes, 0), get(counter.packets[0]) or get(counter.packets[-1], 0)
        return Record(
            key,
            size,
            packets,
            sampling,
            place,
            span,
            ended,
            closed,
            counter.cumulative,
            counter.framed,
            src_mac,
            dst_mac,
            vlan=get("vlan", 0) & VLAN_ID,
        )

    counter = _counter_of(values)
    by_role = _INITIATOR.bytes in values or _RESPONDER.bytes in values
    if not counter and not by_role and get("packets", 1) == 1:
        # A report of one packet has its length in place of a count.
        return [counted_by(length)._replace(packets=1) for length in _PACKET_LENGTHS if get(length.bytes)][:1]
    if not by_role or (counter and values[counter.bytes] and not counter.cumulative):
        return [counted_by(counter)] if counter else []
    forward, back = counted_by(_INITIATOR), counted_by(_RESPONDER)
    if get("biflow_direction") == _REVERSE_INITIATOR:
        forward, back = back, forward
    return [forward, turned(back)] if back.bytes else [forward]


def packet_section(values: Values, sampling: Sampling, span: Span, port: int) -> SampledHeader | None:
    """The start of a packet in a packet report (RFC 5476, RFC 7133). None if the section is of a later part."""
    if values.get("section_offset"):
        return None
    if data := values.get("frame_section"):
        link = Link.ETHERNET if values.get("frame_type", 0) in (0, _ETHERNET_FRAME) else Link.UNKNOWN
        length = values.get("frame_size")
    else:
        data, link, length = values.get("ip_section") or values.get("mpls_payload_section", b""), Link.RAW, None
    # A section of fixed length is filled up with zeros.
    data = data[: values.get("section_size") or None]
    return SampledHeader(data, link, length, sampling, place_of(values, port), span.age)
