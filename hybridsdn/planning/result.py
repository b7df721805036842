"""A plan with everything that is known about it, as figures and as JSON."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hybridsdn.model.arrays import Floats, Ints
from hybridsdn.model.network import Network, Path
from hybridsdn.model.traffic import Traffic
from hybridsdn.planning.bound import LargeFlow
from hybridsdn.planning.outages import Cabling
from hybridsdn.planning.problem import Plan, Problem
from hybridsdn.routing.defaults import deviations
from hybridsdn.routing.graph import NO_LINK


@dataclass(frozen=True)
class Result:
    """One plan and the problem that it solves. Nothing in it changes, so what is worked out from it is kept."""

    problem: Problem
    """Its network lacks the links that have failed."""
    plan: Plan
    traffic: Traffic
    flows: Ints
    """The position in `traffic` of each of the problem's flows."""
    unroutable: dict[int, float]
    """The demand of each flow of `traffic` that has no path."""
    lower_bound: float
    solve_seconds: float
    large_flow: LargeFlow | None = None
    """A flow that alone keeps every plan above the lower bound."""
    intact: Network | None = None
    """The network with its failed links, if it has any."""
    failed: frozenset[int] = frozenset()
    """Their positions in it."""
    cut_short: bool = False
    """Whether the algorithm took about all of its time, so that more might give a better plan."""

    @property
    def network(self) -> Network:
        """With every link, failed or not."""
        return self.intact or self.problem.network

    @cached_property
    def working(self) -> Ints:
        """The position in `network` of each of the problem's links."""
        return np.delete(np.arange(len(self.network.links)), list(self.failed))

    @cached_property
    def cabling(self) -> Cabling:
        return Cabling(self.network)

    @cached_property
    def capacity(self) -> Floats:
        return np.array([link.capacity for link in self.network.links], np.float64)

    def on_every_link(self, load: Floats) -> Floats:
        """From the problem's links to those of `network`."""
        every = np.zeros(len(self.network.links))
        every[self.working] = load
        return every

    @cached_property
    def load(self) -> Floats:
        """Bit/s on each link of `network`."""
        return self.on_every_link(self.problem.load(self.plan))

    @cached_property
    def shortest_path_load(self) -> Floats:
        return self.on_every_link(self.problem.load(Plan()))

    @cached_property
    def max_utilization(self) -> float:
        return float((self.load / self.capacity).max(initial=0))

    @property
    def unsplit_bound(self) -> float:
        """No plan that keeps each flow on one path has a lower maximum utilization."""
        return self.large_flow.utilization if self.large_flow else self.lower_bound

    @property
    def rerouted_flows(self) -> int:
        return self.problem.rerouted_flows(self.plan)

    @cached_property
    def _trees(self) -> Ints:
        return self.problem.trees_of(self.plan)

    def flow_name(self, flow: int) -> str:
        return self.traffic.names[self.flows[flow]]

    def describe(self, path: Path) -> str:
        """One of the plan's paths, with parallel cables told apart."""
        return self.cabling.describe(tuple(self.working[list(path)].tolist()))

    def rules_at(self, flow: int) -> list[str]:
        network, tree = self.problem.network, self._trees[self.problem.tree[flow]]
        holders = (self.plan.rules_at or {}).get(flow) or deviations(network, tree, self.plan.reroutes[flow])
        return [network.switches[switch].name for switch in holders]

    def _middlebox_share(self) -> float:
        problem, graph, (flows, table) = self.problem, self.problem.graph, self.plan.table
        boxes = list(problem.middleboxes)
        passes = np.zeros(len(problem.flows), bool)
        passes[:] = np.isin(graph.head[graph.walk(self._trees, problem.tree, problem.source)], boxes).any(axis=1)
        passes[flows] = np.isin(graph.head[table], boxes).any(axis=1)
        return float(problem.demand[passes | np.isin(problem.source, boxes)].sum() / (problem.demand.sum() or 1))

    def summary(self) -> dict[str, Any]:
        problem, plan = self.problem, self.plan
        rules = problem.rules_used(plan)
        return {
            "max_utilization": self.max_utilization,
            "default_max_utilization": problem.max_utilization(Plan(default_routes=plan.default_routes)),
            "shortest_path_max_utilization": float((self.shortest_path_load / self.capacity).max(initial=0)),
            "lower_bound": self.lower_bound,
            "unsplit_bound": self.unsplit_bound,
            "limiting_flow": self.flow_name(self.large_flow.flow) if self.large_flow else None,
            "solve_seconds": self.solve_seconds,
            "cut_short": self.cut_short,
            "flows": int(np.count_nonzero(problem.demand)),
            "rerouted_flows": self.rerouted_flows,
            "rules": int(rules.sum()),
            "max_rules": int(rules.max()),
            "splits_flows": plan.split_load is not None,
        } | ({"middlebox_share": self._middlebox_share()} if problem.middleboxes else {})

    def links(self) -> list[dict[str, Any]]:
        """A row for each directed link, with its load in bit/s."""
        switches = self.network.switches
        loads = zip(self.network.links, self.load.tolist(), self.shortest_path_load.tolist(), strict=True)
        return [
            {
                "name": link.name,
                "source": switches[link.source].name,
                "target": switches[link.target].name,
                "cable": self.cabling.number.get(position, 1),
                "capacity": link.capacity,
                "up": position not in self.failed,
                "load": load,
                "utilization": load / link.capacity,
                "shortest_path_load": before,
                "shortest_path_utilization": before / link.capacity,
            }
            for position, (link, load, before) in enumerate(loads)
        ]

    def as_json(self) -> dict[str, Any]:
        network, traffic = self.problem.network, self.traffic
        switches, links = [switch.name for switch in network.switches], [link.name for link in network.links]
        return self.summary() | {
            "default_routes": {
                switch: {switches[target]: links[link] for target, link in enumerate(row) if link != NO_LINK}
                for switch, row in zip(switches, self._trees.T.tolist(), strict=True)
            },
            "reroutes": [
                {"flow": self.flow_name(flow), "links": [links[link] for link in path], "rules_at": self.rules_at(flow)}
                for flow, path in self.plan.reroutes.items()
            ],
            "links": self.links(),
            "unroutable": [
                {
                    "flow": traffic.names[flow],
                    "source": switches[traffic.source[flow]],
                    "target": switches[traffic.target[flow]],
                    "demand": demand,
                }
                for flow, demand in self.unroutable.items()
            ],
        }
