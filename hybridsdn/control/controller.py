"""The owner of all state. It takes events and the time, and returns messages."""

import logging
import math
from collections.abc import Callable

from hybridsdn.control import events, messages
from hybridsdn.control.audit import Auditor
from hybridsdn.control.deployer import Deployer
from hybridsdn.control.events import Event
from hybridsdn.control.inspection import Inspection
from hybridsdn.control.joining import set_meters
from hybridsdn.control.messages import Message
from hybridsdn.control.optimizer import Optimizer
from hybridsdn.control.reconciler import Reconciler
from hybridsdn.control.relay import Relay
from hybridsdn.control.switches import Switches
from hybridsdn.control.telemetry import Telemetry
from hybridsdn.control.view import NetworkView
from hybridsdn.model.clock import end_of_period
from hybridsdn.model.config import Config
from hybridsdn.model.flows import Collected, FlowReport
from hybridsdn.model.hosts import Port
from hybridsdn.routing.live_routes import LiveRoutes
from hybridsdn.rules.pipeline import PIPELINES

log = logging.getLogger(__name__)

TICK = 0.025
"""`advance` should be called about this often when there are no events."""

# Reports and counters for a period arrive just after its end. The optimizer gives them this much of the next.
_GATHERING = 0.15
_LONGEST_STEP = 0.25
_CHORES = 0.1
_IDLE_COUNTERS = 1000


class Controller:
    def __init__(self, config: Config, secret: bytes, breathe: Callable[[], None] = lambda: None) -> None:
        """`breathe` is called often during long work, for a runtime whose other threads must be let in."""
        self.config = config
        self.view = NetworkView(config, secret)
        self.relay = Relay(self.view, config)
        self.telemetry = Telemetry(config)
        self.optimizer = Optimizer(config, self.telemetry, self.view)
        self.reconciler = Reconciler()
        self.auditor = Auditor(self.reconciler)
        self.inspection = Inspection(self.reconciler)
        self._deployer = Deployer(self.view, self.optimizer, self.reconciler, PIPELINES[config.pipeline], breathe)
        self.switches = Switches(config, self.view, self.optimizer, self.reconciler, self._deployer, self.auditor)
        self.switch_errors = 0
        self.awake = 0.0
        """Seconds that the controller has been running, less any that it was paused or busy.

        Switches and links are timed by this, so that they are not blamed for the controller's delays.
        """
        self._last: float | None = None
        self._announced: LiveRoutes | None = None
        self._next_tick = self._next_chores = self._polled = 0.0
        self._next_poll = self._next_period = math.inf

    @property
    def ready(self) -> bool:
        """Whether every port is classed and every connected switch has confirmed its default routes."""
        view = self.view
        return (
            bool(view.swids) and not self.switches.joining and self._deployer.confirmed is view.fabric and view.settled
        )

    def _wake(self, now: float) -> float:
        self.awake += min(max(now - (self._last or now), 0.0), _LONGEST_STEP)
        self._last = now
        return self.awake

    def handle(self, event: Event, now: float) -> list[Message]:
        awake = self._wake(now)
        match event:
            case events.SwitchConnected():
                return self.switches.connected(event, awake)
            case events.SwitchGone():
                self.switches.gone(event.dpid, awake)
            case events.FromSwitch() if event.dpid in self.switches.joining:
                return self.switches.from_joining(event, awake)
            case events.FromSwitch() if self.switches.is_connected(event.dpid):
                self.switches.heard(event.dpid, awake)
                return self._from_switch(event, now, awake)
            case FlowReport():
                self.telemetry.sources.take(event, now)
            case Collected():
                self.telemetry.collected(event, now)
            case events.Solved():
                self.optimizer.solved(event, now)
            case events.Inspect():
                self.inspection.begin(self.view.connected, awake)
            case events.StartPolling():
                self._next_poll = now
            case events.StartOptimizing():
                self._next_period = now
        return []

    def advance(self, now: float) -> list[Message]:
        """Do what is due. Call it after each batch of events, so that a burst causes one update."""
        period, awake = self.config.period, self._wake(now)
        sent: list[Message] = []
        if awake >= self._next_chores:
            self._next_chores = awake + _CHORES
            sent += self._chores(awake)
        if awake >= self._next_tick:
            self._next_tick = awake + TICK
            sent += self.view.discovery.advance(awake, self.view.absent)
        self.view.refresh(awake)
        sent += self.relay.release(awake)
        if now >= self._next_poll:
            self._next_poll = end_of_period(now, period)
            sent += self._poll(now)
        if now >= self._next_period:
            self._next_period = end_of_period(now, period) + _GATHERING * period
            sent += self.optimizer.run_period(now, may_move=self.ready and not self._deployer.reroutes_wait)
            sent += self.relay.look_for(self.optimizer.unknown_addresses, awake)
            self.telemetry.sources.survey(now)
        return sent + self._deployer.advance(awake, self.relay.overload.noisy)

    def _poll(self, now: float) -> list[Message]:
        connected = self.view.connected
        on_paths = {port.dpid for reroute in self.optimizer.reroutes.values() for port, _ in reroute.hops}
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

    def _chores(self, now: float) -> list[Message]:
        view = self.view
        self.switches.adopt_when_known(now)
        view.hosts.expire(now)
        self.relay.overload.expire(now)
        if self._announced is not view.fabric.routes and self.ready:
            self._announced = view.fabric.routes
            log.info("ready: %d switches, %d directed links", len(view.connected), view.links)
        managed = {dpid for dpid in view.fabric.position if self.switches.is_connected(dpid)}
        return (
            self.switches.watch(now)
            + self.auditor.advance(now, managed, view.with_groups)
            + self.inspection.advance(now)
        )

    def _from_switch(self, event: events.FromSwitch, now: float, awake: float) -> list[Message]:
        dpid, discovery = event.dpid, self.view.discovery
        match event:
            case events.PacketIn():
                return [*self.relay.receive(Port(dpid, event.port), event.data, awake)]
            case events.BarrierDone():
                self.reconciler.confirmed(dpid, event.batch, awake)
            case events.PortChanged(removed=True):
                discovery.remove_port(event.info.port, awake)
            case events.PortChanged():
                discovery.update_port(event.info, awake)
            case events.PortRead():
                discovery.port_read(event, awake)
            case events.PortCounters():
                self.telemetry.sent[dpid].read(event.sent, now)
                self.telemetry.received[dpid].read(event.received, now)
            case events.RerouteCounters():
                self.telemetry.rerouted[dpid].read(event.bytes, now)
            case events.RuleRemoved() if found := self.auditor.removed(event, awake):
                self._deployer.correct(dpid, found)
            case events.RulesRead() if found := self.auditor.differences(event, awake):
                self._deployer.correct(dpid, found)
            case events.GroupsRead():
                return self.auditor.groups_read(event)
            case events.TablesRead():
                return self.inspection.take(event, awake)
            case events.Refused():
                return self._refused(event, awake)
        return []

    def _refused(self, error: events.Refused, now: float) -> list[Message]:
        self.switch_errors += 1
        match error.request:
            case messages.FlowMod(remove=True):
                # No order of changes is safe around a rule that cannot be taken out.
                return self.switches.drop([error.dpid], f"refused to remove a rule ({error.reason})", now)
            case messages.FlowMod() as mod:
                # Later steps would send traffic to the rule that is missing.
                self.reconciler.refused(mod)
                self._deployer.replan()
                first = not self._deployer.refusals.blocked.get(error.dpid)
                self._deployer.refusals.take(mod, error, now)
                if first and error.missing and mod.rule.meter:
                    return [set_meters(error.dpid, self.config)]
            case messages.GroupMod(remove=False):
                self._deployer.refusals.without_groups(error.dpid, error.reason)
            case _:
                log.warning("switch %d refused a request (%s)", error.dpid, error.reason)
        return []
