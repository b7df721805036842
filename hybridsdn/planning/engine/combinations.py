"""Several moves that gain only together, such as a large flow off a link and a smaller one onto it.

An exponential cost turns a sum of loads into a product, so one matrix product prices every way of adding
a move to every combination found so far.
"""

import numpy as np
from numpy.random import Generator

from hybridsdn.model.arrays import Ints
from hybridsdn.planning.engine import proposals
from hybridsdn.planning.engine.congestion import not_in
from hybridsdn.planning.engine.placement import Placement
from hybridsdn.routing.graph import NO_LINK, stacked

_MOVES = 400
_BEAM = 150
_DEPTH = 4
_LARGEST_EXPONENT = 60.0


def _options(state: Placement, rng: Generator) -> tuple[Ints, Ints]:
    """Distinct moves, good by themselves or not."""
    moved = np.flatnonzero(state.moved)
    moved = moved[proposals.most_urgent(state, moved, _MOVES // 4, rng, home=True)]
    found = [(moved, state.default_paths[state.pair[moved]]), proposals.away(state, rng)]
    rows, table = np.concatenate([rows for rows, _ in found]), stacked([table for _, table in found])
    useful = np.flatnonzero(not_in(table, state.paths[rows]).any(axis=1) & state.within_stretch(rows, table))
    distinct = useful[np.unique(np.column_stack([rows, table])[useful], axis=0, return_index=True)[1]]
    return rows[distinct], table[distinct]


def best_combination(state: Placement, rng: Generator) -> tuple[Ints, Ints]:
    """A beam search. Gives no moves if no combination gains."""
    rows, new = _options(state, rng)
    steepness = state.links.steepness
    old, links, each = state.paths[rows], state.links, np.arange(len(rows))[:, None]
    extra = state.price(rows, new, state.holders(rows, new)) - state.price(rows, old, state.holders(rows, old))
    shift = np.zeros((len(rows), len(links.load)))
    shift[each, new] += state.rate[rows, None]
    shift[each, old] -= state.rate[rows, None]
    shift[:, NO_LINK] = 0
    touched = shift.any(axis=0)
    factors = np.exp(
        np.clip(steepness * shift[:, touched] * links.per_bit[touched], -_LARGEST_EXPONENT, _LARGEST_EXPONENT)
    )
    costs = np.exp(np.minimum(steepness * (links.level[touched] - 1), _LARGEST_EXPONENT))[None] / steepness

    best, least = np.zeros(0, np.int64), costs.sum() * (1 - 1e-9)
    beam, paid, marks = np.zeros((1, 0), np.int64), np.zeros(1), rng.random(len(rows))
    for depth in range(min(_DEPTH, len(rows))):
        totals = costs @ factors.T + paid[:, None] + extra
        for column in beam.T:
            totals[rows[column, None] == rows] = np.inf
        flat = totals.ravel()
        kept = proposals.largest(-flat, _MOVES if depth == 0 else (depth + 1) * _BEAM)
        kept = kept[np.isfinite(flat[kept])]
        if not len(kept):
            break
        parent, move = np.divmod(kept, len(rows))
        # The same moves in another order are the same combination.
        distinct = np.unique((marks[beam[parent]].sum(axis=1) + marks[move]).round(12), return_index=True)[1]
        kept, parent, move = kept[distinct], parent[distinct], move[distinct]
        beam, paid = np.column_stack([beam[parent], move]), paid[parent] + extra[move]
        costs = costs[parent] * factors[move]
        if flat[kept].min() < least:
            best, least = beam[flat[kept].argmin()], flat[kept].min()
    return rows[best], new[best]
