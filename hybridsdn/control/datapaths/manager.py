"""Switches coming and going: the handshake, and noticing when one has stopped answering."""

import logging
from collections.abc import Callable, Iterable

from hybridsdn.control import events, messages
from hybridsdn.control.datapaths.checks import SwitchChecks
from hybridsdn.control.datapaths.handshake import Handshake
from hybridsdn.control.datapaths.troubles import ConnectionTroubles
from hybridsdn.control.datapaths.warm_restart import WarmRestart
from hybridsdn.control.flow_tables.audit import Auditor
from hybridsdn.control.flow_tables.reconciler import FlowReconciler
from hybridsdn.control.flow_tables.sender import BARRIER_TIMEOUT, FlowModSender
from hybridsdn.control.messages import Message
from hybridsdn.control.topology.manager import TopologyManager

log = logging.getLogger(__name__)

# The flooding rule has two actions for each switch, and must fit in one OpenFlow message.
MAX_SWITCHES = 1000
PING_AFTER = 2.0
"""A switch that has been silent for this long, or for longer in a large network, is sent a barrier."""
PING_TIMEOUT = 5.0

_PINGS_A_SECOND = 100


class DatapathManager:
    """Owns the handshakes under way, and the time at which each connected switch was last heard.

    The rest of the core learns of a switch only after its handshake, and every part is told when it goes. A switch
    that stops answering has its connection closed.
    """

    def __init__(
        self,
        topology: TopologyManager,
        restart: WarmRestart,
        sender: FlowModSender,
        reconciler: FlowReconciler,
        auditor: Auditor,
        forget: Callable[[int], None],
    ) -> None:
        self._topology = topology
        self._restart = restart
        self._sender = sender
        self._reconciler = reconciler
        self._auditor = auditor
        self._forget = forget
        self.joining: dict[int, Handshake] = {}
        self._heard: dict[int, float] = {}
        """When each connected switch last sent anything."""
        self._pinged: dict[int, float] = {}
        self.troubles = ConnectionTroubles(topology)
        self.checks = SwitchChecks(topology)

    def is_connected(self, dpid: int) -> bool:
        return dpid in self._heard

    def is_allowed(self, dpid: int) -> bool:
        return (allowed := self._topology.config.openflow.allow) is None or dpid in allowed

    def heard(self, dpid: int, now: float, uptime: float) -> None:
        self.checks.fail_mode.heard(dpid, now, uptime)
        self._heard[dpid] = uptime
        self._pinged.pop(dpid, None)

    def connected(self, event: events.SwitchConnected, uptime: float) -> list[Message]:
        self.gone(event.dpid, uptime)
        if not self.is_allowed(event.dpid):
            self.troubles.turned_away(event.dpid, "it is not in 'openflow.allow'", uptime)
            return [messages.Disconnect(event.dpid)]
        if len(self._topology.switches.swids.keys() | self.joining.keys() | {event.dpid}) > MAX_SWITCHES:
            self.troubles.turned_away(event.dpid, f"the limit is {MAX_SWITCHES} switches", uptime)
            return [messages.Disconnect(event.dpid)]
        self.checks.packet_ins.connected(event.dpid, uptime)
        hold = self.troubles.hold_seconds(event.dpid, uptime)
        self.joining[event.dpid] = Handshake(event, self._topology.config, uptime + hold)
        return [] if hold else self.joining[event.dpid].start()

    def from_joining(self, event: events.FromSwitch, now: float, uptime: float) -> list[Message]:
        dpid = event.dpid
        switch = self.joining[dpid]
        if isinstance(event, events.PacketIn):
            self.checks.packet_in(event, uptime)
            return []
        if not switch.started and not isinstance(event, events.PortChanged):
            return []
        sent = switch.handle(event)
        if switch.fault:
            return self.drop([dpid], switch.fault, uptime)
        if switch.done:
            sent += self.checks.joined(dpid, switch, now, uptime)
            self._joined(dpid, self.joining.pop(dpid), now, uptime)
        elif sent:
            # Only progress counts, or a switch that sent anything at all could be joining for ever.
            switch.since = uptime
        return sent

    def _joined(self, dpid: int, switch: Handshake, now: float, uptime: float) -> None:
        self.troubles.joined(dpid)
        topology = self._topology
        known = dpid in topology.switches.swids
        topology.join(dpid, list(switch.ports.values()), switch.says, switch.metered, uptime)
        if not known:
            self._restart.examine(dpid, switch.table, switch.ports, uptime)
        self._reconciler.switch_joined(dpid, switch.table, switch.groups)
        if switch.meters:
            self._auditor.meters.joined(switch.meters)
        self._sender.count_flow_mods(switch.flow_mods)
        self.heard(dpid, now, uptime)
        profile = topology.switches.profiles[dpid]
        lacks = []
        if topology.fabric.mode.owns_default_routes:
            lacks += [] if profile.meters else ["it has no meters, so only the controller limits its packet-ins"]
            lacks += ["it has no fast-failover groups"] if topology.config.failover and not profile.failover else []
            lacks += ["it has no select groups"] if topology.config.ecmp and not profile.select else []
        tables = ", ".join(map(str, profile.pipeline.tables))
        log.info(
            "; ".join(["switch %d connected with SwID %d and tables %s", *lacks]),
            dpid,
            topology.switches.swids[dpid],
            tables,
        )

    def gone(self, dpid: int, uptime: float) -> None:
        self.joining.pop(dpid, None)
        self.checks.forget(dpid)
        if self._heard.pop(dpid, None) is not None:
            log.warning("switch %d disconnected", dpid)
            self._pinged.pop(dpid, None)
            self._topology.leave(dpid, uptime)
            self._reconciler.switch_left(dpid)
            self._auditor.forget(dpid)
            self._forget(dpid)

    def drop(self, dpids: Iterable[int], why: str, uptime: float, is_problem: bool = True) -> list[Message]:
        """`why` follows 'it'."""
        closed: list[Message] = []
        for dpid in dpids:
            log.error("switch %d %s; closing its connection", dpid, why)
            self.troubles.dropped(dpid, why if is_problem else None, uptime)
            self.gone(dpid, uptime)
            closed.append(messages.Disconnect(dpid))
        return closed

    def problems(self, uptime: float) -> list[str]:
        return self.troubles.problems() + self.checks.problems(uptime)

    def _watch_handshakes(self, uptime: float) -> list[Message]:
        stuck = [dpid for dpid, switch in self.joining.items() if uptime - switch.since > BARRIER_TIMEOUT]
        sent = self.drop(stuck, "did not answer a barrier or list its rules while joining", uptime)
        for switch in self.joining.values():
            if not switch.started and uptime >= switch.since:
                sent += switch.start()
        return sent

    def watch(self, uptime: float) -> list[Message]:
        sender = self._sender
        quiet = max(PING_AFTER, len(self._heard) / _PINGS_A_SECOND)
        self.troubles.expire(uptime)
        silent = sender.stalled(uptime, self._reconciler.repair_waits)
        # One that is taking a batch has the time of that batch.
        silent += [
            dpid for dpid, at in self._pinged.items() if uptime - at > PING_TIMEOUT and not sender.is_changing(dpid)
        ]
        # It has most likely lost its power or its cable, which the status shows as an absent switch.
        sent = self.drop(silent, "does not answer", uptime, is_problem=False) + sender.ask_again(uptime)
        sent += self._watch_handshakes(uptime) + self.checks.advance(uptime)
        for dpid, heard in self._heard.items():
            if uptime - heard > quiet and dpid not in self._pinged:
                self._pinged[dpid] = uptime
                sent.append(messages.Barrier(dpid))
        self._reconciler.forget_unknown_switches()
        return sent
