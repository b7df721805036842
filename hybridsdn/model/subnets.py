"""The subnets and routes of a routed network."""

from typing import NamedTuple


class Attachment(NamedTuple):
    """Where a prefix's traffic leaves the network."""

    prefix: str
    dpid: int
    ports: tuple[int, ...]
    gateway: str = ""
    """The controller's address on those ports."""
    via: str = ""
    """The next hop, for a prefix that is not on them."""
    vlan: int = 0
