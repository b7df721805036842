"""What an earlier controller knew, read from the rules that it left in the switches. There is no state file."""

from collections import defaultdict
from collections.abc import Collection, Iterator

from hybridsdn.control.ports import Use
from hybridsdn.model.flows import Granularity, Reroute
from hybridsdn.model.hosts import Host, Port
from hybridsdn.routing.fabric import Fabric
from hybridsdn.rules.forwarding import flow_of, reroute_note
from hybridsdn.rules.hops import DEAD, Flow, Hops, walk
from hybridsdn.rules.pipeline import Priority
from hybridsdn.rules.rule import VID_PRESENT, Kind, Output, Rule
from hybridsdn.rules.tables import Table, Tables


def _receiver(rule: Rule) -> str | None:
    mac = dict(rule.match).get("eth_dst")
    return mac if isinstance(mac, str) else None


def swid_in(table: Table) -> int | None:
    tags = (dict(rule.match).get("vlan_vid") for rule in table.values() if rule.kind == Kind.DELIVERY)
    return next((tag - VID_PRESENT for tag in tags if isinstance(tag, int) and 0 < tag - VID_PRESENT < 0xFFF), None)


def port_uses(table: Table) -> dict[int, Use]:
    uses: dict[int, Use] = {}
    for rule in table.values():
        if rule.kind == Kind.DELIVERY:
            uses |= {action.port: Use.EDGE for action in rule.actions if isinstance(action, Output)}
        elif rule.kind in (Kind.ROUTE, Kind.REROUTE) and rule.exit:
            uses |= dict.fromkeys(rule.exit.ports, Use.FABRIC)
        elif rule.priority == Priority.FABRIC_PORT and isinstance(port := dict(rule.match).get("in_port"), int):
            uses[port] = Use.FABRIC
    return uses


def hosts_in(tables: Tables, dpids: Collection[int]) -> list[tuple[Host, set[int]]]:
    """The hosts of some switches, each with the switches that send to it. Those that most do come first."""
    hosts, senders = {}, defaultdict(set)
    for dpid, table in tables.items():
        for rule in table.values():
            if rule.kind == Kind.REROUTE or not (mac := _receiver(rule)):
                continue
            if rule.kind != Kind.DELIVERY:
                senders[mac].add(dpid)
            elif dpid in dpids and rule.exit:
                hosts[mac] = Host(mac, Port(dpid, rule.exit.port))
    return sorted(((host, senders[mac]) for mac, host in hosts.items()), key=lambda found: -len(found[1]))


def _ingress(flow: Flow, hops: Hops, fabric: Fabric, entries: Collection[int]) -> int | None:
    """The switch that the rules' cookies name. Older cookies name none, and then any from which all are used."""
    rules = hops.reroutes[flow]
    named = [
        dpid for dpid in entries if reroute_note(fabric.swids[dpid], False) == next(iter(rules.values())).note & ~1
    ]
    candidates = named or sorted(entries, key=lambda dpid: dpid not in rules)
    return next((dpid for dpid in candidates if named or rules.keys() <= set(walk(hops.of(flow), dpid))), None)


def reroutes_in(hops: Hops, fabric: Fabric, hosts: dict[str, Host], granularity: Granularity) -> Iterator[Reroute]:
    """Rules name the switches at a reroute's ends. A host of each stands in until a report names the true one."""
    on_switch = {host.port.dpid: host for host in hosts.values()}
    by_tag = {VID_PRESENT | fabric.swids[dpid]: host for dpid, host in on_switch.items()}
    far_end = dict(fabric.ends)
    for flow, rules in hops.reroutes.items():
        key, ingress = flow_of(flow[1]), _ingress(flow, hops, fabric, on_switch)
        named = next(filter(None, map(_receiver, rules.values())), None)
        receiver = hosts.get(named) if named else by_tag.get(flow[0]) if isinstance(flow[0], int) else None
        key = key and granularity.of(key)
        if key is None or ingress is None or receiver is None:
            continue
        *switches, last = walk(hops.of(flow), ingress)
        ports = [hops.port(dpid, rules.get(dpid) or hops.route(flow[0], dpid)) for dpid in switches]
        path = tuple((port, far_end[port]) for port in ports if port in far_end and port)
        if last != DEAD and last == receiver.port.dpid and len(path) == len(ports):
            yield Reroute(key, on_switch[ingress], receiver, path, bool(next(iter(rules.values())).note & 1))
