"""The three ways in which a network forwards, behind one interface.

                      bridged            routed              beside OSPF
    default routes    the controller's   the controller's    the routers' own
    they lead to      a MAC address      a prefix            a prefix
    links come from   LLDP               LLDP                OSPF's database
    ARP is answered   for hosts          as their gateway    by the routers

The rest of the controller asks a mode what it does, and never which one it is.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from graphlib import CycleError, TopologicalSorter
from typing import TYPE_CHECKING, ClassVar

from hybridsdn.model.addresses import prefix_of
from hybridsdn.model.hosts import CONTROLLER_MAC, Port
from hybridsdn.model.network import Mode
from hybridsdn.model.policy import Policy

if TYPE_CHECKING:
    from hybridsdn.routing.fabric import Fabric
    from hybridsdn.routing.flow_route import Leg


class ForwardingMode(ABC):
    """What differs between the values of the 'mode' key. A mode holds no state."""

    name: ClassVar[Mode]
    routes_by_prefix: ClassVar[bool]
    """Traffic goes by IP prefix and loses TTL at each hop. Otherwise it goes by MAC address, unchanged."""
    is_gateway: ClassVar[bool]
    """Hosts address their packets to the controller's MAC address, and the last switch rewrites it."""
    owns_default_routes: ClassVar[bool]
    """The controller finds the links and installs the default routes. Otherwise it only adds reroutes."""

    @abstractmethod
    def destination_mac(self, receiver: str) -> str | None:
        """The MAC address that a reroute rule matches, for packets whose default routes lead to `receiver`."""

    def next_hop_macs(self, fabric: "Fabric", port: Port) -> Mapping[str, str]:
        """The MAC addresses, by field, that a reroute rule must set before it sends on a port."""
        return {}

    def waypoint_prefix(self, policy: Policy) -> str:
        """What the routes to a policy's waypoint match beside its tag, if anything."""
        return ""

    def objection(self, fabric: "Fabric", leg: "Leg", rules: dict[int, int]) -> str | None:
        """Why this mode cannot reroute a leg by `rules`, which give the link that each switch is to send on."""
        return None

    def edge_switches(self, fabric: "Fabric") -> set[int]:
        """The datapath ids of the switches where traffic enters or leaves the network."""
        return {attachment.dpid for attachment in fabric.prefixes.attached.values()}

    def why_unknown(self, address: str) -> str:
        """What to tell an operator who asks about an address that has no place in the network."""
        return f"no route leads to {address}"


class Bridged(ForwardingMode):
    """The network is one Ethernet LAN."""

    name = "bridged"
    routes_by_prefix = False
    is_gateway = False
    owns_default_routes = True

    def destination_mac(self, receiver: str) -> str | None:
        return receiver or None

    def edge_switches(self, fabric: "Fabric") -> set[int]:
        return {dpid for dpid, ports in fabric.edge_ports.items() if ports}

    def why_unknown(self, address: str) -> str:
        return f"no host is known to have {address}; a host is learned when it sends ARP or is asked for"


class Routed(ForwardingMode):
    """The network is one IP router, and the controller is the gateway of each subnet."""

    name = "routed"
    routes_by_prefix = True
    is_gateway = True
    owns_default_routes = True

    def destination_mac(self, receiver: str) -> str | None:
        return CONTROLLER_MAC

    def waypoint_prefix(self, policy: Policy) -> str:
        # To decrement a packet's TTL, a rule must name its address family.
        return prefix_of(policy.dst, 0)


class Ospf(ForwardingMode):
    """Each switch is a router that runs OSPF, and some routers have no OpenFlow."""

    name = "ospf"
    routes_by_prefix = True
    is_gateway = False
    owns_default_routes = False

    def destination_mac(self, receiver: str) -> str | None:
        return None

    def next_hop_macs(self, fabric: "Fabric", port: Port) -> Mapping[str, str]:
        own, neighbour = fabric.next_macs[port]
        return {"eth_src": own, "eth_dst": neighbour}

    def objection(self, fabric: "Fabric", leg: "Leg", rules: dict[int, int]) -> str | None:
        if any(fabric.ends[link][0] not in fabric.next_macs for link in rules.values()):
            return "the path leaves OSPF's where no rule can send it"
        links = fabric.network.links
        onward = {switch: [links[link].target for link in ways] for switch, ways in leg.reach(rules).items()}
        try:
            TopologicalSorter(onward).prepare()
        except CycleError:
            return "a legacy router may send it back"
        return None


BRIDGED = Bridged()
ROUTED = Routed()
OSPF = Ospf()
MODES: Mapping[Mode, ForwardingMode] = {mode.name: mode for mode in (BRIDGED, ROUTED, OSPF)}
