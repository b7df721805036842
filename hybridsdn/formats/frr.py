"""An OSPF area from the JSON of FRR's ospfd."""

import json
from collections import defaultdict
from collections.abc import Iterator
from ipaddress import IPv4Address, IPv4Network
from itertools import permutations
from typing import Any

from hybridsdn.model.link_states import Adjacency, LinkStates

DATABASE, ROUTES = "show ip ospf database router json", "show ip ospf route json"

_MAX_AGE = 3600


def _router_links(database: Any) -> Iterator[tuple[str, dict[str, Any]]]:
    areas = database["routerLinkStates"]["areas"]
    if len(areas) != 1:
        raise ValueError(f"that router is in {len(areas)} areas; it must be in one")
    for advertisement in next(iter(areas.values())):
        if advertisement["lsaAge"] < _MAX_AGE:
            router = str(IPv4Address(advertisement["advertisingRouter"]))
            yield router, {}
            yield from ((router, link) for link in advertisement.get("routerLinks", {}).values())


def _apart(one: str, other: str) -> int:
    return int(IPv4Address(one)) ^ int(IPv4Address(other))


def _read(database: Any, routes: Any) -> LinkStates:
    routers, adjacencies = set(), set()
    ends: dict[tuple[str, str], list[tuple[str, int]]] = defaultdict(list)
    networks: dict[str, list[tuple[str, str, int]]] = defaultdict(list)
    advertisers: dict[str, set[str]] = defaultdict(set)
    for router, link in _router_links(database):
        routers.add(router)
        if "networkMask" in link:
            advertisers[str(IPv4Network(f"{link['networkAddress']}/{link['networkMask']}", strict=False))].add(router)
        elif "designatedRouterAddress" in link:
            networks[link["designatedRouterAddress"]].append(
                (router, link["routerInterfaceAddress"], int(link["tos0Metric"]))
            )
        elif "neighborRouterId" in link:
            ends[router, link["neighborRouterId"]].append((link["routerInterfaceAddress"], int(link["tos0Metric"])))
    # OSPF uses a link only if both ends advertise it. Of parallel links, the nearest addresses are a pair.
    for (router, neighbour), near in ends.items():
        far = ends.get((neighbour, router), [])
        for address, metric in near if far else ():
            far_address = min((other for other, _ in far), key=lambda other: _apart(address, other))
            if min((own for own, _ in near), key=lambda own: _apart(own, far_address)) == address:
                adjacencies.add(Adjacency(router, neighbour, address, far_address, metric))
    for members in networks.values():
        for (router, address, metric), (neighbour, far_address, _) in permutations(members, 2):
            if router != neighbour:
                adjacencies.add(Adjacency(router, neighbour, address, far_address, metric, len(members) > 2))
    stubs = {prefix: min(by) for prefix, by in advertisers.items() if len(by) == 1}
    others = {*advertisers, *(str(IPv4Network(prefix, strict=False)) for prefix in routes if "/" in prefix)}
    return LinkStates(
        frozenset(routers), frozenset(adjacencies), frozenset(stubs.items()), frozenset(others - stubs.keys())
    )


def read_link_states(database: bytes, routes: bytes) -> LinkStates:
    """From the answers to DATABASE and ROUTES. Raises ValueError."""
    try:
        return _read(json.loads(database), json.loads(routes))
    except (KeyError, TypeError, AttributeError, json.JSONDecodeError):
        raise ValueError("its answer is no router database; is OSPF configured, in FRR 8 or later?") from None
