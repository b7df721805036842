"""The routes that someone who knew the traffic beforehand would install: the baseline for the controller's."""

import contextlib
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from itertools import islice, pairwise

import networkx as nx
import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from hybridsdn.lab.network import Lab
from hybridsdn.lab.traffic import Pair

_COOKIE = 0xBA5E
_CANDIDATES = 64
_SOLVER_SECONDS = 20


def least_sharing_paths(graph: nx.Graph, pairs: Sequence[Pair]) -> list[list[str]]:
    """A shortest path for each pair, with as few pairs as possible on the busiest link.

    This is an integer program of its own, so that the baseline owes nothing to the engine that it is compared with.
    """
    options = [
        (row, path)
        for row, pair in enumerate(pairs)
        for path in islice(nx.all_shortest_paths(graph, *pair), _CANDIDATES)
    ]
    links = {link: row for row, link in enumerate(graph.to_directed().edges)}
    # The last variable is the number of pairs on the busiest link.
    crossing = np.zeros((len(links), len(options) + 1))
    crossing[:, -1] = -1
    serving = np.zeros((len(pairs), len(options) + 1))
    for column, (row, path) in enumerate(options):
        serving[row, column] = 1
        crossing[[links[link] for link in pairwise(path)], column] = 1
    solution = milp(
        np.append(np.zeros(len(options)), 1),
        constraints=[LinearConstraint(crossing, ub=0), LinearConstraint(serving, 1, 1)],
        integrality=1,
        bounds=Bounds(0, len(pairs)),
        options={"time_limit": _SOLVER_SECONDS},
    )
    return [path for (_, path), chosen in zip(options, solution.x, strict=False) if chosen > 0.5]


@contextlib.contextmanager
def perfect_routes(lab: Lab) -> Iterator[Callable[[Sequence[Pair]], None]]:
    """Gives a function that installs the routes for some pairs, both ways, above all of the controller's rules."""
    ports = {}
    for wire in lab.net.links:
        for near, far in ((wire.intf1, wire.intf2), (wire.intf2, wire.intf1)):
            ports[near.node.name, far.node.name] = near.node.ports[near]
    graph = nx.Graph(list(ports))

    def replace_rules(rules: dict[str, list[str]]) -> None:
        for switch in lab.net.switches:
            commands = "\n".join([f"delete cookie={_COOKIE}/-1", *rules.get(switch.name, ())])
            lab.box.run("ovs-ofctl", "-O", "OpenFlow13", "add-flows", switch.name, "-", stdin=commands)

    def install(pairs: Sequence[Pair]) -> None:
        paths = least_sharing_paths(graph, pairs)
        # Acknowledgements go back the way their transfer came, unless their hosts have a transfer of their own.
        by_ends = {(path[0], path[-1]): path for path in [*(path[::-1] for path in paths), *paths]}
        rules = defaultdict(list)
        for (sender, receiver), path in by_ends.items():
            match = f"ip,nw_src={lab.net[sender].IP()},nw_dst={lab.net[receiver].IP()}"
            for hop in pairwise(path[1:]):
                rules[hop[0]].append(f"add cookie={_COOKIE},priority=30000,{match},actions=output:{ports[hop]}")
        replace_rules(rules)

    try:
        yield install
    finally:
        replace_rules({})
