"""General graph formats: GML and GraphML as the Topology Zoo writes them, and networkx's node-link JSON."""

import json
import re
from collections.abc import Iterable, Mapping
from typing import Any

import networkx as nx

from hybridsdn.formats.networks.builder import NetworkBuilder
from hybridsdn.formats.source import Source
from hybridsdn.model.network import Network
from hybridsdn.model.units import parse_rate

_CAPACITY = ("linkspeedraw", "capacity", "bandwidth")
_WEIGHT = ("weight", "ospf", "igp", "metric")

Attributes = Mapping[str, Any]


def _first(attributes: Attributes, *names: str) -> Any:
    lowered = {str(name).lower(): value for name, value in attributes.items()}
    return next((lowered[name] for name in names if lowered.get(name) not in (None, "")), None)


def _build(
    source: Source,
    builder: NetworkBuilder,
    about: Attributes,
    directed: bool,
    nodes: Iterable[tuple[Any, Attributes]],
    edges: Iterable[tuple[Any, Any, Attributes]],
) -> Network:
    for key, node in nodes:
        position = _first(node, "pos", "position")
        if not isinstance(position, list | tuple) or len(position) != 2:
            position = _first(node, "longitude", "x"), _first(node, "latitude", "y")
        builder.switch(f"node {key}", key, _first(node, "label", "name"), *position)
    for one, other, edge in edges:
        place, capacity = f"the edge from {one} to {other}", _first(edge, *_CAPACITY)
        if isinstance(capacity, str) and capacity.strip()[-1:].isalpha():
            try:
                capacity = parse_rate(capacity)
            except ValueError as error:
                raise source.error(place, str(error)) from None
        builder.link(place, (one, other), capacity, _first(edge, *_WEIGHT), both_ways=not directed)
    return builder.finish(_first(about, "label", "name", "network"))


def read_gml(source: Source, builder: NetworkBuilder) -> Network:
    # networkx takes parallel edges only from a file that says it has them.
    text = re.sub(r"\bmultigraph\s+\d", "", source.text)
    text = re.sub(r"\bgraph\s*\[", "graph [ multigraph 1 ", text, count=1)
    try:
        graph = nx.parse_gml(text, label=None)
    except (nx.NetworkXError, ValueError, TypeError, AttributeError, IndexError, RecursionError) as error:
        line = re.search(r"at \((\d+),", str(error))
        raise source.error(int(line[1]) if line else None, f"not valid GML: {error}") from None
    return _build(source, builder, graph.graph, graph.is_directed(), graph.nodes(data=True), graph.edges(data=True))


def read_graphml(source: Source, builder: NetworkBuilder) -> Network:
    """Read directly, because networkx merges parallel edges that share a key, as the Zoo's can."""
    root = source.xml()
    keys = {key.get("id"): key for key in root.iterfind("key")}
    graph = root.find("graph")
    if graph is None:
        raise source.error(None, "it has no <graph>")

    def attributes(element: Any) -> Attributes:
        values = {id_: key.findtext("default") for id_, key in keys.items() if key.get("for") in (element.tag, "all")}
        values |= {data.get("key"): data.text for data in element.iterfind("data")}
        return {keys[id_].get("attr.name", ""): (text or "").strip() for id_, text in values.items() if id_ in keys}

    nodes = ((node.get("id"), attributes(node)) for node in graph.iterfind("node"))
    edges = ((edge.get("source"), edge.get("target"), attributes(edge)) for edge in graph.iterfind("edge"))
    return _build(source, builder, attributes(graph), graph.get("edgedefault") == "directed", nodes, edges)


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
    return _build(source, builder, about if isinstance(about, dict) else {}, directed, nodes, edges)


def read_node_link(source: Source, builder: NetworkBuilder) -> Network:
    try:
        data = json.loads(source.text)
    except json.JSONDecodeError as error:
        raise source.error(error.lineno, f"not valid JSON: {error.msg}") from None
    except (ValueError, RecursionError):
        raise source.error(None, "the JSON is nested too deeply, or has too long a number") from None
    return from_node_link(source, builder, data)
