"""What an earlier controller knew, read from the rules that it left in the switches. There is no state file."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from typing import NamedTuple

from hybridsdn.control.telemetry.flow_locator import FlowLocator
from hybridsdn.control.topology.hosts import HostTable
from hybridsdn.control.topology.ports import PortRole
from hybridsdn.model.edge_ports import PRIORITY_TAG, Tag
from hybridsdn.model.flows import SIZES, FlowKey, Granularity, MeasuredFlow, Reroute
from hybridsdn.model.hosts import NO_VLAN, Host, Port, in_vlan
from hybridsdn.routing.edge import Entrance
from hybridsdn.routing.fabric import Fabric, Hop
from hybridsdn.routing.flow_route import Leg, route_of
from hybridsdn.rules.edge.owners import addressee, sender_of
from hybridsdn.rules.forwarding_graph import Flow, ForwardingGraph, walk
from hybridsdn.rules.matches import MULTICAST, Match, Value, address_in, flow_of, size_of
from hybridsdn.rules.pipeline import TAGGED, Priority
from hybridsdn.rules.rule import VID_PRESENT, CookieMetadata, Kind, Output, Rule
from hybridsdn.rules.tables import Table, Tables


def swid_in(table: Table) -> int | None:
    tags = (
        dict(rule.match).get("vlan_vid")
        for rule in table.values()
        if rule.kind == Kind.DELIVERY and rule.priority <= Priority.HOST and not rule.vlan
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


class OldEdge(NamedTuple):
    """What hosts' traffic had shown an earlier controller."""

    swids: dict[tuple[int, int], int]
    """By switch and VLAN."""
    priority_ports: set[Port]
    multicast_vlans: set[int]
    blocked: dict[Port, int]


def edge_in(tables: Tables, dpids: Collection[int], fabric: Fabric) -> OldEdge:
    found = OldEdge({}, set(), set(), {})
    for dpid in dpids:
        for rule in tables[dpid].values():
            fields = dict(rule.match)
            tag = _tag_of(rule)
            port = Port(dpid, number) if isinstance(number := fields.get("in_port"), int) else None
            arrives = rule.kind == Kind.DELIVERY and rule.priority in (Priority.HOST, Priority.FLOOD)
            if arrives and rule.vlan and tag:
                found.swids[dpid, rule.vlan] = tag
            if port and rule.priority == Priority.BLOCK:
                found.blocked[port] = rule.vlan
            elif port and tag == PRIORITY_TAG and rule.priority != Priority.REFUSE:
                found.priority_ports.add(port)
            if rule.priority == Priority.COPY:
                found.multicast_vlans.add(NO_VLAN)
            elif rule.kind != Kind.SETUP and fields.get("eth_dst") == MULTICAST:
                found.multicast_vlans.update([rule.vlan] if rule.vlan or not fabric.multi_table_tags else [])
        found.priority_ports.update(_ports_that_route_priority_tags(dpid, tables[dpid]))
    return found


def _tag_of(rule: Rule) -> Tag:
    value = dict(rule.match).get("vlan_vid")
    return value - VID_PRESENT if isinstance(value, int) and value else None


def _ports_that_route_priority_tags(dpid: int, table: Table) -> Iterator[Port]:
    """A single table shows those only by what it does not refuse."""
    refuses: dict[Value, bool] = {}
    for rule in table.values():
        if rule.priority == Priority.REFUSE and (number := (fields := dict(rule.match)).get("in_port")):
            value = fields["vlan_vid"]
            refuses[number] = refuses.get(number) or (value[0] if isinstance(value, tuple) else value) == VID_PRESENT
    return (Port(dpid, number) for number, refused in refuses.items() if isinstance(number, int) and not refused)


def _entrance_of(dpid: int, rule: Rule) -> Entrance | None:
    """That of a rule for the frames of one receiver, if it is an unusual one."""
    number = dict(rule.match).get("in_port")
    entrance = Entrance(dpid, _tag_of(rule), number if isinstance(number, int) else None)
    is_hairpin = rule.plain_priority == Priority.LOCAL + 1
    return entrance if rule.priority >= TAGGED and not entrance.is_usual and not is_hairpin else None


def adopt_hosts(tables: Tables, dpids: Collection[int], fabric: Fabric, hosts: HostTable, uptime: float) -> int:
    """Learn the hosts of some switches, first those that most switches send to. Returns their number."""
    found = {}
    deliveries = []
    senders = defaultdict[str, set[int]](set)
    entrances = defaultdict[str, list[Entrance]](list)
    floods = defaultdict[str, list[Entrance]](list)
    for dpid, table in tables.items():
        for rule in table.values():
            if ("eth_dst", MULTICAST) in rule.match and (key := sender_of(rule)):
                port = Port(dpid, int(str(dict(rule.match)["in_port"])))
                floods[key].append(fabric.vlans.entrance(port, _tag_of(rule), rule.vlan))
            if rule.kind == Kind.REROUTE or not (key := addressee(rule)):
                continue
            if entrance := _entrance_of(dpid, rule):
                entrances[key].append(entrance)
            elif rule.kind != Kind.DELIVERY:
                senders[key] |= {dpid} if rule.plain_priority < Priority.REROUTE else set()
            elif dpid in dpids and rule.exit:
                host = Host(key.partition("%")[0], Port(dpid, rule.exit.port), vlan=rule.vlan)
                if host.port in fabric.edge_capacity and fabric.vlans.carries(host.port, host.vlan):
                    found[key] = host
                    deliveries.append((host, rule))
    for key in sorted(found, key=lambda key: -len(senders[key])):
        if key not in hosts.by_mac:
            hosts.learn(found[key], uptime, senders[key])
            for entrance in entrances[key]:
                hosts.prove(key, entrance)
            for entrance in floods[key]:
                hosts.sends_multicast(key, entrance)
    served = {tags.onward: policy.dst for policy, tags in fabric.policies.items()}
    for host, rule in deliveries:
        if fabric.mode.is_gateway:
            if rule.priority == Priority.HOST and (address := address_in(rule.match, "dst")):
                hosts.bind(address, host.mac, vlan=host.vlan)
        elif served and host.key in hosts.by_mac and not host.vlan and rule.destination.tag in served:
            hosts.serve(host.key, served[rule.destination.tag])
    return len(found)


def _bridged_ends(
    flow: Flow, vlan: int, graph: ForwardingGraph, hosts: dict[str, Host], on_switch: dict[int, Host]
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
    if named := next(filter(None, map(addressee, rules.values())), None):
        receiver = hosts.get(in_vlan(named, vlan))
    else:
        receiver = next((on_switch[at] for at in on_switch if graph.fabric.vlans.swid(at, vlan) == flow[0].tag), None)
    if not entries or not receiver:
        return None
    sender = on_switch[entries[0]]
    # In a single table, the first rule of a flow in a VLAN names its sender's port.
    if vlan and (first := rules.get(entries[0])) and (number := dict(first.match).get("in_port")):
        sender = next(
            (host for host in hosts.values() if (host.port, host.vlan) == ((entries[0], number), vlan)), sender
        )
    return sender, receiver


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
    on_switch: dict[int, dict[int, Host]] = defaultdict(dict)
    for host in hosts.values():
        on_switch[host.vlan][host.port.dpid] = host
    seen = set[FlowKey]()
    # A flow may have a rule only to shield it from a wider one, which must then be known.
    for flow, rules in sorted(graph.reroutes.items(), key=lambda item: -SIZES.index(size_of(item[0][1]))):
        place = graph.fabric.vlans.place_of_tag(flow[0].tag, False) if "tag" in dict(flow[1]) else (None, NO_VLAN)
        if place is None:
            continue
        egress, vlan = place
        if (
            not (key := flow_of(flow[1], graph.fabric.swids, vlan, egress))
            or not (key := granularity.of(key))
            or key in seen
        ):
            continue
        if graph.fabric.mode.routes_by_prefix:
            ends = locator.ends(MeasuredFlow(key, 0))
        else:
            ends = _bridged_ends(flow, vlan, graph, hosts, on_switch[vlan])
        if ends and (route := route_of(graph.fabric, key, *ends)):
            seen.add(key)
            path = tuple(hop for leg in route.legs for hop in _followed(graph, leg, flow[1]))
            yield Reroute(
                key, *ends, path, CookieMetadata.read(next(iter(rules.values())).cookie_bits).acknowledgements
            )
