"""Joins the parts of the topology, and turns their state into the fabric that rules are made for."""

import logging
from dataclasses import replace

import networkx as nx

from hybridsdn.config.schema import Config
from hybridsdn.control.events import PortInfo
from hybridsdn.control.topology.capacities import Capacities
from hybridsdn.control.topology.discovery import Discovery
from hybridsdn.control.topology.drains import Drains
from hybridsdn.control.topology.edge_loops import EdgeLoops
from hybridsdn.control.topology.edge_needs import EdgeNeeds
from hybridsdn.control.topology.fabric_builder import DiscoveredTopology, build_fabric
from hybridsdn.control.topology.hosts import HostTable
from hybridsdn.control.topology.ospf_area import OspfArea
from hybridsdn.control.topology.ports import PortRole, Ports
from hybridsdn.control.topology.schedule import FabricSchedule
from hybridsdn.control.topology.swids import VlanIds
from hybridsdn.control.topology.switches import SwitchTable
from hybridsdn.control.topology.tag_routing import TagRouting
from hybridsdn.model.profile import Abilities
from hybridsdn.routing.fabric import Fabric
from hybridsdn.routing.modes import MODES

log = logging.getLogger(__name__)

RECONNECT_SECONDS = 2.0
"""No rule changes for this long after a switch's connection drops, unless a link fails."""


class TopologyManager:
    """Owns the configuration in force and the fabric. Each of its parts owns its own state.

    The fabric is immutable, and `refresh` replaces it when a part has changed. So `is` tells whether something was
    worked out for the present network. Most of the core sees this object only as a `FabricView` or a `NetworkView`.
    """

    def __init__(self, config: Config, secret: bytes) -> None:
        """`secret` signs the LLDP probes."""
        mode = MODES[config.mode]
        self.config = config
        self._vlan_ids = VlanIds(config.swids)
        self.switches = SwitchTable(self._vlan_ids)
        self.ports = Ports()
        self.capacities = Capacities(self.ports)
        self.hosts = HostTable(config)
        self.drains = Drains()
        self.loops = EdgeLoops(self.ports, self.hosts, lambda: self.config.edge_ports, secret)
        self.needs = EdgeNeeds(self.ports, self.hosts, self._vlan_ids)
        wants_tags = not mode.routes_by_prefix and config.default_routes == "tags"
        self._tags = TagRouting(
            wants_tags, self.switches, self.ports, self.hosts, lambda dpid: self.config.switch_name(dpid)
        )
        self.discovery = Discovery(self.ports, config, secret, self.hosts.has_hosts, self._tags.waits_for_a_host)
        self.area = None if mode.owns_default_routes else OspfArea(config, self.ports, self.discovery.neighbour_heard)
        self._reloads = 0
        self._schedule = FabricSchedule(self.ports, self._versions())
        self.fabric: Fabric = self._build(None)

    def _versions(self) -> tuple[int, ...]:
        area = self.area.version if self.area else 0
        return (
            self._reloads,
            self.switches.version,
            self.ports.version,
            self.capacities.version,
            self.drains.version,
            self.loops.version,
            self.needs.version,
            self._tags.version,
            area,
        )

    @property
    def settled(self) -> bool:
        """Whether the fabric shows all that is known, and nothing more is about to be."""
        return (
            self._schedule.is_current(self._versions())
            and (not self.area or self.area.settled)
            and not self.discovery.undecided
            and not self.switches.held
            and not self.switches.awaited(self.fabric)
        )

    def reconfigure(self, config: Config, uptime: float) -> None:
        self.config = config
        self._reloads += 1
        self.hosts.reconfigure(config)
        self._vlan_ids.allow(config.swids)
        self.switches.reconfigure(config)
        self.discovery.reconfigure(config, uptime)
        if self.area:
            self.area.reconfigure(config)

    def join(self, dpid: int, ports: list[PortInfo], says: Abilities, metered: bool, uptime: float) -> None:
        self.switches.connect(dpid, says, replace(self.config.switch_profile(dpid, says), meters=metered))
        self.discovery.join(dpid, ports, uptime)

    def leave(self, dpid: int, uptime: float) -> None:
        """A switch has lost its connection. If it is in the fabric it stays there, as it may still forward."""
        self.discovery.leave(dpid)
        if dpid in self.fabric.swids:
            self.switches.disconnect(dpid, uptime)
        else:
            self._forget(dpid, uptime)

    def _forget(self, dpid: int, uptime: float) -> None:
        self.switches.forget(dpid)
        self.ports.remove_switch(dpid, uptime)

    def _forget_the_unreachable(self, uptime: float) -> None:
        """An absent switch is kept for its hosts' sake, as long as a link leads to it."""
        graph = nx.Graph((one.dpid, other.dpid) for one, other in self.ports.working)
        graph.add_nodes_from(self.switches.swids)
        cut_off = [part for part in nx.connected_components(graph) if part <= self.switches.absent.keys()]
        for part in cut_off:
            for dpid in sorted(part):
                log.warning("switch %d is forgotten: no link leads to it from a connected switch", dpid)
                self._forget(dpid, uptime)

    def _build(self, previous: Fabric | None) -> Fabric:
        switches = self.switches
        swids = {dpid: swid for dpid, swid in switches.swids.items() if dpid not in switches.held}
        known = [cable for cable in self.ports.known_cables() if cable[0].dpid in swids and cable[1].dpid in swids]
        tagged = self._tags.tagged
        blocked = {
            port: loop.vlan for port, loop in self.loops.blocked.items() if self.ports.role(port) is PortRole.EDGE
        }
        found = DiscoveredTopology(
            swids=swids,
            profiles={dpid: switches.profiles[dpid] for dpid in swids},
            absent=frozenset(switches.absent),
            cables=self._schedule.cables,
            failed=[cable for cable in known if not self.ports.is_usable(cable)],
            drained=self.drains.places,
            policies=self._vlan_ids.of_policies(self.config.resolved_policies),
            tagged=tagged,
            edge=self.needs.edge(self.config.edge_ports, swids, tagged, blocked, keep=bool(switches.absent)),
        )
        fabric = build_fabric(self.ports, self.capacities, self.config, found, previous)
        return self.area.complete(fabric, self.capacities) if self.area else fabric

    def refresh(self, uptime: float, at_once: bool = False) -> None:
        """Bring the fabric up to date, if it is time."""
        if self.area:
            self.area.advance(uptime)
        self.needs.follow_hosts(uptime)
        self._tags.advance(uptime)
        switches = self.switches
        awaited = [since for dpid, since in switches.absent.items() if dpid not in self.fabric.absent]
        overdue = any(uptime - since >= RECONNECT_SECONDS for since in awaited)
        may_add_links = at_once or self.discovery.finished or self._schedule.is_out_of_patience(uptime)
        if not (at_once or overdue or self._schedule.is_due(self._versions(), uptime, may_add_links, bool(awaited))):
            return
        if switches.absent and not self.area:
            self._forget_the_unreachable(uptime)
        self._tags.before_build(self.fabric.swids, uptime)
        usable = {
            cable
            for cable in self.ports.working
            if self.ports.is_usable(cable) and switches.held.isdisjoint(port.dpid for port in cable)
        }
        self._schedule.begin_build(self._versions(), usable, uptime, may_add_links)
        self.fabric = self._build(self.fabric)
        vlans = self.fabric.vlans
        self.hosts.keep_only(self.fabric.edge_capacity, lambda host: vlans.carries(host.port, host.vlan))
