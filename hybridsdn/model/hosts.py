"""Ports, and the hosts behind them."""

from typing import NamedTuple

CONTROLLER_MAC = "02:68:73:64:6e:00"
"""The source of the controller's own frames. In a routed network, every gateway has it."""
LOOP_PROBE_MAC = "02:68:73:64:6e:01"
"""The source of the probes that find loops. A bridge that learns it on a blocked port misleads no other frame."""
UNSEEN_PORT = 2**32
"""Ports from this number on are a router's own, and not OpenFlow's."""
LOCAL = 0xFFFFFFFE
"""The port that leads to the switch's own network stack."""
NO_VLAN = 0
"""Stands for the untagged network, which hosts are in unless the configuration puts them in a VLAN."""


def in_vlan(address: str, vlan: int) -> str:
    """A key for a MAC or IP address, which each VLAN may have."""
    return f"{address}%{vlan}" if vlan else address


def port_name(number: int) -> str:
    return "LOCAL" if number == LOCAL else str(number)


class Port(NamedTuple):
    dpid: int
    number: int

    def __str__(self) -> str:
        return f"switch {self.dpid} port {port_name(self.number)}"


class Host(NamedTuple):
    mac: str
    port: Port
    prefix: str = ""
    """Where traffic is routed, a prefix stands for the hosts in it."""
    vlan: int = NO_VLAN

    @property
    def key(self) -> str:
        return in_vlan(self.mac, self.vlan)


class Destination(NamedTuple):
    """What one tree of default routes steers packets by: a VLAN id, a MAC address or a prefix, or an id and either."""

    tag: int = 0
    receiver: str = ""
    policy: bool = False
    """Whether the tag is a policy's, and no SwID."""
