"""Max-min fair sharing, which is roughly how TCP divides links."""

from collections.abc import Sequence

import numpy as np

from hybridsdn.model.arrays import Floats, Ints

SLIVER = 0.01
"""The share of a link that TCP keeps even when other traffic fills it."""


def crossings(paths: Sequence[Sequence[int]]) -> tuple[Ints, Ints]:
    """The flow and the link of each hop."""
    flows = np.array([flow for flow, path in enumerate(paths) for _ in path], np.int64)
    return flows, np.array([link for path in paths for link in path], np.int64)


def fair_rates(paths: Sequence[Sequence[int]], capacity: Floats, wanted: Floats) -> Floats:
    """Raise all rates together, stopping each flow when it has what it wants or one of its links is full."""
    flows, links = crossings(paths)
    rates = np.zeros(len(paths))
    rising = np.ones(len(paths), bool)
    while rising.any():
        users = np.bincount(links, rising[flows], len(capacity))
        left = np.maximum(capacity - np.bincount(links, rates[flows], len(capacity)), 0)
        share = np.full(len(paths), np.inf)
        np.minimum.at(share, flows, (left / np.maximum(users, 1))[links])
        lowest = share[rising].min()
        stopped = rising & (wanted <= lowest)
        if not stopped.any():
            stopped = rising & (share <= lowest * (1 + 1e-9))
        rates[stopped] = np.minimum(wanted, share)[stopped]
        rising &= ~stopped
    return rates
