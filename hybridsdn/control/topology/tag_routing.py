"""Whether default routes go by tags, in a network where some switch cannot push them.

Such a switch can carry tagged traffic, but cannot have hosts. A live port with no switch behind it is no proof of a
host: it may be a spare, or lead to a switch that has yet to connect. So while routes go by tags, those ports are
dormant. When a host speaks on one, the whole network turns to destination routes, and it turns back once such switches
have had no host for a while.
"""

import logging
from collections.abc import Callable, Iterable

from hybridsdn.control.topology.hosts import HostTable
from hybridsdn.control.topology.ports import PortRole, Ports, PortState
from hybridsdn.control.topology.switches import SwitchTable
from hybridsdn.model.hosts import LOCAL

log = logging.getLogger(__name__)

RETURN_SECONDS = 30.0
"""Each turn changes every route, so a host that reboots should not cause two."""

_LOOK_EVERY = 1.0


class TagRouting:
    """Owns whether routes go by tags now. In a fabric that does, no switch that cannot push tags has an edge port."""

    def __init__(
        self, wanted: bool, switches: SwitchTable, ports: Ports, hosts: HostTable, name: Callable[[int], str]
    ) -> None:
        self._wanted = wanted
        self._switches = switches
        self._ports = ports
        self._hosts = hosts
        self._name = name
        self._unable: set[int] = set()
        self._needed_at = 0.0
        """When a host was last seen to need destination routes."""
        self._next_look = 0.0
        self.tagged = wanted
        self.version = 0

    def waits_for_a_host(self, dpid: int) -> bool:
        """Whether a port of this switch that leads to no other should be dormant."""
        return self.tagged and not self._switches.profiles[dpid].vlan_push

    def _states(self, dpids: Iterable[int], role: PortRole) -> list[PortState]:
        known = self._ports.switches
        return [state for dpid in sorted(dpids) for state in known.get(dpid, {}).values() if state.role is role]

    def _rest(self, dpids: Iterable[int]) -> None:
        for state in self._states(dpids, PortRole.EDGE):
            if not self._hosts.has_hosts(state.info.port):
                self._ports.set_role(state, PortRole.DORMANT)

    def _wake(self, dpids: Iterable[int]) -> None:
        for state in self._states(dpids, PortRole.DORMANT):
            if state.info.port.number != LOCAL:
                self._ports.set_role(state, PortRole.EDGE)

    def before_build(self, in_fabric: Iterable[int], uptime: float) -> None:
        """`in_fabric` has the switches of the present fabric, whose edge ports a new profile may have made spares."""
        if not self._wanted:
            return
        unable = {dpid for dpid, profile in self._switches.profiles.items() if not profile.vlan_push}
        if self.tagged:
            self._rest((unable - self._unable).intersection(in_fabric))
            self._wake(self._unable - unable)
        self._unable = unable
        if self.tagged and (edges := self._states(unable - self._switches.held, PortRole.EDGE)):
            name = self._name(edges[0].info.port.dpid)
            log.warning("%s has hosts and cannot push VLAN tags, so default routes go by destination", name)
            self.tagged = False
            self._needed_at = uptime
            self._wake(unable)

    def advance(self, uptime: float) -> None:
        if self.tagged or not self._wanted or uptime < self._next_look:
            return
        self._next_look = uptime + _LOOK_EVERY
        edges = self._states(self._unable, PortRole.EDGE)
        # The rules of a switch that is absent or held could not follow.
        unsettled = self._switches.absent or self._switches.held
        if unsettled or any(self._hosts.has_hosts(state.info.port) for state in edges):
            self._needed_at = uptime
        elif uptime - self._needed_at >= RETURN_SECONDS or not self._unable:
            log.info("every switch with hosts can push VLAN tags, so default routes go by tags again")
            self._rest(self._unable)
            self.tagged = True
            self.version += 1
