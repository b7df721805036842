"""A network of switches and directed links, both referred to by position."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

DEFAULT_CAPACITY = 1e9

Path = tuple[int, ...]
"""Positions in `Network.links`, from the ingress switch to the egress switch."""

Mode = Literal["bridged", "routed", "ospf"]


@dataclass(frozen=True)
class Switch:
    name: str
    dpid: int
    hosts: int = 0
    """How many hosts a lab attaches."""
    rule_budget: int | None = None
    position: tuple[float, float] | None = None
    """For drawing: longitude and latitude, or x and y."""
    number: str | None = None
    """The id that its file gave it, by which traffic files may refer to it."""
    host_names: tuple[str, ...] = ()
    """What its file calls its hosts. Traffic files may use these names too."""
    srlgs: tuple[str, ...] = ()
    """The shared-risk groups that it fails with."""


@dataclass(frozen=True)
class Link:
    name: str
    source: int
    target: int
    capacity: float
    weight: float = 1.0
    srlgs: tuple[str, ...] = ()
    """The shared-risk groups that it fails with."""


@dataclass(frozen=True)
class Network:
    name: str
    switches: tuple[Switch, ...]
    links: tuple[Link, ...]
    notes: tuple[str, ...] = ()
    """What the reader assumed."""

    @cached_property
    def outgoing(self) -> tuple[tuple[int, ...], ...]:
        """The links that leave each switch."""
        found: list[list[int]] = [[] for _ in self.switches]
        for position, link in enumerate(self.links):
            found[link.source].append(position)
        return tuple(map(tuple, found))

    def visited(self, path: Path) -> list[int]:
        """The switches on a path of one link or more."""
        return [self.links[path[0]].source, *(self.links[link].target for link in path)]

    def switches_on(self, path: Path) -> list[str]:
        return [self.switches[position].name for position in self.visited(path)]


def cabled(name: str, switches: Iterable[Switch], cables: Iterable[tuple[int, int, float, float]]) -> Network:
    """Build a network from two-way cables, each (one end, other end, capacity, weight)."""
    nodes = tuple(switches)
    seen: Counter[tuple[int, int]] = Counter()
    links = []
    for one, other, capacity, weight in cables:
        for source, target in ((one, other), (other, one)):
            seen[source, target] += 1
            parallel = f"#{seen[source, target]}" if seen[source, target] > 1 else ""
            label = f"{nodes[source].name}>{nodes[target].name}{parallel}"
            links.append(Link(label, source, target, capacity, weight))
    return Network(name, nodes, tuple(links))
