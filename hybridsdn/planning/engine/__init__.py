"""The default engine: a local search that lowers the busiest link's utilization with few rules.

The maximum over the links is a poor guide for a search, as most moves do not change it. The engine minimises a sum
instead, in which a link at utilization u costs exp(s * (u / peak - 1)) / s. With a small steepness s every link
counts, and load evens out everywhere. With a large one only the hottest links count, and the sum behaves as the
maximum does. The search raises s step by step. Each rule adds a fee, so a move is made only if it gains more than its
rules cost.

The cost is a sum over links, so a flow's best path is a shortest path, by what the flow would add to each link's cost.
No list of candidate paths is needed.

For example, two paths of 10 Gbit/s lead from A to B, and flows of 4, 3 and 1 Gbit/s all take the first. The peak is
0.8. With s = 16, and leaving out the division by s:

    moved    utilizations    cost
    none     0.8  0.0        1.0
    1        0.7  0.1        0.135
    3        0.5  0.3        0.0025
    4        0.4  0.4        0.0007

One rule for the largest flow gains most. After it no move gains anything, so the plan has one rule.

    search.py           the order of the work, and when it stops
    congestion.py       the cost, and which of thousands of simultaneous moves are sure to lower it
    placement.py        where each flow is, the fees, and the rule budgets
    proposals.py        the paths that are tried
    combinations.py     moves that gain only together
    ejection.py         links that several large flows crowd, in a live network: chains of moves on shortest paths
    untangle.py         the same, with detours
    throughput.py       which moves pay, in a live network that stays crowded
    attainable.py       what flows could get at best, in a live network that is oversubscribed
    default_routes.py   the choice among equal-cost default routes, offline
    affordable.py       which flows of a very large problem there is time for
"""

from hybridsdn.planning.engine.search import plan

__all__ = ["plan"]
