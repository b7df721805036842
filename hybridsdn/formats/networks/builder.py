"""What every network reader ends with: gaps filled, oddities set right, and a note on each."""

from statistics import median
from typing import NamedTuple

import networkx as nx

from hybridsdn.formats.generated import MAX_CABLES, MAX_SWITCHES
from hybridsdn.formats.source import Source, distinct, plural
from hybridsdn.model.network import DEFAULT_CAPACITY, Link, Network, Switch
from hybridsdn.model.units import format_rate


class _Row(NamedTuple):
    name: str | None
    source: int
    target: int
    capacity: float | None
    weight: float | None


def connectivity_notes(network: Network) -> list[str]:
    graph = nx.DiGraph((link.source, link.target) for link in network.links)
    graph.add_nodes_from(range(len(network.switches)))
    parts = nx.number_strongly_connected_components(graph)
    return [f"the network is in {parts} parts, and some cannot reach others"] if parts > 1 else []


class NetworkBuilder:
    def __init__(self, source: Source, link_capacity: float | None) -> None:
        """`link_capacity` is the user's value for links that have none."""
        self._source = source
        self._link_capacity = link_capacity
        self._switches: dict[str, tuple[str, tuple[float, float] | None]] = {}
        self._positions: dict[str, int] = {}
        self._rows: list[_Row] = []
        self._loops = 0
        self.notes: list[str] = []

    def switch(self, place: int | str, key: object, label: object = None, x: object = None, y: object = None) -> None:
        """`key` is what the file's links call it."""
        if str(key) in self._switches:
            raise self._source.error(place, f"there is already a switch '{key}'")
        if len(self._switches) == MAX_SWITCHES:
            raise self._source.error(place, f"more than the limit of {MAX_SWITCHES:,} switches")
        position = None
        if x is not None and y is not None:
            position = (
                self._source.number(place, "coordinate", x, True),
                self._source.number(place, "coordinate", y, True),
            )
        self._positions[str(key)] = len(self._switches)
        self._switches[str(key)] = str("" if label is None else label).strip() or str(key), position

    def link(
        self,
        place: int | str,
        ends: tuple[object, object],
        capacity: object = None,
        weight: object = None,
        *,
        unit: float = 1.0,
        name: str | None = None,
        both_ways: bool = False,
    ) -> None:
        for end in ends:
            if str(end) not in self._positions:
                raise self._source.error(place, f"the link ends at '{end}', which is not a switch")
        if len(self._rows) >= 2 * MAX_CABLES:
            raise self._source.error(place, f"more than the limit of {2 * MAX_CABLES:,} directed links")
        one, other = (self._positions[str(end)] for end in ends)
        rate = None if capacity in (None, "") else unit * self._source.number(place, "capacity", capacity)
        cost = None if weight in (None, "") else self._source.number(place, "weight", weight)
        if one == other:
            self._loops += 1
            return
        self._rows.append(_Row(name, one, other, rate or None, cost))
        if both_ways:
            self._rows.append(_Row(None, other, one, rate or None, cost))

    def _capacities(self) -> list[float]:
        known = [row.capacity for row in self._rows if row.capacity]
        assumed = self._link_capacity or (median(known) if known else DEFAULT_CAPACITY)
        if missing := len(self._rows) - len(known):
            why = (
                "" if self._link_capacity else f"{', the median of the rest' if known else ''}; --link-capacity sets it"
            )
            self.notes.append(
                f"no capacity for {plural(missing, 'directed link')}: assumed {format_rate(assumed)}{why}"
            )
        return [row.capacity or assumed for row in self._rows]

    def _weights(self) -> list[float]:
        known = [row.weight for row in self._rows if row.weight]
        usual, least = (median(known), min(known)) if known else (1.0, 1e3)
        if missing := sum(row.weight is None for row in self._rows):
            self.notes.append(f"no weight for {plural(missing, 'directed link')}: assumed {usual:g}")
        if zero := sum(row.weight == 0 for row in self._rows):
            self.notes.append(
                f"weight 0, which could make routes loop, on {plural(zero, 'link')}: used {least / 1e3:g}"
            )
        return [usual if row.weight is None else row.weight or least / 1e3 for row in self._rows]

    def finish(self, name: object = None) -> Network:
        if not self._switches:
            raise self._source.error(None, "it lists no switches")
        names, repeats = distinct(label for label, _ in self._switches.values())
        labels, _ = distinct(row.name or f"{names[row.source]}>{names[row.target]}" for row in self._rows)
        if repeats:
            self.notes.append(f"{plural(repeats, 'repeated switch label')}: numbered, as in 'name#2'")
        if self._loops:
            self.notes.append(f"{plural(self._loops, 'link')} from a switch to itself: left out")
        if parallel := len(self._rows) - len({(row.source, row.target) for row in self._rows}):
            self.notes.append(f"{plural(parallel, 'parallel directed link')}: kept apart")
        switches = tuple(
            Switch(names[n], n + 1, hosts=1, position=position, number=key)
            for n, (key, (_, position)) in enumerate(self._switches.items())
        )
        columns = zip(labels, self._rows, self._capacities(), self._weights(), strict=True)
        links = tuple(Link(label, row.source, row.target, capacity, weight) for label, row, capacity, weight in columns)
        title = str(name or self._source.path.stem)
        return Network(title, switches, links, (*self.notes, *connectivity_notes(Network(title, switches, links))))
