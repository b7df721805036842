"""Finds out which ports lead to switches and which to hosts, and notices links that die silently."""

import heapq
import itertools
import logging
from collections.abc import Callable, Container

from hybridsdn.config.schema import Config
from hybridsdn.control.events import PortInfo, PortRead
from hybridsdn.control.messages import PacketOut, ToSwitch
from hybridsdn.control.recent import ExpiringCache
from hybridsdn.control.topology.link_checks import LinkChecks
from hybridsdn.control.topology.ports import PortRole, Ports, PortState
from hybridsdn.model.hosts import LOCAL, Port
from hybridsdn.packets.lldp import make_probe, read_probe
from hybridsdn.routing.modes import MODES

log = logging.getLogger(__name__)

RETRY_INTERVAL = 0.15
PROBES_TO_DECIDE = 4
# Probes are counted, not timed: a busy controller that sends none loses no links.
PROBES_TO_CHECK = 3

# Probes a second, for which the intervals grow in a large network.
_LINK_PROBES = 400
_EDGE_PROBES = 100
_EDGE_INTERVAL = 2.0
_PROBES_A_TICK = 100
# A switch's first probes may find that a port with hosts has led to it all along.
_NEWCOMER_SECONDS = 10.0


class Discovery:
    """Owns the schedule of LLDP probes, and tells `Ports` what they show.

    A link is made only from probes that this controller signed. No link is declared down because the controller was
    busy: detection counts unanswered probes, not seconds.
    """

    def __init__(
        self,
        ports: Ports,
        config: Config,
        secret: bytes,
        has_hosts: Callable[[Port], bool],
        waits_for_a_host: Callable[[int], bool],
    ) -> None:
        self._ports = ports
        self._config = config
        self._uses_lldp = MODES[config.mode].owns_default_routes
        self._secret = secret
        self._has_hosts = has_hosts
        self._waits_for_a_host = waits_for_a_host
        self._checks = LinkChecks()
        self._queue: list[tuple[float, int, PortState]] = []
        self._order = itertools.count()
        self._joined: dict[int, float] = {}
        self._warned: ExpiringCache[Port, bool] = ExpiringCache(seconds=600.0, size=1024)
        self._hurried: set[Port] = set()
        self.undecided: set[Port] = set()
        """The ports whose probes have yet to show where they lead, since they came up or heard a switch."""
        self.expected: set[Port] = set()
        """Ports that a switch's old rules used as links. They wait for the other end, however many probes it takes."""

    @property
    def finished(self) -> bool:
        """Whether every port is classed, apart from those that wait for a switch that has not connected."""
        return self.undecided <= self.expected

    def _schedule(self, state: PortState, due: float) -> None:
        state.due = due
        heapq.heappush(self._queue, (due, next(self._order), state))

    def update_port(self, info: PortInfo, uptime: float) -> None:
        if not info.up:
            self._settle(info.port)
        if (state := self._ports.update(info, uptime)) is None:
            return
        self._settle(info.port)
        if info.port in self._config.device_ports:
            self._ports.set_role(state, PortRole.DEVICE)
        elif info.port.number == LOCAL:
            self._ports.set_role(state, PortRole.DORMANT)
            self._wake_if_in_a_subnet(info.port)
        elif not self._uses_lldp:
            self._ports.set_role(state, PortRole.EDGE)
        elif self._config.topology == "declared":
            self._declare(state, uptime)
        else:
            self.undecided.add(info.port)
            self._schedule(state, uptime)

    def reconfigure(self, config: Config, uptime: float) -> None:
        """A port that is now said to lead elsewhere is classed again."""
        changed = set(self._config.device_ports ^ config.device_ports)
        if config.topology == "declared":
            changed |= {port for port, _ in self._config.declared_peers.items() ^ config.declared_peers.items()}
        self._config = config
        infos = [state.info for port in changed if (state := self._ports.state(port))]
        for info in infos:
            self.remove_port(info.port, uptime)
        for info in infos:
            self.update_port(info, uptime)
        for dpid in self._ports.switches:
            self._wake_if_in_a_subnet(Port(dpid, LOCAL))

    def _wake_if_in_a_subnet(self, port: Port) -> None:
        if port in self._config.subnet_ports:
            self.wake(port)

    def wake(self, port: Port) -> None:
        """A dormant port has a host."""
        if (state := self._ports.state(port)) and state.role is PortRole.DORMANT:
            self._ports.set_role(state, PortRole.EDGE)

    def host_heard(self, port: Port, uptime: float) -> None:
        """A frame has come in on a port that is being probed. Its sender waits, so one more probe will have to do."""
        state = self._ports.state(port)
        if state and port not in self._hurried and port in self.undecided and port not in self.expected:
            self._hurried.add(port)
            state.unanswered = max(state.unanswered, PROBES_TO_DECIDE - 1)
            self.probe_soon(port, uptime)

    def _role_with_no_peer(self, state: PortState) -> PortRole:
        return PortRole.DORMANT if self._waits_for_a_host(state.info.port.dpid) else PortRole.EDGE

    def _declare(self, state: PortState, uptime: float) -> None:
        peer = self._config.declared_peers.get(state.info.port)
        self._ports.set_role(state, PortRole.FABRIC if peer else self._role_with_no_peer(state))
        if peer and (other := self._ports.state(peer)) and other.info.up:
            for end, to in ((state, peer), (other, state.info.port)):
                self._ports.set_peer(end, to, uptime)
                self.expected.discard(to)

    def _settle(self, port: Port) -> None:
        self.undecided.discard(port)
        self._hurried.discard(port)
        self.expected.discard(port)
        self._checks.cancel(port)

    def remove_port(self, port: Port, uptime: float) -> None:
        self._settle(port)
        self._ports.remove(port, uptime)

    def join(self, dpid: int, infos: list[PortInfo], uptime: float) -> None:
        """Take the ports of a switch that is new or has returned."""
        self._joined[dpid] = uptime
        self._ports.add_switch(dpid)
        for number in self._ports.switches[dpid].keys() - {info.port.number for info in infos}:
            self.remove_port(Port(dpid, number), uptime)
        for info in infos:
            self.update_port(info, uptime)
        for state in self._ports.switches[dpid].values():
            self.probe_soon(state.info.port, uptime)

    def recall(self, port: Port, role: PortRole) -> None:
        """Take a switch's old rules' word for what a port leads to."""
        state = self._ports.state(port)
        may_be_links = (PortRole.PROBING, PortRole.FABRIC) if self._uses_lldp else (PortRole.EDGE,)
        if state and role is PortRole.EDGE and state.role in (PortRole.PROBING, PortRole.DORMANT):
            self._settle(port)
            self._ports.set_role(state, role)
        elif state and role is PortRole.FABRIC and state.role in may_be_links and not state.peer:
            self.expected.add(port)

    def neighbour_heard(self, port: Port) -> None:
        """An OSPF hello has shown where a port leads."""
        self.expected.discard(port)

    def leave(self, dpid: int) -> None:
        """A switch has lost its connection, so nothing more is to be learned of its ports."""
        for state in self._ports.switches[dpid].values():
            self._settle(state.info.port)
            state.unanswered = 0
        self._joined.pop(dpid, None)

    def probe_soon(self, port: Port, uptime: float) -> None:
        state = self._ports.state(port)
        if state and state.role is not PortRole.DOWN and port.number != LOCAL and state.due > uptime:
            self._schedule(state, uptime)

    def _interval(self, state: PortState) -> float:
        links = 2 * len(self._ports.working)
        if state.role is PortRole.FABRIC:
            return max(self._config.probe_interval, links / _LINK_PROBES)
        return max(_EDGE_INTERVAL, (self._ports.count - links) / _EDGE_PROBES)

    def _is_relayed(self, sender: PortState, receiver: PortState, uptime: float) -> bool:
        """Hosts can pass a genuine probe from one of their ports to another."""
        ends = sender.info.port, receiver.info.port
        for one, other in (ends, ends[::-1]):
            newcomer = uptime - self._joined.get(other.dpid, -_NEWCOMER_SECONDS) < _NEWCOMER_SECONDS
            if self._has_hosts(one) and (self._has_hosts(other) or not newcomer):
                if self._warned.is_new(one, True, uptime):
                    log.warning(
                        "no link is made from %s to %s, because it has hosts; if it is a link, reset it", one, other
                    )
                return True
        return False

    def receive_probe(self, port: Port, data: bytes, uptime: float) -> bool:
        """Take a frame that arrived at `port`. Returns whether it was our probe, and had a right to be there."""
        origin = read_probe(self._secret, data, uptime)
        # A host can send our probe straight back.
        if origin is None or origin == port:
            return False
        sender = self._ports.state(origin)
        receiver = self._ports.state(port)
        if not sender or not receiver or {PortRole.DOWN, PortRole.DEVICE} & {sender.role, receiver.role}:
            return True
        if sender.peer != port or receiver.role is not PortRole.FABRIC:
            if receiver.peer != origin and self._is_relayed(sender, receiver, uptime):
                return False
            self._ports.set_role(sender, PortRole.FABRIC)
            self._ports.set_role(receiver, PortRole.FABRIC)
            self._ports.set_peer(sender, port, uptime)
            if receiver.peer != origin:
                self.undecided.add(port)
                receiver.unanswered = 0
                self.probe_soon(port, uptime)
        self._settle(origin)
        sender.unanswered = 0
        self._schedule(sender, uptime + self._interval(sender))
        return True

    def port_read(self, answer: PortRead, uptime: float, counter_lag: Callable[[int], float]) -> None:
        """`counter_lag` gives the seconds for which a switch may show the same counters."""
        if self._checks.is_dead(answer, uptime, counter_lag) and (state := self._ports.state(answer.about)):
            self._checks.cancel(answer.about)
            self._ports.set_peer(state, None, uptime, "it carries neither probes nor traffic")

    def _probe(self, state: PortState, uptime: float, absent: Container[int]) -> list[ToSwitch]:
        port = state.info.port
        peer = state.peer
        if port.dpid in absent or (peer and peer.dpid in absent):
            self._checks.cancel(port)
            state.unanswered = 0
            self._schedule(state, uptime + self._interval(state))
            return []
        undecided = port in self.undecided or state.role is PortRole.PROBING
        if undecided and state.unanswered >= PROBES_TO_DECIDE and port not in self.expected:
            self._decide(state)
        hurried = peer or (undecided and state.unanswered < PROBES_TO_DECIDE)
        retry = max(RETRY_INTERVAL, self._interval(state) / 8) if peer else RETRY_INTERVAL
        self._schedule(state, uptime + (retry if hurried else self._interval(state)))
        if not peer:
            self._checks.cancel(port)
        elif self._checks.is_waiting(port):
            return []
        state.unanswered += 1
        if peer and state.unanswered % PROBES_TO_CHECK == 0:
            self._checks.begin(port, peer, uptime)
        return [PacketOut(port.dpid, (port.number,), make_probe(self._secret, port, uptime))]

    def _decide(self, state: PortState) -> None:
        """No switch has heard the port."""
        self.undecided.discard(state.info.port)
        if state.role is PortRole.PROBING:
            self._ports.set_role(state, self._role_with_no_peer(state))

    def stop_expecting(self) -> None:
        for port in self.expected:
            if state := self._ports.state(port):
                self._decide(state)
        self.expected.clear()

    def advance(self, uptime: float, absent: Container[int]) -> list[ToSwitch]:
        self._ports.end_hold_downs(uptime)
        sent: list[ToSwitch] = []
        while self._queue and self._queue[0][0] <= uptime and len(sent) < _PROBES_A_TICK:
            due, _, state = heapq.heappop(self._queue)
            if due == state.due and self._ports.state(state.info.port) is state:
                sent += self._probe(state, uptime, absent)
        return [*sent, *self._checks.take_requests()]

    def problems(self, uptime: float) -> list[str]:
        doubted = self._checks.in_doubt(uptime)
        deaf = {far.dpid for port, far in doubted if (state := self._ports.state(port)) and state.peer == far}
        return [
            f"{self._config.switch_name(dpid)} counts frames on a link but passes none of its probes to the "
            "controller; the link stays in use, and the switch may be overloaded"
            for dpid in sorted(deaf)
        ]
