"""The default routes to every switch, and the load that traffic puts on such trees."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from hybridsdn.model.arrays import Floats, Ints
from hybridsdn.model.network import Network
from hybridsdn.routing.defaults import DefaultRoutes
from hybridsdn.routing.graph import NO_LINK, Graph

# Below this share of all pairs, it is quicker to follow each flow's path.
_SPARSE = 0.2
# So that the routes of a small network never depend on the machine's speed.
_ALWAYS_SPREAD = 50
_QUICK_BATCH = 8


@lru_cache(maxsize=1)
def _found_so_far(network: Network) -> tuple[Graph, DefaultRoutes, list[Ints]]:
    graph = Graph(network)
    return graph, DefaultRoutes(network, graph), []


def default_trees(network: Network, in_time: Callable[[], bool] = lambda: True) -> tuple[Graph, Ints]:
    """The network as arrays, and a row for each destination with the link on which each switch sends to it.

    Once `in_time` says no, the other destinations get shortest paths that are picked at random, which is quick.
    """
    graph, routes, found = _found_so_far(network)
    while len(found) < graph.switches and (len(found) < _ALWAYS_SPREAD or in_time()):
        found.append(np.array(routes.tree(len(found))))
    rest, rng = [], np.random.default_rng(0)
    for start in range(len(found), graph.switches, _QUICK_BATCH):
        # Far too little to change which paths are shortest, but it breaks their ties differently for each batch.
        weight = graph.weight * (1 + 1e-12 * rng.random(len(graph.weight)))
        rest.append(graph.cheapest(weight, np.arange(start, min(start + _QUICK_BATCH, graph.switches)))[1])
    trees = np.vstack([*found, *rest])
    trees.flags.writeable = False
    return graph, trees


def carried(graph: Graph, trees: Ints, tree: Ints, source: Ints, rates: Floats) -> Floats:
    """What each switch sends or receives on each tree, flattened like `trees`.

    A switch passes on its total once all the switches that send to it have, so the work does not grow with the
    length of the paths.
    """
    links = trees.ravel()
    total = np.bincount(tree * graph.switches + source, rates, trees.size).astype(np.float64)
    sends = links != NO_LINK
    onward = np.arange(trees.size) // graph.switches * graph.switches + graph.head[links]
    waiting = np.bincount(onward[sends], minlength=trees.size)
    ready = np.flatnonzero(sends & (waiting == 0))
    claimed = np.empty(trees.size, np.int64)
    while len(ready):
        reached = onward[ready]
        np.add.at(total, reached, total[ready])
        np.subtract.at(waiting, reached, 1)
        reached = reached[sends[reached] & (waiting[reached] == 0)]
        # Of the entries that name one switch, only the last to write here is kept.
        claimed[reached] = turn = np.arange(len(reached))
        ready = reached[claimed[reached] == turn]
    return total


def tree_load(graph: Graph, trees: Ints, tree: Ints, source: Ints, rates: Floats) -> Floats:
    """The load on each link from flows that start at each `source` and follow its `tree`, a row of `trees`."""
    if len(source) < max(_SPARSE * trees.size, 2000):
        return graph.load(graph.walk(trees, tree, source), rates)
    load = np.bincount(trees.ravel() + 1, carried(graph, trees, tree, source, rates), graph.links + 1)
    return load[1:].astype(np.float64)
