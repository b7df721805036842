"""The network as the controller knows it: its switches, and the fabric that rules are made for."""

import logging
import math
from collections.abc import Iterable
from dataclasses import replace

import networkx as nx

from hybridsdn.config.schema import Config
from hybridsdn.control.events import PortInfo
from hybridsdn.control.topology.discovery import Discovery
from hybridsdn.control.topology.fabric_builder import DiscoveredTopology, Place, build_fabric
from hybridsdn.control.topology.hosts import HostTable
from hybridsdn.control.topology.ospf_area import OspfArea
from hybridsdn.control.topology.ports import Cable, PortRole, Ports
from hybridsdn.control.topology.swids import VlanIds
from hybridsdn.model.profile import Abilities, Profile
from hybridsdn.routing.fabric import Fabric
from hybridsdn.routing.modes import MODES

log = logging.getLogger(__name__)

RECONNECT_SECONDS = 2.0
"""No rule changes for this long after a switch's connection drops, unless a link fails."""

_FEW_PORTS = 200
# Surveys of a large network are costly, so they are this far apart for each port.
_SPACING = 1e-4
_SPACING_AFTER_LOSS = 1e-5
# New links wait for the rest of discovery, but no longer than this, and this for each port.
_PATIENCE = 2.0
_PATIENCE_A_PORT = 2e-3


class NetworkView:
    def __init__(self, config: Config, secret: bytes) -> None:
        self.config = config
        self.ports = Ports()
        self.hosts = HostTable(config)
        self.discovery = Discovery(self.ports, config, secret, self.hosts.has_hosts)
        self.area = (
            None
            if MODES[config.mode].owns_default_routes
            else OspfArea(config, self.ports, self.discovery.expected.discard)
        )
        self._tags = VlanIds()
        self.swids = self._tags.swids
        self._tagged = not MODES[config.mode].routes_by_prefix and config.default_routes == "tags"
        self.abilities: dict[int, Abilities] = {}
        self.profiles: dict[int, Profile] = {}
        self.drained: frozenset[Place] = frozenset()
        """By the operator's order. The configuration may name more."""
        self.held: set[int] = set()
        """Switches that came with our rules, and stay out of the fabric until the network around them is known."""
        self.absent: dict[int, float] = {}
        """When each known switch that has no connection lost it."""
        self._cables: set[Cable] = set()
        self._surveyed = self.ports.version, self.ports.losses
        self._surveyed_at = self._links_since = -math.inf
        self._links_wait = False
        self.fabric: Fabric = self._survey(None)

    @property
    def connected(self) -> list[int]:
        return [dpid for dpid in self.swids if dpid not in self.absent]

    @property
    def links(self) -> int:
        """The directed links in use between connected switches."""
        return sum(port.dpid not in self.absent and far not in self.absent for port, far in self.fabric.peers.items())

    @property
    def awaited(self) -> bool:
        """Whether a switch has just lost its connection, and the fabric does not allow for that yet."""
        return bool(self.absent.keys() - self.fabric.absent)

    @property
    def settled(self) -> bool:
        current = (
            self._surveyed[0] == self.ports.version and not self._links_wait and (not self.area or self.area.settled)
        )
        return current and not self.discovery.undecided and not self.held and not self.awaited

    def reconfigure(self, config: Config, uptime: float) -> None:
        self.config = self.hosts.config = config
        if self.area:
            self.area.config = config
        self.discovery.reconfigure(config, uptime)
        self.hosts.changed.update(self.hosts.programmed)
        for dpid, its in self.profiles.items():
            self.profiles[dpid] = replace(config.switch_profile(dpid, self.abilities[dpid]), meters=its.meters)
        self.ports.version += 1

    def join(self, dpid: int, ports: list[PortInfo], says: Abilities, metered: bool, uptime: float) -> None:
        if dpid not in self.swids:
            self._tags.assign(dpid)
        self.absent.pop(dpid, None)
        self.abilities[dpid] = says
        self.profiles[dpid] = replace(self.config.switch_profile(dpid, says), meters=metered)
        self.discovery.join(dpid, ports, uptime)

    def claim_swid(self, dpid: int, swid: int) -> None:
        """Give a switch the SwID that its rules have, unless a policy or another with hosts is using it."""
        holder = next((other for other, held in self.swids.items() if held == swid), dpid)
        taken = any(swid in tags for tags in self.fabric.policies.values())
        if not taken and (holder == dpid or not self.fabric.edge_ports.get(holder)):
            self.swids[dpid] = swid
            if holder != dpid:
                self._tags.assign(holder)

    def lose_groups(self, dpid: int) -> None:
        self.profiles[dpid] = replace(self.profiles[dpid], failover=False, select=False)
        self.ports.version += 1

    def drain(self, place: Place, drained: bool) -> None:
        self.drained = self.drained | {place} if drained else self.drained - {place}
        self.ports.version += 1

    def leave(self, dpid: int, uptime: float) -> None:
        self.discovery.leave(dpid)
        if dpid in self.fabric.swids:
            self.absent.setdefault(dpid, uptime)
        else:
            self._forget(dpid, uptime)

    def _forget(self, dpid: int, uptime: float) -> None:
        del self.swids[dpid]
        self.absent.pop(dpid, None)
        del self.profiles[dpid], self.abilities[dpid]
        self.held.discard(dpid)
        self.ports.remove_switch(dpid, uptime)

    def release(self) -> None:
        self.held.clear()
        self.discovery.stop_expecting()
        self.ports.version += 1

    def _forget_the_unreachable(self, uptime: float) -> None:
        """An absent switch is kept for its hosts' sake, as long as a link leads to it."""
        graph = nx.Graph((one.dpid, other.dpid) for one, other in self.ports.working)
        graph.add_nodes_from(self.swids)
        for part in list(nx.connected_components(graph)):
            for dpid in sorted(part) if part <= self.absent.keys() else ():
                log.warning("switch %d is forgotten: no link leads to it from a connected switch", dpid)
                self._forget(dpid, uptime)

    def _check_tagging(self, dpids: Iterable[int]) -> None:
        for dpid in dpids if self._tagged else ():
            if not self.profiles[dpid].vlan_push and any(
                s.role is PortRole.EDGE for s in self.ports.switches[dpid].values()
            ):
                name = self.config.switch_name(dpid)
                self._tagged = False
                log.warning("%s has hosts and cannot push VLAN tags, so default routes go by destination", name)
                return

    def _survey(self, previous: Fabric | None) -> Fabric:
        swids = {dpid: swid for dpid, swid in self.swids.items() if dpid not in self.held}
        known = [cable for cable in self.ports.known_cables() if cable[0].dpid in swids and cable[1].dpid in swids]
        down = [cable for cable in known if cable not in self.ports.working or self.ports.hold_down.holds(cable[0])]
        self._check_tagging(swids)
        profiles = {dpid: self.profiles[dpid] for dpid in swids}
        policies = self._tags.of_policies(self.config.resolved_policies)
        found = DiscoveredTopology(
            swids, profiles, frozenset(self.absent), self._cables, down, self.drained, policies, self._tagged
        )
        fabric = build_fabric(self.ports, self.config, found, previous)
        return self.area.complete(fabric) if self.area else fabric

    def refresh(self, uptime: float, at_once: bool = False) -> None:
        """Bring the fabric up to date, if it is time. Links that are lost leave it before new ones enter."""
        ports = self.ports
        if self.area:
            self.area.advance(uptime)
        loss = ports.losses != self._surveyed[1]
        overdue = any(
            uptime - since >= RECONNECT_SECONDS for dpid, since in self.absent.items() if dpid not in self.fabric.absent
        )
        discovery = self.discovery
        patience = _PATIENCE + _PATIENCE_A_PORT * ports.count
        decided = len(discovery.undecided) <= len(discovery.expected) and discovery.undecided <= discovery.expected
        may_add = at_once or decided or (self._links_wait and uptime - self._links_since >= patience)
        changed = ports.version != self._surveyed[0] or (self._links_wait and may_add)
        due = uptime - self._surveyed_at >= (ports.count - _FEW_PORTS) * (_SPACING_AFTER_LOSS if loss else _SPACING)
        if not (at_once or overdue or (changed and due and (loss or not self.awaited))):
            return
        if self.absent and not self.area:
            self._forget_the_unreachable(uptime)
        usable = {
            cable
            for cable in ports.working
            if not ports.hold_down.holds(cable[0]) and cable[0].dpid not in self.held and cable[1].dpid not in self.held
        }
        self._cables = usable if may_add else usable & self._cables
        if not self._links_wait:
            self._links_since = uptime
        self._links_wait = self._cables != usable
        self._surveyed = ports.version, ports.losses
        self._surveyed_at = uptime
        self.fabric = self._survey(self.fabric)
        self.hosts.keep_only(self.fabric.edge_capacity)
