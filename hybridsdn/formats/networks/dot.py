"""Graphviz's DOT language, as YATES and networkx write networks in it.

It is parsed here because pydot takes minutes over a large file, and pygraphviz needs Graphviz itself.
"""

import re
from collections.abc import Iterator
from itertools import pairwise, product

from hybridsdn.formats.generated import MAX_CABLES, MAX_SWITCHES
from hybridsdn.formats.networks.builder import MAX_HOSTS, TOO_MANY_LINKS, TOO_MANY_SWITCHES, NetworkBuilder
from hybridsdn.formats.networks.graph_files import add_link, add_switch
from hybridsdn.formats.source import Source
from hybridsdn.model.errors import UserError
from hybridsdn.model.network import Network

_TOKEN = re.compile(
    r"""//.*|/\*[\s\S]*?(?:\*/|\Z)|^[ \t]*\#.*
    |(?P<mark>->|--|[{}\[\]=;,:])
    |"(?P<quoted>[^"\\]*(?:\\[\s\S][^"\\]*)*)"
    |(?P<html><(?:[^<>]|<[^<>]*>)*>)
    |(?P<name>-?[\w.\x80-\U0010ffff]+)
    |(?P<bad>\S)""",
    re.VERBOSE | re.MULTILINE,
)
_RATE = re.compile(r"\d[\d.]* ?[kKMGT](b(it|ps)?|b(it)?/s)?")
_DEEPEST = 50

Attributes = dict[str, str]


class _Parser:
    """Owns the place in the text, and the nodes and edges up to it with their default attributes filled in."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._tokens: Iterator[re.Match[str]] = (it for it in _TOKEN.finditer(source.text) if it.lastgroup)
        self._token = next(self._tokens, None)
        self.nodes: dict[str, Attributes] = {}
        self.edges: list[tuple[str, str, Attributes]] = []
        self.strict = self._keyword("strict")
        self.directed = self._keyword("digraph") or not self._keyword("graph")
        self.name = "" if self._is("{") else self._name()
        self._block({}, {}, 0)

    def _error(self, expected: str) -> UserError:
        if not self._token:
            return self._source.error(None, f"not valid DOT: expected {expected}; the file may be cut short")
        line = self._source.line_at(self._token.start())
        return self._source.error(line, f"not valid DOT: expected {expected}, found '{self._token[0][:30]}'")

    def _is(self, mark: str) -> bool:
        return self._token is not None and self._token["mark"] == mark

    def _take(self, wanted: bool) -> bool:
        if wanted:
            self._token = next(self._tokens, None)
        return wanted

    def _mark(self, mark: str) -> bool:
        return self._take(self._is(mark))

    def _keyword(self, word: str) -> bool:
        return self._take(self._token is not None and (self._token["name"] or "").lower() == word)

    def _name(self) -> str:
        if not (token := self._token) or token.lastgroup not in ("name", "quoted", "html"):
            raise self._error("a name")
        self._take(True)
        return token["name"] or (token["quoted"] or "").replace("\\\n", "").replace('\\"', '"')

    def _attributes(self) -> Attributes:
        found = {}
        while self._mark("["):
            while not self._mark("]"):
                key = self._name().lower()
                found[key] = self._name() if self._mark("=") else "true"
                self._take(self._is(",") or self._is(";"))
        return found

    def _block(self, node: Attributes, edge: Attributes, depth: int) -> list[str]:
        """The statements between braces, and the nodes that they name. `node` and `edge` are the defaults."""
        if depth > _DEEPEST or not self._mark("{"):
            raise self._error("'{', and less nesting" if depth > _DEEPEST else "'{'")
        named: dict[str, None] = {}
        while not self._mark("}"):
            if self._keyword("node"):
                node = node | self._attributes()
            elif self._keyword("edge"):
                edge = edge | self._attributes()
            elif self._keyword("graph"):
                self._attributes()
            elif not (self._mark(";") or self._mark(",")):
                named |= dict.fromkeys(self._statement(node, edge, depth))
        return list(named)

    def _ends(self, node: Attributes, edge: Attributes, depth: int) -> list[str]:
        if self._keyword("subgraph") and not self._is("{"):
            self._name()
        if self._is("{"):
            return self._block(node, edge, depth + 1)
        name = self._name()
        if self._mark("="):
            self._name()
            return []
        while self._mark(":"):
            self._name()
        self.nodes.setdefault(name, node)
        if len(self.nodes) > MAX_SWITCHES + MAX_HOSTS:
            raise self._source.error(None, TOO_MANY_SWITCHES)
        return [name]

    def _statement(self, node: Attributes, edge: Attributes, depth: int) -> list[str]:
        chain = [self._ends(node, edge, depth)]
        while self._mark("->") or self._mark("--"):
            chain.append(self._ends(node, edge, depth))
        own = self._attributes()
        if len(chain) == 1 and own:
            self.nodes |= {name: self.nodes[name] | own for name in chain[0]}
        for tails, heads in pairwise(chain):
            if len(self.edges) + len(tails) * len(heads) > 2 * (MAX_CABLES + MAX_HOSTS):
                raise self._source.error(None, TOO_MANY_LINKS)
            self.edges += [(tail, head, edge | own) for tail, head in product(tails, heads)]
        return [name for names in chain for name in names]


def _merged(edges: list[tuple[str, str, Attributes]], directed: bool) -> list[tuple[str, str, Attributes]]:
    """A strict graph has one edge between two nodes, however often it is written."""
    found: dict[object, tuple[str, str, Attributes]] = {}
    for one, other, edge in edges:
        key = (one, other) if directed else frozenset((one, other))
        first = found.get(key, (one, other, {}))
        found[key] = first[0], first[1], first[2] | edge
    return list(found.values())


def read_dot(source: Source, builder: NetworkBuilder) -> Network:
    if source.text.count("->") + source.text.count(" -- ") > 2 * (MAX_CABLES + MAX_HOSTS):
        raise source.error(None, TOO_MANY_LINKS)
    graph = _Parser(source)
    for name, node in graph.nodes.items():
        if node.get("type", "").lower() == "host":
            builder.host(f"node {name}", name)
        else:
            position = re.fullmatch(r"(-?[\d.]+),\s*(-?[\d.]+)!?", node.get("pos", ""))
            # A label is for drawing. Traffic files use the node's name.
            add_switch(builder, f"node {name}", name, node | {"label": name, "pos": position and position.groups()})
    edges = _merged(graph.edges, graph.directed) if graph.strict else graph.edges
    ends = {(one, other) for one, other, _ in edges if one != other}
    drawn_once = graph.directed and bool(ends) and not any((other, one) in ends for one, other in ends)
    if drawn_once:
        builder.notes.append("no arrow has one back: each is taken as a cable that carries both directions")
    for one, other, edge in edges:
        stated = {"weight": edge["cost"]} if "cost" in edge else {}
        if _RATE.fullmatch(edge.get("label", "")):
            stated["bandwidth"] = edge.get("bandwidth", edge["label"])
        both_ways = not graph.directed or drawn_once or edge.get("dir") in ("both", "none")
        add_link(source, builder, (one, other), {k: v for k, v in edge.items() if k != "cost"} | stated, both_ways)
    return builder.finish(None if graph.name in ("G", "topology") else graph.name)
