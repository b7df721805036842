"""The network as the controller knows it: what discovery found, joined with what the configuration says."""

from collections.abc import Iterable, Mapping

from hybridsdn.control.discovery import Discovery, Use
from hybridsdn.control.events import PortInfo
from hybridsdn.control.hosts import HostTable
from hybridsdn.model.config import Config
from hybridsdn.model.hosts import Port
from hybridsdn.model.network import DEFAULT_CAPACITY, Switch, cabled
from hybridsdn.routing.fabric import Fabric

_SWIDS = 4094


class NetworkView:
    """`fabric` and `hosts` are brought up to date when read, so a burst of changes costs one survey."""

    def __init__(self, config: Config, secret: bytes) -> None:
        self._config = config
        self.discovery = Discovery(secret)
        self.swids: dict[int, int] = {}
        self.metered: set[int] = set()
        """The switches that have our meters."""
        self._hosts = HostTable()
        self._fabric = _survey(self.discovery, self.swids, config)
        self._surveyed = self.discovery.version

    def _refresh(self) -> None:
        if self._surveyed != self.discovery.version:
            self._surveyed = self.discovery.version
            self._fabric = _survey(self.discovery, self.swids, self._config)
            self._hosts.keep_only(self._fabric.edge_capacity)

    @property
    def fabric(self) -> Fabric:
        self._refresh()
        return self._fabric

    @property
    def hosts(self) -> HostTable:
        self._refresh()
        return self._hosts

    def add_switch(self, dpid: int, ports: Iterable[PortInfo], metered: bool) -> None:
        """Its SwID is its datapath id where that is a free VLAN id, so tags are easy to read."""
        swid, used = (dpid - 1) % _SWIDS + 1, set(self.swids.values())
        while swid in used:
            swid = swid % _SWIDS + 1
        self.swids[dpid] = swid
        if metered:
            self.metered.add(dpid)
        self.discovery.add_switch(dpid, ports)

    def remove_switch(self, dpid: int) -> None:
        del self.swids[dpid]
        self.metered.discard(dpid)
        self.discovery.remove_switch(dpid)


def _survey(discovery: Discovery, swids: Mapping[int, int], config: Config) -> Fabric:
    def ports(*uses: Use) -> dict[int, tuple[int, ...]]:
        return {
            dpid: tuple(sorted(number for number, state in states.items() if state.use in uses))
            for dpid, states in discovery.switches.items()
        }

    position = {dpid: position for position, dpid in enumerate(sorted(discovery.switches))}
    cables: list[tuple[int, int, float, float]] = []
    ends: list[tuple[Port, Port]] = []
    for one, other in discovery.cables():
        entry = config.link(one.port, other.port)
        reported = min(filter(None, (one.speed, other.speed)), default=DEFAULT_CAPACITY)
        capacity = (entry and entry.capacity) or config.link_capacity or reported
        cables.append((position[one.port.dpid], position[other.port.dpid], capacity, entry.weight if entry else 1.0))
        ends += [(one.port, other.port), (other.port, one.port)]
    edge_speeds = {
        state.info.port: config.host_link_capacity or config.link_capacity or state.info.speed or DEFAULT_CAPACITY
        for states in discovery.switches.values()
        for state in states.values()
        if state.use is Use.EDGE
    }
    return Fabric(
        network=cabled("live", (Switch(config.switch_name(dpid), dpid) for dpid in position), cables),
        ends=tuple(ends),
        swids=dict(swids),
        edge_ports=ports(Use.EDGE),
        fabric_ports=ports(Use.FABRIC),
        other_ports=ports(Use.DOWN, Use.PROBING),
        edge_capacity=edge_speeds,
        tagged=config.default_routes == "tags",
    )
