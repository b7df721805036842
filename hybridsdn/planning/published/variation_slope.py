"""HybridFlow's crucial links (Algorithm 1 of Guo et al.).

For each number of links, the paper takes the combination that the most distinct flows cross, with load as the
tie-break. That is a maximum coverage problem, solved here by branch and bound and not by listing all combinations.
"""

from collections.abc import Callable, Iterator
from itertools import count
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from hybridsdn.model.arrays import Bools, Floats, Ints

# The search for one combination stops after reading this many entries or taking this many steps.
# It keeps the best found, which is at worst the greedy one.
_EFFORT = 3e7
_MOST_STEPS = 20_000

InTime = Callable[[], None]
"""It raises an error once there is no time left."""


def _always() -> None:
    pass


class Combination(NamedTuple):
    """Some links, the distinct flows that cross them, and those flows' number and load."""

    links: tuple[int, ...]
    flows: Bools
    amount: int
    load: float


def best_links(crossings: csr_array, worth: Floats, size: int, in_time: InTime = _always) -> tuple[int, ...]:
    """The `size` rows of a links-by-flows matrix whose distinct flows are worth most."""
    best: tuple[float, tuple[int, ...]] = (-1.0, ())
    steps = max(size, min(_MOST_STEPS, int(_EFFORT / max(crossings.nnz, 1))))
    # Each entry: what was chosen, its worth, and the links that may still be added.
    stack: list[tuple[tuple[int, ...], float, Ints]] = [((), 0.0, np.arange(crossings.shape[0]))]
    while stack and steps:
        chosen, covered, open_ = stack.pop()
        steps -= 1
        in_time()
        left = worth.copy()
        for link in chosen:
            left[crossings.indices[crossings.indptr[link] : crossings.indptr[link + 1]]] = 0
        gains, room = (crossings @ left)[open_], size - len(chosen)
        order = np.argsort(-gains, kind="stable")
        # A link never adds more later than it would now.
        if len(open_) < room or covered + min(gains[order[:room]].sum(), left.sum()) <= best[0] + 1e-9:
            continue
        with_top, rest = ((*chosen, int(open_[order[0]])), covered + gains[order[0]]), open_[order[1:]]
        if room == 1:
            best = with_top[1], with_top[0]
        else:
            stack += [(chosen, covered, rest), (*with_top, rest)]
    return best[1]


def combinations(crossings: csr_array, demand: Floats, in_time: InTime = _always) -> Iterator[Combination]:
    """The paper's lc(0), lc(1), ... until one holds every flow."""
    crossed = crossings.sum(axis=0) > 0
    # One more flow outweighs any load.
    worth = crossed * (1 + demand / (2 * demand.sum() or 1))
    for size in count():
        links = best_links(crossings, worth, size, in_time) if size else ()
        flows = crossings[list(links)].sum(axis=0) > 0
        yield Combination(links, flows, int(flows.sum()), float(demand[flows].sum()))
        if flows.sum() == crossed.sum():
            return


def variation_slope(before: Combination, after: Combination) -> float:
    added = after.load - before.load
    return (after.amount - before.amount) / added if added else np.inf


def crucial(crossings: csr_array, demand: Floats, in_time: InTime = _always) -> Combination:
    """The first combination whose slope is a local peak. With no peak, the one that holds every flow."""
    seen: list[Combination] = []
    for combination in combinations(crossings, demand, in_time):
        seen = [*seen[-3:], combination]
        if len(seen) == 4:
            before, middle, after = map(variation_slope, seen, seen[1:])
            if before < middle > after:
                return seen[2]
    return seen[-1]
