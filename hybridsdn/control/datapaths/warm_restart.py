"""Takes over a network that already has our rules, without changing them."""

import logging
from collections.abc import Iterable

from hybridsdn.control.datapaths import old_rules
from hybridsdn.control.rerouting.optimizer import Optimizer
from hybridsdn.control.topology.manager import TopologyManager
from hybridsdn.model.hosts import Port
from hybridsdn.rules.forwarding_graph import ForwardingGraph
from hybridsdn.rules.tables import Table, Tables

log = logging.getLogger(__name__)


class WarmRestart:
    """Owns the wait for the network around switches that came with an earlier controller's rules.

    Such a switch is held out of the fabric, where no rule is compiled for it, until every link that its rules use has
    been found or 'restart_wait' is over. Its hosts and reroutes are then read from its rules. If the network is as it
    was, the desired rules equal the installed ones and no flow-mod is sent.
    """

    def __init__(self, topology: TopologyManager, installed: Tables, optimizer: Optimizer) -> None:
        self._topology = topology
        self._installed = installed
        self._optimizer = optimizer
        self._deadline = 0.0

    def examine(self, dpid: int, table: Table, ports: Iterable[Port], uptime: float) -> None:
        """Hold a switch that is new to this controller, if its rules show that an earlier one used it."""
        topology = self._topology
        if not (roles := old_rules.port_roles(table, [port.number for port in ports])):
            return
        topology.switches.hold(dpid)
        self._deadline = uptime + topology.config.restart_wait
        for number, role in roles.items():
            topology.discovery.recall(Port(dpid, number), role)
        if swid := old_rules.swid_in(table):
            topology.switches.claim_swid(dpid, swid, topology.fabric)

    def advance(self, uptime: float, handshaking: bool) -> None:
        """`handshaking` says that more switches are about to join."""
        topology = self._topology
        held = set(topology.switches.held)
        if not held or topology.switches.awaited(topology.fabric):
            return
        waiting = topology.discovery.undecided | {port for port in topology.discovery.expected if port.dpid in held}
        if waiting or handshaking or (topology.area and topology.area.blind):
            if uptime < self._deadline:
                return
            silent = ", ".join(map(str, sorted(waiting)[:8])) or "some ports"
            log.warning("nothing was heard on %s; going on without", silent)
        self._adopt(held, uptime)

    def _adopt(self, held: set[int], uptime: float) -> None:
        topology = self._topology
        topology.switches.release_held()
        topology.discovery.stop_expecting()
        topology.refresh(uptime, at_once=True)
        edge = old_rules.edge_in(self._installed, held & topology.fabric.swids.keys(), topology.fabric)
        hosts = old_rules.adopt_hosts(self._installed, held, topology.fabric, topology.hosts, uptime)
        topology.needs.recall(edge.swids, edge.priority_ports, edge.multicast_vlans)
        for port, vlan in edge.blocked.items():
            topology.loops.recall(port, vlan, uptime)
        if any(edge):
            topology.refresh(uptime, at_once=True)
        fabric = topology.fabric
        graph = ForwardingGraph({dpid: self._installed[dpid] for dpid in fabric.swids}, fabric)
        locator = self._optimizer.observer.locator
        found = old_rules.reroutes_in(graph, topology.hosts.by_mac, locator, topology.config.granularity)
        reroutes = sum(self._optimizer.adopt(each) for each in found if any(port.dpid in held for port, _ in each.hops))
        log.info("adopted the rules of %d switches, with %d hosts and %d reroutes", len(held), hosts, reroutes)
