"""The owner of all state. It takes events and the time, and returns messages."""

import logging
import math

from hybridsdn.control import events, messages
from hybridsdn.control.deployer import Deployer
from hybridsdn.control.events import Event
from hybridsdn.control.joining import JoiningSwitch
from hybridsdn.control.messages import Message
from hybridsdn.control.optimizer import Optimizer
from hybridsdn.control.reconciler import BARRIER_TIMEOUT, Reconciler
from hybridsdn.control.relay import Relay
from hybridsdn.control.telemetry import Telemetry
from hybridsdn.control.view import NetworkView
from hybridsdn.model.clock import end_of_period
from hybridsdn.model.config import Config
from hybridsdn.model.flows import Collected, FlowReport
from hybridsdn.model.hosts import Port
from hybridsdn.routing.fabric import Fabric
from hybridsdn.rules.pipeline import PIPELINES

log = logging.getLogger(__name__)

# The flooding rule has two actions for each switch, and must fit in one OpenFlow message.
MAX_SWITCHES = 1000
TICK = 0.025
"""`advance` should be called about this often when there are no events."""

# Reports and counters for a period arrive just after its end. The optimizer gives them this much of the next.
_GATHERING = 0.15
# More than probes and other chatter amount to.
_TRAFFIC = 50e3


class Controller:
    def __init__(self, config: Config, secret: bytes) -> None:
        self.config = config
        self.view = NetworkView(config, secret)
        self.relay = Relay(self.view)
        self.telemetry = Telemetry(config)
        self.optimizer = Optimizer(config, self.telemetry, self.view)
        self.reconciler = Reconciler()
        self.joining: dict[int, JoiningSwitch] = {}
        self.switch_errors = 0
        self._deployer = Deployer(self.view, self.optimizer, self.reconciler, PIPELINES[config.pipeline])
        self._listening: set[int] = set()
        self._announced: Fabric | None = None
        self._next_tick = 0.0
        self._next_poll = math.inf
        self._next_period = math.inf

    @property
    def ready(self) -> bool:
        """Whether every port is classed and every known switch has confirmed its default routes."""
        view = self.view
        confirmed = self._deployer.confirmed is view.fabric
        return bool(view.swids) and not self.joining and confirmed and view.discovery.settled

    def handle(self, event: Event, now: float) -> list[Message]:
        match event:
            case events.SwitchConnected():
                return self._connected(event, now)
            case events.SwitchGone():
                self._forget(event.dpid)
            case events.RulesRead() if event.dpid in self.joining:
                self._joined(event)
            case events.FromSwitch() if event.dpid in self.joining:
                return self.joining[event.dpid].handle(event)
            case events.FromSwitch() if event.dpid in self.view.swids:
                return self._from_switch(event, now)
            case FlowReport():
                self.telemetry.sources.take(event, now)
            case Collected():
                self.telemetry.collected(event, now)
            case events.Solved():
                self.optimizer.solved(event, now)
            case events.StartPolling():
                self._next_poll = now
            case events.StartOptimizing():
                self._next_period = now
        return []

    def advance(self, now: float) -> list[Message]:
        """Do what is due. Call it after each batch of events, so that a burst causes one update."""
        period = self.config.period
        sent: list[Message] = []
        if now >= self._next_tick:
            self._next_tick = now + TICK
            sent += self._tick(now)
        if now >= self._next_poll:
            self._next_poll = end_of_period(now, period)
            sent += [messages.ReadPortCounters(dpid) for dpid in self.view.swids]
            on_paths = {port.dpid for reroute in self.optimizer.reroutes.values() for port, _ in reroute.hops}
            sent += [messages.ReadRerouteCounters(dpid) for dpid in on_paths & self.view.swids.keys()]
        if now >= self._next_period:
            self._next_period = end_of_period(now, period) + _GATHERING * period
            sent += self.optimizer.run_period(now, may_move=self.ready)
            sent += self.relay.look_for(self.optimizer.unknown_addresses, now)
            self.telemetry.sources.survey(now)
        return sent + self._deployer.advance(now)

    def _tick(self, now: float) -> list[Message]:
        silent = [dpid for dpid, switch in self.joining.items() if now - switch.since > BARRIER_TIMEOUT]
        silent += self.reconciler.stalled(now)
        for dpid in silent:
            log.error("switch %d has not answered for %g s; closing its connection", dpid, BARRIER_TIMEOUT)
            self._forget(dpid)
        fabric = self.view.fabric
        if self._deployer.confirmed is fabric:
            self._listening.update(fabric.position)
        if self._announced is not fabric and self.ready:
            self._announced = fabric
            log.info("ready: %d switches, %d directed links", len(fabric.position), len(fabric.ends))
        probes = self.view.discovery.advance(now, self._listening)
        return [*map(messages.Disconnect, silent), *probes, *self.relay.release(now)]

    def _connected(self, event: events.SwitchConnected, now: float) -> list[Message]:
        self._forget(event.dpid)
        if len(self.view.swids) + len(self.joining) >= MAX_SWITCHES:
            log.error("switch %d refused: the limit is %d switches", event.dpid, MAX_SWITCHES)
            return [messages.Disconnect(event.dpid)]
        self.joining[event.dpid] = JoiningSwitch(event, self.config.packet_in_rate, now)
        return [messages.ReadMeterSupport(event.dpid)]

    def _joined(self, event: events.RulesRead) -> None:
        switch = self.joining.pop(event.dpid)
        self.view.add_switch(event.dpid, switch.ports.values(), switch.metered)
        self.reconciler.adopt(event.dpid, event.rules)
        warning = "" if switch.metered else "; it has no meters, so its packet-ins are not limited"
        log.info("switch %d connected with SwID %d%s", event.dpid, self.view.swids[event.dpid], warning)

    def _forget(self, dpid: int) -> None:
        self.joining.pop(dpid, None)
        if dpid in self.view.swids:
            log.warning("switch %d disconnected", dpid)
            self.view.remove_switch(dpid)
            self.reconciler.forget(dpid)
            self.telemetry.forget(dpid)
            self.optimizer.table_limits.pop(dpid, None)
            self._listening.discard(dpid)

    def _from_switch(self, event: events.FromSwitch, now: float) -> list[Message]:
        dpid, discovery = event.dpid, self.view.discovery
        match event:
            case events.PacketIn():
                return [*self.relay.receive(Port(dpid, event.port), event.data, now)]
            case events.BarrierDone():
                self.reconciler.confirmed(dpid, now)
                self._listening.add(dpid)
            case events.PortChanged(removed=True):
                discovery.remove_port(event.info.port)
            case events.PortChanged():
                discovery.update_port(event.info)
            case events.PortCounters():
                self.telemetry.sent[dpid].read(event.sent, now)
                self.telemetry.received[dpid].read(event.received, now)
                for number, rate in self.telemetry.received[dpid].rates.items():
                    if rate > _TRAFFIC:
                        discovery.traffic_arrived(Port(dpid, number))
            case events.RerouteCounters():
                self.telemetry.rerouted[dpid].read(event.bytes, now)
            case events.Refused(request=messages.FlowMod() as mod):
                self.switch_errors += 1
                self._deployer.refused(mod, event, now)
            case events.Refused():
                self.switch_errors += 1
                log.warning("switch %d refused a request (%s)", dpid, event.reason)
        return []
