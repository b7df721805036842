"""One OSPF area, as its link-state database describes it. Routers are named by their ids."""

from typing import NamedTuple


class Adjacency(NamedTuple):
    router: str
    neighbour: str
    address: str
    """That of the router's own interface."""
    neighbour_address: str
    metric: int
    shared: bool = False
    """Whether other routers are on the same network."""


class LinkStates(NamedTuple):
    routers: frozenset[str] = frozenset()
    adjacencies: frozenset[Adjacency] = frozenset()
    stubs: frozenset[tuple[str, str]] = frozenset()
    """Each prefix that one router alone advertises, and that router."""
    other_prefixes: frozenset[str] = frozenset()
    """Those of several routers, of other areas, or from outside."""
