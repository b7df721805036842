"""The OSPF area beside which reroutes are made: its routers and links, and the ports that lead to neighbours."""

import logging
import math
import zlib
from collections.abc import Callable, Mapping
from dataclasses import replace

from hybridsdn.config.schema import Config, legacy_dpid
from hybridsdn.control.events import LinkStatesRead
from hybridsdn.control.topology.capacities import Capacities
from hybridsdn.control.topology.ports import PortRole, Ports
from hybridsdn.model.hosts import UNSEEN_PORT, Port
from hybridsdn.model.link_states import Adjacency, LinkStates
from hybridsdn.model.network import Link, Network, Switch
from hybridsdn.model.subnets import Attachment
from hybridsdn.routing.fabric import Fabric
from hybridsdn.routing.live_routes import LiveRoutes, Wiring
from hybridsdn.routing.prefixes import Prefixes

log = logging.getLogger(__name__)

BLIND_SECONDS = 2.0
"""With no reading of the database for this long, no reroute is known to be safe."""
RIVAL_SECONDS = 60.0
"""For this long after a neighbour was heard on two ports, neither is trusted."""

_UNLIMITED = 1e15

_Neighbour = tuple[int, str, str]
"""A switch, and the router id and address of a neighbour."""


class OspfArea:
    """Owns the last reading of OSPF's database, and the ports on which neighbours' hellos were heard.

    While that reading is stale the area is `blind`, and offers no port to reroute on. `version` rises with each
    change that calls for a new fabric.
    """

    def __init__(self, config: Config, ports: Ports, on_hello: Callable[[Port], None]) -> None:
        self._config = config
        self._ports = ports
        self._on_hello = on_hello
        self._states = LinkStates()
        self._heard: dict[_Neighbour, dict[int, tuple[str, float]]] = {}
        """The ports that each was heard on, with its MAC address and the time."""
        self._read_at = self._changed_at = -math.inf
        self._error = "it has not been read yet"
        self.version = 0
        self.blind = True
        self.settled = False

    def reconfigure(self, config: Config) -> None:
        self._config = config

    def _dpid(self, router: str) -> int:
        return self._config.routers.get(router, legacy_dpid(router))

    def _neighbour(self, adjacency: Adjacency) -> _Neighbour:
        return self._dpid(adjacency.router), adjacency.neighbour, adjacency.neighbour_address

    def take(self, event: LinkStatesRead, uptime: float) -> None:
        self._error = event.error
        if event.states is None:
            return
        self._read_at = uptime
        if event.states != self._states:
            self._states = event.states
            self._changed_at = uptime
            self.settled = False
            log.info(
                "OSPF has %d routers and %d directed links", len(event.states.routers), len(event.states.adjacencies)
            )
            self.version += 1
        # Only a link's own neighbour is remembered, so forged hellos take no room.
        for adjacency in self._states.adjacencies:
            if not adjacency.shared:
                self._heard.setdefault(self._neighbour(adjacency), {})

    def advance(self, uptime: float) -> None:
        blind = uptime - self._read_at > BLIND_SECONDS
        self.version += blind != self.blind
        self.blind = blind
        self.settled = not blind and uptime - self._changed_at >= self._config.ospf.settle

    def hello(self, port: Port, router: str, address: str, mac: str, uptime: float) -> None:
        if (ports := self._heard.get((port.dpid, router, address))) is None:
            return
        before = {number: its for number, (its, _) in ports.items()}
        for number, (_, at) in list(ports.items()):
            if uptime - at > RIVAL_SECONDS:
                del ports[number]
        ports[port.number] = mac, uptime
        self.version += before != {number: its for number, (its, _) in ports.items()}
        self._on_hello(port)

    def problems(self, fabric: Fabric) -> list[str]:
        if self.blind:
            return [f"OSPF's database at {self._config.ospf.socket}: {self._error or 'no answer'}; nothing is rerouted"]
        routers = set(map(self._dpid, self._states.routers))
        found = [
            f"{self._config.switch_name(dpid)} is no router of the OSPF area; give it its 'router_id'"
            for dpid in fabric.swids.keys() - routers
        ]
        return found + [
            f"{self._config.switch_name(dpid)} hears router {router} on ports {sorted(ports)}; no reroute goes there"
            for (dpid, router, _), ports in self._heard.items()
            if len(ports) > 1
        ]

    def _port(self, adjacency: Adjacency) -> tuple[Port, str | None]:
        """With the neighbour's MAC address, if it is a port that rules can send on."""
        neighbour = self._neighbour(adjacency)
        if not adjacency.shared and len(ports := self._heard.get(neighbour, {})) == 1:
            ((number, (mac, _)),) = ports.items()
            return Port(neighbour[0], number), mac
        return Port(neighbour[0], UNSEEN_PORT + zlib.crc32(repr(adjacency[:4]).encode())), None

    def _wiring(self, dpids: list[int], sides: Mapping[tuple[str, ...], Port], capacities: Capacities) -> Wiring:
        position = {dpid: n for n, dpid in enumerate(dpids)}
        links = []
        ends = []
        for router, neighbour, address, far_address, metric, _ in sorted(self._states.adjacencies):
            one = sides[router, neighbour, address, far_address]
            other = sides[neighbour, router, far_address, address]
            name = f"{router}>{far_address}"
            capacity = capacities.of_link(self._config, one, other).rate
            links.append(Link(name, position[one.dpid], position[other.dpid], capacity, max(metric, 1e-3)))
            ends.append((one, other))
        switches = tuple(Switch(self._config.switch_name(dpid), dpid) for dpid in dpids)
        return Wiring(Network("live", switches, tuple(links)), tuple(ends))

    def complete(self, switches: Fabric, capacities: Capacities) -> Fabric:
        """The fabric of the whole area, from one that has only the OpenFlow switches."""
        found = {adjacency[:4]: self._port(adjacency) for adjacency in self._states.adjacencies}
        dpids = sorted({*map(self._dpid, self._states.routers), *switches.swids})
        wiring = self._wiring(dpids, {key: port for key, (port, _) in found.items()}, capacities)
        down = {
            port
            for port, mac in found.values()
            if mac and port.dpid in switches.swids and self._ports.role(port) is PortRole.DOWN
        }
        stubs = (Attachment(prefix, self._dpid(router), (UNSEEN_PORT,)) for prefix, router in self._states.stubs)
        return replace(
            switches,
            routes=LiveRoutes(wiring, wiring, frozenset(), spreading=frozenset(dpids)),
            edge_capacity={Port(dpid, UNSEEN_PORT): self._config.host_link_capacity or _UNLIMITED for dpid in dpids},
            peers={one: other.dpid for one, other in wiring.ends if one not in down and other not in down},
            prefixes=Prefixes(stubs, self._states.other_prefixes),
            next_macs={
                port: (state.info.mac, mac)
                for port, mac in found.values()
                if mac and not self.blind and (state := self._ports.state(port)) and state.info.up
            },
        )
