"""What has changed since the last look, for other applications. Comparing states leaves the core free of callbacks."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

from hybridsdn.control.controller import Controller
from hybridsdn.control.operator import inventory, status
from hybridsdn.control.operator.status import RerouteStatus
from hybridsdn.model.flows import FlowFields
from hybridsdn.model.hosts import UNSEEN_PORT, Port
from hybridsdn.routing.fabric import Fabric

Key = TypeVar("Key", bound=Hashable)
Value = TypeVar("Value")


@dataclass(frozen=True)
class SwitchPort:
    switch: str
    dpid: int
    port: int | None
    """None on a router that OpenFlow does not show."""

    def __str__(self) -> str:
        return self.switch if self.port is None else f"{self.switch} port {self.port}"


@dataclass(frozen=True)
class Link:
    """A cable between two switches. `one` has the lower datapath id."""

    one: SwitchPort
    other: SwitchPort


@dataclass(frozen=True)
class Host:
    mac: str
    addresses: list[str]
    at: SwitchPort
    vlan: int | None = None


@dataclass(frozen=True)
class Elephant:
    flow: FlowFields
    rate: float
    path: list[str]


class TopologyChanges(NamedTuple):
    links_down: list[Link]
    links_up: list[Link]
    hosts_gone: list[Host]
    hosts_seen: list[Host]
    hosts_moved: list[tuple[Host, SwitchPort]]
    """Each with where it was."""


class TrafficChanges(NamedTuple):
    elephants: list[Elephant]
    reroutes_withdrawn: list[RerouteStatus]
    reroutes_made: list[RerouteStatus]


def _only_in(these: Mapping[Key, Value], others: Mapping[Key, Value]) -> list[Value]:
    return [value for key, value in these.items() if key not in others]


def _switch_port(controller: Controller, port: Port) -> SwitchPort:
    number = None if port.number >= UNSEEN_PORT else port.number
    return SwitchPort(controller.config.switch_name(port.dpid), port.dpid, number)


class TopologyWatcher:
    """Owns the links and hosts as they were last told. Applying its changes in order gives the present ones."""

    def __init__(self) -> None:
        self._fabric: Fabric | None = None
        self._links: dict[tuple[Port, Port], Link] = {}
        self._hosts: dict[tuple[str, int | None], Host] = {}

    def _present_links(self, controller: Controller) -> dict[tuple[Port, Port], Link]:
        fabric = controller.view.fabric
        if fabric is self._fabric:
            return self._links
        self._fabric = fabric
        return {
            (one, other): Link(_switch_port(controller, one), _switch_port(controller, other))
            for one, other in fabric.routes.whole.ends
            if one < other and one in fabric.peers
        }

    def changes(self, controller: Controller) -> TopologyChanges:
        dpids = {controller.config.switch_name(dpid): dpid for dpid in controller.view.switches.swids}
        links = self._present_links(controller)
        hosts = {
            (host.mac, host.vlan): Host(
                host.mac, host.addresses, SwitchPort(host.switch, dpids[host.switch], host.port), host.vlan
            )
            for host in inventory.hosts(controller)
            if host.switch in dpids
        }
        stayed = ((host, self._hosts[key].at) for key, host in hosts.items() if key in self._hosts)
        found = TopologyChanges(
            links_down=_only_in(self._links, links),
            links_up=_only_in(links, self._links),
            hosts_gone=_only_in(self._hosts, hosts),
            hosts_seen=_only_in(hosts, self._hosts),
            hosts_moved=[(host, was) for host, was in stayed if (was.dpid, was.port) != (host.at.dpid, host.at.port)],
        )
        self._links = links
        self._hosts = hosts
        return found


class TrafficWatcher:
    """Owns the elephants and reroutes as they were last told. A flow that changes path is withdrawn and made anew."""

    def __init__(self) -> None:
        self._elephants: dict[FlowFields, Elephant] = {}
        self._reroutes: dict[tuple[FlowFields, tuple[str, ...]], RerouteStatus] = {}

    def changes(self, controller: Controller) -> TrafficChanges:
        traffic = controller.optimizer.traffic
        switches_on = traffic.fabric.network.switches_on
        elephants = {
            flow.key.fields: Elephant(flow.key.fields, flow.history.rate, switches_on(flow.path) if flow.path else [])
            for flow in traffic.elephants
        }
        reroutes = {(reroute.flow, tuple(reroute.path)): reroute for reroute in status.reroutes(controller)}
        found = TrafficChanges(
            elephants=_only_in(elephants, self._elephants),
            reroutes_withdrawn=_only_in(self._reroutes, reroutes),
            reroutes_made=_only_in(reroutes, self._reroutes),
        )
        self._elephants = elephants
        self._reroutes = reroutes
        return found
