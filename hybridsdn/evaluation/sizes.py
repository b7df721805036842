"""A workload planned as 'flow: auto' plans it: by switch pair, then by switch and host, then flow by flow.

After each step the controller's own checks say which reroutes can be in force together, and its compiler counts their
rules. A flow whose path it would refuse gets its next best one, or else the next step makes up for it.
"""

from collections import Counter
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from hybridsdn.evaluation.deployment import Deployment
from hybridsdn.evaluation.second_choices import SecondChoices
from hybridsdn.model.arrays import Ints
from hybridsdn.model.flows import WIDER_FLOWS, FlowKey, Granularity, Reroute
from hybridsdn.model.network import Path
from hybridsdn.planning.nesting import NO_FLOW, NestedProblem, merged
from hybridsdn.planning.offline import checked_plan
from hybridsdn.planning.problem import Plan, Planner, Problem
from hybridsdn.routing.flow_route import route_of
from hybridsdn.routing.overlaps import Overlaps

_SWITCH_PAIRS, _TO_HOSTS, _FIVE_TUPLES = range(3)


class _Step(NamedTuple):
    depth: int
    budget_share: float
    """Of the rule budgets, what may be in use after it. Narrower flows need room to trim."""
    largest_pair: float = 0.0
    """A switch pair that takes more than this share of a link is moved host by host."""


# Large pairs are placed first, but cannot balance links finely. So their parts are then placed beside the small pairs.
_STEPS = (
    _Step(_SWITCH_PAIRS, 0.6, largest_pair=0.6),
    *(_Step(_SWITCH_PAIRS, share, largest_pair=0.1) for share in (0.7, 0.8, 0.8)),
    *(_Step(_TO_HOSTS, share) for share in (0.85, 0.9)),
    *(_Step(_FIVE_TUPLES, share) for share in (0.95, 1.0)),
)


class _Admitted(NamedTuple):
    plan: Plan
    reroutes: list[Reroute]
    rules: Ints
    """On each switch, as the controller counts them."""


class SizedPlanning:
    """Owns one problem's flows with their sums. The flows keep their numbers, and the sums are numbered after them."""

    def __init__(self, problem: Problem, flows: Ints, receivers: Ints, deployment: Deployment) -> None:
        """`flows` gives each of the problem's flows in the deployment's workload, and `receivers` its host."""
        self._deployment = deployment
        switches, count = problem.graph.switches, len(flows)
        _, to_hosts, host_of = np.unique(receivers * switches + problem.source, return_index=True, return_inverse=True)
        between = (problem.target * switches + problem.source)[to_hosts]
        _, pairs, pair_of = np.unique(between, return_index=True, return_inverse=True)
        members = np.concatenate([np.arange(count), to_hosts, to_hosts[pairs]])
        self._example = flows[members]
        """For each flow or sum, a flow of the workload that is in it."""
        self.nested = NestedProblem(
            replace(
                problem,
                source=problem.source[members],
                target=problem.target[members],
                tree=problem.tree[members],
                demand=np.append(problem.demand, np.zeros(len(members) - count)),
            ),
            np.concatenate([count + host_of, count + len(to_hosts) + pair_of, np.full(len(pairs), NO_FLOW)]),
        )

    def _reroute(self, flow: int, path: Path) -> Reroute:
        reroute = self._deployment.reroute(int(self._example[flow]), path)
        ingress, egress = reroute.sender.port.dpid, reroute.receiver.port.dpid
        keys = reroute.flow.from_switch(ingress, egress), reroute.flow.from_switch(ingress), reroute.flow
        return replace(reroute, flow=keys[self.nested.depth[flow]])

    def _admit(self, flow: int, path: Path, overlaps: Overlaps, used: Counter[int]) -> Reroute | None:
        reroute = self._reroute(flow, path)
        route = route_of(self._deployment.fabric, reroute.flow, reroute.sender, reroute.receiver)
        assert route
        if isinstance(nesting := overlaps.nesting_of(reroute.flow, route, path), str):
            return None
        rules_at = route.rules_at(path, nesting.shields)
        if not rules_at or any(used[dpid] >= self.nested.problem.rule_budget[dpid] for dpid in rules_at):
            return None
        used.update(rules_at)
        overlaps.admit(reroute.flow, route, path, frozenset(rules_at))
        return replace(reroute, nesting=nesting)

    def _admitted(self, plan: Plan) -> _Admitted:
        """What the controller would put in force of a plan, with other paths for the flows whose own it refuses."""
        overlaps, used = Overlaps(Granularity(wider=WIDER_FLOWS["bridged"])), Counter[int]()
        flat = self.nested.flattened(plan)
        others, paths, reroutes = SecondChoices(flat, plan), dict[int, Path](), []
        for flow in sorted(plan.reroutes, key=lambda flow: (self.nested.depth[flow], -flat.demand[flow])):
            for path in chain([plan.reroutes[flow]], others.instead(flow, self.nested.path(Plan(paths), flow))):
                if reroute := self._admit(flow, path, overlaps, used):
                    paths[flow] = path
                    reroutes.append(reroute)
                    break
        return _Admitted(Plan(paths), reroutes, np.array([used[dpid] for dpid in range(flat.graph.switches)]))

    def _widest(self, largest: float) -> Ints:
        """The switch pairs; but of those over a share of a link, or that cannot be matched, their sums by host."""
        nested, fabric = self.nested, self._deployment.fabric
        problem, pairs = nested.problem, np.flatnonzero(nested.depth == _SWITCH_PAIRS)
        sources, targets = problem.source[pairs], problem.target[pairs]
        # A rule for a switch pair would also catch what its first switch passes on.
        ends = zip(sources.tolist(), targets.tolist(), strict=True)
        matched = np.array([fabric.multi_table_tags and fabric.feeders(to, 0)[at] <= {at} for at, to in ends], bool)
        whole = pairs[matched & (problem.matrix[targets, sources] <= largest * problem.capacity.max())]
        hosts = np.flatnonzero(nested.depth == _TO_HOSTS)
        return np.concatenate([whole, hosts[~np.isin(nested.parent[hosts], whole)]])

    def plan(self, planner: Planner, seed: int) -> Plan:
        """The best that any step gave."""
        nested, budget = self.nested, self.nested.problem.rule_budget
        plans, refused, unforeseen = [plan := Plan()], list[int](), np.zeros_like(budget)
        for step, (depth, share, largest_pair) in enumerate(_STEPS):
            members = self._widest(largest_pair) if largest_pair else np.flatnonzero(nested.depth == depth)
            members = np.setdiff1d(members, refused)
            part = nested.part(members, plan)
            room = np.maximum(part.rule_budget - unforeseen - np.floor((1 - share) * budget).astype(np.int64), 0)
            part = replace(part, rule_budget=room, seconds=part.seconds / len(_STEPS), staged=True)
            wanted = merged(plan, members, checked_plan(part, planner, seed + step))
            plan, _, rules = self._admitted(wanted)
            # A path that crosses that of another switch's sum needs a rule there, which no algorithm knows.
            unforeseen = np.maximum(rules - nested.rules(plan, plan.reroutes), 0)
            refused += wanted.reroutes.keys() - plan.reroutes.keys()
            plans.append(plan)
        return min(plans, key=lambda each: nested.flattened(each).max_utilization(each))

    def reroutes(self, plan: Plan) -> dict[FlowKey, Reroute]:
        return {reroute.flow: reroute for reroute in self._admitted(plan).reroutes}
