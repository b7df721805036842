"""Default routes: shortest paths by link weight, spread over equal-cost next hops."""

from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np

from hybridsdn.model.arrays import Ints
from hybridsdn.model.network import Network, Path
from hybridsdn.routing.graph import NO_LINK, Graph

Tree = Sequence[int] | Ints
"""For one destination, the link on which each switch sends; NO_LINK there and where there is no way."""


def follow(network: Network, tree: Tree, source: int) -> Path:
    path = []
    while (link := int(tree[source])) != NO_LINK:
        path.append(link)
        source = network.links[link].target
    return tuple(path)


def deviations(network: Network, tree: Tree, path: Path) -> list[int]:
    """The switches at which a path leaves the default route: the only ones that need a rule."""
    return [network.links[link].source for link in path if tree[network.links[link].source] != link]


class DefaultRoutes:
    """A function of the network alone, so the same network always gets the same routes."""

    def __init__(self, network: Network, graph: Graph | None = None) -> None:
        self._graph = graph or Graph(network)
        self._links = network.links
        self._carried: Counter[tuple[int, float]] = Counter()
        self._choices: list[list[list[int]]] = []

    def _spread(
        self, shortest: list[int], distance: list[float], carried: Counter[tuple[int, float]]
    ) -> list[list[int]]:
        """Each switch's equal-cost links to one destination, the least used first.

        The first is the next hop with the fewest senders to this destination so far, then the link with
        the fewest to others as far away. Unlike a hash, counting leaves no link idle in a small network.
        """
        links = self._links
        choices: dict[int, list[int]] = defaultdict(list)
        for link in shortest:
            choices[links[link].source].append(link)
        senders = [1] * len(distance)
        for switch in sorted(sorted(choices), key=distance.__getitem__, reverse=True):
            equal = choices[switch]
            far = distance[switch]
            if len(equal) > 1:
                equal.sort(key=lambda link: (senders[links[link].target] / links[link].capacity, carried[link, far]))
                carried[equal[0], far] += senders[switch]
            senders[links[equal[0]].target] += senders[switch]
        return [choices[switch] for switch in range(len(distance))]

    def tree(self, destination: int, ecmp_index: int = 0) -> list[int]:
        """The routes to a switch. Each `ecmp_index` takes other equal-cost links, to spread its hosts."""
        # Each destination's routes depend on those of the ones before it, and on no others.
        while (target := len(self._choices)) <= destination:
            shortest = np.flatnonzero(self._graph.on_shortest_paths(np.array([target]))[0]).tolist()
            self._choices.append(self._spread(shortest, self._graph.distance[target].tolist(), self._carried))
        return [equal[ecmp_index % len(equal)] if equal else NO_LINK for equal in self._choices[destination]]
