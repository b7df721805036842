"""GML, as the Topology Zoo writes it.

It is parsed here because networkx refuses the Zoo's parallel edges, and takes a minute over a large file.
"""

import html
import re
from typing import Any

from hybridsdn.formats.networks.builder import NetworkBuilder, lists_both_directions
from hybridsdn.formats.networks.graph_files import Attributes, build, require_within_limits
from hybridsdn.formats.source import Source
from hybridsdn.model.network import Network

_ITEM = re.compile(
    r'\s*(?:(?P<close>\])|(?P<key>[A-Za-z_]\w*)\s*(?:(?P<open>\[)|"(?P<text>[^"]*)"|(?P<word>[^\s\[\]"]+))|#.*|(?P<bad>\S))'
)
_MOST_ATTRIBUTES = 200
_LISTS = ("srlg", "pos", "position")

Edge = tuple[Any, Any, Attributes]


def _parse(source: Source) -> tuple[Attributes, list[tuple[Any, Attributes]], list[Edge]]:
    """The graph's own attributes, its nodes and its edges. Lists inside those, such as graphics, are skipped."""
    about: dict[str, Any] = {}
    entry: dict[str, Any] = {}
    nodes: list[tuple[Any, Attributes]] = []
    edges: list[Edge] = []
    inside: list[str] = []
    for item in _ITEM.finditer(source.text.rstrip()):
        kind = item.lastgroup
        if kind in ("text", "word"):
            holder = about if len(inside) == 1 else entry if len(inside) == 2 else None
            if holder is not None and len(holder) < _MOST_ATTRIBUTES:
                value = html.unescape(item[kind]) if kind == "text" else item[kind]
                # GML writes a list by repeating its key.
                key = item["key"]
                holder[key] = [*holder.get(key, ())[:_MOST_ATTRIBUTES], value] if key in _LISTS else value
        elif kind == "open":
            inside.append(item["key"])
            entry = {} if len(inside) == 2 else entry
        elif kind == "bad" or (kind == "close" and not inside):
            raise source.error(source.line_at(item.end() - 1), "not valid GML: expected a key and its value")
        elif kind == "close" and (closed := inside.pop()) in ("node", "edge") and len(inside) == 1:
            needed = ("id",) if closed == "node" else ("source", "target")
            if not entry.keys() >= set(needed):
                raise source.error(source.line_at(item.end()), f"not valid GML: this {closed} needs its {needed[-1]}")
            if closed == "node":
                nodes.append((entry["id"], entry))
            else:
                edges.append((entry["source"], entry["target"], entry))
            require_within_limits(source, len(nodes), len(edges))
    if inside:
        raise source.error(None, f"not valid GML: '{inside[-1]} [' is not closed; the file may be cut short")
    return about, nodes, edges


def _in_networkx_order(nodes: list[tuple[Any, Attributes]], edges: list[Edge], directed: bool) -> list[Edge]:
    """Edges by their first node, so that links have the positions that they have in a networkx graph of the file."""
    rank = {key: position for position, (key, _) in enumerate(nodes)}
    if not directed:
        edges = [(b, a, edge) if rank.get(b, 0) < rank.get(a, 0) else (a, b, edge) for a, b, edge in edges]
    first = {edge[:2]: position for position, edge in reversed(list(enumerate(edges)))}
    return sorted(edges, key=lambda edge: (rank.get(edge[0], 0), first[edge[:2]]))


def read_gml(source: Source, builder: NetworkBuilder) -> Network:
    may_be_directed = re.search(r"directed\s+[^0\s]", source.text) is not None
    require_within_limits(source, source.text.count("node ["), source.text.count("edge ["), may_be_directed)
    about, nodes, edges = _parse(source)
    directed = about.get("directed", "0") != "0"
    if not directed and lists_both_directions(edge[:2] for edge in edges if edge[0] != edge[1]):
        return build(source, builder, about, False, nodes, edges)
    return build(source, builder, about, directed, nodes, _in_networkx_order(nodes, edges, directed))
