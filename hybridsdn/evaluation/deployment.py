"""What a plan would cost on switches: its rules by the controller's compiler, and their bytes."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from ipaddress import IPv4Address

import numpy as np

from hybridsdn.control.messages import Barrier, FlowMod, PacketOut, ToSwitch
from hybridsdn.evaluation.workloads import Workload, homes
from hybridsdn.model.arrays import Ints
from hybridsdn.model.flows import TCP, FlowKey, Reroute
from hybridsdn.model.hosts import Host, Port
from hybridsdn.model.network import Network, Path, Switch
from hybridsdn.model.profile import Pipeline, Profile
from hybridsdn.openflow.framework import ofproto, parser
from hybridsdn.openflow.requests import framed, requests_for
from hybridsdn.planning.problem import Plan
from hybridsdn.routing.edge import ProgrammedHost
from hybridsdn.routing.fabric import Fabric
from hybridsdn.routing.flow_route import route_of
from hybridsdn.routing.live_routes import LiveRoutes, Wiring
from hybridsdn.routing.modes import BRIDGED
from hybridsdn.routing.prefixes import Prefixes
from hybridsdn.rules.compiler import Compiler, PacketInSettings
from hybridsdn.rules.reroutes import reroute_rules
from hybridsdn.rules.rule import Output, Rule

_SHORTEST_FRAME = bytes(60)
_ONE_TABLE = Profile(Pipeline.over([0]))


def _size(message: ToSwitch) -> int:
    return sum(len(framed(request, 0)) for request in requests_for(message))


def packet_in_bytes() -> int:
    """The shortest frame, such as an ARP request, sent to the controller, and the packet-out that answers it."""
    match = parser.OFPMatch(in_port=1).serialize(bytearray(), 0)
    packet_in = ofproto.OFP_PACKET_IN_SIZE - ofproto.OFP_MATCH_SIZE + match + 2 + len(_SHORTEST_FRAME)
    return int(packet_in) + _size(PacketOut(0, (1,), _SHORTEST_FRAME))


class _ChosenRoutes(LiveRoutes):
    """Default routes that are given, as a planner may have picked them among the equal-cost ones."""

    def __init__(self, wiring: Wiring, trees: Ints) -> None:
        super().__init__(wiring, wiring, frozenset(), frozenset())
        self._chosen: list[list[int]] = trees.tolist()

    def tree(self, destination: int, ecmp_index: int = 0) -> list[int]:
        return self._chosen[destination]


def _fabric(network: Network, tagged: bool, ecmp: bool, profile: Profile) -> Fabric:
    """Switches are numbered by position. Hosts have the first ports, and each link has one of its own at each end."""
    first = [switch.hosts + 1 for switch in network.switches]
    sending = {
        link: Port(at, first[at] + n) for at, links in enumerate(network.outgoing) for n, link in enumerate(links)
    }
    last = max((port.number for port in sending.values()), default=0) + 1
    ends = tuple((sending[n], Port(link.target, last + n)) for n, link in enumerate(network.links))
    switches = tuple(Switch(switch.name, position) for position, switch in enumerate(network.switches))
    wiring, dpids = Wiring(Network(network.name, switches, network.links), ends), range(len(switches))
    edges = {dpid: tuple(range(1, first[dpid])) for dpid in dpids}
    return Fabric(
        routes=LiveRoutes(wiring, wiring, frozenset(), frozenset(dpids if ecmp else ())),
        swids={dpid: dpid + 1 for dpid in dpids},
        profiles=dict.fromkeys(dpids, profile),
        edge_ports=edges,
        fabric_ports={dpid: tuple(sending[link].number for link in network.outgoing[dpid]) for dpid in dpids},
        other_ports=dict.fromkeys(dpids, ()),
        edge_capacity={Port(dpid, number): 0.0 for dpid, numbers in edges.items() for number in numbers},
        peers={one: other.dpid for one, other in ends},
        absent=frozenset(),
        mode=BRIDGED,
        prefixes=Prefixes(),
        policies={},
        tagged=tagged,
    )


class Deployment:
    """Owns the compiled rules of one network and workload."""

    def __init__(
        self, network: Network, workload: Workload, tagged: bool, ecmp: bool, trees: Ints | None = None
    ) -> None:
        """Compiles the default rules. As in the papers, a switch has one table, and tag rules for hosts it sends to.

        For nested reroutes, give the `trees` of the default routes. Switches then have the usual four tables.
        """
        profile = _ONE_TABLE if trees is None else Profile()
        self.fabric = _fabric(network, tagged, ecmp, profile)
        if trees is not None:
            self.fabric = replace(self.fabric, routes=_ChosenRoutes(self.fabric.routes.working, trees))
        self._workload = workload
        self._hosts = [
            Host(f"02:00:{n.to_bytes(4, 'big').hex(':')}", port) for n, port in enumerate(self.fabric.edge_capacity)
        ]
        self._sizes: dict[object, int] = {}
        senders: list[set[int]] = [set() for _ in self._hosts]
        wanted = np.unique(workload.receiver * len(network.switches) + homes(network)[workload.sender])
        for receiver, switch in zip(*(part.tolist() for part in np.divmod(wanted, len(network.switches))), strict=True):
            senders[receiver] |= {switch} - {self._hosts[receiver].port.dpid}
        compiler = self._compiler = Compiler(_fabric(Network("", (), ()), tagged, ecmp, profile), {}, lambda: None)
        reach = {
            host.mac: ProgrammedHost(host, frozenset(asking)) for host, asking in zip(self._hosts, senders, strict=True)
        }
        compiler.update(self.fabric, reach, {}, PacketInSettings())
        while not compiler.is_complete:
            compiler.work_off()
        tables = [compiler.desired.tables[dpid] for dpid in self.fabric.swids]
        self.default_rules: Ints = np.array(list(map(len, tables)))
        questions = sum(map(len, senders)) if tagged else sum(map(bool, senders))
        flow_mods = sum(self._bytes(rule) for it in tables for rule in it.values())
        self.default_bytes = questions * packet_in_bytes() + flow_mods
        self.miss_bytes = packet_in_bytes() + round(flow_mods / max(int(self.default_rules.sum()), 1))
        """What one table miss would cost, with a flow-mod of the default rules' mean size."""

    def _bytes(self, rule: Rule) -> int:
        """Rules of one shape have one size, so only the first of each is encoded."""
        shape = *((name, type(value)) for name, value in rule.match), *map(type, rule.actions), rule.goto, rule.meter
        if shape not in self._sizes:
            self._sizes[shape] = _size(FlowMod(0, rule))
        return self._sizes[shape]

    def reroute(self, flow: int, path: Path) -> Reroute:
        """For a flow of the workload."""
        ends = int(self._workload.sender[flow]), int(self._workload.receiver[flow])
        key = FlowKey(
            str(IPv4Address(10 << 24 | ends[0])), str(IPv4Address(10 << 24 | ends[1])), TCP, flow & 0xFFFF, flow >> 16
        )
        return Reroute(key, self._hosts[ends[0]], self._hosts[ends[1]], tuple(self.fabric.ends[link] for link in path))

    def _rules(self, flow: int, path: Path, holders: list[int] | None) -> Iterator[tuple[int, Rule]]:
        fabric, reroute = self.fabric, self.reroute(flow, path)
        route = route_of(fabric, reroute.flow, reroute.sender, reroute.receiver)
        assert route
        ports = {fabric.ends[link][0].dpid: fabric.ends[link][0].number for link in path} | dict(
            [reroute.receiver.port]
        )
        at = route.rules_at(path) if holders is None else holders
        return reroute_rules(fabric, reroute, route.legs[0], {dpid: Output(ports[dpid]) for dpid in at})

    def _totals(self, rules: Iterable[tuple[int, Rule]]) -> tuple[Ints, int]:
        counts, size = np.zeros(len(self.default_rules), np.int64), 0
        for dpid, rule in rules:
            counts[dpid] += 1
            size += self._bytes(rule)
        return counts, size + 2 * _size(Barrier(0)) * int(np.count_nonzero(counts))

    def of(self, plan: Plan, flows: Ints) -> tuple[Ints, int]:
        """The reroute rules of each switch, and their bytes. `flows` gives the plan's in the workload."""
        return self._totals(
            rule
            for flow, path in plan.reroutes.items()
            for rule in self._rules(
                int(flows[flow]), path, None if plan.rules_at is None else list(plan.rules_at[flow])
            )
        )

    def of_nested(self, reroutes: Mapping[FlowKey, Reroute]) -> tuple[Ints, int]:
        """The same for reroutes of several sizes, whose rules depend on each other."""
        self._compiler.update(self.fabric, {}, reroutes, PacketInSettings())
        tables = self._compiler.desired.tables
        return self._totals((dpid, rule) for dpid, table in tables.items() for rule in table.reroutes.values())
