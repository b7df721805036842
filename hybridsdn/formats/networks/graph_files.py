"""Graphs whose nodes and edges have attributes: GraphML, networkx's node-link JSON, and networkx's own graphs."""

import re
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any

from hybridsdn.formats.generated import MAX_CABLES, MAX_SWITCHES
from hybridsdn.formats.networks.builder import TOO_MANY_LINKS, TOO_MANY_SWITCHES, NetworkBuilder
from hybridsdn.formats.rate_units import mentions, unit_rate
from hybridsdn.formats.source import Source
from hybridsdn.model.network import Network
from hybridsdn.model.units import parse_rate

_CAPACITY = ("linkspeedraw", "capacity", "bandwidth")
_WEIGHT = ("weight", "ospf", "igp", "metric")
_NOT_CAPACITIES = {*_CAPACITY, *_WEIGHT, "id", "key", "source", "target", "dist", "src_port", "dst_port", "srlg"}
_MEGABIT = 1e6

Attributes = Mapping[str, Any]


def _lowered(attributes: Attributes) -> dict[str, Any]:
    present = ((name, value) for name, value in attributes.items() if not isinstance(value, str) or value)
    return {str(name).lower(): value for name, value in present if value is not None}


def _first(attributes: Attributes, *names: str) -> Any:
    lowered = _lowered(attributes)
    return next((lowered[name] for name in names if name in lowered), None)


@lru_cache(maxsize=256)
def _unit_in_name(name: str) -> float | None:
    """For an attribute such as capacity_mbps."""
    rates = [mention.rate for mention in mentions(name)]
    return rates[0] if len(rates) == 1 and re.match(r"(?i)(link.?)?(cap|bandwidth|bw|speed)", name) else None


def _capacity(source: Source, builder: NetworkBuilder, place: int | str, edge: Attributes) -> tuple[Any, float]:
    """A link's capacity as it is written, and the bit/s that 1 stands for."""
    capacity, unit = _first(edge, *_CAPACITY), 1.0
    if capacity is None and (name := next((name for name in map(str, edge) if _unit_in_name(name)), None)):
        capacity, unit = edge[name], _unit_in_name(name) or 1.0
    if capacity is None and (capacity := _first(edge, "bw")) is not None:
        unit = _MEGABIT
        if (note := "'bw' with no unit is taken as Mbit/s, as in Mininet") not in builder.notes:
            builder.notes.append(note)
    if capacity is None:
        numbers = (name for name, value in _lowered(edge).items() if re.match(r"\d", str(value)[:1]))
        builder.unused |= dict.fromkeys(name for name in numbers if name not in _NOT_CAPACITIES)
    if isinstance(capacity, str) and capacity.strip()[-1:].isalpha():
        try:
            return parse_rate(capacity), 1.0
        except ValueError as error:
            raise source.error(place, str(error)) from None
    return capacity, unit


def _srlgs(edge: Attributes) -> list[str]:
    groups = _first(edge, "srlg", "srlgs")
    names = groups if isinstance(groups, list | tuple | set) else [] if groups is None else str(groups).split(",")
    return [name for name in (str(name).strip() for name in names) if name]


def add_switch(builder: NetworkBuilder, place: int | str, key: object, node: Attributes) -> None:
    position = _first(node, "pos", "position")
    if hasattr(position, "tolist"):
        position = position.tolist()
    if not isinstance(position, list | tuple) or len(position) != 2:
        position = _first(node, "longitude", "x"), _first(node, "latitude", "y")
    builder.switch(place, key, _first(node, "label", "name"), *position)


def add_link(
    source: Source, builder: NetworkBuilder, ends: tuple[Any, Any], edge: Attributes, both_ways: bool, unit: float = 1.0
) -> None:
    """`unit` is the one that the graph states for its capacities."""
    place = f"the edge from {ends[0]} to {ends[1]}"
    capacity, own_unit = _capacity(source, builder, place, edge)
    unit = unit if own_unit == 1 and not str(_first(edge, *_CAPACITY)).strip()[-1:].isalpha() else own_unit
    builder.link(place, ends, capacity, _first(edge, *_WEIGHT), unit=unit, both_ways=both_ways, srlgs=_srlgs(edge))


def build(
    source: Source,
    builder: NetworkBuilder,
    about: Attributes,
    directed: bool,
    nodes: Iterable[tuple[Any, Attributes]],
    edges: Iterable[tuple[Any, Any, Attributes]],
) -> Network:
    # FNSS states the unit once, for the whole graph.
    unit = unit_rate(str(_first(about, "capacity_unit"))) or 1.0
    for key, node in nodes:
        add_switch(builder, f"node {key}", key, node)
    for one, other, edge in edges:
        add_link(source, builder, (one, other), edge, not directed, unit)
    return builder.finish(_first(about, "label", "name", "network"))


def require_within_limits(source: Source, nodes: int, edges: int, directed: bool = True) -> None:
    if nodes > MAX_SWITCHES or edges > (2 if directed else 1) * MAX_CABLES:
        raise source.error(None, TOO_MANY_SWITCHES if nodes > MAX_SWITCHES else TOO_MANY_LINKS)


def read_graphml(source: Source, builder: NetworkBuilder) -> Network:
    """Read directly, because networkx merges parallel edges that share a key, as the Zoo's can."""
    graph = re.search(r"<(?:\w+:)?graph[\s>/][^>]*", source.text)
    directed = bool(graph and re.search(r"""edgedefault\s*=\s*["']directed""", graph[0]))
    require_within_limits(source, source.text.count("<node "), source.text.count("<edge "), directed)
    keys: dict[str | None, Any] = {}
    about: dict[str, str] = {}
    nodes, edges = [], []

    def attributes(element: Any) -> Attributes:
        values = {id_: key.findtext("default") for id_, key in keys.items() if key.get("for") in (element.tag, "all")}
        values |= {data.get("key"): data.text for data in element.iterfind("data")}
        return {keys[id_].get("attr.name", ""): text.strip() for id_, text in values.items() if text and id_ in keys}

    for element in source.elements(("key", "node", "edge", "data")):
        if element.tag == "key":
            keys[element.get("id")] = element
        elif element.tag == "node":
            nodes.append((element.get("id"), attributes(element)))
        elif element.tag == "edge":
            edges.append((element.get("source"), element.get("target"), attributes(element)))
        elif (key := keys.get(element.get("key"))) is not None and key.get("for") == "graph":
            about[key.get("attr.name", "")] = (element.text or "").strip()
        require_within_limits(source, len(nodes), len(edges))
    if not graph:
        raise source.error(None, "it has no <graph>")
    return build(source, builder, about, directed, nodes, edges)


def from_networkx(source: Source, builder: NetworkBuilder, graph: Any) -> Network:
    """Nodes that are the numbers from 0 become the switches at those positions."""
    require_within_limits(source, len(graph), graph.number_of_edges(), graph.is_directed())
    nodes = list(graph.nodes(data=True))
    if set(graph) == set(range(len(graph))):
        nodes.sort(key=lambda node: node[0])
    return build(source, builder, graph.graph, graph.is_directed(), nodes, graph.edges(data=True))


def from_node_link(source: Source, builder: NetworkBuilder, data: Any) -> Network:
    def entries(*names: str, needed: tuple[str, ...]) -> list[Attributes]:
        found = _first(data, *names)
        if not isinstance(found, list):
            raise source.error(None, f"expected a list under '{names[0]}'")
        for number, entry in enumerate(found, 1):
            if not isinstance(entry, dict) or any(_first(entry, key) is None for key in needed):
                raise source.error(f"{names[0]}[{number}]", f"expected an object with {' and '.join(needed)}")
        return found

    nodes = [(_first(node, "id"), node) for node in entries("nodes", needed=("id",))]
    edges = [
        (_first(e, "source"), _first(e, "target"), e) for e in entries("links", "edges", needed=("source", "target"))
    ]
    about, directed = _first(data, "graph"), str(_first(data, "directed")).lower() in ("true", "1")
    require_within_limits(source, len(nodes), len(edges), directed)
    return build(source, builder, about if isinstance(about, dict) else {}, directed, nodes, edges)


def parse_json(source: Source) -> Any:
    """It stops at the first node or edge past the limits."""
    counts = {"nodes": 0, "edges": 0}

    def count(entry: dict[str, Any]) -> dict[str, Any]:
        if "source" in entry or "id" in entry:
            counts["edges" if "source" in entry else "nodes"] += 1
            require_within_limits(source, counts["nodes"], counts["edges"])
        return entry

    return source.json(count)
