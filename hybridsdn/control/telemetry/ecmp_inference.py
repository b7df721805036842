"""Which of its equal-cost paths a flow takes, as far as the links' counters show.

This serves only to estimate load. A reroute has a rule wherever a switch would choose, and so rests on no guess.
"""

from collections import defaultdict
from functools import cache

from hybridsdn.model.arrays import Floats
from hybridsdn.model.network import Path
from hybridsdn.routing.flow_route import FlowRoute, Leg

# Of two links that could each carry the whole flow, the one with more load that is not accounted for.
_TIE = 1e-3


def _likeliest(leg: Leg, rate: float, unexplained: Floats) -> Path:
    links = leg.routes.working.network.links
    choices = leg.choices

    @cache
    def onward(switch: int) -> tuple[float, Path]:
        options = (
            (min(unexplained[link], rate) + _TIE * unexplained[link] + score, (link, *rest))
            for link in choices[switch]
            for score, rest in [onward(links[link].target)]
        )
        return max(options, default=(0.0, ()))

    return onward(leg.source)[1]


def possible_links(route: FlowRoute) -> set[int]:
    return {link for leg in route.legs for links in leg.reach({}).values() for link in links}


def infer_path(route: FlowRoute, rate: float, unexplained: Floats) -> Path:
    """Takes the flow's rate off `unexplained`."""
    path = tuple(link for leg in route.legs for link in _likeliest(leg, rate, unexplained))
    unexplained[list(path)] -= rate
    return path


def even_spread(route: FlowRoute) -> dict[int, float]:
    """The share of a sum of many flows on each link, where every switch divides what it gets evenly."""
    shares: dict[int, float] = defaultdict(float)
    for leg in route.legs:
        links, reach = leg.routes.working.network.links, leg.reach({})
        distance = leg.routes.working.graph.distance[leg.target]
        arriving = defaultdict(float, {leg.source: 1.0})
        for switch in sorted(reach, key=distance.__getitem__, reverse=True):
            for link in reach[switch]:
                shares[link] += arriving[switch] / len(reach[switch])
                arriving[links[link].target] += arriving[switch] / len(reach[switch])
    return shares
