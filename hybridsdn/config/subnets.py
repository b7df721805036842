"""The entries of the 'subnets' and 'routes' keys."""

from collections.abc import Callable, Sequence
from typing import Annotated

from pydantic import Field, model_validator

from hybridsdn.config.values import Address, OneOrMore, Prefix, SwitchPort, VlanId
from hybridsdn.model.addresses import length_of, network_of, overlap, within
from hybridsdn.model.declared import MisplacedError, Name, Section
from hybridsdn.model.hosts import NO_VLAN
from hybridsdn.model.subnets import Attachment

MAX_SUBNETS = 2000
MAX_ROUTES = 10_000


class SubnetEntry(Section):
    prefix: Prefix
    switch: Name
    ports: Annotated[list[SwitchPort], OneOrMore, Field(min_length=1)]
    gateway: Address | None = None
    vlan: VlanId | None = None

    @model_validator(mode="after")
    def _require_room(self) -> "SubnetEntry":
        if network_of(self.prefix).num_addresses < 2:
            raise MisplacedError("a subnet needs room for a gateway and a host, like 10.1.0.0/24", "prefix")
        if self.gateway and not within(self.gateway, self.prefix):
            raise MisplacedError(f"'{self.gateway}' is not in {self.prefix}", "gateway")
        return self


class RouteEntry(Section):
    prefix: Prefix
    via: Address


def attachments(
    subnets: Sequence[SubnetEntry], routes: Sequence[RouteEntry], find: Callable[..., int]
) -> dict[str, Attachment]:
    """`find` takes a switch's name and its place in the file, and gives its datapath id."""
    found: dict[str, Attachment] = {}
    before = None
    # In this order, a subnet that overlaps any other overlaps the one before it.
    for row, entry in sorted(enumerate(subnets), key=lambda item: _order(item[1].prefix)):
        if before and overlap(before, entry.prefix):
            raise MisplacedError(f"it overlaps the subnet {before}", "subnets", row, "prefix")
        gateway = entry.gateway or str(next(iter(network_of(entry.prefix).hosts())))
        dpid = find(entry.switch, "subnets", row, "switch")
        ports = tuple(sorted(set(entry.ports)))
        found[before := entry.prefix] = Attachment(entry.prefix, dpid, ports, gateway, vlan=entry.vlan or NO_VLAN)
    connected = list(found.values())
    homes = {}
    for row, route in enumerate(routes):
        if route.via not in homes:
            homes[route.via] = next((subnet for subnet in connected if within(route.via, subnet.prefix)), None)
        if (home := homes[route.via]) is None or home.gateway == route.via:
            raise MisplacedError(f"'{route.via}' must be a host in one of the 'subnets'", "routes", row, "via")
        if (":" in route.via) != (":" in route.prefix):
            raise MisplacedError("a route and its next hop are both IPv4 or both IPv6", "routes", row, "via")
        if route.prefix in found:
            raise MisplacedError("this prefix is listed twice", "routes", row, "prefix")
        found[route.prefix] = home._replace(prefix=route.prefix, via=route.via)
    return found


def _order(prefix: str) -> tuple[bool, int, int]:
    return ":" in prefix, int(network_of(prefix).network_address), length_of(prefix)
