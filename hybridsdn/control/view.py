"""The network as the controller knows it: its switches, and the fabric that rules are made for."""

import logging
import math

import networkx as nx

from hybridsdn.control.discovery import Discovery
from hybridsdn.control.events import PortInfo
from hybridsdn.control.hosts import HostTable
from hybridsdn.control.ports import Cable, Ports
from hybridsdn.control.survey import survey
from hybridsdn.model.config import Config
from hybridsdn.routing.fabric import Fabric

log = logging.getLogger(__name__)

RECONNECT_SECONDS = 2.0
"""No rule changes for this long after a switch's connection drops, unless a link fails."""

_SWIDS = 4094
_FEW_PORTS = 200
# Surveys of a large network are costly, so they are this far apart for each port.
_SPACING, _SPACING_AFTER_LOSS = 1e-4, 1e-5
# New links wait for the rest of discovery, but no longer than this, and this for each port.
_PATIENCE, _PATIENCE_A_PORT = 2.0, 2e-3


class NetworkView:
    def __init__(self, config: Config, secret: bytes) -> None:
        self._config = config
        self.ports = Ports()
        self.hosts = HostTable(config)
        self.discovery = Discovery(self.ports, config, secret, self.hosts.has_hosts)
        self.swids: dict[int, int] = {}
        """Of every known switch, connected or not."""
        self.metered: set[int] = set()
        self.with_groups: set[int] = set()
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
        current = self._surveyed[0] == self.ports.version and not self._links_wait
        return current and not self.discovery.undecided and not self.held and not self.awaited

    def _free_swid(self, dpid: int) -> int:
        """Its datapath id where that is a free VLAN id, so tags are easy to read."""
        swid, used = (dpid - 1) % _SWIDS + 1, set(self.swids.values())
        while swid in used:
            swid = swid % _SWIDS + 1
        return swid

    def join(self, dpid: int, ports: list[PortInfo], metered: bool, groups: bool, now: float) -> None:
        if dpid not in self.swids:
            self.swids[dpid] = self._free_swid(dpid)
        self.absent.pop(dpid, None)
        for members, member in ((self.metered, metered), (self.with_groups, groups and self._config.failover)):
            members.discard(dpid)
            members |= {dpid} if member else set()
        self.discovery.join(dpid, ports, now)

    def claim_swid(self, dpid: int, swid: int) -> None:
        """Give a switch the SwID that its rules have, unless another with hosts is using it."""
        holder = next((other for other, held in self.swids.items() if held == swid), dpid)
        if holder == dpid or not self.fabric.edge_ports.get(holder):
            self.swids[dpid] = swid
            if holder != dpid:
                self.swids[holder] = self._free_swid(holder)

    def lose_groups(self, dpid: int) -> None:
        self.with_groups.discard(dpid)
        self.ports.version += 1

    def leave(self, dpid: int, now: float) -> None:
        self.discovery.leave(dpid)
        if dpid in self.fabric.position:
            self.absent.setdefault(dpid, now)
        else:
            self._forget(dpid, now)

    def _forget(self, dpid: int, now: float) -> None:
        del self.swids[dpid]
        self.absent.pop(dpid, None)
        for members in (self.metered, self.with_groups, self.held):
            members.discard(dpid)
        self.ports.remove_switch(dpid, now)

    def release(self) -> None:
        self.held.clear()
        self.discovery.stop_expecting()
        self.ports.version += 1

    def _forget_the_unreachable(self, now: float) -> None:
        """An absent switch is kept for its hosts' sake, as long as a link leads to it."""
        graph = nx.Graph((one.dpid, other.dpid) for one, other in self.ports.working)
        graph.add_nodes_from(self.swids)
        for part in list(nx.connected_components(graph)):
            for dpid in sorted(part) if part <= self.absent.keys() else ():
                log.warning("switch %d is forgotten: no link leads to it from a connected switch", dpid)
                self._forget(dpid, now)

    def _survey(self, previous: Fabric | None) -> Fabric:
        swids = {dpid: swid for dpid, swid in self.swids.items() if dpid not in self.held}
        known = [cable for cable in self.ports.known_cables() if cable[0].dpid in swids and cable[1].dpid in swids]
        down = [cable for cable in known if cable not in self.ports.working or self.ports.hold_down.holds(cable[0])]
        absent = frozenset(self.absent)
        return survey(
            self.ports,
            self._config,
            swids,
            self._cables,
            down,
            previous,
            metered=frozenset(self.metered),
            with_groups=frozenset(self.with_groups - absent - self.held),
            absent=absent,
        )

    def refresh(self, now: float, at_once: bool = False) -> None:
        """Bring the fabric up to date, if it is time. Links that are lost leave it before new ones enter."""
        ports = self.ports
        loss = ports.losses != self._surveyed[1]
        overdue = any(
            now - since >= RECONNECT_SECONDS for dpid, since in self.absent.items() if dpid not in self.fabric.absent
        )
        discovery, patience = self.discovery, _PATIENCE + _PATIENCE_A_PORT * ports.count
        decided = len(discovery.undecided) <= len(discovery.expected) and discovery.undecided <= discovery.expected
        may_add = at_once or decided or (self._links_wait and now - self._links_since >= patience)
        changed = ports.version != self._surveyed[0] or (self._links_wait and may_add)
        due = now - self._surveyed_at >= (ports.count - _FEW_PORTS) * (_SPACING_AFTER_LOSS if loss else _SPACING)
        if not (at_once or overdue or (changed and due and (loss or not self.awaited))):
            return
        if self.absent:
            self._forget_the_unreachable(now)
        usable = {
            cable
            for cable in ports.working
            if not ports.hold_down.holds(cable[0]) and cable[0].dpid not in self.held and cable[1].dpid not in self.held
        }
        self._cables = usable if may_add else usable & self._cables
        if not self._links_wait:
            self._links_since = now
        self._links_wait = self._cables != usable
        self._surveyed, self._surveyed_at = (ports.version, ports.losses), now
        self.fabric = self._survey(self.fabric)
        self.hosts.keep_only(self.fabric.edge_capacity)
