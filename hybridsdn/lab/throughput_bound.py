"""The most that any routing could carry between pairs of hosts."""

from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import coo_array, eye_array, hstack, kron

Cable = tuple[int, int, float]
"""The positions of two switches, and the capacity each way."""


def most_throughput(
    switches: int, cables: Sequence[Cable], pairs: Iterable[tuple[int, int]], host_rate: float
) -> float:
    """Bit/s on the wire, even if transfers may split over any paths. A pair is the switches of a transfer's two hosts.

    This is the maximum multi-commodity flow, with one commodity for each sending switch.
    """
    transfers = Counter(pairs)
    local = sum(count for (source, target), count in transfers.items() if source == target)
    crossing = {ends: count for ends, count in transfers.items() if ends[0] != ends[1]}
    if not crossing or not cables:
        return local * host_rate
    links = [*cables, *((other, one, capacity) for one, other, capacity in cables)]
    senders = {source: row for row, source in enumerate(sorted({source for source, _ in crossing}))}

    def incidence(tails: list[int], heads: list[int], rows: int) -> coo_array:
        """+1 where each column's traffic leaves, and -1 where it arrives."""
        signs = np.repeat([1.0, -1.0], len(tails))
        return coo_array((signs, (tails + heads, [*range(len(tails))] * 2)), shape=(rows, len(tails)))

    # The variables are each sender's load on each link, then each pair's rate, all in units of `host_rate`.
    on_links = incidence([link[0] for link in links], [link[1] for link in links], switches)
    on_pairs = incidence(
        [senders[source] * switches + source for source, _ in crossing],
        [senders[source] * switches + target for source, target in crossing],
        len(senders) * switches,
    )
    loads = len(senders) * len(links)
    solution = linprog(
        np.repeat([0.0, -1.0], [loads, len(crossing)]),
        A_ub=hstack([*[eye_array(len(links))] * len(senders), coo_array((len(links), len(crossing)))]),
        b_ub=[capacity / host_rate for _, _, capacity in links],
        A_eq=hstack([kron(eye_array(len(senders)), on_links), -on_pairs]),
        b_eq=np.zeros(len(senders) * switches),
        bounds=[(0, None)] * loads + [(0, count) for count in crossing.values()],
    )
    return (local - solution.fun) * host_rate
