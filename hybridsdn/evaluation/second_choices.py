"""Other paths for a sum of flows whose planned path the controller would refuse."""

from collections.abc import Iterator

from hybridsdn.model.network import Path
from hybridsdn.planning.engine.congestion import Congestion
from hybridsdn.planning.problem import Plan, Problem
from hybridsdn.routing.defaults import follow

_STEEPNESS = 30
_MOST_TRIED = 20


class SecondChoices:
    """Owns the links' loads under a plan, and follows the flows that take another path than it gave them."""

    def __init__(self, problem: Problem, plan: Plan) -> None:
        self._problem = problem
        self._plan = plan
        self._links = Congestion(problem.graph, problem.load(plan))
        self._links.aim(self._links.peak, _STEEPNESS)

    def _early_turns(self, flow: int) -> Iterator[Path]:
        """The paths that leave the default route at their first two switches at most. Rules can tell a sum there."""
        problem, network = self._problem, self._problem.network
        tree, source = problem.trees[problem.tree[flow]], int(problem.source[flow])
        for first in network.outgoing[source]:
            middle = network.links[first].target
            starts = [(first,)] if middle == problem.target[flow] else [(first, on) for on in network.outgoing[middle]]
            for start in starts:
                path = (*start, *follow(network, tree, network.links[start[-1]].target))
                if len(set(network.visited(path))) > len(path) and problem.within_stretch(flow, path):
                    yield path

    def instead(self, flow: int, fallback: Path) -> Iterator[Path]:
        """The paths that are better for it than `fallback`, the best first. It is then on the last that was given."""
        load, rate = self._links.load, self._problem.demand[flow]
        load[list(self._plan.reroutes[flow])] -= rate
        added = self._links.crossing(slice(None), load, rate).tolist()

        def cost(path: Path) -> float:
            return float(sum(added[link] for link in path))

        better = sorted((path for path in self._early_turns(flow) if cost(path) < cost(fallback)), key=cost)
        for path in better[:_MOST_TRIED]:
            load[list(path)] += rate
            yield path
            load[list(path)] -= rate
        load[list(fallback)] += rate
