"""The baseline for speed: the path linear program with flows summed by switch pair, in HiGHS."""

import time
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from hybridsdn import api
from hybridsdn.planning.offline import Options, problem_for
from hybridsdn.routing.candidates import CandidatePaths
from hybridsdn.routing.graph import NO_LINK, table_of

# On a 9 by 9 HyperX, these are the paths of up to two links between neighbours, and six of three for the rest.
CANDIDATES = 8


def solve_by_pairs(stem: Path, method: str) -> tuple[float, float]:
    """The maximum utilization, and the seconds from the summed flows to the answer."""
    network = api.load_topology(stem.with_suffix(".graph"))
    problem, _, _ = problem_for(network, api.load_traffic(stem.with_suffix(".demands"), network), 0, Options())
    pairs, started = problem.pairs, time.perf_counter()
    shortest = CandidatePaths(network, CANDIDATES)
    options = [
        shortest.between(int(source), int(target)) for source, target in zip(pairs.source, pairs.tree, strict=True)
    ]
    table = table_of([path for paths in options for path in paths])
    pair = np.repeat(np.arange(len(options)), list(map(len, options)))
    path, hop = np.nonzero(table != NO_LINK)
    link = table[path, hop]
    carried = sparse.csr_array((pairs.demand[pair[path]] / problem.capacity[link], (link, path)))
    whole = sparse.csr_array((np.ones(len(pair)), (pair, np.arange(len(pair)))), shape=(len(options), len(pair) + 1))
    answer = linprog(
        np.append(np.zeros(len(pair)), 1),
        A_ub=sparse.hstack([carried, -np.ones((carried.shape[0], 1))]),
        b_ub=np.zeros(carried.shape[0]),
        A_eq=whole,
        b_eq=np.ones(len(options)),
        method=method,
        options={"time_limit": 600},
    )
    return answer.fun, time.perf_counter() - started
