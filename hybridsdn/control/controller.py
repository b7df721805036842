"""The root of the core. It takes events and the time, and returns messages."""

import logging
import math
from collections.abc import Callable

from hybridsdn.config.schema import Config
from hybridsdn.control import events, messages
from hybridsdn.control.datapaths.manager import DatapathManager
from hybridsdn.control.datapaths.warm_restart import WarmRestart
from hybridsdn.control.events import Event
from hybridsdn.control.flow_tables.audit import Auditor
from hybridsdn.control.flow_tables.inspection import Inspection
from hybridsdn.control.flow_tables.installed import InstalledRules
from hybridsdn.control.flow_tables.reconciler import FlowReconciler
from hybridsdn.control.flow_tables.sender import FlowModSender
from hybridsdn.control.messages import Message
from hybridsdn.control.packet_in.ageing import HostAgeing
from hybridsdn.control.packet_in.bridge import Bridge
from hybridsdn.control.packet_in.gateway import Gateway
from hybridsdn.control.packet_in.handler import HelloListener, PacketInHandler
from hybridsdn.control.problems import ProblemList, edge_problems, policy_problems, subnet_problems
from hybridsdn.control.rerouting.optimizer import Optimizer
from hybridsdn.control.rerouting.reroutes import Reroutes
from hybridsdn.control.telemetry.capacity_watch import CapacityWatch
from hybridsdn.control.telemetry.counter_check import CounterCheck
from hybridsdn.control.telemetry.hash_check import HashCheck
from hybridsdn.control.telemetry.measurements import Telemetry
from hybridsdn.control.topology.manager import TopologyManager
from hybridsdn.control.topology.view import NetworkView
from hybridsdn.model.clock import end_of_period
from hybridsdn.model.flows import Collected, FlowReport
from hybridsdn.model.hosts import Port
from hybridsdn.routing.live_routes import LiveRoutes

log = logging.getLogger(__name__)

TICK = 0.025
"""`advance` should be called about this often when there are no events."""

# Reports and counters for a period arrive just after its end. The optimizer gives them this much of the next.
_GATHERING = 0.15
_LONGEST_STEP = 0.25
_HOUSEKEEPING_SECONDS = 0.1
_IDLE_COUNTERS = 1000
# A network that is starting has problems that pass.
_PROBLEM_SECONDS = 1.0


def _packet_in_handler(topology: TopologyManager) -> PacketInHandler:
    if topology.area:
        return HelloListener(topology, topology.area)
    return (Gateway if topology.fabric.mode.is_gateway else Bridge)(topology)


class Controller:
    """Joins the parts of the core, hands each event to the part that it is for, and runs their timers.

    It owns the `uptime` clock and the times at which work is due. Each part owns its own state. One thread makes all
    calls: `handle` for each event, then `advance`.
    """

    def __init__(self, config: Config, secret: bytes, yield_cpu: Callable[[], None] = lambda: None) -> None:
        """`yield_cpu` is called often during long work, for a runtime whose other threads must be let in."""
        self.topology = topology = TopologyManager(config, secret)
        self.packet_in = _packet_in_handler(topology)
        self._ageing = HostAgeing(topology, self.packet_in.ask)
        self.telemetry = Telemetry(config)
        self._counter_check = CounterCheck(self.telemetry, topology)
        self._hash_check = HashCheck()
        self.reroutes = Reroutes(topology)
        self.optimizer = Optimizer(self.telemetry, topology, self.reroutes)
        self.installed = InstalledRules()
        self.sender = FlowModSender(self.installed, lambda dpid: topology.switches.profiles[dpid].rules_per_second)
        self.auditor = Auditor(self.installed, self.sender, topology)
        self.inspection = Inspection(self.sender)
        self._reconciler = FlowReconciler(topology, self.reroutes, self.installed, self.sender, yield_cpu)
        self._restart = WarmRestart(topology, self.installed, self.optimizer)
        self.datapaths = DatapathManager(
            topology, self._restart, self.sender, self._reconciler, self.auditor, self._forget
        )
        self.capacity_watch = CapacityWatch(topology, topology.capacities)
        self.problems = ProblemList()
        self._refused_reload: str | None = None
        self.switch_errors = 0
        self.uptime = 0.0
        """Seconds that the controller has been running, less any that it was paused or busy.

        Switches and links are timed by this, so that they are not blamed for the controller's delays.
        """
        self._last: float | None = None
        self._announced: LiveRoutes | None = None
        self._next_tick = self._next_housekeeping = self._next_problems = 0.0
        """By `uptime`. The three times below go by `now`."""
        self._polled = 0.0
        self._next_poll = self._next_period = math.inf

    @property
    def config(self) -> Config:
        return self.topology.config

    @property
    def view(self) -> NetworkView:
        """The network, for those who only read it."""
        return self.topology

    @property
    def updating(self) -> bool:
        reconciler = self._reconciler
        return self.sender.busy or reconciler.hosts_wait or reconciler.reroutes_wait or reconciler.has_backlog

    @property
    def ready(self) -> bool:
        """Whether every port is classed and every connected switch has confirmed its default routes."""
        topology = self.topology
        return (
            bool(topology.switches.swids)
            and not self.datapaths.joining
            and self._reconciler.confirmed is topology.fabric
            and topology.settled
        )

    @property
    def _may_move(self) -> bool:
        """A switch that is joining, or that has refused a rule, holds up no reroute elsewhere."""
        reconciler = self._reconciler
        return reconciler.finished is self.topology.fabric and self.topology.settled and not reconciler.reroutes_wait

    def reconfigure(self, config: Config, now: float) -> list[Message]:
        """Take a configuration in which only reloadable keys differ. Then the rules follow, as after any change."""
        uptime = self._advance_uptime(now)
        self._refused_reload = None
        self.topology.reconfigure(config, uptime)
        self.packet_in.drops.clear()
        self.telemetry.sources.set_period(config.period)
        # The period may have changed, so whatever has been started is due at once.
        if self._next_poll != math.inf:
            self._next_poll = now
        if self._next_period != math.inf:
            self._next_period = now
        known = [*self.topology.switches.connected, *self.datapaths.joining]
        return self.datapaths.drop(
            [dpid for dpid in known if not self.datapaths.is_allowed(dpid)],
            "is no longer allowed",
            uptime,
            is_problem=False,
        )

    def reload_refused(self, cause: str) -> None:
        """The old configuration stays, and the cause is a problem until a reload succeeds."""
        self._refused_reload = cause

    def _forget(self, dpid: int) -> None:
        self.telemetry.forget(dpid)
        self._ageing.forget(dpid)
        self.reroutes.forget(dpid)

    def _advance_uptime(self, now: float) -> float:
        self.uptime += min(max(now - (self._last or now), 0.0), _LONGEST_STEP)
        self._last = now
        return self.uptime

    def handle(self, event: Event, now: float) -> list[Message]:
        uptime = self._advance_uptime(now)
        match event:
            case events.SwitchConnected():
                return self.datapaths.connected(event, uptime)
            case events.ConnectionFault() | events.DuplicateDpid():
                self.datapaths.troubles.take(event, uptime)
            case events.SwitchGone():
                self.datapaths.gone(event.dpid, uptime)
            case events.FromSwitch() if event.dpid in self.datapaths.joining:
                return self.datapaths.from_joining(event, now, uptime)
            case events.FromSwitch() if self.datapaths.is_connected(event.dpid):
                self.datapaths.heard(event.dpid, now, uptime)
                return self._from_switch(event, now, uptime)
            case FlowReport():
                self.telemetry.sources.take(event, now)
                if event.early:
                    self.optimizer.flows_started()
            case Collected():
                self.telemetry.collected(event, now)
            case events.Solved():
                self.optimizer.solved(event, now)
            case events.LinkStatesRead() if self.topology.area:
                self.topology.area.take(event, uptime)
            case events.InterfacesRead():
                self.topology.capacities.take(event.interfaces)
            case events.Inspect():
                self.inspection.begin(
                    [dpid for dpid in self.topology.switches.connected if event.dpid in (None, dpid)], uptime
                )
                return self.inspection.advance(uptime)
            case events.StartPolling():
                self._next_poll = now
            case events.StartOptimizing():
                self._next_period = now
        return []

    def advance(self, now: float) -> list[Message]:
        """Do what is due. Call it after each batch of events, so that a burst causes one update."""
        period = self.config.period
        uptime = self._advance_uptime(now)
        sent: list[Message] = []
        if uptime >= self._next_housekeeping:
            self._next_housekeeping = uptime + _HOUSEKEEPING_SECONDS
            sent += self._housekeeping(uptime)
        if uptime >= self._next_tick:
            self._next_tick = uptime + TICK
            sent += self.topology.discovery.advance(uptime, self.topology.switches.absent)
            sent += self.topology.loops.advance(uptime, self.datapaths.is_connected)
        self.topology.refresh(uptime)
        sent += self.packet_in.advance(uptime)
        if new_flows := self.packet_in.take_new_flows():
            self.optimizer.sdn_path_first.admit(new_flows, self.optimizer.paused)
        if now >= self._next_poll:
            self._next_poll = end_of_period(now, period)
            sent += self._poll(now)
        if now >= self._next_period:
            self._next_period = end_of_period(now, period) + _GATHERING * period
            sent += self.optimizer.run_period(now, self._may_move)
            sent += self.packet_in.look_for(self.optimizer.observer.locator.unknown, uptime)
            self._counter_check.end_period(now)
            self._hash_check.look(self.optimizer.traffic)
            self.telemetry.sources.check_health(now)
        elif self.optimizer.has_new_flows and self._may_move:
            sent += self.optimizer.place_new_flows(now)
        for dpid, found in self.auditor.compare(uptime).items():
            self._reconciler.correct(dpid, found)
        sent += self._reconciler.advance(uptime, self.packet_in.limiter.noisy)
        return sent if self._reconciler.hosts_wait else [*sent, *self.packet_in.retries()]

    def _poll(self, now: float) -> list[Message]:
        connected = self.topology.switches.connected
        on_paths = {port.dpid for reroute in self.reroutes.active.values() for port, _ in reroute.hops}
        sent: list[Message] = [messages.ReadRerouteCounters(dpid) for dpid in connected if dpid in on_paths]
        # With no source of flows the counters steer nothing, and a large network's are read less often.
        if (
            on_paths
            or self.telemetry.sources.any_fresh(now)
            or now - self._polled >= self.topology.ports.count / _IDLE_COUNTERS
        ):
            self._polled = now
            sent += map(messages.ReadPortCounters, connected)
            sent += (messages.ReadProbeCounter(dpid) for dpid in connected if self.telemetry.is_learning(dpid))
        return sent

    def _housekeeping(self, uptime: float) -> list[Message]:
        topology = self.topology
        self._restart.advance(uptime, handshaking=bool(self.datapaths.joining))
        topology.hosts.end_allowances(uptime)
        self.packet_in.drops.expire(uptime)
        self.packet_in.limiter.expire(uptime)
        if self._announced is not topology.fabric.routes and self.ready:
            self._announced = topology.fabric.routes
            log.info(
                "ready: %d switches, %d directed links",
                len(topology.switches.connected),
                topology.switches.links_in_use(topology.fabric),
            )
        if uptime >= self._next_problems:
            self._next_problems = uptime + _PROBLEM_SECONDS
            self.problems.update(self._problems_now())
        managed = {dpid for dpid in topology.fabric.swids if self.datapaths.is_connected(dpid)}
        with_groups = {
            dpid for dpid, profile in topology.switches.profiles.items() if profile.failover or profile.select
        }
        return (
            self.datapaths.watch(uptime)
            + self.auditor.advance(uptime, managed, with_groups, self._reconciler.has_backlog)
            + self.inspection.advance(uptime)
        )

    def _problems_now(self) -> list[str]:
        topology = self.topology
        found = self.datapaths.problems(self.uptime)
        if topology.switches.swids and not topology.switches.held:
            found += self._reconciler.problems() + policy_problems(topology) + subnet_problems(topology)
            found += edge_problems(topology) + self.packet_in.drops.problems(self.config.port_name)
        # Capacities matter only to the optimizer.
        if self._next_period != math.inf:
            found += self.capacity_watch.problems(self.optimizer.traffic)
        found += self.auditor.problems(self.uptime) + topology.switches.problems(topology.fabric)
        found += topology.discovery.problems(self.uptime)
        if topology.area:
            found += topology.area.problems(topology.fabric)
        if self._refused_reload:
            found.append(f"the last reload was refused: {self._refused_reload}")
        found += self._hash_check.problems(self.config)
        return found + [f"{key} is off its pinned path: {why}" for key, why in self.optimizer.pins.troubles.items()]

    def _from_switch(self, event: events.FromSwitch, now: float, uptime: float) -> list[Message]:
        dpid = event.dpid
        discovery = self.topology.discovery
        match event:
            case events.PacketIn() if packet_in := self.datapaths.checks.packet_in(event, uptime):
                return [*self.packet_in.receive(Port(dpid, event.port), packet_in.data, event.table, uptime)]
            case events.PacketInsLost():
                self.packet_in.drops.note("backlog", Port(dpid, event.port), uptime)
            case events.BarrierDone():
                self.sender.confirmed(dpid, event.batch, uptime)
            case events.PortChanged(removed=True):
                discovery.remove_port(event.info.port, uptime)
            case events.PortChanged():
                discovery.update_port(event.info, uptime)
            case events.PortRead():
                discovery.port_read(event, uptime, self.telemetry.port_counter_lag)
            case events.PortsRead():
                self.datapaths.checks.ports_read(event, uptime)
            case events.PortCounters():
                self.datapaths.checks.fail_mode.take(event, uptime)
                self.telemetry.take_port_counters(event, now)
            case events.ProbeCounter():
                self.telemetry.take_probe_counter(event, now)
            case events.RerouteCounters():
                self.telemetry.take_reroute_counters(event, now)
            case events.RuleRemoved() if found := self.auditor.removed(event, uptime):
                self._reconciler.correct(dpid, found)
            case events.RulesRead():
                if found := self.auditor.rules_read(event, uptime):
                    self._reconciler.correct(dpid, found)
                ends = {host.key for each in self.reroutes.active.values() for host in (each.sender, each.receiver)}
                return [*self.auditor.foreign_read(event), *self._ageing.rules_read(event, ends, uptime)]
            case events.MetersRead():
                return self._meters_read(event, uptime)
            case events.MeterWanted():
                return self.auditor.meters.asked_for(event)
            case events.GroupsRead():
                return self.auditor.groups_read(event)
            case events.TablesRead():
                return self.inspection.take(event, uptime)
            case events.OpenFlowError():
                return self._refused(event, uptime)
        return []

    def _meters_read(self, event: events.MetersRead, uptime: float) -> list[Message]:
        if (moved := self.auditor.meters.read(event, uptime)) is None:
            return []
        if not moved:
            self.topology.switches.lose_meters(event.dpid)
        # The next audit finds the rules that have the old ids.
        self.auditor.suspect(event.dpid)
        return moved

    def _refused(self, error: events.OpenFlowError, uptime: float) -> list[Message]:
        self.switch_errors += 1
        match error.request:
            case messages.FlowMod(remove=True):
                # No order of changes is safe around a rule that cannot be taken out.
                return self.datapaths.drop([error.dpid], f"refused to remove a rule ({error.reason})", uptime)
            case messages.FlowMod() as mod:
                if self._reconciler.flow_mod_refused(mod, error, uptime):
                    return self.auditor.meters.add_missing(error.dpid)
            case messages.GroupMod(remove=False):
                self._reconciler.group_refused(error)
            case _:
                log.warning("switch %d refused a request (%s)", error.dpid, error.reason)
        return []
