"""The owner of all state. It takes events and the time, and returns messages."""

import logging
import math
from collections.abc import Callable

from hybridsdn.config.schema import Config
from hybridsdn.control import events, messages
from hybridsdn.control.datapaths.handshake import set_meters
from hybridsdn.control.datapaths.manager import DatapathManager
from hybridsdn.control.events import Event
from hybridsdn.control.flow_tables.audit import Auditor
from hybridsdn.control.flow_tables.inspection import Inspection
from hybridsdn.control.flow_tables.reconciler import FlowReconciler
from hybridsdn.control.flow_tables.sender import FlowModSender
from hybridsdn.control.messages import Message
from hybridsdn.control.packet_in.bridge import Bridge
from hybridsdn.control.packet_in.gateway import Gateway
from hybridsdn.control.packet_in.handler import HelloListener, PacketInHandler
from hybridsdn.control.problems import policy_problems, subnet_problems
from hybridsdn.control.rerouting.optimizer import Optimizer
from hybridsdn.control.rerouting.reroutes import Reroutes
from hybridsdn.control.telemetry.measurements import Telemetry
from hybridsdn.control.topology.view import NetworkView
from hybridsdn.model.clock import end_of_period
from hybridsdn.model.flows import Collected, FlowReport
from hybridsdn.model.hosts import Port
from hybridsdn.routing.live_routes import LiveRoutes
from hybridsdn.routing.modes import BRIDGED, OSPF, ROUTED, ForwardingMode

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
_PACKET_IN_HANDLERS: dict[ForwardingMode, Callable[[NetworkView], PacketInHandler]] = {
    BRIDGED: Bridge,
    ROUTED: Gateway,
    OSPF: HelloListener,
}


class Controller:
    def __init__(self, config: Config, secret: bytes, yield_cpu: Callable[[], None] = lambda: None) -> None:
        """`yield_cpu` is called often during long work, for a runtime whose other threads must be let in."""
        self.view = view = NetworkView(config, secret)
        self.packet_in = _PACKET_IN_HANDLERS[view.fabric.mode](view)
        self.telemetry = Telemetry(config)
        self.reroutes = Reroutes(view)
        self.optimizer = Optimizer(self.telemetry, view, self.reroutes)
        self.sender = FlowModSender(lambda dpid: view.profiles[dpid].rules_per_second)
        self.auditor = Auditor(self.sender)
        self.inspection = Inspection(self.sender)
        self._reconciler = FlowReconciler(view, self.reroutes, self.sender, yield_cpu)
        self.datapaths = DatapathManager(
            view, self.optimizer, self.sender, self._reconciler, self.auditor, self._forget
        )
        self.problems: list[str] = []
        self.refused_reload: str | None = None
        self.switch_errors = 0
        self.uptime = 0.0
        """Seconds that the controller has been running, less any that it was paused or busy.

        Switches and links are timed by this, so that they are not blamed for the controller's delays.
        """
        self._last: float | None = None
        self._announced: LiveRoutes | None = None
        self._next_tick = self._next_housekeeping = self._polled = self._next_problems = 0.0
        self._suspected: list[str] = []
        self._next_poll = self._next_period = math.inf

    @property
    def config(self) -> Config:
        return self.view.config

    @property
    def updating(self) -> bool:
        return self.sender.busy or bool(self.view.hosts.changed) or self._reconciler.reroutes_wait

    @property
    def ready(self) -> bool:
        """Whether every port is classed and every connected switch has confirmed its default routes."""
        view = self.view
        return (
            bool(view.swids)
            and not self.datapaths.joining
            and self._reconciler.confirmed is view.fabric
            and view.settled
        )

    def reconfigure(self, config: Config, now: float) -> list[Message]:
        """Take a configuration in which only reloadable keys differ. Then the rules follow, as after any change."""
        uptime = self._advance_uptime(now)
        self.view.reconfigure(config, uptime)
        self.telemetry.sources.set_period(config.period)
        self._next_poll, self._next_period = (
            due if due == math.inf else now for due in (self._next_poll, self._next_period)
        )
        known = [*self.view.connected, *self.datapaths.joining]
        return self.datapaths.drop(
            [dpid for dpid in known if not self.datapaths.is_allowed(dpid)], "is no longer allowed", uptime
        )

    def _forget(self, dpid: int) -> None:
        self.telemetry.forget(dpid)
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
            case events.SwitchGone():
                self.datapaths.gone(event.dpid, uptime)
            case events.FromSwitch() if event.dpid in self.datapaths.joining:
                return self.datapaths.from_joining(event, uptime)
            case events.FromSwitch() if self.datapaths.is_connected(event.dpid):
                self.datapaths.heard(event.dpid, uptime)
                return self._from_switch(event, now, uptime)
            case FlowReport():
                self.telemetry.sources.take(event, now)
            case Collected():
                self.telemetry.collected(event, now)
            case events.Solved():
                self.optimizer.solved(event, now)
            case events.LinkStatesRead() if self.view.area:
                self.view.area.take(event, uptime)
            case events.Inspect():
                self.inspection.begin([dpid for dpid in self.view.connected if event.dpid in (None, dpid)], uptime)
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
            sent += self.view.discovery.advance(uptime, self.view.absent)
        self.view.refresh(uptime)
        sent += self.packet_in.advance(uptime)
        if self.packet_in.new_flows:
            self.optimizer.sdn_path_first.admit(self.packet_in.new_flows, self.optimizer.paused)
            self.packet_in.new_flows.clear()
        if now >= self._next_poll:
            self._next_poll = end_of_period(now, period)
            sent += self._poll(now)
        if now >= self._next_period:
            self._next_period = end_of_period(now, period) + _GATHERING * period
            sent += self.optimizer.run_period(now, may_move=self.ready and not self._reconciler.reroutes_wait)
            sent += self.packet_in.look_for(self.optimizer.estimator.locator.unknown, uptime)
            self.telemetry.sources.check_health(now)
        sent += self._reconciler.advance(uptime, self.packet_in.limiter.noisy)
        return sent if self.updating else [*sent, *self.packet_in.retries()]

    def _poll(self, now: float) -> list[Message]:
        connected = self.view.connected
        on_paths = {port.dpid for reroute in self.reroutes.active.values() for port, _ in reroute.hops}
        sent: list[Message] = [messages.ReadRerouteCounters(dpid) for dpid in connected if dpid in on_paths]
        # With no source of flows the counters steer nothing, and a large network's are read less often.
        if (
            on_paths
            or self.telemetry.sources.any_fresh(now)
            or now - self._polled >= self.view.ports.count / _IDLE_COUNTERS
        ):
            self._polled = now
            sent += map(messages.ReadPortCounters, connected)
        return sent

    def _housekeeping(self, uptime: float) -> list[Message]:
        view = self.view
        self.datapaths.adopt_when_known(uptime)
        view.hosts.expire(uptime)
        self.packet_in.limiter.expire(uptime)
        if self._announced is not view.fabric.routes and self.ready:
            self._announced = view.fabric.routes
            log.info("ready: %d switches, %d directed links", len(view.connected), view.links)
        if uptime >= self._next_problems:
            self._next_problems = uptime + _PROBLEM_SECONDS
            self._look_for_problems()
        managed = {dpid for dpid in view.fabric.swids if self.datapaths.is_connected(dpid)}
        with_groups = {dpid for dpid, profile in view.profiles.items() if profile.failover or profile.select}
        return (
            self.datapaths.watch(uptime)
            + self.auditor.advance(uptime, managed, with_groups)
            + self.inspection.advance(uptime)
        )

    def _look_for_problems(self) -> None:
        """One counts when it is found twice in a row."""
        view = self.view
        reconciler = self._reconciler
        found = list[str]()
        if view.swids and not view.held:
            found = (
                reconciler.capacity.problems()
                + reconciler.errors.problems()
                + policy_problems(view)
                + subnet_problems(view)
            )
        found += view.area.problems(view.fabric) if view.area else []
        found += [f"the last reload was refused: {self.refused_reload}"] if self.refused_reload else []
        found += [f"{key} is off its pinned path: {why}" for key, why in self.optimizer.pins.troubles.items()]
        suspected = set(self._suspected)
        known = set(self.problems)
        self._suspected = found
        self.problems = [problem for problem in found if problem in suspected]
        for problem in self.problems:
            if problem not in known:
                log.error("%s", problem)
        for problem in known.difference(found):
            log.info("no longer so: %s", problem)

    def _from_switch(self, event: events.FromSwitch, now: float, uptime: float) -> list[Message]:
        dpid = event.dpid
        discovery = self.view.discovery
        match event:
            case events.PacketIn():
                return [*self.packet_in.receive(Port(dpid, event.port), event.data, uptime)]
            case events.BarrierDone():
                self.sender.confirmed(dpid, event.batch, uptime)
            case events.PortChanged(removed=True):
                discovery.remove_port(event.info.port, uptime)
            case events.PortChanged():
                discovery.update_port(event.info, uptime)
            case events.PortRead():
                discovery.port_read(event, uptime)
            case events.PortCounters():
                self.telemetry.take_port_counters(event, now)
            case events.RerouteCounters():
                self.telemetry.take_reroute_counters(event, now)
            case events.RuleRemoved() if found := self.auditor.removed(event, uptime):
                self._reconciler.correct(dpid, found)
            case events.RulesRead() if found := self.auditor.differences(event, uptime):
                self._reconciler.correct(dpid, found)
            case events.GroupsRead():
                return self.auditor.groups_read(event)
            case events.TablesRead():
                return self.inspection.take(event, uptime)
            case events.OpenFlowError():
                return self._refused(event, uptime)
        return []

    def _refused(self, error: events.OpenFlowError, uptime: float) -> list[Message]:
        self.switch_errors += 1
        match error.request:
            case messages.FlowMod(remove=True):
                # No order of changes is safe around a rule that cannot be taken out.
                return self.datapaths.drop([error.dpid], f"refused to remove a rule ({error.reason})", uptime)
            case messages.FlowMod() as mod:
                # Later steps would send traffic to the rule that is missing.
                self.sender.refused(mod)
                self._reconciler.replan()
                first = not self._reconciler.errors.blocked.get(error.dpid)
                self._reconciler.errors.take(mod, error, uptime)
                if first and error.missing and mod.rule.meter:
                    return [set_meters(error.dpid, self.config)]
            case messages.GroupMod(remove=False):
                self._reconciler.errors.without_groups(error.dpid, error.reason)
            case _:
                log.warning("switch %d refused a request (%s)", error.dpid, error.reason)
        return []
