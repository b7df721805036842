"""Flows and prefixes as match fields, and back."""

from collections.abc import Mapping
from functools import lru_cache
from ipaddress import ip_address

from hybridsdn.model.addresses import network_of
from hybridsdn.model.flows import ANY, NO_SWITCH, SCTP, TCP, UDP, FlowKey, FlowSize
from hybridsdn.packets.ethertypes import IPV4, IPV6

Value = int | str | tuple[int, int] | tuple[str, str]
"""A match value, or a value and its mask."""
Match = tuple[tuple[str, Value], ...]

MULTICAST = ("01:00:00:00:00:00", "01:00:00:00:00:00")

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


def between_switches(fields: Match, ingress: int, egress: int) -> Match:
    """With the SwIDs that tell a flow apart where its addresses do not. No switch is sent these two fields."""
    return *fields, ("ingress", ingress), ("egress", egress)


def under_tag(fields: Match, tag: int) -> Match:
    """With the tag that a flow in a VLAN has between switches. That field too is sent to no switch."""
    return *fields, ("tag", tag)


@lru_cache(maxsize=16_384)
def _header_match(flow: FlowKey) -> Match:
    return match(**flow_fields(flow))


def flow_match(flow: FlowKey, swids: Mapping[int, int], tag: int = 0) -> Match:
    """What all rules of a flow's reroute have in common. A flow in a VLAN needs its `tag` between switches."""
    fields = under_tag(_header_match(flow), tag) if flow.vlan else _header_match(flow)
    if not flow.by_ingress:
        return fields
    egress = tag if flow.vlan and flow.egress != NO_SWITCH else swids.get(flow.egress, 0)
    return between_switches(fields, swids.get(flow.ingress, 0), egress)


def may_overlap(one: Match, other: Match) -> bool:
    """False only if no packet has the headers of both flows. Prefixes and switches are not compared."""
    exact = {name: value for name, value in one if not isinstance(value, tuple) and name not in ("ingress", "egress")}
    return all(isinstance(value, tuple) or exact.get(name, value) == value for name, value in other)


def size_of(fields: Match) -> FlowSize:
    """That of the flow that `flow_match` would give these for."""
    values = dict(fields)
    if "ingress" in values:
        return "switch-pair" if values["egress"] else "switch-to-host"
    if "ip_proto" in values:
        return "five-tuple"
    return "prefix-pair" if "/" in (address_in(fields, "src") or "") else "host-pair"


def flow_of(fields: Match, swids: Mapping[int, int], vlan: int = 0, egress_of_tag: int | None = None) -> FlowKey | None:
    """The flow that `flow_match` would give these for, with a whole address in place of a prefix of one."""
    values = dict(fields)
    protocol = values.get("ip_proto", ANY)
    name = _PORT_FIELDS.get(protocol) if isinstance(protocol, int) else None
    ports = values.get(f"{name}_src", 0), values.get(f"{name}_dst", 0)
    match (address_in(fields, "src"), address_in(fields, "dst"), protocol, *ports):
        case (str(src), str(dst), int(number), int(src_port), int(dst_port)):
            flow = FlowKey(src, dst, number, src_port, dst_port, vlan=vlan)
        case _:
            return None
    if "ingress" not in values:
        return flow
    dpids: dict[Value, int] = {swid: dpid for dpid, swid in (*swids.items(), (NO_SWITCH, 0))}
    ingress, egress = dpids.get(values["ingress"]), dpids.get(values["egress"])
    if vlan and values["egress"]:
        egress = egress_of_tag
    return None if ingress in (None, NO_SWITCH) or egress is None else flow._replace(ingress=ingress, egress=egress)
