"""What an earlier controller knew, read from the rules that it left in the switches. There is no state file."""

from collections import defaultdict
from collections.abc import Collection, Iterator

from hybridsdn.control.telemetry.flow_locator import FlowLocator
from hybridsdn.control.topology.hosts import HostTable
from hybridsdn.control.topology.ports import PortRole
from hybridsdn.model.flows import SIZES, FlowKey, Granularity, MeasuredFlow, Reroute
from hybridsdn.model.hosts import CONTROLLER_MAC, Host, Port
from hybridsdn.routing.fabric import Fabric, Hop
from hybridsdn.routing.flow_route import Leg, route_of
from hybridsdn.rules.forwarding_graph import Flow, ForwardingGraph, walk
from hybridsdn.rules.matches import Match, address_in, flow_of, size_of
from hybridsdn.rules.pipeline import Priority
from hybridsdn.rules.rule import VID_PRESENT, CookieMetadata, Kind, Output, Rule, SetMac
from hybridsdn.rules.tables import Table, Tables


def _receiver(rule: Rule) -> str | None:
    mac = next((a.mac for a in rule.actions if isinstance(a, SetMac) and a.field == "eth_dst"), None)
    return mac or (
        named if isinstance(named := dict(rule.match).get("eth_dst"), str) and named != CONTROLLER_MAC else None
    )


def swid_in(table: Table) -> int | None:
    tags = (
        dict(rule.match).get("vlan_vid")
        for rule in table.values()
        if rule.kind == Kind.DELIVERY and rule.priority <= Priority.HOST
    )
    return next((tag - VID_PRESENT for tag in tags if isinstance(tag, int) and 0 < tag - VID_PRESENT < 0xFFF), None)


def port_roles(table: Table, numbers: list[int]) -> dict[int, PortRole]:
    roles: dict[int, PortRole] = {}
    # A single table that carries tags refuses them on each port but those of links.
    refusing = {dict(rule.match).get("in_port") for rule in table.values() if rule.priority == Priority.REFUSE}
    if None not in refusing and any(rule.kind == Kind.ROUTE for rule in table.values()):
        roles = {number: PortRole.FABRIC for number in numbers if number not in refusing}
    for rule in table.values():
        if rule.kind == Kind.DELIVERY:
            roles |= {action.port: PortRole.EDGE for action in rule.actions if isinstance(action, Output)}
        elif rule.kind in (Kind.ROUTE, Kind.REROUTE) and rule.exit:
            roles |= dict.fromkeys(rule.exit.ports, PortRole.FABRIC)
        elif rule.priority == Priority.FABRIC_PORT and isinstance(port := dict(rule.match).get("in_port"), int):
            roles[port] = PortRole.FABRIC
    return roles


def adopt_hosts(tables: Tables, dpids: Collection[int], fabric: Fabric, hosts: HostTable, uptime: float) -> int:
    """Learn the hosts of some switches, first those that most switches send to. Returns their number."""
    found = {}
    deliveries = []
    senders = defaultdict[str, set[int]](set)
    for dpid, table in tables.items():
        for rule in table.values():
            if rule.kind == Kind.REROUTE or not (mac := _receiver(rule)):
                continue
            if rule.kind != Kind.DELIVERY:
                senders[mac] |= {dpid} if rule.priority < Priority.REROUTE else set()
            elif dpid in dpids and rule.exit and (port := Port(dpid, rule.exit.port)) in fabric.edge_capacity:
                found[mac] = Host(mac, port)
                deliveries.append((mac, rule))
    for mac in sorted(found, key=lambda mac: -len(senders[mac])):
        if mac not in hosts.by_mac:
            hosts.learn(found[mac], uptime, senders[mac])
    served = {tags.onward: policy.dst for policy, tags in fabric.policies.items()}
    for mac, rule in deliveries:
        if fabric.mode.is_gateway:
            if rule.priority == Priority.HOST and (address := address_in(rule.match, "dst")):
                hosts.bind(address, mac)
        elif served and mac in hosts.by_mac and rule.destination.tag in served:
            hosts.serve(mac, served[rule.destination.tag])
    return len(found)


def _bridged_ends(
    flow: Flow, graph: ForwardingGraph, hosts: dict[str, Host], on_switch: dict[int, Host]
) -> tuple[Host, Host] | None:
    """Rules name the switches at a reroute's ends. A host of each stands in until a report names the true one."""
    rules = graph.reroutes[flow]
    swids = graph.fabric.swids
    entries = [
        dpid for dpid in on_switch if swids[dpid] == CookieMetadata.read(next(iter(rules.values())).cookie_bits).ingress
    ]
    # Older cookies name no ingress, and then it is any from which all the rules are used.
    entries = entries or [
        dpid
        for dpid in sorted(on_switch, key=lambda dpid: dpid not in rules)
        if rules.keys() <= set(walk(graph.of(flow), dpid))
    ]
    named = next(filter(None, map(_receiver, rules.values())), None)
    receiver = (
        hosts.get(named) if named else next((on_switch[at] for at in on_switch if swids[at] == flow[0].tag), None)
    )
    return (on_switch[entries[0]], receiver) if entries and receiver else None


def _followed(graph: ForwardingGraph, leg: Leg, fields: Match) -> list[Hop]:
    """As far as the rules lead."""
    fabric = graph.fabric
    rules = graph.reroutes.get((leg.destination, fields), {})
    path = list[Hop]()
    dpid = fabric.network.switches[leg.source].dpid
    far_end = fabric.far_end
    while fabric.position[dpid] != leg.target and len(path) < len(fabric.position):
        ports = graph.ports(dpid, rules[dpid]) if dpid in rules else graph.default_ports(leg.destination, dpid)
        if not ports or ports[0] not in far_end:
            break
        path.append((ports[0], far_end[ports[0]]))
        dpid = path[-1][1].dpid
    return path


def reroutes_in(
    graph: ForwardingGraph, hosts: dict[str, Host], locator: FlowLocator, granularity: Granularity
) -> Iterator[Reroute]:
    on_switch = {host.port.dpid: host for host in hosts.values()}
    seen = set[FlowKey]()
    # A flow may have a rule only to shield it from a wider one, which must then be known.
    for flow, rules in sorted(graph.reroutes.items(), key=lambda item: -SIZES.index(size_of(item[0][1]))):
        if not (key := flow_of(flow[1], graph.fabric.swids)) or not (key := granularity.of(key)) or key in seen:
            continue
        if graph.fabric.mode.routes_by_prefix:
            ends = locator.ends(MeasuredFlow(key, 0))
        else:
            ends = _bridged_ends(flow, graph, hosts, on_switch)
        if ends and (route := route_of(graph.fabric, key, *ends)):
            seen.add(key)
            path = tuple(hop for leg in route.legs for hop in _followed(graph, leg, flow[1]))
            yield Reroute(
                key, *ends, path, CookieMetadata.read(next(iter(rules.values())).cookie_bits).acknowledgements
            )
