"""IP addresses and prefixes, as text. An address counts as the prefix of itself alone."""

from functools import lru_cache
from ipaddress import IPv4Network, IPv6Network, ip_network


@lru_cache(maxsize=65_536)
def network_of(text: str) -> IPv4Network | IPv6Network:
    return ip_network(text, strict=False)


@lru_cache(maxsize=65_536)
def prefix_of(address: str, length: int) -> str:
    """The prefix that holds an address. A shorter prefix stays as it is."""
    network = network_of(address)
    return str(network.supernet(new_prefix=min(length, network.prefixlen)))


def length_of(prefix: str) -> int:
    # Parsing the address too would hold up a fabric with thousands of prefixes.
    length = prefix.partition("/")[2]
    return int(length) if length.isdigit() else network_of(prefix).prefixlen


def within(inner: str, outer: str) -> bool:
    return length_of(inner) >= (length := length_of(outer)) and prefix_of(inner, length) == prefix_of(outer, length)


def overlap(one: str, other: str) -> bool:
    return within(one, other) or within(other, one)
