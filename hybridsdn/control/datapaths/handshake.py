"""A switch between connecting and being known: what it can do is asked, and its rules are read back."""

import logging
from collections.abc import Generator
from dataclasses import replace

from hybridsdn.config.schema import Config
from hybridsdn.control import events, messages
from hybridsdn.control.flow_tables.meters import PacketRates, SwitchMeters
from hybridsdn.control.messages import Message
from hybridsdn.model.profile import Abilities
from hybridsdn.routing.modes import MODES
from hybridsdn.rules.rule import Group, Meter
from hybridsdn.rules.setup import first_rules
from hybridsdn.rules.tables import Table

log = logging.getLogger(__name__)


class Handshake:
    """Owns what one switch has answered since it connected.

    When `done`, its abilities, ports, rules and groups are known, and it has been sent the rules that bring LLDP and
    new hosts to the controller. No rule of the switch has been removed.
    """

    def __init__(self, event: events.SwitchConnected, config: Config, uptime: float) -> None:
        self._dpid = event.dpid
        self._config = config
        self.since = uptime
        self.ports = {info.port: info for info in event.ports}
        self.says = Abilities()
        self.metered = self.done = False
        self.meters: SwitchMeters | None = None
        """If it can have ours, whether or not there is room for them."""
        self._highest_meter_id = 0
        self._meters_found: PacketRates = {}
        self.table = Table()
        self.groups: set[Group] = set()
        self.flow_mods = 0
        self._refused: list[messages.ToSwitch | None] = []
        self._read = False
        self._steps = self._join()

    def _join(self) -> Generator[list[Message], None, None]:
        """Each step ends with a barrier, so a request that a switch ignores holds nothing up."""
        dpid = self._dpid
        questions = messages.ReadMeterSupport, messages.ReadGroupSupport, messages.ReadTableFeatures, messages.Barrier
        yield [question(dpid) for question in questions]
        profile = self._config.switch_profile(dpid, self.says)
        mode = MODES[self._config.mode]
        requests: list[Message] = []
        if profile.meters and mode.owns_default_routes:
            yield [messages.ReadMeters(dpid), messages.Barrier(dpid)]
            self.meters = SwitchMeters(dpid, max(self._highest_meter_id, len(Meter)))
            self.meters.choose(self._config, self._meters_found)
            requests += self.meters.set_meters(self._config)
        requests += [messages.ReadGroups(dpid)] if self.says.failover or self.says.select or profile.failover else []
        requests += [messages.SendExpired(dpid)] if mode.is_gateway else []
        yield [*requests, messages.Barrier(dpid), messages.ReadRules(dpid)]
        while not self._read:
            yield []
        if any(isinstance(request, messages.SetMeters) for request in self._refused):
            self.meters = None
        self.metered = bool(self.meters and self.meters.first)
        wanted = first_rules(mode, profile.pipeline, self.metered)
        if mods := [messages.FlowMod(dpid, rule) for rule in wanted if self.table.find(rule.key) != rule]:
            self.flow_mods = len(mods)
            yield [*mods, messages.Barrier(dpid)]
            for mod in mods:
                if mod not in self._refused:
                    self.table.put(mod.rule.key, mod.rule)
        self.done = True

    def start(self) -> list[Message]:
        return next(self._steps)

    def handle(self, event: events.FromSwitch) -> list[Message]:
        match event:
            case events.MeterSupport():
                self.says = replace(self.says, meters=event.usable)
                self._highest_meter_id = event.highest_id
            case events.MetersRead():
                self._meters_found = event.rates
            case events.GroupSupport():
                self.says = replace(self.says, failover=event.failover, select=event.select)
            case events.TablesDescribed():
                self.says = replace(self.says, tables=event.tables)
            case events.GroupsRead():
                self.groups = set(event.sound)
            case events.RulesRead():
                self.table = Table(event.rules)
                self._read = True
                return next(self._steps, [])
            case events.BarrierDone():
                return next(self._steps, [])
            case events.OpenFlowError(request=messages.ReadRules()):
                log.error("switch %d refused to list its rules (%s)", event.dpid, event.reason)
            case events.OpenFlowError():
                self._refused.append(event.request)
            case events.PortChanged(removed=True):
                self.ports.pop(event.info.port, None)
            case events.PortChanged():
                self.ports[event.info.port] = event.info
        return []
