"""Every kind of rule that a switch may be sent, found by compiling a small network under each setting.

So a new kind of rule is tried without being listed anywhere. The network's addresses are all reserved ones.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import chain
from typing import Any, NamedTuple

from hybridsdn.config.schema import Config
from hybridsdn.control.events import PortInfo
from hybridsdn.control.rerouting.reroutes import Reroutes
from hybridsdn.control.topology.manager import TopologyManager
from hybridsdn.model.edge_ports import PRIORITY_TAG
from hybridsdn.model.flows import SCTP, TCP, UDP, FlowKey, Reroute
from hybridsdn.model.hosts import CONTROLLER_MAC, NO_VLAN, Host, Port
from hybridsdn.model.profile import Abilities, Pipeline
from hybridsdn.packets.frames import ICMP, ICMPV6
from hybridsdn.routing.modes import MODES
from hybridsdn.rules.compiler import Compiler, PacketInSettings
from hybridsdn.rules.ranks import cost_of_missing
from hybridsdn.rules.rule import CONTROLLER, IN_PORT, NORMAL, Action, Failover, Kind, Output, Rule, Select, SetMac
from hybridsdn.rules.setup import first_rules

RESERVED = ("02:68:73:64:6e:1", "192.0.2.", "198.51.100.", "2001:db8:")
"""How the addresses of the sample hosts start."""

# The long way round this ring needs a rule past its first switch.
_RING = range(1, 7)
_LINK_PORTS = (1, 2)
_EDGE_PORTS = (3, 4)
_DEVICE_PORTS = (5, 6)
_PREFIXES = {1: ("192.0.2.0/24", "2001:db8:1::/64"), 2: ("198.51.100.0/24", "2001:db8:2::/64")}
_ADDRESSES = {1: ("192.0.2.9", "2001:db8:1::9"), 2: ("198.51.100.9", "2001:db8:2::9")}
_THE_LONG_WAY = tuple((Port(dpid, 2), Port((dpid - 2) % len(_RING) + 1, 1)) for dpid in (1, 6, 5, 4, 3))
_SPECIAL_PORTS = {CONTROLLER: "to the controller", NORMAL: "to its own routing", IN_PORT: "back out of its port"}


class Shape(NamedTuple):
    """What a switch may refuse a rule for: all of it but its priority and its values."""

    table: int
    fields: tuple[str, ...]
    actions: tuple[str, ...]
    goto: int | None
    metered: bool

    @classmethod
    def of(cls, rule: Rule) -> "Shape":
        fields = tuple(f"masked {name}" if isinstance(value, tuple) else name for name, value in rule.match)
        if ("vlan_vid", 0) in rule.match:
            fields = tuple("no VLAN tag" if name == "vlan_vid" else name for name in fields)
        words = list(map(_word, rule.actions))
        actions = tuple(
            "several outputs" if word == "output" and words.count(word) > 1 else word for word in dict.fromkeys(words)
        )
        return cls(rule.table, fields, actions, rule.goto, rule.meter is not None)

    def __str__(self) -> str:
        steps = ["meter"] * self.metered + [*self.actions] + [f"go to table {self.goto}"] * (self.goto is not None)
        return f"Table {self.table}: match {', '.join(self.fields) or 'all'}; {', '.join(steps) or 'drop'}"


def _word(action: Action) -> str:
    if isinstance(action, Output):
        return f"output {_SPECIAL_PORTS[action.port]}" if action.port in _SPECIAL_PORTS else "output"
    if isinstance(action, SetMac):
        return f"set {action.field}"
    words = {"PushTag": "push VLAN", "SetTag": "set VLAN", "PopTag": "pop VLAN", "DecTtl": "decrement TTL"}
    words |= {"Failover": "fast-failover group", "Select": "select group"}
    return words.get(type(action).__name__, type(action).__name__)


class Sample(NamedTuple):
    rule: Rule
    needed_for: str


@dataclass(frozen=True)
class Scenario:
    """Settings and traffic that call for rules of their own."""

    needed_for: str
    settings: dict[str, Any] = field(default_factory=dict)
    metered: bool = False
    multicast: bool = False
    tagged_hosts: bool = False
    reroutes: bool = False


EVERYTHING = Scenario("everything")


def _scenarios(vlan: int) -> list[Scenario]:
    """Each is listed after those whose rules it also has."""
    subnets = [
        {"prefix": prefix, "switch": f"s{dpid}", "ports": _EDGE_PORTS}
        for dpid, prefixes in _PREFIXES.items()
        for prefix in prefixes
    ]
    routed = {"mode": "routed", "subnets": subnets, "routes": [{"prefix": "198.18.0.0/15", "via": _ADDRESSES[2][0]}]}
    ends = [{"src": src, "dst": dst} for src, dst in zip(_PREFIXES[1], _PREFIXES[2], strict=True)]
    policies = {"policies": [ends[0] | {"via": "s4", "ports": _DEVICE_PORTS}, ends[1] | {"avoid": ["s4"]}]}
    trunks = {"vlans": [{"ports": 3, "trunk": [vlan]}, {"ports": 4, "access": vlan}]}
    in_vlans = routed | trunks | {"subnets": [subnet | {"vlan": vlan} for subnet in subnets]}
    plain = [
        EVERYTHING,
        Scenario("multicast", multicast=True),
        Scenario("reroutes", reroutes=True),
        Scenario("hairpin ports", {"hairpin": [{"ports": 3}]}, multicast=True),
        Scenario("priority tags", multicast=True, tagged_hosts=True, reroutes=True),
        Scenario("vlans", trunks, multicast=True, tagged_hosts=True, reroutes=True),
        Scenario("new_flows: sdn-path", {"new_flows": "sdn-path"} | trunks, tagged_hosts=True, reroutes=True),
        Scenario("new_flows: sdn-path", {"new_flows": "sdn-path"}, reroutes=True),
        Scenario("policies", policies, reroutes=True),
        Scenario("mode: routed", routed, reroutes=True),
        Scenario("mode: routed, with vlans", in_vlans, tagged_hosts=True, reroutes=True),
        Scenario("mode: routed, with policies", routed | policies, reroutes=True),
    ]
    return [*plain, *(replace(each, metered=True, reroutes=False) for each in plain)]


def _flows(vlan: int) -> Iterator[FlowKey]:
    for version in (0, 1):
        pair = FlowKey(_ADDRESSES[1][version], _ADDRESSES[2][version], vlan=vlan)
        yield from (pair._replace(protocol=protocol, src_port=9, dst_port=9) for protocol in (TCP, UDP, SCTP))
        yield pair._replace(protocol=(ICMP, ICMPV6)[version])
        yield pair
        yield pair._replace(src=_PREFIXES[1][version], dst=_PREFIXES[2][version])
        yield pair.from_switch(1)
        yield pair.from_switch(1, 2)


def _topology(scenario: Scenario, settings: dict[str, Any]) -> TopologyManager:
    links = [{"between": [f"s{dpid}", f"s{dpid % len(_RING) + 1}"], "ports": [1, 2]} for dpid in _RING]
    config = Config.model_validate({"topology": "declared", "links": links} | settings | scenario.settings)
    topology = TopologyManager(config, b"")
    for dpid in _RING:
        numbers = (*_LINK_PORTS, *(_EDGE_PORTS if dpid in _PREFIXES else _EDGE_PORTS[:1] if dpid == 3 else ()))
        ports = [Port(dpid, number) for number in numbers] + [at for at in config.device_ports if at.dpid == dpid]
        infos = [PortInfo(port, CONTROLLER_MAC, up=True, speed=0.0) for port in ports]
        topology.join(dpid, infos, Abilities(), scenario.metered, 0.0)
    topology.refresh(0.0, at_once=True)
    return topology


def _add_hosts(topology: TopologyManager, scenario: Scenario) -> list[Host]:
    """Returns one on the first switch and one on the second."""
    table = topology.hosts
    vlan = topology.config.edge_ports.of(Port(1, 4)).native or NO_VLAN
    hosts = [
        Host(f"{RESERVED[0]}{2 * dpid + n - 3}", Port(dpid, n), vlan=vlan) for dpid in _PREFIXES for n in _EDGE_PORTS
    ]
    for host in hosts:
        table.learn(host, 0.0)
        if scenario.tagged_hosts:
            topology.needs.priority_tag(host.port)
        if host.port.number == _EDGE_PORTS[0]:
            for address in _ADDRESSES[host.port.dpid]:
                table.bind(address, host.mac, 0.0, vlan)
    if scenario.multicast:
        topology.needs.multicast(vlan)
    topology.refresh(0.0, at_once=True)
    for sender in hosts:
        usual = topology.config.edge_ports.of(sender.port).tag_for(vlan)
        for tag in (usual, PRIORITY_TAG) if scenario.tagged_hosts and usual is None else (usual,):
            entrance = topology.fabric.vlans.entrance(sender.port, tag, vlan)
            for receiver in hosts:
                table.prove(receiver.key, entrance)
            if scenario.multicast:
                table.sends_multicast(sender.key, entrance)
    return hosts[::2]


def _reroutes(topology: TopologyManager, ends: list[Host]) -> Iterator[dict[FlowKey, Reroute]]:
    """Each size of flow alone, and then all together, as a narrower one inside a wider one needs other rules."""
    flows = list(_flows(ends[0].vlan))
    for chosen in (
        *([flow for flow in flows if flow.size == size] for size in {f.size: 0 for f in flows}),
        flows[::-1],
    ):
        reroutes = Reroutes(topology)
        for flow in chosen:
            sender, receiver = ends
            if topology.fabric.mode.routes_by_prefix:
                sender, receiver = (
                    Host(CONTROLLER_MAC, host.port, _PREFIXES[host.port.dpid][":" in flow.dst]) for host in ends
                )
            if not isinstance(placed := reroutes.place(Reroute(flow, sender, receiver, _THE_LONG_WAY)), str):
                reroutes.put(placed, "it is a sample", quietly=True)
        reroutes.prune()
        yield reroutes.active


def _compiled(scenario: Scenario, settings: dict[str, Any]) -> Iterator[Rule]:
    topology = _topology(scenario, settings)
    compiler = Compiler(topology.fabric, {}, lambda: None)
    ends = _add_hosts(topology, scenario)
    fabric = topology.fabric
    noisy = frozenset([Port(1, 3)])
    fabric = topology.fabric = replace(fabric, edge=replace(fabric.edge, blocked={Port(2, 4): NO_VLAN}))
    packet_ins = PacketInSettings(noisy, frozenset(_RING if fabric.punts_new_flows else ()))
    for reroutes in _reroutes(topology, ends) if scenario.reroutes else [{}]:
        compiler.update(fabric, topology.hosts.take_changes(), reroutes, packet_ins)
        while not compiler.is_complete:
            compiler.work_off()
        for table in compiler.desired.tables.values():
            yield from table.values()


def _with_groups(rule: Rule) -> Iterator[Rule]:
    """A rule that sends to one other switch may do so through a group, wherever the network has a second way."""
    yield rule
    if rule.kind in (Kind.ROUTE, Kind.REROUTE) and rule.exit and rule.exit.port in _LINK_PORTS:
        groups: list[Action] = [Failover(*_LINK_PORTS)]
        groups += [Select(_LINK_PORTS)] if rule.kind == Kind.ROUTE else []
        yield from (rule._replace(actions=(*rule.actions[:-1], group)) for group in groups)


def _settings(pipeline: Pipeline, swids: range, tags: bool) -> dict[str, Any]:
    profile = {
        "name": "tried",
        "tables": pipeline.tables,
        "swids": [swids[0], swids[-1]],
        "read_only_table_0": pipeline.read_only_table_0,
    }
    return {"profiles": [profile], "profile": "tried", "default_routes": "tags" if tags else "destination"}


@cache
def essential_rules(pipeline: Pipeline, swids: range, tags: bool) -> dict[Shape, Rule]:
    """Those without which a bridged network does not work."""
    rules = _compiled(EVERYTHING, _settings(pipeline, swids, tags))
    return {Shape.of(rule): rule for rule in rules if not cost_of_missing(rule)}


@cache
def sample_rules(pipeline: Pipeline, swids: range) -> dict[Shape, Sample]:
    """One rule of each shape, with the first thing that needs it."""
    tagged, untagged = (essential_rules(pipeline, swids, tags) for tags in (True, False))
    found = {shape: Sample(rule, EVERYTHING.needed_for) for shape, rule in untagged.items() if shape in tagged}
    for name, rules in (("tags", tagged), ("destination", untagged)):
        found |= {shape: Sample(rule, f"default_routes: {name}") for shape, rule in rules.items() if shape not in found}
    for scenario in _scenarios(swids[0]):
        for tags in (False,) if scenario.settings.get("mode") else (False, True):
            compiled = dict.fromkeys(_compiled(scenario, _settings(pipeline, swids, tags)))
            for rule in chain.from_iterable(map(_with_groups, compiled)):
                if (shape := Shape.of(rule)) not in found:
                    found[shape] = Sample(rule, _purpose(rule, scenario))
    one_table = Pipeline.over(pipeline.tables[:1], pipeline.read_only_table_0)
    for rule in first_rules(MODES["ospf"], one_table, metered=False):
        found.setdefault(Shape.of(rule), Sample(rule, "mode: ospf"))
    return found


def _purpose(rule: Rule, scenario: Scenario) -> str:
    if rule.meter:
        return "limits on packet-ins"
    if isinstance(rule.exit, Failover | Select):
        return "ecmp" if isinstance(rule.exit, Select) else "failover"
    if scenario is not EVERYTHING:
        return scenario.needed_for
    return "multicast" if rule.exit != Output(CONTROLLER) else "learning addresses"
