"""Shrink a problem whose paths could not even be laid out within its time limit."""

import time
from dataclasses import replace

import numpy as np

from hybridsdn.model.arrays import Ints
from hybridsdn.planning.problem import Problem
from hybridsdn.routing.tree_loads import tree_load

_SAMPLE = 20_000
# Setting up a search takes about six walks of all paths, and should leave most of the time to the search itself.
_WALKS_IN_THE_TIME = 30


def affordable(problem: Problem, trees: Ints, deadline: float) -> tuple[Problem, Ints] | None:
    """The problem of the largest switch pairs, with the rest as background, and which flows it has.

    None if there is time for all. A sample of the paths shows how fast this machine is now.
    """
    pairs, graph = problem.pairs, problem.graph
    if len(pairs.demand) < 2 * _SAMPLE or problem.installed.reroutes:
        return None
    started, step = time.monotonic(), len(pairs.demand) // _SAMPLE
    graph.walk(trees, pairs.tree[::step], pairs.source[::step])
    share = (deadline - started) / (_WALKS_IN_THE_TIME * step * (time.monotonic() - started + 1e-9))
    if share >= 1:
        return None
    large = np.zeros(len(pairs.demand), bool)
    large[np.argsort(-pairs.demand, kind="stable")[: max(int(share * len(large)), _SAMPLE // 4)]] = True
    flows = np.flatnonzero(large[pairs.of_flow])
    rest = tree_load(graph, trees, pairs.tree, pairs.source, np.where(large, 0, pairs.demand))
    arrays = {name: getattr(problem, name)[flows] for name in ("source", "target", "tree", "demand")}
    return replace(problem, background=problem.background + rest, scenarios=None, **arrays), flows
