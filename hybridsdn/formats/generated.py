"""Regular networks of any size. Switches are s1, s2, ..., those with hosts first."""

from collections.abc import Iterable
from itertools import combinations, product

from hybridsdn.model.network import DEFAULT_CAPACITY, Network, Switch, cabled

MAX_SWITCHES = 2000
MAX_CABLES = 100_000


def _require_size(switches: int, cables: int) -> None:
    if switches > MAX_SWITCHES or cables > MAX_CABLES:
        raise ValueError(f"too large; the limits are {MAX_SWITCHES:,} switches and {MAX_CABLES:,} cables")


def _build(name: str, hosts: list[int], cables: Iterable[tuple[int, int]]) -> Network:
    switches = [Switch(f"s{dpid}", dpid, count) for dpid, count in enumerate(hosts, 1)]
    return cabled(name, switches, ((one, other, DEFAULT_CAPACITY, 1.0) for one, other in cables))


def fat_tree(k: int = 4) -> Network:
    """k pods, each of k/2 edge and k/2 aggregation switches, under (k/2)^2 core switches."""
    if k % 2:
        raise ValueError("k must be even, like fat-tree:4")
    half = k // 2
    layer = k * half
    _require_size(2 * layer + half**2, 2 * layer * half)
    cables = []
    for pod, one, other in product(range(k), range(half), range(half)):
        aggregation = layer + pod * half + one
        cables += [(pod * half + other, aggregation), (aggregation, 2 * layer + one * half + other)]
    return _build(f"fat-tree:{k}", [half] * layer + [0] * (layer + half**2), sorted(cables))


def hyperx(rows: int = 3, columns: int = 3, hosts: int = 1) -> Network:
    """A grid in which each switch is linked to all others of its row and its column."""
    count = rows * columns
    _require_size(count, count * (rows + columns - 2) // 2)
    cables = (
        (one, other)
        for one, other in combinations(range(count), 2)
        if one // columns == other // columns or one % columns == other % columns
    )
    return _build(f"hyperx:{rows}x{columns}", [hosts] * count, cables)


def leaf_spine(leaves: int = 4, spines: int = 2, hosts: int = 2) -> Network:
    """Every leaf is linked to every spine."""
    _require_size(leaves + spines, leaves * spines)
    cables = product(range(leaves), range(leaves, leaves + spines))
    return _build(f"leaf-spine:{leaves}x{spines}", [hosts] * leaves + [0] * spines, cables)
