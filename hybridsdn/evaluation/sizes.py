"""A workload planned as 'flow: auto' plans it: by switch pair, then by switch and host, then flow by flow.

After each step the controller's own checks say which reroutes can be in force together, and its compiler counts their
rules. A move that it would refuse is dropped, and the next step makes up for it.
"""

from collections import Counter
from dataclasses import replace

import numpy as np

from hybridsdn.evaluation.deployment import Deployment
from hybridsdn.model.arrays import Ints
from hybridsdn.model.flows import WIDER_FLOWS, FlowKey, Granularity, Reroute
from hybridsdn.planning.nesting import NO_FLOW, NestedProblem, merged
from hybridsdn.planning.offline import checked_plan
from hybridsdn.planning.problem import Plan, Planner, Problem
from hybridsdn.routing.flow_route import route_of
from hybridsdn.routing.overlaps import Overlaps

_SWITCH_PAIRS, _TO_HOSTS, _FIVE_TUPLES = range(3)
# Each step's size, and the share of the rule budgets that may be in use after it. Narrower flows need room to trim.
_STEPS = ((_SWITCH_PAIRS, 0.6), (_SWITCH_PAIRS, 0.6), (_TO_HOSTS, 0.75), (_TO_HOSTS, 0.85), (_FIVE_TUPLES, 1.0))
# Of a link.
_LARGE = 0.6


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

    def _reroute(self, flow: int, plan: Plan) -> Reroute:
        reroute = self._deployment.reroute(int(self._example[flow]), plan.reroutes[flow])
        ingress, egress = reroute.sender.port.dpid, reroute.receiver.port.dpid
        keys = reroute.flow.from_switch(ingress, egress), reroute.flow.from_switch(ingress), reroute.flow
        return replace(reroute, flow=keys[self.nested.depth[flow]])

    def admitted(self, plan: Plan) -> dict[int, Reroute]:
        """The plan's reroutes that the controller would put in force."""
        fabric, budget = self._deployment.fabric, self.nested.problem.rule_budget
        overlaps, used, found = Overlaps(Granularity(wider=WIDER_FLOWS["bridged"])), Counter[int](), {}
        demand = self.nested.flattened(plan).demand
        for flow in sorted(plan.reroutes, key=lambda flow: (self.nested.depth[flow], -demand[flow])):
            reroute, path = self._reroute(flow, plan), plan.reroutes[flow]
            route = route_of(fabric, reroute.flow, reroute.sender, reroute.receiver)
            assert route
            if isinstance(nesting := overlaps.nesting_of(reroute.flow, route, path), str):
                continue
            rules_at = route.rules_at(path, nesting.shields)
            if rules_at and all(used[dpid] < budget[dpid] for dpid in rules_at):
                used.update(rules_at)
                overlaps.admit(reroute.flow, route, path, frozenset(rules_at))
                found[flow] = replace(reroute, nesting=nesting)
        return found

    def _widest(self) -> Ints:
        """The switch pairs; but of those that are too large to fit or cannot be matched, their sums by host."""
        nested, fabric = self.nested, self._deployment.fabric
        problem, pairs = nested.problem, np.flatnonzero(nested.depth == _SWITCH_PAIRS)
        sources, targets = problem.source[pairs], problem.target[pairs]
        # A rule for a switch pair would also catch what its first switch passes on.
        ends = zip(sources.tolist(), targets.tolist(), strict=True)
        matched = np.array([fabric.multi_table_tags and fabric.feeders(to, 0)[at] <= {at} for at, to in ends], bool)
        whole = pairs[matched & (problem.matrix[targets, sources] <= _LARGE * problem.capacity.max())]
        hosts = np.flatnonzero(nested.depth == _TO_HOSTS)
        return np.concatenate([whole, hosts[~np.isin(nested.parent[hosts], whole)]])

    def plan(self, planner: Planner, seed: int) -> Plan:
        plan, budget, refused = Plan(), self.nested.problem.rule_budget, list[int]()
        for step, (size, share) in enumerate(_STEPS):
            members = self._widest() if size == _SWITCH_PAIRS else np.flatnonzero(self.nested.depth == size)
            members = np.setdiff1d(members, refused)
            part = self.nested.part(members, plan)
            room = np.maximum(part.rule_budget - np.floor((1 - share) * budget).astype(np.int64), 0)
            part = replace(part, rule_budget=room, seconds=part.seconds / len(_STEPS))
            wanted = merged(plan, members, checked_plan(part, planner, seed + step))
            plan = Plan({flow: wanted.reroutes[flow] for flow in self.admitted(wanted)})
            refused += wanted.reroutes.keys() - plan.reroutes.keys()
        return plan

    def reroutes(self, plan: Plan) -> dict[FlowKey, Reroute]:
        return {reroute.flow: reroute for reroute in self.admitted(plan).values()}
