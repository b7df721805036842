"""What every network reader ends with: gaps filled, oddities set right, and a note on each."""

from collections import Counter
from collections.abc import Iterable, Sequence
from statistics import median
from typing import NamedTuple

import networkx as nx

from hybridsdn.formats.generated import MAX_CABLES, MAX_SWITCHES
from hybridsdn.formats.source import Source, distinct, plural, quoted
from hybridsdn.model.network import DEFAULT_CAPACITY, Link, Network, Switch
from hybridsdn.model.units import format_rate

MAX_HOSTS = 100_000
TOO_MANY_SWITCHES = f"more than the limit of {MAX_SWITCHES:,} switches"
TOO_MANY_LINKS = f"more than the limit of {2 * MAX_CABLES:,} directed links"

_SLOWEST_REAL_LINK = 1e4
_LONGEST_NAME = 100


class _Node(NamedTuple):
    """A switch as its file gives it."""

    label: str
    position: tuple[float, float] | None
    dpid: int | None


class _Row(NamedTuple):
    """A link as its file gives it, with None for what the file leaves out."""

    name: str | None
    source: int
    target: int
    capacity: float | None
    weight: float | None
    both_ways: bool
    srlgs: tuple[str, ...]


def lists_both_directions(ends: Iterable[tuple[int, int]]) -> bool:
    """Whether every link from one switch to another is listed as often as the one back."""
    counts = Counter(ends)
    return bool(counts) and all(counts[other, one] == count for (one, other), count in counts.items())


def connectivity_notes(network: Network) -> list[str]:
    graph = nx.DiGraph((link.source, link.target) for link in network.links)
    graph.add_nodes_from(range(len(network.switches)))
    parts = nx.number_strongly_connected_components(graph)
    return [f"the network is in {parts} parts, and some cannot reach others"] if parts > 1 else []


class NetworkBuilder:
    """Owns the switches, hosts and links that a reader has found so far, and refuses any past the limits.

    The Network that it finishes has distinct names, a capacity and a weight above 0 on every link, and a note for
    everything that was assumed.
    """

    def __init__(self, source: Source, link_capacity: float | None) -> None:
        """`link_capacity` is the user's value for links that have none."""
        self._source = source
        self._link_capacity = link_capacity
        self._switches: dict[str, _Node] = {}
        self._positions: dict[str, int] = {}
        self._hosts: dict[str, list[int]] = {}
        """The switches that each host is linked to."""
        self._rows: list[_Row] = []
        self._loops = 0
        self.notes: list[str] = list(source.notes)
        self.unused: dict[str, None] = {}
        """The attributes of links that hold numbers and were not read."""

    def _require_new(self, place: int | str, key: object) -> None:
        if str(key) in self._switches or str(key) in self._hosts:
            raise self._source.error(place, f"there is already a switch '{key}'")

    def switch(
        self,
        place: int | str,
        key: object,
        label: object = None,
        x: object = None,
        y: object = None,
        dpid: int | None = None,
    ) -> None:
        """`key` is what the file's links call it."""
        self._require_new(place, key)
        if len(self._switches) == MAX_SWITCHES:
            raise self._source.error(place, TOO_MANY_SWITCHES)
        position = None
        if x is not None and y is not None:
            position = (
                self._source.number(place, "coordinate", x, True),
                self._source.number(place, "coordinate", y, True),
            )
        self._positions[str(key)] = len(self._switches)
        self._switches[str(key)] = _Node(str("" if label is None else label).strip() or str(key), position, dpid)

    def host(self, place: int | str, key: object) -> None:
        """A file that lists no hosts gets one on each switch."""
        self._require_new(place, key)
        if len(self._hosts) == MAX_HOSTS:
            raise self._source.error(place, f"more than the limit of {MAX_HOSTS:,} hosts")
        self._hosts[str(key)] = []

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
        srlgs: Sequence[str] = (),
    ) -> None:
        keys = list(map(str, ends))
        for key in keys:
            if key not in self._positions and key not in self._hosts:
                raise self._source.error(place, f"the link ends at '{key[:_LONGEST_NAME]}', which is not a switch")
        switches = [self._positions[key] for key in keys if key in self._positions]
        if len(switches) < 2:
            self._hosts[next(key for key in keys if key in self._hosts)] += switches
            return
        if len(self._rows) >= 2 * MAX_CABLES:
            raise self._source.error(place, TOO_MANY_LINKS)
        one, other = switches
        rate = None if capacity in (None, "") else unit * self._source.number(place, "capacity", capacity)
        cost = None if weight in (None, "") else self._source.number(place, "weight", weight)
        if one == other:
            self._loops += 1
        else:
            self._rows.append(_Row(name, one, other, rate or None, cost, both_ways, tuple(srlgs)))

    def _direct_the_links(self, cables: bool) -> None:
        rows = self._rows
        mirrored = lists_both_directions((row.source, row.target) for row in rows)
        if mirrored and not cables and all(row.both_ways for row in rows):
            self.notes.append("every link is listed in both directions: each is taken as one direction of a cable")
            return
        self._rows = []
        for row in rows:
            back = [row._replace(name=None, source=row.target, target=row.source)] if row.both_ways else []
            self._rows += [row, *back]
        if len(self._rows) > 2 * MAX_CABLES:
            raise self._source.error(None, TOO_MANY_LINKS)
        ends = {(row.source, row.target) for row in self._rows}
        if one_way := sum((target, source) not in ends for source, target in ends):
            self.notes.append(f"{plural(one_way, 'link')} with none back: used in one direction only")

    def _host_names(self) -> list[list[str]]:
        found: list[list[str]] = [[] for _ in self._switches]
        for host, switches in self._hosts.items():
            if switches:
                found[switches[0]].append(host)
        if attached := sum(map(len, found)):
            self.notes.append(f"{plural(attached, 'host')}: counted at their switches, and their links are not planned")
        if several := [host for host, switches in self._hosts.items() if len(set(switches)) > 1]:
            self.notes.append(f"hosts on several switches keep only the first: {quoted(several)}")
        if loose := [host for host, switches in self._hosts.items() if not switches]:
            self.notes.append(f"hosts on no switch are left out: {quoted(loose)}")
        return found

    def _dpids(self) -> list[int]:
        """The file's own if all switches have distinct ones, and otherwise their numbers from 1."""
        own = [node.dpid for node in self._switches.values() if node.dpid]
        return own if len(set(own)) == len(self._switches) else list(range(1, len(self._switches) + 1))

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
            if self.unused:
                self.notes.append(f"these attributes of links are not read as capacities: {quoted(self.unused, 6)}")
        if known and max(known) <= _SLOWEST_REAL_LINK:
            self.notes.append(
                f"the fastest link has {max(known):g} bit/s; if another unit is meant, write it like '100 Mbit'"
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

    def finish(self, name: object = None, cables: bool = False) -> Network:
        """`cables` is for a format in which each entry is a real cable, whichever end it names first."""
        if not self._switches:
            raise self._source.error(None, "it lists no switches")
        self._direct_the_links(cables)
        names, repeats = distinct(node.label for node in self._switches.values())
        labels, _ = distinct(row.name or f"{names[row.source]}>{names[row.target]}" for row in self._rows)
        if repeats:
            self.notes.append(f"{plural(repeats, 'repeated switch label')}: numbered, as in 'name#2'")
        if self._loops:
            self.notes.append(f"{plural(self._loops, 'link')} from a switch to itself: left out")
        if parallel := len(self._rows) - len({(row.source, row.target) for row in self._rows}):
            self.notes.append(f"{plural(parallel, 'parallel directed link')}: kept apart")
        hosts, dpids = self._host_names(), self._dpids()
        unlisted = int(not any(hosts))
        switches = tuple(
            Switch(names[n], dpids[n], len(hosts[n]) or unlisted, None, node.position, key, tuple(hosts[n]))
            for n, (key, node) in enumerate(self._switches.items())
        )
        columns = zip(labels, self._rows, self._capacities(), self._weights(), strict=True)
        links = tuple(Link(label, row.source, row.target, rate, cost, row.srlgs) for label, row, rate, cost in columns)
        title = str(name or self._source.path.stem)
        return Network(title, switches, links, (*self.notes, *connectivity_notes(Network(title, switches, links))))
