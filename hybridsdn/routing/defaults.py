"""Default routes: shortest paths by link weight, spread over equal-cost next hops."""

import math
from collections import Counter
from collections.abc import Sequence

import networkx as nx

from hybridsdn.model.network import Network, Path

NO_LINK = -1

Tree = Sequence[int]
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

    def __init__(self, network: Network) -> None:
        self._network = network
        backward = nx.MultiDiGraph()
        backward.add_nodes_from(range(len(network.switches)))
        backward.add_weighted_edges_from((link.target, link.source, link.weight) for link in network.links)
        carried: Counter[tuple[int, float]] = Counter()
        self._choices = [
            self._spread(nx.single_source_dijkstra_path_length(backward, destination), carried)
            for destination in range(len(network.switches))
        ]

    def _spread(self, distance: dict[int, float], carried: Counter[tuple[int, float]]) -> list[tuple[int, ...]]:
        """Each switch's equal-cost links to one destination, the least used first.

        The first is the next hop with the fewest senders to this destination so far, then the link with
        the fewest to others as far away. Unlike a hash, counting leaves no link idle in a small network.
        """
        links = self._network.links
        choices: list[tuple[int, ...]] = [()] * len(self._network.switches)
        senders = dict.fromkeys(distance, 1)
        for switch in sorted(distance, key=lambda switch: (-distance[switch], switch))[:-1]:
            equal = [
                link
                for link in self._network.outgoing[switch]
                if (rest := distance.get(links[link].target, math.inf)) < distance[switch]
                and math.isclose(rest + links[link].weight, distance[switch])
            ]
            equal.sort(
                key=lambda link: (
                    senders[links[link].target] / links[link].capacity,
                    carried[link, distance[switch]],
                )
            )
            choices[switch] = tuple(equal)
            senders[links[equal[0]].target] += senders[switch]
            if len(equal) > 1:
                carried[equal[0], distance[switch]] += senders[switch]
        return choices

    def tree(self, destination: int, lane: int = 0) -> Tree:
        """The routes to a switch. Other lanes take other equal-cost links, to spread its hosts."""
        return [equal[lane % len(equal)] if equal else NO_LINK for equal in self._choices[destination]]
