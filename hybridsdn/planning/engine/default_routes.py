"""Pick among equal-cost default routes by traffic, which costs no rule."""

import time

import numpy as np

from hybridsdn.model.arrays import Ints
from hybridsdn.planning.engine.congestion import Congestion, Entries, not_in
from hybridsdn.planning.problem import Problem
from hybridsdn.routing.graph import NO_LINK
from hybridsdn.routing.tree_loads import carried

_STEEPNESS = (4,) * 6 + (8,) * 6 + (16,) * 4


def balanced_trees(problem: Problem, deadline: float) -> Ints:
    """Each round, switches turn all that they send to a destination onto a cooler equal-cost link."""
    graph, pairs = problem.graph, problem.pairs
    options = graph.on_shortest_paths(problem.roots)
    trees = best = problem.trees
    if options.sum() == (trees != NO_LINK).sum():
        return trees
    tree_of, link_of = np.nonzero(options)
    least = np.inf
    for steepness in (*_STEEPNESS, 0):
        through = carried(graph, trees, pairs.tree, pairs.source, pairs.demand)
        links = Congestion(graph, problem.background + np.bincount(trees.ravel() + 1, through, graph.links + 1)[1:])
        # Reroutes will take care of the very peak, so the links just under it matter too.
        if (heat := np.linalg.norm(links.level, 8)) < least:
            best, least = trees, float(heat)
        if not steepness or time.monotonic() > deadline:
            break
        links.aim(links.peak, steepness)

        turning = tree_of * graph.switches + graph.tail[link_of]
        open_ = (trees.ravel()[turning] != link_of) & (through[turning] > 0)
        tree, link, turning = tree_of[open_], link_of[open_], turning[open_]
        old = graph.walk(trees, tree, graph.tail[link])
        new = np.column_stack([link, graph.walk(trees, tree, graph.head[link])])
        marginal = links.marginal()
        promise = (marginal[old].sum(axis=1) - marginal[new].sum(axis=1)) * through[turning]
        order = np.argsort(-promise)[: (promise > 0).sum()]
        order = order[np.sort(np.unique(turning[order], return_index=True)[1])]

        old, new, rate = old[order], new[order], through[turning[order]]
        joined, left = Entries.of(new, not_in(new, old)), Entries.of(old, not_in(old, new))
        good = links.gains(joined, left, rate, together=False) > 0
        good &= links.gains(joined.among(good), left.among(good), rate, together=True) > 0
        trees = trees.copy()
        trees.ravel()[turning[order[good]]] = link[order[good]]
    return best
