"""Where a set of tables sends traffic."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import cached_property

from hybridsdn.model.hosts import Port
from hybridsdn.rules.forwarding import route_key
from hybridsdn.rules.pipeline import Pipeline
from hybridsdn.rules.rule import UNTAGGED, Kind, Match, Rule, Value
from hybridsdn.rules.tables import Tables

Flow = tuple[Value | None, Match]
"""A rerouted flow's destination, and the rest of its match."""
NextHop = Callable[[int, bool], int | None]
"""The switch after a switch, for traffic that enters the network there or not; None where it leaves or misses."""
DEAD = -1
"""The next hop over a link that is gone."""


def flow_of_rule(rule: Rule) -> Flow:
    return rule.destination, rule.flow_match


def walk(next_hop: NextHop, start: int) -> list[int]:
    """The switches from `start` on. It ends in DEAD if the traffic is lost, to a failure or to a loop."""
    trail, switch = [start], next_hop(start, True)
    while switch is not None:
        if switch == DEAD or switch in trail:
            return [*trail, DEAD]
        trail.append(switch)
        switch = next_hop(switch, False)
    return trail


class Hops:
    def __init__(self, tables: Tables, peers: Mapping[Port, int], pipeline: Pipeline) -> None:
        self._tables = tables
        self._peers = peers
        self._pipeline = pipeline

    @cached_property
    def reroutes(self) -> dict[Flow, dict[int, Rule]]:
        found: dict[Flow, dict[int, Rule]] = defaultdict(dict)
        for dpid, table in self._tables.items():
            for rule in table.reroutes.values():
                found[flow_of_rule(rule)][dpid] = rule
        return dict(found)

    def port(self, dpid: int, rule: Rule | None) -> Port | None:
        """The port that a route or a reroute sends on: the first whose link works, or else its first."""
        if rule is None or rule.kind not in (Kind.ROUTE, Kind.REROUTE) or (way := rule.exit) is None:
            return None
        ports = [Port(dpid, number) for number in way.ports]
        return next((port for port in ports if port in self._peers), ports[0])

    def after(self, dpid: int, rule: Rule | None) -> int | None:
        port = self.port(dpid, rule)
        return None if port is None else self._peers.get(port, DEAD)

    def route(self, destination: Value | None, dpid: int) -> Rule | None:
        table = self._tables.get(dpid)
        return table.find(route_key(self._pipeline, destination)) if table else None

    def default(self, destination: Value | None) -> NextHop:
        known: dict[int, int | None] = {}

        def next_hop(dpid: int, entering: bool) -> int | None:
            if dpid not in known:
                known[dpid] = self.after(dpid, self.route(destination, dpid))
            return known[dpid]

        return next_hop

    def of(self, flow: Flow) -> NextHop:
        rules, default = self.reroutes.get(flow, {}), self.default(flow[0])

        def next_hop(dpid: int, entering: bool) -> int | None:
            # In a single table the rule at the ingress pushes the tag, and so misses traffic that comes back.
            if (rule := rules.get(dpid)) and (entering or ("vlan_vid", UNTAGGED) not in rule.match):
                return self.after(dpid, rule)
            return default(dpid, entering)

        return next_hop
