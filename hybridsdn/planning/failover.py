"""What a failure does to a plan before there is a new one, by the controller's own backups and repairs.

First the switches act alone: a fast-failover group leaves a dead port for its backup, and traffic that has no
backup is dropped. Then the controller repairs the default routes and withdraws the reroutes that crossed the failure.
"""

from collections.abc import Collection
from functools import cached_property

import numpy as np

from hybridsdn.model.arrays import Bools, Floats, Ints
from hybridsdn.model.hosts import Port
from hybridsdn.model.network import Network
from hybridsdn.planning.outages import Cabling
from hybridsdn.planning.problem import Plan, Problem
from hybridsdn.routing.graph import NO_LINK, paths_in
from hybridsdn.routing.live_routes import LiveRoutes, Wiring


def _wiring(network: Network) -> Wiring:
    """With the ports that a lab gives: hosts first, then the cables in order. Ports break ties between backups."""
    used = [switch.hosts for switch in network.switches]
    ends: dict[int, tuple[Port, Port]] = {}
    for cable in Cabling(network).cables:
        ports = {}
        for switch in network.visited((cable[0],)):
            used[switch] += 1
            ports[switch] = Port(network.switches[switch].dpid, used[switch])
        ends |= {link: (ports[network.links[link].source], ports[network.links[link].target]) for link in cable}
    return Wiring(network, tuple(ends[link] for link in range(len(network.links))))


class Deployed:
    """Owns a plan as the switches would hold it: each one's first choice and backup, for every destination and reroute.

    Failures are asked about one at a time, and none changes it.
    """

    def __init__(self, problem: Problem, plan: Plan) -> None:
        self._problem = problem
        self._plan = Plan(plan.reroutes, plan.default_routes)
        self._trees = problem.trees_of(plan)
        self._whole = _wiring(problem.network)

    @cached_property
    def _choices(self) -> tuple[Ints, Ints]:
        """The first choices and the backups, with a row for each destination and then one for each reroute."""
        problem, tail = self._problem, self._problem.graph.tail
        every = frozenset(switch.dpid for switch in problem.network.switches)
        failover = LiveRoutes(self._whole, self._whole, every, frozenset()).failover
        trees = self._trees.tolist()
        usual = [failover.to(destination, tree) for destination, tree in enumerate(trees)]
        rows = np.concatenate([np.arange(len(trees)), problem.tree[self._plan.table[0]]])
        first, backup = self._trees[rows], np.array(usual)
        own = []
        for row, (flow, path) in enumerate(self._plan.reroutes.items(), len(trees)):
            destination = problem.tree[flow]
            backups, unsafe = failover.beside(path, trees[destination], usual[destination])
            backup[destination, list(unsafe)] = NO_LINK
            first[row, tail[list(path)]] = path
            own.append(backups)
        backup = backup[rows]
        for row, backups in enumerate(own, len(trees)):
            backup[row, list(backups)] = list(backups.values())
        return first, backup

    @cached_property
    def _senders(self) -> tuple[Ints, Ints, Floats]:
        """The row of choices, the first switch and the rate of each pair's unmoved traffic, and of each reroute."""
        problem, pairs, moved = self._problem, self._problem.pairs, self._plan.table[0]
        staying = pairs.demand - np.bincount(pairs.of_flow[moved], problem.demand[moved], len(pairs.demand))
        return (
            np.concatenate([pairs.tree, len(self._trees) + np.arange(len(moved))]),
            np.concatenate([pairs.source, problem.source[moved]]),
            np.concatenate([np.maximum(staying, 0), problem.demand[moved]]),
        )

    @cached_property
    def _reverse(self) -> Ints:
        between = self._whole.link_between
        return np.array([*(between.get((other, one), NO_LINK) for one, other in self._whole.ends), NO_LINK])

    def _working(self, failed: Collection[int]) -> Bools:
        working = np.ones(self._problem.graph.links + 1, bool)
        working[[*failed, NO_LINK]] = False
        return working

    def on_backups(self, failed: Collection[int]) -> tuple[Floats, float]:
        """The load on each link while the switches act alone, and the traffic that does not arrive."""
        problem, graph, (first, backup) = self._problem, self._problem.graph, self._choices
        working = self._working(failed)
        sends = np.where(working[first], first, np.where(working[backup], backup, NO_LINK))
        row, switch, rate = self._senders
        goal = np.concatenate([np.arange(len(self._trees)), problem.target[self._plan.table[0]]])
        load, dropped = problem.background.copy(), 0.0
        arrival = np.full(len(row), NO_LINK)
        while len(row):
            link = sends[row, switch]
            # A switch never sends a frame out of the port that it came in on.
            goes = (link != NO_LINK) & (link != self._reverse[arrival])
            dropped += float(rate[~goes & (switch != goal[row])].sum())
            # Traffic for one destination that takes one link has the same fate from there on.
            merged, part = np.unique(row[goes] * graph.links + link[goes], return_inverse=True)
            rate = np.bincount(part, rate[goes], len(merged)).astype(np.float64)
            row, arrival = np.divmod(merged, max(graph.links, 1))
            switch = graph.head[arrival]
            load += np.bincount(arrival, rate, graph.links)
        return load, dropped

    def repaired_trees(self, failed: Collection[int], remaining: Network) -> Ints:
        """The default routes, by the links of the network that remains."""
        ends = tuple(ends for link, ends in enumerate(self._whole.ends) if link not in failed)
        routes = LiveRoutes(Wiring(remaining, ends), self._whole, frozenset(), frozenset())
        return np.array([routes.repaired(destination, tree) for destination, tree in enumerate(self._trees)])

    def surviving_reroutes(self, failed: Collection[int], after: Problem, position: Ints) -> Plan:
        """Those that cross no failed link and still fit. `position` has each flow's in the problem `after`."""
        working, (flows, table) = self._working(failed), self._plan.table
        whole = (working[table] | (table == NO_LINK)).all(axis=1)
        renumbered = np.where(working, np.cumsum(working) - 1, NO_LINK)
        kept = dict(zip(position[flows[whole]].tolist(), paths_in(renumbered[table[whole]]), strict=True))
        # A reroute may need more rules than before, where the default route beside it has changed.
        if (over := after.rules_used(Plan(kept)) - after.rule_budget).max() > 0:
            for flow in sorted(kept, key=after.demand.__getitem__):
                if (over[holders := after.rules_at(flow, kept[flow])] > 0).any():
                    over[holders] -= 1
                    del kept[flow]
        return Plan(kept)
