"""Ways of finding new paths to offer. Each gives flows and a table of paths for them."""

import numpy as np
from numpy.random import Generator

from hybridsdn.model.arrays import Bools, Floats, Ints
from hybridsdn.planning.engine.placement import Placement
from hybridsdn.routing.graph import NO_LINK, along

_PER_PAIR = 4
_MOST_MOVES = 2500
# The flows searched one by one in a round, times the links, stay under this.
_CELLS = 30_000
_DETOURS = 200
_COOL = 1e-3
_JITTER = 0.5


def largest(values: Floats, count: int) -> Ints:
    return np.arange(len(values)) if len(values) <= count else np.argpartition(-values, count)[:count]


def _with_prices(
    state: Placement, congestion: Floats, tree: Ints, size: Floats, holders: Ints | None, rng: Generator
) -> Floats:
    """Each link's whole cost to a flow on each `tree`. A full switch allows only the rules that a flow has."""
    graph, rows = state.graph, np.arange(len(tree))[:, None]
    fee = np.where(state.room > 0, state.rule_fees(), np.inf) + state.prices.rule * size[:, None]
    if holders is not None:
        fee[rows, holders] = state.rule_fees()[holders] + state.prices.rule * size[:, None]
    costs = fee[:, graph.tail]
    costs[rows, state.trees[tree]] = 0
    hop: Floats = state.prices.hop * size[:, None]
    if np.isfinite(state.problem.max_stretch):
        # The cheapest path may be too long, so each search gives length a different importance.
        hop = hop + (size * 10 ** rng.uniform(-3, 0.5, len(size)))[:, None] * graph.weight / graph.weight.mean()
    return costs + congestion + hop


def _current_costs(state: Placement, rows: Ints, marginal: Floats) -> Floats:
    """What a bit/s of each of some flows costs on its path."""
    costs: Floats = along(marginal[state.default_paths])[state.pair[rows]]
    moved = np.flatnonzero(state.moved[rows])
    costs[moved] = along(marginal[state.paths[rows[moved]]])
    return costs


def _worth_a_search(state: Placement, rows: Ints, marginal: Floats) -> tuple[Ints, Floats]:
    """Those of some flows that cost more where they are than a rule would, and what a bit/s of them costs."""
    costs, prices = _current_costs(state, rows, marginal), state.prices
    least = max(prices.rule, _COOL) * state.size(rows) + state.typical * prices.fee
    hot = np.flatnonzero(costs * state.rate[rows] > least)
    return rows[hot], costs[hot]


def _first_of_each(pairs: Ints, count: int) -> Bools:
    """Which entries of a sorted array are among the first `count` of their value."""
    first = np.ones(len(pairs), bool)
    first[count:] = pairs[count:] != pairs[:-count]
    return first


def by_destination(state: Placement, rng: Generator) -> tuple[Ints, Ints]:
    """One search for each destination serves all its flows. Right for flows that are small beside a link."""
    graph, marginal = state.graph, state.links.marginal()
    staying, open_ = np.flatnonzero(~state.moved), state.moved.copy()
    open_[staying[_first_of_each(state.pair[staying], _PER_PAIR)]] = True
    hot, costs = _worth_a_search(state, np.flatnonzero(open_), marginal)
    if not len(hot):
        return hot, np.zeros((0, 1), np.int64)
    tree = state.tree[hot]
    used = np.bincount(tree, minlength=len(state.trees)) > 0
    trees, row = np.flatnonzero(used), (np.cumsum(used) - 1)[tree]
    weight = costs * state.rate[hot]
    rate = np.bincount(row, weight * state.rate[hot]) / np.bincount(row, weight)
    size = (
        rate
        * np.bincount(row, weight / (state.narrowest[state.pair[hot]] * state.links.reference))
        / np.bincount(row, weight)
    )
    # Noise keeps all destinations from picking the same few links.
    congestion = rate[:, None] * marginal * (1 + _JITTER * rng.random((len(trees), len(marginal)), np.float32))
    distance, onward = graph.cheapest(
        _with_prices(state, congestion, trees, size, None, rng), state.problem.roots[trees]
    )

    saving = costs - (distance / rate[:, None])[row, state.source[hot]] / (1 + _JITTER / 2)
    keep = np.flatnonzero((saving > 0) & (rng.random(len(hot), np.float32) < 0.8))
    # All flows of a pair are offered the same path, so only a few could take it.
    again = keep[state.moved[hot[keep]]]
    keep = np.concatenate([keep[~state.moved[hot[keep]]], again[_first_of_each(state.pair[hot[again]], _PER_PAIR)]])
    keep = keep[largest(saving[keep] * state.rate[hot[keep]], _MOST_MOVES)]
    return hot[keep], graph.walk(onward, row[keep], state.source[hot[keep]])


def most_urgent(state: Placement, rows: Ints, count: int, rng: Generator, home: bool = False) -> Ints:
    """Positions in `rows` of a random few, likely those on hot links or, with `home`, with a hot default route."""
    if len(rows) <= count:
        return np.arange(len(rows))
    marginal = state.links.marginal()
    costs = along(marginal[state.default_paths[state.pair[rows]]]) if home else _current_costs(state, rows, marginal)
    # Size helps a flow's chance only so far, as the largest may fit nowhere else.
    return largest(costs * np.sqrt(state.rate[rows]) / rng.exponential(size=len(rows)), count)


def _searches(state: Placement) -> int:
    return max(_CELLS // state.graph.links, 16)


def _exact(state: Placement, rows: Ints, avoid: Ints | None, rng: Generator) -> tuple[Ints, Ints]:
    graph, links = state.graph, state.links
    if not len(rows):
        return rows, np.zeros((0, 1), np.int64)
    paths, rate, each = state.paths[rows], state.rate[rows, None], np.arange(len(rows))
    without = np.tile(links.load, (len(rows), 1))
    without[each[:, None], paths] -= rate * (paths != NO_LINK)
    if avoid is None:
        congestion = links.crossing(slice(None), without, rate)
    else:
        # Other moves may make room for this one, so a link that it would overload is not ruled out.
        congestion = links.crossing(slice(None), without - rate * rng.random((len(rows), 1)), rate)
        congestion *= np.exp(rng.normal(size=congestion.shape))
        congestion[each, avoid] = np.inf
    costs = _with_prices(state, congestion, state.tree[rows], state.size(rows), state.holders(rows, paths), rng)
    _, onward = graph.cheapest(costs, state.problem.roots[state.tree[rows]])
    return rows, graph.walk(onward, each, state.source[rows])


def by_flow(state: Placement, rng: Generator) -> tuple[Ints, Ints]:
    """A search for each of the flows that cost most, at its exact cost. Right for flows of any size."""
    rows, _ = _worth_a_search(state, np.arange(len(state.flows)), state.links.marginal())
    return _exact(state, rows[most_urgent(state, rows, _searches(state), rng)], None, rng)


def regretted(state: Placement, prices: Floats, count: int, rng: Generator) -> tuple[Ints, Ints]:
    """Large flows whose paths the optimum would not use, given its link prices, and paths that it would."""
    costs = prices * np.exp(0.1 * rng.normal(size=len(prices))) + 1e-3 * prices.max() * rng.random(len(prices))
    distance, onward = state.graph.cheapest(costs, state.problem.roots)
    regret = (np.append(costs, 0)[state.paths].sum(axis=1) - distance[state.tree, state.source]) * state.rate
    rows = largest(regret / np.sqrt(rng.exponential(size=len(regret))), count)
    return rows, state.graph.walk(onward, state.tree[rows], state.source[rows])


def away(state: Placement, rng: Generator) -> tuple[Ints, Ints]:
    """Paths around one of a flow's own links, mostly its hottest, whether or not they are better."""
    count = min(_searches(state), _DETOURS)
    rows = most_urgent(state, np.arange(len(state.flows)), count // 2, rng)
    rows = np.tile(rows, min(count // len(rows), 8))
    paths = state.paths[rows]
    heat = np.where(paths == NO_LINK, -np.inf, state.links.level[paths] + 0.1 * rng.normal(size=paths.shape))
    return _exact(state, rows, paths[np.arange(len(rows)), heat.argmax(axis=1)], rng)


def back_home(state: Placement) -> tuple[Ints, Ints]:
    """Rerouted flows whose default route looks cheap enough to save their rules."""
    rows, marginal = np.flatnonzero(state.moved), state.links.marginal()
    defaults = state.default_paths[state.pair[rows]]
    dearer = (along(marginal[defaults]) - along(marginal[state.paths[rows]])) * state.rate[rows]
    saved = (state.prices.change + 2 * state.prices.rule) * state.size(rows)
    saved += 2 * state.rule_fees().max() + state.typical * state.prices.change_fee
    keep = np.flatnonzero(dearer < saved)
    keep = keep[largest((saved - dearer)[keep] / np.maximum(state.rate[rows[keep]], 1e-12), _MOST_MOVES)]
    return rows[keep], defaults[keep]
