"""Where a set of tables sends traffic."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import lru_cache

from hybridsdn.model.addresses import length_of, prefix_of
from hybridsdn.model.flows import FlowSize
from hybridsdn.model.hosts import Destination, Port
from hybridsdn.routing.fabric import Fabric
from hybridsdn.rules.forwarding import route_key
from hybridsdn.rules.matches import Match
from hybridsdn.rules.pipeline import TAGGED
from hybridsdn.rules.rule import Kind, PushTag, Rule, Select
from hybridsdn.rules.tables import Tables

Flow = tuple[Destination, Match]
"""A rerouted flow's destination, and the rest of its match."""
NextHops = Callable[[int, bool], tuple[int, ...]]
"""The switches that may follow a switch, for traffic that enters there or not; none where it leaves or misses."""
DEAD = -1
"""The next hop over a link that is gone."""


def flow_of_rule(rule: Rule) -> Flow:
    return rule.destination, rule.flow_match


def walk(next_hops: NextHops, start: int) -> list[int]:
    """`start`, and each switch that its traffic may meet, before those that it leads to.

    It ends in DEAD if any of the traffic is lost, to a failure or to a loop.
    """
    done: dict[int, None] = {}
    trail = {start: iter(next_hops(start, True))}
    lost = False
    while trail:
        switch = next(trail[next(reversed(trail))], None)
        if switch is None:
            done[trail.popitem()[0]] = None
        elif switch == DEAD or switch in trail:
            lost = True
        elif switch not in done:
            trail[switch] = iter(next_hops(switch, False))
    return [*reversed(done), *([DEAD] if lost else ())]


@lru_cache(maxsize=16_384)
def _with_shorter_prefixes(destination: Destination) -> tuple[Destination, ...]:
    prefix = destination.receiver
    if not (length := length_of(prefix)):
        return (destination,)
    return destination, *_with_shorter_prefixes(destination._replace(receiver=prefix_of(prefix, length - 1)))


class _Reroutes(Mapping[Flow, dict[int, Rule]]):
    """Each rerouted flow's rule on each switch. Only the flows that are asked for are looked up."""

    def __init__(self, tables: Tables) -> None:
        self._tables = {dpid: table for dpid, table in tables.items() if table.reroutes}
        self._found: dict[Flow, dict[int, Rule]] = {}

    def __getitem__(self, flow: Flow) -> dict[int, Rule]:
        if flow not in self._found:
            held = ((dpid, table.index.to.get(flow[0], {}).get(flow[1])) for dpid, table in self._tables.items())
            self._found[flow] = {dpid: next(reversed(rules.values())) for dpid, rules in held if rules}
        if not self._found[flow]:
            raise KeyError(flow)
        return self._found[flow]

    def __iter__(self) -> Iterator[Flow]:
        destinations = dict.fromkeys(each for table in self._tables.values() for each in table.index.to)
        return (flow for destination in destinations for flow in self.to(destination))

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def to(self, destination: Destination) -> list[Flow]:
        flows = (fields for table in self._tables.values() for fields in table.index.to.get(destination, ()))
        return [(destination, fields) for fields in dict.fromkeys(flows)]

    def sizes_to(self, destination: Destination) -> set[FlowSize]:
        return {size for table in self._tables.values() for size in table.index.flow_sizes.get(destination, ())}

    def counts_of(self, flows: Iterable[Flow]) -> Counter[int]:
        return Counter(dpid for flow in flows for dpid in self.get(flow, ()))

    def counts(self) -> Counter[int]:
        """How many reroute rules each switch has."""
        return Counter({dpid: len(table.reroutes) for dpid, table in self._tables.items()})


class ForwardingGraph:
    """Answers which switch follows which, for a destination or a rerouted flow, under one set of tables.

    It caches what it finds, so the tables must not change while it is in use.
    """

    def __init__(self, tables: Tables, fabric: Fabric) -> None:
        self._tables = tables
        self.fabric = fabric
        self.reroutes = _Reroutes(tables)

    def forwards(self, dpid: int) -> bool:
        return any(rule.kind in (Kind.ROUTE, Kind.DELIVERY) for rule in self._tables[dpid].values())

    def ports(self, dpid: int, rule: Rule | None) -> list[Port]:
        """Those that a route or a reroute may send on. A group leaves out those whose link is gone, if it can."""
        if rule is None or rule.kind not in (Kind.ROUTE, Kind.REROUTE) or (way := rule.exit) is None:
            return []
        ports = [Port(dpid, number) for number in way.ports]
        working = [port for port in ports if port in self.fabric.peers] or ports
        return working if isinstance(way, Select) else working[:1]

    def route(self, destination: Destination, dpid: int) -> Rule | None:
        if table := self._tables.get(dpid):
            pipeline = self.fabric.profiles[dpid].pipeline
            for covering in _with_shorter_prefixes(destination) if "/" in destination.receiver else (destination,):
                if rule := table.find(route_key(pipeline, covering)):
                    return rule
        return None

    def default_ports(self, destination: Destination, dpid: int) -> list[Port]:
        fabric = self.fabric
        if fabric.mode.owns_default_routes:
            return self.ports(dpid, self.route(destination, dpid))
        if "/" not in destination.receiver or not (attachment := fabric.prefixes.longest(destination.receiver)):
            return []
        links = fabric.routes.choices(fabric.position[attachment.dpid])[fabric.position[dpid]]
        return [fabric.ends[link][0] for link in links]

    def _behind(self, ports: list[Port]) -> tuple[int, ...]:
        return tuple(self.fabric.peers.get(port, DEAD) for port in ports)

    def default(self, destination: Destination) -> NextHops:
        known: dict[int, tuple[int, ...]] = {}

        def next_hops(dpid: int, entering: bool) -> tuple[int, ...]:
            if dpid not in known:
                known[dpid] = self._behind(self.default_ports(destination, dpid))
            return known[dpid]

        return next_hops

    def of(self, flow: Flow) -> NextHops:
        rules = self.reroutes.get(flow, {})
        default = self.default(flow[0])

        def next_hops(dpid: int, entering: bool) -> tuple[int, ...]:
            # A rule that gives the tag misses traffic that comes back.
            if (rule := rules.get(dpid)) and (entering or not (rule.priority >= TAGGED or PushTag() in rule.actions)):
                return self._behind(self.ports(dpid, rule))
            return default(dpid, entering)

        return next_hops
