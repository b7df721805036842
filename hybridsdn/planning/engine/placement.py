"""Where the movable flows are, and the moves that are worth making."""

from typing import NamedTuple

import numpy as np

from hybridsdn.model.arrays import Bools, Floats, Ints
from hybridsdn.planning.engine.congestion import Congestion, Entries, not_in
from hybridsdn.planning.problem import Plan, Problem
from hybridsdn.routing.graph import NO_LINK, along, differ, paths_in, widened
from hybridsdn.routing.tree_loads import tree_load

# With more flows than this, those below the mean of their switch pair stay on their default routes.
_FEW = 20_000
# No search gets to move nearly this many, and each takes memory, so past it only each pair's largest are kept.
_MOST = 1_000_000
_PASSES = 3
_UP, _STEP, _DOWN = 1.3, 0.03, 0.8
_TINY = 1e-12


class Prices(NamedTuple):
    """What a flow pays besides congestion, as a share of what it costs on one link at the reference."""

    change: float
    rule: float
    hop: float
    fee: float
    """For a rule, whatever the flow's size, in units of a typical moved flow."""
    change_fee: float = 0.0
    """The same for leaving the installed path."""


class Snapshot(NamedTuple):
    moved: Ints
    paths: Ints
    load: Floats
    room: Ints


def _movable(problem: Problem) -> Ints:
    """Grouped by switch pair, and within a pair largest first."""
    pairs, wanted = problem.pairs, problem.demand > 0
    if len(wanted) > _FEW:
        wanted &= problem.demand >= 0.999 * (pairs.demand / np.bincount(pairs.of_flow))[pairs.of_flow]
    wanted[problem.installed.table[0]] = True
    flows = np.flatnonzero(wanted)
    flows = flows[
        np.argsort(pairs.of_flow[flows] - problem.demand[flows] / (2 * problem.demand.max(initial=1)), kind="stable")
    ]
    if len(flows) <= _MOST or problem.installed.reroutes:
        return flows
    counts = np.bincount(pairs.of_flow[flows])
    ends = np.cumsum(counts) - counts + np.ceil(counts * (_MOST / len(flows)))
    return flows[np.arange(len(flows)) < np.repeat(ends, counts)]


class Placement:
    """Flows are numbered here by their position in `flows`."""

    def __init__(self, problem: Problem, trees: Ints, prices: Prices) -> None:
        self.problem, self.graph, self.trees, self.prices = problem, problem.graph, trees, prices
        graph, pairs = problem.graph, problem.pairs
        self.flows = _movable(problem)
        self.pair, self.rate = pairs.of_flow[self.flows], problem.demand[self.flows]
        self.source, self.tree = problem.source[self.flows], problem.tree[self.flows]
        self.default_paths = graph.walk(trees, pairs.tree, pairs.source)
        """For each pair."""
        self.links = Congestion(
            graph, problem.background + tree_load(graph, trees, pairs.tree, pairs.source, pairs.demand)
        )
        self.paths = self.default_paths[self.pair]
        self.moved = np.zeros(len(self.flows), bool)
        self.pinned = np.zeros(len(self.flows), bool)
        self.room = np.append(problem.rule_budget, 0)
        self.scarcity = np.zeros(len(self.room))
        """A further fee for a rule on each switch, which rises while the switch is full."""
        self.ran_short = False
        self.typical = 0.0
        """The mean size of the moved flows, in which fees are reckoned."""
        self.narrowest = graph.capacity[self.default_paths].min(axis=1)
        """For each pair."""
        self.longest = problem.max_stretch * graph.distance[problem.roots[pairs.tree], pairs.source]
        self.installed = self.paths
        self._install()
        self.installed = self.paths.copy()

    def _install(self) -> None:
        """Start from the installed reroutes, as far as they are still allowed."""
        flows, table = self.problem.installed.table
        row = np.zeros(len(self.problem.flows), np.int64)
        row[self.flows] = np.arange(len(self.flows))
        largest_first = np.argsort(-self.problem.demand[flows], kind="stable")
        self.offer(row[flows[largest_first]], table[largest_first], forced=True)

    def size(self, rows: Ints) -> Floats:
        """A flow's share of the narrowest link of its default route, at the reference utilization."""
        return np.minimum(self.rate[rows] / (self.narrowest[self.pair[rows]] * self.links.reference), 1.0)

    def rule_fees(self) -> Floats:
        """For each switch."""
        return self.typical * (self.prices.fee + self.scarcity)

    def price_scarcity(self) -> None:
        """Make rules dearer on full switches, so that the reroutes worth least give up their room."""
        full = (self.room[:-1] <= 0) & (self.problem.rule_budget > 0)
        self.ran_short |= bool(full.any())
        self.scarcity[:-1] = np.where(full, self.scarcity[:-1] * _UP + _STEP, self.scarcity[:-1] * _DOWN)

    def holders(self, rows: Ints, table: Ints) -> Ints:
        """The switch at each link of a table that needs a rule, and -1 elsewhere."""
        return np.where(self.graph.deviations(self.trees, self.tree[rows], table), self.graph.tail[table], -1)

    def within_stretch(self, rows: Ints, table: Ints) -> Bools:
        within: Bools = along(self.graph.weight[table]) <= self.longest[self.pair[rows]] * (1 + 1e-10)
        return within

    def price(self, rows: Ints, table: Ints, holders: Ints) -> Floats:
        prices, rules = self.prices, holders >= 0
        changed = differ(table, self.installed[rows])
        shares = prices.change * changed + prices.rule * along(rules) + prices.hop * along(table != NO_LINK)
        fees = self.typical * prices.change_fee * changed + along(self.rule_fees()[holders] * rules)
        price: Floats = shares * self.size(rows) + fees
        return price

    def offer(self, rows: Ints, new: Ints, forced: bool = False) -> int:
        """Make those of the moves that gain and fit, best first. Each flow is offered once. Returns how many."""
        old = self.paths[rows]
        joins, leaves = not_in(new, old), not_in(old, new)
        had, needs = self.holders(rows, old), self.holders(rows, new)
        extra = self.price(rows, new, needs) - self.price(rows, old, had)
        rate, links = self.rate[rows], self.links
        allowed = (along(joins) > 0) & ~self.pinned[rows] & self.within_stretch(rows, new)
        if forced:
            extra, order = np.full(len(rows), -np.inf), np.flatnonzero(allowed)
        else:
            alone = Entries(np.nonzero(joins)[0], new[joins]), Entries(np.nonzero(leaves)[0], old[leaves])
            gain = links.gains(*alone, rate, together=False) - extra
            order = np.flatnonzero(allowed & (gain > _TINY))
            order = order[np.argsort(-gain[order] / np.maximum(along(needs[order] >= 0), 1), kind="stable")]
        if not len(order):
            return 0
        rows, old, new, had, needs = (array[order] for array in (rows, old, new, had, needs))
        extra, rate = extra[order], rate[order]
        joined, left = Entries.of(new, joins[order]), Entries.of(old, leaves[order])
        taken, freed = Entries.of(needs, not_in(needs, had)), Entries.of(had, not_in(had, needs))

        waiting, made = np.ones(len(rows), bool), np.zeros(len(rows), bool)
        for _ in range(_PASSES):
            waiting[taken.move[self.room[taken.place] <= 0]] = False
            good = waiting & (
                links.gains(joined.among(waiting), left.among(waiting), rate, together=True) - extra > _TINY
            )
            good &= self._fit(taken.among(good), len(rows))
            links.shift(joined.among(good), left.among(good), rate)
            self.room += np.bincount(freed.among(good).place, minlength=len(self.room))
            self.room -= np.bincount(taken.among(good).place, minlength=len(self.room))
            made |= good
            waiting &= ~good
            if waiting.any():
                waiting &= links.gains(joined.among(waiting), left.among(waiting), rate, together=False) - extra > _TINY
            if not waiting.any():
                break
        self._record(rows[made], new[made], needs[made].max(axis=1) >= 0)
        return int(made.sum())

    def _fit(self, taken: Entries, moves: int) -> Bools:
        fits = np.ones(moves, bool)
        fits[taken.move[taken.earlier(np.ones(len(taken.move))) >= self.room[taken.place]]] = False
        return fits

    def _record(self, rows: Ints, table: Ints, off_default: Bools) -> None:
        table = table[:, : (table != NO_LINK).any(axis=0).sum()]
        self.paths = widened(self.paths, table.shape[1])
        self.paths[rows] = widened(table, self.paths.shape[1])
        self.moved[rows] = off_default

    @property
    def rules(self) -> int:
        return int(self.problem.rule_budget.sum() - self.room.sum())

    def snapshot(self) -> Snapshot:
        rows = np.flatnonzero(self.moved)
        return Snapshot(rows, self.paths[rows], self.links.load.copy(), self.room.copy())

    def restore(self, snapshot: Snapshot) -> None:
        rows, table, load, room = snapshot
        moved = np.flatnonzero(self.moved)
        self._record(moved, self.default_paths[self.pair[moved]], np.zeros(len(moved), bool))
        self._record(rows, table, np.ones(len(rows), bool))
        self.links.load, self.room = load.copy(), room.copy()

    def plan(self) -> Plan:
        rows = np.flatnonzero(self.moved)
        rows = rows[np.argsort(self.flows[rows])]
        tree, switch = np.nonzero(self.trees != self.problem.trees)
        turns = zip(zip(tree.tolist(), switch.tolist(), strict=True), self.trees[tree, switch].tolist(), strict=True)
        return Plan(dict(zip(self.flows[rows].tolist(), paths_in(self.paths[rows]), strict=True)), dict(turns))
