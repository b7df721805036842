"""Traffic for a network that has none, and any traffic scaled to a load."""

from dataclasses import replace

import numpy as np

from hybridsdn.formats.demands.flows import pair_names
from hybridsdn.model.errors import UserError
from hybridsdn.model.network import Network
from hybridsdn.model.traffic import Traffic, Unit
from hybridsdn.routing.tree_loads import default_trees, tree_load

GRAVITY_LOAD = 0.8


def gravity(network: Network) -> Traffic:
    """Switches with hosts send to each other in proportion to the product of their links' total capacities."""
    mass = np.zeros(len(network.switches))
    for link in network.links:
        mass[link.source] += link.capacity
    edges = np.flatnonzero([switch.hosts for switch in network.switches])
    if len(edges) < 2:
        edges = np.arange(len(mass))
    source, target = np.repeat(edges, len(edges)), np.tile(edges, len(edges))
    sends = (source != target) & (mass[source] > 0) & (mass[target] > 0)
    source, target = source[sends], target[sends]
    rates = mass[source] * mass[target] / max(mass.sum(), 1)
    return Traffic(pair_names(network, source, target), source, target, rates[None])


def scaled(network: Network, traffic: Traffic, load: float) -> Traffic:
    """By one factor, such that on shortest paths the busiest link of the busiest matrix has a utilization."""
    graph, trees = default_trees(network)
    loads = (tree_load(graph, trees, traffic.target, traffic.source, rates) for rates in traffic.rates)
    peak = max((each / graph.capacity[:-1]).max(initial=0) for each in loads)
    if not peak:
        raise UserError(f"load: no traffic crosses a link of {network.name}, so there is none to scale")
    unit = Unit(0.0, "", f"scaled so that the busiest link is at {100 * load:g}% on shortest paths")
    notes = tuple(note for note in traffic.notes if not note.startswith("no unit:"))
    return replace(traffic, rates=traffic.rates * (load / peak), notes=notes, units=(unit,))
