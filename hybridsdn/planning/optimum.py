"""The least maximum utilization when flows may split over any paths: a multi-commodity flow."""

import math
import signal
import time
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import sparse
from scipy.optimize import linprog

from hybridsdn.model.arrays import Floats
from hybridsdn.planning.clock import seconds_left
from hybridsdn.planning.problem import Plan, PlanningError, Problem
from hybridsdn.process import BROKEN, Channel, Child

# HiGHS can run for many minutes past its time limit on a large program. Past this many variables it gets a
# process of its own, which can be stopped.
_OWN_PROCESS = 200_000
_LONGEST_SECONDS = 10**7
_LATE = "HiGHS did not find the optimum within the time limit"


class Optimum(NamedTuple):
    """The least maximum utilization, and the load on each link that reaches it."""

    utilization: float
    load: Floats
    prices: Floats
    """What a bit/s more on each link would add to the utilization."""


def size(problem: Problem) -> int:
    """The number of variables: one for each destination and link."""
    return int(problem.matrix.any(axis=1).sum()) * problem.graph.links


def solve(problem: Problem, seconds: float | None = None) -> Optimum:
    """Within `seconds`, or else the problem's own limit. The engine and the bound both ask, and it is solved once."""
    if Optimum not in problem.known:
        seconds = seconds_left(problem) if seconds is None else max(seconds, 0)
        problem.known[Optimum] = (_solve if size(problem) <= _OWN_PROCESS else _solve_apart)(problem, seconds)
    found: Optimum = problem.known[Optimum]
    return found


def _solve_apart(problem: Problem, seconds: float) -> Optimum:
    deadline = time.monotonic() + min(seconds, _LONGEST_SECONDS)
    child = Child(__name__, [])
    try:
        child.channel.send((problem, seconds), max(deadline - time.monotonic(), 0.001))
        answer: Any = child.channel.receive(max(deadline - time.monotonic(), 0.001))
    except BROKEN:
        late = time.monotonic() >= deadline
        raise PlanningError(_LATE if late else "HiGHS stopped, perhaps for want of memory") from None
    finally:
        child.close()
    if answer is None:
        raise PlanningError(_LATE)
    return Optimum(*answer)


def serve(channel: Channel) -> None:
    problem, seconds = channel.receive()
    # It ends by itself if its parent has been killed.
    signal.alarm(math.ceil(min(seconds, _LONGEST_SECONDS)) + 1)
    try:
        channel.send(_solve(problem, seconds))
    except PlanningError:
        channel.send(None)


def _solve(problem: Problem, seconds: float) -> Optimum:
    graph, links = problem.graph, np.arange(problem.graph.links)
    targets = np.flatnonzero(problem.matrix.any(axis=1))
    if not len(targets):
        return Optimum(problem.max_utilization(Plan()), problem.background, np.zeros(graph.links))
    # Scaled so that demands and the answer are near 1, where the solver's tolerances suit them.
    rate, level = problem.matrix.max(), problem.max_utilization(Plan())
    full = problem.capacity * level

    ends = np.concatenate([graph.tail[:-1], graph.head[:-1]]), np.tile(links, 2)
    outflow = sparse.csr_array((np.repeat([1.0, -1.0], graph.links), ends), shape=(graph.switches, graph.links))
    conserved = sparse.kron(sparse.eye_array(len(targets)), outflow, format="csr")
    senders = (np.arange(graph.switches) != targets[:, None]).ravel()
    carried = sparse.kron(np.ones((1, len(targets))), sparse.diags_array(rate / full))
    answer = linprog(
        np.append(np.zeros(conserved.shape[1]), 1),
        A_ub=sparse.hstack([carried, -np.ones((graph.links, 1))]),
        b_ub=-problem.background / full,
        A_eq=sparse.hstack([conserved[senders], sparse.csr_array((int(senders.sum()), 1))]),
        b_eq=problem.matrix[targets].ravel()[senders] / rate,
        method="highs-ds" if conserved.shape[1] < 2000 else "highs-ipm",
        options={"time_limit": seconds},
    )
    if answer.x is None or answer.status != 0:
        raise PlanningError(_LATE)
    load = problem.background + rate * answer.x[:-1].reshape(len(targets), -1).sum(axis=0)
    return Optimum(level * float(answer.x[-1]), load, np.maximum(-answer.ineqlin.marginals, 0) / problem.capacity)


def plan(problem: Problem, rng: Generator) -> Plan:
    return Plan(split_load=solve(problem).load)
