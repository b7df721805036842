"""Ports, and the hosts behind them."""

from typing import NamedTuple

CONTROLLER_MAC = "02:68:73:64:6e:00"
"""The source of the controller's own frames. In a routed network, every gateway has it."""
UNSEEN_PORT = 2**32
"""Ports from this number on are a router's own, and not OpenFlow's."""


class Port(NamedTuple):
    dpid: int
    number: int

    def __str__(self) -> str:
        return f"switch {self.dpid} port {self.number}"


class Host(NamedTuple):
    mac: str
    port: Port
    prefix: str = ""
    """Where traffic is routed, a prefix stands for the hosts in it."""


class Destination(NamedTuple):
    """What one tree of default routes steers packets by: a VLAN id, a MAC address or a prefix, or an id and either."""

    tag: int = 0
    receiver: str = ""
    policy: bool = False
    """Whether the tag is a policy's, and no SwID."""
