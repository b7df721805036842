"""What flows could get at best, where a switch's hosts want more than all of its links carry.

No routing relieves that overload. A search that counted it would move flows again and again, and send them the long way
round, for gains that do not exist.
"""

import numpy as np

from hybridsdn.model.arrays import Floats
from hybridsdn.planning.fairness import fair_rates
from hybridsdn.planning.problem import Problem

# Elastic flows keep this much of a link whatever else is on it.
_LEAST_FREE = 0.1


def attainable_demand(problem: Problem) -> Floats:
    """Each flow's fair share of the links out of its first switch and into its last, if that is less than it wants."""
    graph = problem.graph
    free = problem.spare_capacity(_LEAST_FREE)
    cuts = np.concatenate([np.bincount(ends[:-1], free, graph.switches) for ends in (graph.tail, graph.head)])
    crossing = np.flatnonzero(problem.source != problem.target)
    crossed = np.column_stack([problem.source, graph.switches + problem.target])[crossing]
    demand = problem.demand.copy()
    demand[crossing] = fair_rates(crossed.tolist(), cuts.astype(np.float64), demand[crossing])
    return demand
