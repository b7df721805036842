"""Routes, hosts and reroutes in; the rules that each switch should hold out."""

from collections.abc import Collection, Iterable
from ipaddress import ip_network

from hybridsdn.model.flows import ANY, SCTP, TCP, UDP, FlowKey, Reroute
from hybridsdn.model.hosts import Host, Port
from hybridsdn.routing.defaults import Tree
from hybridsdn.routing.fabric import Fabric
from hybridsdn.routing.graph import NO_LINK
from hybridsdn.rules.pipeline import Pipeline, Priority
from hybridsdn.rules.rule import (
    CONTROLLER,
    UNTAGGED,
    VID_PRESENT,
    Action,
    Kind,
    Match,
    Meter,
    Output,
    PopTag,
    PushTag,
    Rule,
    SetTag,
    Tables,
    Value,
    match,
)

_IPV4, _ARP, _IPV6, _LLDP = 0x0800, 0x0806, 0x86DD, 0x88CC
_MULTICAST = ("01:00:00:00:00:00", "01:00:00:00:00:00")
_ANY_TAG = (VID_PRESENT, VID_PRESENT)
_PORT_FIELDS = {TCP: "tcp", UDP: "udp", SCTP: "sctp"}

_DHCP_REPLY = match(eth_type=_IPV4, ip_proto=UDP, udp_src=67, udp_dst=68)
# The multicast that shows where hosts are. Its unicast forms stay in the switches, so hosts that
# know each other keep doing so without the controller.
_ANNOUNCEMENTS = (
    match(eth_dst=_MULTICAST, eth_type=_ARP),
    match(eth_dst=_MULTICAST, eth_type=_IPV6, ip_proto=58, icmpv6_type=135),
    match(eth_dst=_MULTICAST, eth_type=_IPV4, ip_proto=UDP, udp_dst=67),
)


def _address_value(text: str) -> Value:
    """As a switch gives it back: with a mask only if it is a prefix of several addresses."""
    if "/" not in text:
        return text
    network = ip_network(text)
    return str(network[0]) if network.num_addresses == 1 else (str(network[0]), str(network.netmask))


def flow_fields(flow: FlowKey) -> dict[str, Value]:
    ethertype, ip = (_IPV6, "ipv6") if ":" in flow.src else (_IPV4, "ipv4")
    fields = {"eth_type": ethertype, f"{ip}_src": _address_value(flow.src), f"{ip}_dst": _address_value(flow.dst)}
    if flow.protocol != ANY:
        fields["ip_proto"] = flow.protocol
    if name := _PORT_FIELDS.get(flow.protocol):
        fields |= {f"{name}_src": flow.src_port, f"{name}_dst": flow.dst_port}
    return fields


class _Compiler:
    def __init__(self, fabric: Fabric, pipeline: Pipeline, metered: Collection[int]) -> None:
        self.fabric = fabric
        self.pipeline = pipeline
        self.metered = metered
        self.tables: Tables = {dpid: {} for dpid in fabric.position}

    def add(self, dpid: int, rule: Rule) -> None:
        self.tables[dpid][rule.key] = rule

    def punt(self, dpid: int, table: int, priority: int, fields: Match, meter: Meter = Meter.HOSTS) -> None:
        limit = meter if dpid in self.metered else None
        self.add(dpid, Rule(Kind.SETUP, table, priority, fields, (Output(CONTROLLER),), meter=limit))

    def tag(self, dpid: int) -> int:
        return VID_PRESENT | self.fabric.swids[dpid]

    def push(self, dpid: int) -> tuple[Action, ...]:
        return PushTag(), SetTag(self.fabric.swids[dpid])

    def exits(self, tree: Tree) -> list[Port]:
        return [self.fabric.ends[link][0] for link in tree if link != NO_LINK]

    def stages(self, dpid: int) -> None:
        """The rules that join the tables, and those that send to the controller."""
        pipeline, fabric = self.pipeline, self.fabric
        self.punt(dpid, pipeline.admit, Priority.PROBE, match(eth_type=_LLDP), Meter.PROBES)
        self.punt(dpid, pipeline.admit, Priority.MISS, match())
        tagged_frames = [match(vlan_vid=_ANY_TAG)]
        if pipeline.single_table and fabric.tagged:
            ports = fabric.edge_ports[dpid] + fabric.other_ports[dpid]
            tagged_frames = [match(in_port=port, vlan_vid=_ANY_TAG) for port in ports]
        for fields in tagged_frames:
            self.punt(dpid, pipeline.admit, Priority.REFUSE, fields, Meter.REFUSED)

        snooped = [_DHCP_REPLY]
        if pipeline.single_table:
            # With no stage that checks senders, ARP replies are how the hosts that answer are found.
            snooped.append(match(eth_type=_ARP))
        else:
            self.join_tables(dpid)
            snooped += _ANNOUNCEMENTS if fabric.tagged else ()
        for fields in snooped if fabric.edge_ports[dpid] else ():
            self.punt(dpid, pipeline.ingress, Priority.SNOOP, fields)

    def join_tables(self, dpid: int) -> None:
        pipeline = self.pipeline
        for port in self.fabric.fabric_ports[dpid]:
            fields = match(in_port=port)
            self.add(dpid, Rule(Kind.SETUP, pipeline.admit, Priority.FABRIC_PORT, fields, goto=pipeline.reroute))
        if self.fabric.tagged:
            self.punt(dpid, pipeline.ingress, Priority.MISS, match())
        else:
            self.add(dpid, Rule(Kind.SETUP, pipeline.ingress, Priority.MISS, match(), goto=pipeline.reroute))
        self.add(dpid, Rule(Kind.SETUP, pipeline.reroute, Priority.MISS, match(), goto=pipeline.default))
        self.punt(dpid, pipeline.default, Priority.MISS, match())

    def routes(self, tree: Tree, fields: Match) -> None:
        for dpid, port in self.exits(tree):
            self.add(dpid, Rule(Kind.ROUTE, self.pipeline.default, Priority.ROUTE, fields, (Output(port),)))

    def flooding(self, dpid: int) -> None:
        """The ingress sends a tagged copy to each switch with edge ports, which sends it out of them.

        The copies are ordinary SwID traffic, so there is no tree to keep and they cannot circulate.
        """
        fabric, pipeline = self.fabric, self.pipeline
        local = tuple(map(Output, fabric.edge_ports[dpid]))
        copies: list[Action] = []
        for other in sorted(fabric.reachable[dpid] - {dpid}):
            if fabric.edge_ports[other]:
                link = fabric.routes.tree(fabric.position[other])[fabric.position[dpid]]
                copies += [SetTag(fabric.swids[other]), Output(fabric.ends[link][0].number)]
        actions = (*local, PushTag(), *copies) if copies else local
        self.add(dpid, Rule(Kind.INGRESS, pipeline.ingress, Priority.FLOOD, match(eth_dst=_MULTICAST), actions))
        arriving = match(vlan_vid=self.tag(dpid), eth_dst=_MULTICAST)
        self.add(dpid, Rule(Kind.DELIVERY, pipeline.default, Priority.FLOOD, arriving, (PopTag(), *local)))

    def admit(self, host: Host) -> None:
        sender = match(in_port=host.port.number, eth_src=host.mac)
        rule = Rule(Kind.INGRESS, self.pipeline.admit, Priority.ADMIT, sender, goto=self.pipeline.ingress)
        self.add(host.port.dpid, rule)

    def reach_by_destination(self, host: Host) -> None:
        fields, out = match(eth_dst=host.mac), (Output(host.port.number),)
        self.routes(self.fabric.tree_to(host), fields)
        # It has the key of a route, so when the host moves the one replaces the other.
        self.add(host.port.dpid, Rule(Kind.DELIVERY, self.pipeline.default, Priority.ROUTE, fields, out))

    def reach_by_tag(self, host: Host, senders: Collection[int]) -> None:
        pipeline, egress, out = self.pipeline, host.port.dpid, Output(host.port.number)
        arriving = match(vlan_vid=self.tag(egress), eth_dst=host.mac)
        self.add(egress, Rule(Kind.DELIVERY, pipeline.default, Priority.HOST, arriving, (PopTag(), out)))
        leaving = match(vlan_vid=UNTAGGED, eth_dst=host.mac)
        self.add(egress, Rule(Kind.DELIVERY, pipeline.ingress, Priority.HOST, leaving, (out,)))
        push = self.push(egress)
        rule = Rule(Kind.INGRESS, pipeline.ingress, Priority.HOST, leaving, push, goto=pipeline.reroute)
        for dpid, port in self.exits(self.fabric.tree_to(host)):
            if pipeline.single_table:
                rule = Rule(Kind.ROUTE, pipeline.ingress, Priority.HOST, leaving, (*push, Output(port)))
            if dpid in senders:
                self.add(dpid, rule)

    def reroute(self, reroute: Reroute) -> None:
        """Hybrid path deployment: a rule only where the path leaves the default route."""
        fabric, receiver = self.fabric, reroute.receiver
        leaving = fabric.rules_at(reroute)
        for (dpid, port), _ in reroute.hops:
            if fabric.position[dpid] not in leaving:
                continue
            fields = flow_fields(reroute.flow)
            actions: tuple[Action, ...] = (Output(port),)
            if not fabric.tagged:
                fields["eth_dst"] = receiver.mac
            elif self.pipeline.single_table and dpid == reroute.sender.port.dpid:
                fields |= {"vlan_vid": UNTAGGED, "eth_dst": receiver.mac}
                actions = self.push(receiver.port.dpid) + actions
            else:
                fields["vlan_vid"] = self.tag(receiver.port.dpid)
            self.add(dpid, Rule(Kind.REROUTE, self.pipeline.reroute, Priority.REROUTE, match(**fields), actions))


def compile_rules(
    fabric: Fabric,
    pipeline: Pipeline,
    hosts: Collection[Host],
    reroutes: Iterable[Reroute],
    metered: Collection[int],
) -> Tables:
    """`metered` holds the datapath ids of the switches that have our meters."""
    compiler = _Compiler(fabric, pipeline, metered)
    for dpid, position in fabric.position.items():
        compiler.stages(dpid)
        if fabric.tagged:
            compiler.routes(fabric.routes.tree(position), match(vlan_vid=compiler.tag(dpid)))
            if fabric.edge_ports[dpid] and not pipeline.single_table:
                compiler.flooding(dpid)
    senders = {dpid for dpid, ports in fabric.edge_ports.items() if ports}
    for host in hosts:
        if not pipeline.single_table:
            compiler.admit(host)
        if fabric.tagged:
            compiler.reach_by_tag(host, senders)
        else:
            compiler.reach_by_destination(host)
    for reroute in reroutes:
        compiler.reroute(reroute)
    return compiler.tables
