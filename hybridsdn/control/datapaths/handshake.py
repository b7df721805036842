"""A switch between connecting and being known: what it can do is asked, and its rules are read back."""

from collections.abc import Generator, Iterable
from dataclasses import replace

from hybridsdn.config.schema import Config
from hybridsdn.control import events, messages
from hybridsdn.control.datapaths.packet_in_checks import self_test
from hybridsdn.control.flow_tables.meters import PacketRates, SwitchMeters
from hybridsdn.control.messages import Message
from hybridsdn.model.profile import Abilities
from hybridsdn.routing.modes import MODES
from hybridsdn.rules.rule import Failover, Group, Meter, Rule, Select
from hybridsdn.rules.setup import first_rules
from hybridsdn.rules.tables import Table

_Steps = Generator[list[Message], None, None]


class Handshake:
    """Owns what one switch has answered since it connected.

    When `done`, its abilities, ports, rules and groups are known, and it has been sent the rules that bring LLDP and
    new hosts to the controller. Features that it described doubtfully have been tried. No rule of
    the switch has been removed.
    """

    def __init__(self, event: events.SwitchConnected, config: Config, uptime: float) -> None:
        self._dpid = event.dpid
        self._config = config
        self.since = uptime
        self.ports = {info.port: info for info in event.ports}
        self.says = Abilities()
        self.metered = self.started = self.done = False
        self.meters: SwitchMeters | None = None
        """If it can have ours, whether or not there is room for them."""
        self._highest_meter_id = 0
        self._meters_found: PacketRates = {}
        self.table = Table()
        self.groups: set[Group] = set()
        self.flow_mods = 0
        self._refused: list[messages.ToSwitch | None] = []
        self._read = False
        self._meters_in_doubt = self._groups_in_doubt = True
        """A switch that does not answer a question about its features may still have them."""
        self.took_test = self.had_our_rules = False
        self.fault: str | None = None
        """Why it cannot join, in words that follow 'it'."""
        self._steps = self._join()

    def _was_refused(self, kind: type) -> bool:
        return any(isinstance(request, kind) for request in self._refused)

    def _try_groups(self) -> _Steps:
        """No rule of ours has a group with a single port, so these cannot be any that are in use."""
        dpid = self._dpid
        number = min(port.number for port in self.ports)
        trials = Failover(number, number), Select((number,))
        yield [*(messages.GroupMod(dpid, group) for group in trials), messages.Barrier(dpid)]
        yield [messages.ReadGroups(dpid), messages.Barrier(dpid)]
        failover, select = (group in self.groups for group in trials)
        self.says = replace(self.says, failover=failover, select=select)
        if added := [group for group in trials if messages.GroupMod(dpid, group) not in self._refused]:
            yield [*(messages.GroupMod(dpid, group, remove=True) for group in added), messages.Barrier(dpid)]
        self.groups.difference_update(trials)

    def _set_meters(self, on_trial: bool) -> _Steps:
        dpid = self._dpid
        yield [messages.ReadMeters(dpid), messages.Barrier(dpid)]
        meters = SwitchMeters(dpid, max(self._highest_meter_id, len(Meter)))
        meters.choose(self._config, self._meters_found)
        yield [*meters.set_meters(self._config), messages.Barrier(dpid)]
        if on_trial:
            yield [messages.ReadMeters(dpid), messages.Barrier(dpid)]
            self.says = replace(self.says, meters=bool(self._meters_found.get(meters.first or 0)))
        if not self._was_refused(messages.SetMeters) and (self.says.meters or not on_trial):
            self.meters = meters
            self.metered = bool(meters.first)

    def _send_first_rules(self, wanted: Iterable[Rule]) -> _Steps:
        dpid = self._dpid
        if mods := [messages.FlowMod(dpid, rule) for rule in wanted if self.table.find(rule.key) != rule]:
            self.flow_mods += len(mods)
            yield [*mods, messages.Barrier(dpid)]
            for mod in mods:
                if mod not in self._refused:
                    self.table.put(mod.rule.key, mod.rule)

    def _join(self) -> _Steps:
        """Each step ends with a barrier, so a request that a switch ignores holds nothing up."""
        dpid = self._dpid
        questions = messages.ReadMeterSupport, messages.ReadGroupSupport, messages.ReadTableFeatures, messages.Barrier
        yield [question(dpid) for question in questions]
        mode = MODES[self._config.mode]
        profile = self._config.switch_profile(dpid, self.says)
        # What a profile sets is not tried.
        at_best = self._config.switch_profile(dpid, replace(self.says, meters=True, failover=True, select=True))
        may_gain_groups = (at_best.failover, at_best.select) != (profile.failover, profile.select)
        if mode.owns_default_routes and may_gain_groups and self._groups_in_doubt and self.ports:
            yield from self._try_groups()
        if mode.owns_default_routes and (profile.meters or (at_best.meters and self._meters_in_doubt)):
            yield from self._set_meters(on_trial=not profile.meters)
        requests: list[Message] = []
        requests += [messages.ReadGroups(dpid)] if self.says.failover or self.says.select or profile.failover else []
        requests += [messages.SendExpired(dpid)] if mode.is_gateway else []
        yield [*requests, messages.Barrier(dpid), messages.ReadRules(dpid)]
        while not self._read:
            yield []
        yield from self._send_first_rules(first_rules(mode, profile.pipeline, self.metered))
        if any(isinstance(mod, messages.FlowMod) and mod.rule.meter for mod in self._refused):
            # It has meters, but perhaps not for what goes to the controller.
            self.meters = None
            self.metered = False
            yield from self._send_first_rules(first_rules(mode, profile.pipeline, metered=False))
        if mode.owns_default_routes:
            yield [self_test(dpid), messages.Barrier(dpid)]
            self.took_test = not self._was_refused(messages.PacketOut)
        self.done = True

    def start(self) -> list[Message]:
        self.started = True
        return next(self._steps)

    def handle(self, event: events.FromSwitch) -> list[Message]:
        match event:
            case events.MeterSupport():
                self.says = replace(self.says, meters=event.usable)
                self._highest_meter_id = event.highest_id
                self._meters_in_doubt = event.in_doubt
            case events.MetersRead():
                self._meters_found = event.rates
            case events.GroupSupport():
                self.says = replace(self.says, failover=event.failover, select=event.select)
                self._groups_in_doubt = event.in_doubt
            case events.TablesDescribed():
                self.says = replace(self.says, tables=event.tables)
            case events.GroupsRead():
                self.groups = set(event.sound)
            case events.RulesRead():
                self.table = Table(event.rules)
                self._read = True
                self.had_our_rules = bool(event.rules)
                return next(self._steps, [])
            case events.BarrierDone():
                return next(self._steps, [])
            case events.OpenFlowError(request=messages.ReadRules()):
                self.fault = f"does not list its rules ({event.reason}), which the controller cannot do without"
            case events.OpenFlowError():
                self._refused.append(event.request)
            case events.PortChanged(removed=True):
                self.ports.pop(event.info.port, None)
            case events.PortChanged():
                self.ports[event.info.port] = event.info
        return []
