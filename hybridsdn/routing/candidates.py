"""Candidate paths for the methods that choose from a fixed list."""

from itertools import islice

import networkx as nx

from hybridsdn.model.network import Network, Path


class CandidatePaths:
    """The `count` shortest loop-free paths between switches, found on demand."""

    def __init__(self, network: Network, count: int) -> None:
        self._count = count
        self._found: dict[tuple[int, int], list[Path]] = {}
        # Each link is a node of its own, as networkx's search takes no parallel edges.
        self._graph = nx.DiGraph()
        for position, link in enumerate(network.links):
            self._graph.add_edge(link.source, (position,), weight=link.weight)
            self._graph.add_edge((position,), link.target, weight=0)

    def between(self, source: int, target: int) -> list[Path]:
        if (source, target) not in self._found:
            walks = islice(nx.shortest_simple_paths(self._graph, source, target, "weight"), self._count)
            self._found[source, target] = [tuple(link for (link,) in walk[1::2]) for walk in walks]
        return self._found[source, target]
