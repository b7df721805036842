"""Candidate paths for the methods that choose from a fixed list."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import yen

from hybridsdn.model.network import Network, Path


class CandidatePaths:
    """The `count` shortest loop-free paths between switches, found on demand."""

    def __init__(self, network: Network, count: int) -> None:
        self._count = count
        self._found: dict[tuple[int, int], list[Path]] = {}
        self._link_of: dict[tuple[int, int], int] = {}
        arcs = []
        nodes = len(network.switches)
        for position, link in enumerate(network.links):
            if (link.source, link.target) in self._link_of:
                # scipy takes no parallel arcs, so this link gets a node halfway along.
                arcs += [(link.source, nodes, link.weight / 2), (nodes, link.target, link.weight / 2)]
                self._link_of[link.source, nodes] = position
                nodes += 1
            else:
                arcs.append((link.source, link.target, link.weight))
                self._link_of[link.source, link.target] = position
        tails, heads, weights = np.array(arcs).reshape(-1, 3).T
        self._graph = csr_array((weights, (tails.astype(np.int32), heads.astype(np.int32))), shape=(nodes, nodes))

    def between(self, source: int, target: int) -> list[Path]:
        if (source, target) not in self._found:
            _, predecessors = yen(self._graph, source, target, self._count, return_predecessors=True)
            self._found[source, target] = [self._path(row, target) for row in predecessors.tolist()]
        return self._found[source, target]

    def _path(self, predecessor: list[int], node: int) -> Path:
        links = []
        while (before := predecessor[node]) >= 0:
            links.append(self._link_of.get((before, node)))
            node = before
        return tuple(link for link in reversed(links) if link is not None)
