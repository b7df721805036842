"""How fast each link is, and how the controller knows."""

from collections.abc import Iterable, Mapping
from typing import Literal, NamedTuple

from hybridsdn.config.schema import Config
from hybridsdn.control.events import PortInfo
from hybridsdn.control.topology.ports import Ports
from hybridsdn.measure.shaping import LocalInterface
from hybridsdn.model.hosts import Port
from hybridsdn.model.network import DEFAULT_CAPACITY

CapacitySource = Literal["configured", "shaping", "port", "nominal", "assumed"]
"""The last two are guesses: a virtual port's constant speed, and the default for a port that reports none."""

_VETH_SPEED = 10e9


class Capacity(NamedTuple):
    rate: float
    source: CapacitySource


def _looks_like_a_veth(info: PortInfo) -> bool:
    """For a port on another machine. A veth's MAC address is made up, and so is marked as locally administered."""
    return info.speed == _VETH_SPEED and bool(int(info.mac[:2], 16) & 2)


class Capacities:
    """Owns what is known of this machine's interfaces. `version` rises when that changes for a switch's port.

    A port is one of these interfaces only if both its name and its MAC address agree, so a switch elsewhere is never
    given the shaping of a local interface with the same name.
    """

    def __init__(self, ports: Ports) -> None:
        self._ports = ports
        self._interfaces: Mapping[str, LocalInterface] = {}
        self.version = 0

    def take(self, interfaces: Mapping[str, LocalInterface]) -> None:
        if interfaces != self._interfaces:
            before = [self._local(state.info) for state in self._ports]
            self._interfaces = interfaces
            self.version += before != [self._local(state.info) for state in self._ports]

    def _local(self, info: PortInfo) -> LocalInterface | None:
        found = self._interfaces.get(info.name)
        return found if found and found.mac == info.mac else None

    def shaped_rate(self, port: Port) -> float | None:
        state = self._ports.state(port)
        local = self._local(state.info) if state else None
        return local.shaped_rate if local else None

    def _reported(self, ports: Iterable[Port]) -> Capacity:
        speeds = []
        for state in filter(None, map(self._ports.state, ports)):
            local = self._local(state.info)
            virtual = local.is_virtual if local else _looks_like_a_veth(state.info)
            if state.info.speed:
                speeds.append(Capacity(state.info.speed, "nominal" if virtual else "port"))
        return min(speeds, default=Capacity(DEFAULT_CAPACITY, "assumed"))

    def _learnt(self, sender: Port, ends: Iterable[Port]) -> Capacity:
        reported = self._reported(ends)
        shaped = self.shaped_rate(sender)
        if shaped and (reported.source != "port" or shaped < reported.rate):
            return Capacity(shaped, "shaping")
        return reported

    def of_link(self, config: Config, one: Port, other: Port) -> Capacity:
        """From `one` to `other`. Each end shapes what it sends, so the two directions may differ."""
        entry = config.link(one, other)
        if configured := (entry and entry.capacity) or config.link_capacity:
            return Capacity(configured, "configured")
        return self._learnt(one, (one, other))

    def of_edge(self, config: Config, port: Port) -> Capacity:
        """A host's own shaping is out of sight in its namespace, and is taken to be the same as its port's."""
        if configured := config.host_link_capacity or config.link_capacity:
            return Capacity(configured, "configured")
        return self._learnt(port, [port])
