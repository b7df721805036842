"""Flows and prefixes as match fields, and back."""

from functools import lru_cache
from ipaddress import ip_address

from hybridsdn.model.addresses import network_of
from hybridsdn.model.flows import ANY, SCTP, TCP, UDP, FlowKey
from hybridsdn.packets.ethertypes import IPV4, IPV6

Value = int | str | tuple[int, int] | tuple[str, str]
"""A match value, or a value and its mask."""
Match = tuple[tuple[str, Value], ...]

_PORT_FIELDS = {TCP: "tcp", UDP: "udp", SCTP: "sctp"}


def match(**fields: Value) -> Match:
    return tuple(sorted(fields.items()))


def address_fields(end: str, text: str) -> dict[str, Value]:
    """`end` is src or dst. As a switch gives them back: with a mask only for a prefix, and no field for all."""
    network = network_of(text)
    fields: dict[str, Value] = {"eth_type": IPV4 if network.version == 4 else IPV6}
    if network.prefixlen:
        first = str(network.network_address)
        whole = network.prefixlen == network.max_prefixlen
        fields[f"ipv{network.version}_{end}"] = first if whole else (first, str(network.netmask))
    return fields


def address_in(fields: Match, end: str) -> str | None:
    """The address or prefix that `address_fields` would give these for."""
    values = dict(fields)
    version = {IPV4: 4, IPV6: 6}.get(values.get("eth_type"))  # type: ignore[arg-type]
    value = values.get(f"ipv{version}_{end}")
    if isinstance(value, tuple):
        return f"{value[0]}/{int(ip_address(value[1])).bit_count()}"
    return value if isinstance(value, str) else {4: "0.0.0.0/0", 6: "::/0"}.get(version or 0)


def flow_fields(flow: FlowKey) -> dict[str, Value]:
    fields = address_fields("src", flow.src) | address_fields("dst", flow.dst)
    if flow.protocol != ANY:
        fields["ip_proto"] = flow.protocol
    if name := _PORT_FIELDS.get(flow.protocol):
        fields |= {f"{name}_src": flow.src_port, f"{name}_dst": flow.dst_port}
    return fields


@lru_cache(maxsize=16_384)
def flow_match(flow: FlowKey) -> Match:
    return match(**flow_fields(flow))


def flow_of(fields: Match) -> FlowKey | None:
    """The flow that `flow_fields` would give these for, with a whole address in place of a prefix of one."""
    values = dict(fields)
    protocol = values.get("ip_proto", ANY)
    name = _PORT_FIELDS.get(protocol) if isinstance(protocol, int) else None
    ports = values.get(f"{name}_src", 0), values.get(f"{name}_dst", 0)
    match (address_in(fields, "src"), address_in(fields, "dst"), protocol, *ports):
        case (str(src), str(dst), int(number), int(src_port), int(dst_port)):
            return FlowKey(src, dst, number, src_port, dst_port)
    return None
