"""The rules that carry unicast: default routes, those of each host, and reroutes."""

from collections.abc import Collection, Iterator, Mapping
from functools import lru_cache
from ipaddress import ip_network

from hybridsdn.model.flows import ANY, SCTP, TCP, UDP, FlowKey, Reroute
from hybridsdn.model.hosts import Host
from hybridsdn.rules.pipeline import Pipeline, Priority
from hybridsdn.rules.rule import (
    IPV4,
    IPV6,
    UNTAGGED,
    VID_PRESENT,
    Action,
    Exit,
    Kind,
    Match,
    Output,
    PopTag,
    PushTag,
    Rule,
    RuleKey,
    SetTag,
    Value,
    match,
)

Placed = Iterator[tuple[int, Rule]]
"""Rules, each with its switch's datapath id."""
Exits = Mapping[int, Exit]

_PORT_FIELDS = {TCP: "tcp", UDP: "udp", SCTP: "sctp"}


def _address_value(text: str) -> Value:
    """As a switch gives it back: with a mask only if it is a prefix of several addresses."""
    if "/" not in text:
        return text
    network = ip_network(text)
    return str(network[0]) if network.num_addresses == 1 else (str(network[0]), str(network.netmask))


def flow_fields(flow: FlowKey) -> dict[str, Value]:
    ethertype, ip = (IPV6, "ipv6") if ":" in flow.src else (IPV4, "ipv4")
    fields = {"eth_type": ethertype, f"{ip}_src": _address_value(flow.src), f"{ip}_dst": _address_value(flow.dst)}
    if flow.protocol != ANY:
        fields["ip_proto"] = flow.protocol
    if name := _PORT_FIELDS.get(flow.protocol):
        fields |= {f"{name}_src": flow.src_port, f"{name}_dst": flow.dst_port}
    return fields


def flow_of(fields: Match) -> FlowKey | None:
    """The flow that `flow_fields` would give these for, with a whole address in place of a prefix of one."""
    values = dict(fields)
    ip, protocol = "ipv6" if values.get("eth_type") == IPV6 else "ipv4", values.get("ip_proto", ANY)
    name = _PORT_FIELDS.get(protocol) if isinstance(protocol, int) else None
    ends, ports = [], (values.get(f"{name}_src", 0), values.get(f"{name}_dst", 0))
    for value in (values.get(f"{ip}_src"), values.get(f"{ip}_dst")):
        if isinstance(value, tuple):
            value = f"{value[0]}/{int(ip_network(value[1])[0]).bit_count()}"
        ends.append(value)
    match (*ends, protocol, *ports):
        case (str(src), str(dst), int(number), int(src_port), int(dst_port)):
            return FlowKey(src, dst, number, src_port, dst_port)
    return None


@lru_cache(maxsize=16_384)
def route_key(pipeline: Pipeline, destination: Value) -> RuleKey:
    """`destination` is a tag or a MAC address."""
    fields = match(vlan_vid=destination) if isinstance(destination, int) else match(eth_dst=destination)
    return pipeline.default, Priority.ROUTE, fields


def route_rules(pipeline: Pipeline, destination: Value, exits: Exits) -> Placed:
    rules = {way: Rule(Kind.ROUTE, *route_key(pipeline, destination), (way,)) for way in set(exits.values())}
    return ((dpid, rules[way]) for dpid, way in exits.items())


def _admission(pipeline: Pipeline, host: Host) -> Placed:
    if not pipeline.single_table:
        sender = match(in_port=host.port.number, eth_src=host.mac)
        yield host.port.dpid, Rule(Kind.INGRESS, pipeline.admit, Priority.ADMIT, sender, goto=pipeline.ingress)


def destination_rules(pipeline: Pipeline, host: Host, exits: Exits) -> Placed:
    yield from _admission(pipeline, host)
    yield from route_rules(pipeline, host.mac, exits)
    # It has the key of a route, so when the host moves the one replaces the other.
    yield host.port.dpid, Rule(Kind.DELIVERY, *route_key(pipeline, host.mac), (Output(host.port.number),))


def tag_rules(pipeline: Pipeline, host: Host, swid: int, senders: Collection[int], exits: Exits) -> Placed:
    """`senders` are the other switches at which the host's traffic may enter. Only a single table needs `exits`."""
    yield from _admission(pipeline, host)
    egress, out = host.port.dpid, Output(host.port.number)
    arriving = match(vlan_vid=VID_PRESENT | swid, eth_dst=host.mac)
    yield egress, Rule(Kind.DELIVERY, pipeline.default, Priority.HOST, arriving, (PopTag(), out))
    leaving = match(vlan_vid=UNTAGGED, eth_dst=host.mac)
    yield egress, Rule(Kind.DELIVERY, pipeline.ingress, Priority.HOST, leaving, (out,))
    push = PushTag(), SetTag(swid)
    rule = Rule(Kind.INGRESS, pipeline.ingress, Priority.HOST, leaving, push, goto=pipeline.reroute)
    for dpid in senders:
        if pipeline.single_table:
            rule = Rule(Kind.ROUTE, pipeline.ingress, Priority.HOST, leaving, (*push, exits[dpid]))
        yield dpid, rule


def reroute_note(ingress: int, acknowledgements: bool) -> int:
    """What a restarted controller could not tell from a reroute's rules: where it enters, by SwID, and what it is."""
    return ingress << 1 | acknowledgements


def reroute_rules(pipeline: Pipeline, reroute: Reroute, swid: int | None, note: int, exits: Exits) -> Placed:
    """Hybrid path deployment: a rule only where the path leaves the default route. `swid` is None with no tags."""
    for dpid, way in exits.items():
        fields = flow_fields(reroute.flow)
        actions: tuple[Action, ...] = (way,)
        if swid is None:
            fields["eth_dst"] = reroute.receiver.mac
        elif pipeline.single_table and dpid == reroute.sender.port.dpid:
            fields |= {"vlan_vid": UNTAGGED, "eth_dst": reroute.receiver.mac}
            actions = (PushTag(), SetTag(swid), way)
        else:
            fields["vlan_vid"] = VID_PRESENT | swid
        yield dpid, Rule(Kind.REROUTE, pipeline.reroute, Priority.REROUTE, match(**fields), actions, note=note)
