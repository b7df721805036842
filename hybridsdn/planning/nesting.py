"""Flows inside other flows, planned from the widest inward.

A host pair holds its five-tuples, and the traffic between two switches holds its host pairs. A flow with no reroute of
its own goes where the nearest rerouted flow around it goes. So one rule can move a whole sum, and a narrower rule can
take a part of it elsewhere.

Algorithms know nothing of this. Each depth is an ordinary problem, in which a flow's demand is all that follows it,
its default route is the path of the flow around it, and the other depths are background.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hybridsdn.model.arrays import Bools, Floats, Ints
from hybridsdn.model.network import Path
from hybridsdn.planning.problem import Plan, Problem

NO_FLOW = -1


@dataclass(frozen=True, eq=False)
class NestedProblem:
    """A problem whose flows form trees. A flow's demand in `problem` leaves out that of the flows inside it."""

    problem: Problem
    parent: Ints
    """The nearest flow around each, or NO_FLOW."""

    @cached_property
    def depth(self) -> Ints:
        depth = np.zeros(len(self.parent), np.int64)
        above = self.parent
        while (inside := above != NO_FLOW).any():
            depth += inside
            above = np.where(inside, self.parent[above], NO_FLOW)
        return depth

    def _nearest(self, marked: Bools) -> Ints:
        """For each flow: itself if it is marked, else the nearest marked flow around it, else NO_FLOW."""
        found = np.arange(len(marked))
        while (climbing := (found != NO_FLOW) & ~marked[found]).any():
            found[climbing] = self.parent[found[climbing]]
        return found

    def _marked(self, flows: Ints) -> Bools:
        marked = np.zeros(len(self.parent), bool)
        marked[flows] = True
        return marked

    def _gathered(self, marked: Bools) -> Floats:
        """The demands, with each moved up to the nearest marked flow."""
        carrier = self._nearest(marked)
        carrier = np.where(carrier == NO_FLOW, np.arange(len(carrier)), carrier)
        return np.bincount(carrier, self.problem.demand, len(carrier)).astype(np.float64)

    def flattened(self, plan: Plan) -> Problem:
        """An ordinary problem that gives this plan the same loads."""
        return replace(self.problem, demand=self._gathered(self._marked(plan.table[0])))

    def _paths_around(self, reroutes: Mapping[int, Path], flow: int) -> Iterator[Path]:
        """Those of the rerouted flows that hold a flow, the nearest first."""
        while (flow := int(self.parent[flow])) != NO_FLOW:
            if flow in reroutes:
                yield reroutes[flow]

    def path(self, plan: Plan, flow: int) -> Path:
        own = plan.reroutes.get(flow)
        return own or next(self._paths_around(plan.reroutes, flow), None) or self.problem.default_path(flow)

    def _rules_at(self, reroutes: Mapping[int, Path], flow: int) -> list[int]:
        """Where its path leaves the default route, and where it meets the rule of a flow around it."""
        problem, path = self.problem, reroutes[flow]
        wider = {switch for around in self._paths_around(reroutes, flow) for switch in problem.rules_at(flow, around)}
        return list({*problem.rules_at(flow, path), *wider.intersection(problem.network.visited(path))})

    def rules(self, plan: Plan, flows: Iterable[int]) -> Ints:
        """How many each switch has for some of a plan's reroutes."""
        switches = [switch for flow in flows for switch in self._rules_at(plan.reroutes, flow)]
        return np.bincount(switches, minlength=len(self.problem.rule_budget))

    def within_budgets(self, plan: Plan) -> Plan:
        """Without the reroutes that have no room. Wider ones come first, and then larger ones."""
        room, kept = self.problem.rule_budget.copy(), dict(plan.reroutes)
        demand = self.flattened(plan).demand
        for flow in sorted(kept, key=lambda flow: (self.depth[flow], -demand[flow])):
            switches = self._rules_at(kept, flow)
            if switches and room[switches].all():
                room[switches] -= 1
            else:
                del kept[flow]
        return Plan(kept)

    def _trees(self, members: Ints, plan: Plan) -> tuple[Ints, Ints]:
        """The default routes of some flows, and each one's row. A rerouted flow around one lays its path over them."""
        problem = self.problem
        parents = self.parent[members]
        around = np.where(parents == NO_FLOW, NO_FLOW, self._nearest(self._marked(plan.table[0]))[parents])
        carriers = np.unique(around[around != NO_FLOW])
        overlaid = problem.trees[problem.tree[carriers]]
        for row, carrier in zip(overlaid, carriers.tolist(), strict=True):
            links = list(plan.reroutes[carrier])
            row[problem.graph.tail[links]] = links
        rows = np.where(around == NO_FLOW, problem.tree[members], len(problem.trees) + carriers.searchsorted(around))
        return np.vstack([problem.trees, overlaid]), rows

    def part(self, members: Ints, plan: Plan) -> Problem:
        """The problem of placing some flows, none inside another, while the rest keep to a plan."""
        problem, is_member = self.problem, self._marked(members)
        others = Plan({flow: path for flow, path in plan.reroutes.items() if not is_member[flow]})
        demand = self._gathered(is_member | self._marked(others.table[0]))
        # A flow may take the room of those inside it, as one rule for it can do more than one for any of them.
        outside = self._nearest(is_member) == NO_FLOW
        used = self.rules(plan, (flow for flow in others.reroutes if outside[flow]))
        trees, rows = self._trees(members, others)
        part = replace(
            problem,
            trees=trees,
            source=problem.source[members],
            target=problem.target[members],
            tree=rows,
            demand=demand[members],
            background=replace(problem, demand=np.where(is_member, 0.0, demand)).load(others),
            rule_budget=np.maximum(problem.rule_budget - used, 0),
        )
        installed = {
            int(row): plan.reroutes[members[row]] for row in np.flatnonzero(self._marked(plan.table[0])[members])
        }
        return replace(part, installed=Plan({row: path for row, path in installed.items() if part.rules_at(row, path)}))


def merged(plan: Plan, members: Ints, part: Plan) -> Plan:
    """A plan, with that of a part in place of what it said about the part's flows."""
    replaced = set(members[np.isin(members, plan.table[0])].tolist())
    kept = {flow: path for flow, path in plan.reroutes.items() if flow not in replaced}
    return Plan(kept | {int(members[row]): path for row, path in part.reroutes.items()})
