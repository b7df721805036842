"""Tries on one switch each kind of rule that the compiler writes, and leaves the switch as it was.

The trial rules match only reserved addresses, have a cookie of their own, and expire if nobody removes them.
"""

import contextlib
import itertools
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from ipaddress import IPv4Address
from typing import Any

from hybridsdn.control.topology.swids import VLAN_IDS
from hybridsdn.model.errors import UserError
from hybridsdn.model.flows import TCP, FlowKey
from hybridsdn.model.profile import MULTI_TABLE, STAGES, Abilities, Pipeline
from hybridsdn.openflow import codec, features
from hybridsdn.openflow.framework import PROTOCOL, ofproto, parser
from hybridsdn.openflow.probe.blocking_client import BlockingClient
from hybridsdn.openflow.probe.samples import RESERVED, Sample, Shape, essential_rules, sample_rules
from hybridsdn.rules.matches import flow_fields, match
from hybridsdn.rules.ranks import leads_from_table_0
from hybridsdn.rules.rule import UNTAGGED, Action, Failover, Group, Kind, Output, PushTag, Rule, Select, SetTag

COOKIE = int.from_bytes(b"HSDP", "big") << 32
MOST_RULES = 20_000
"""A table that takes so many is not filled further."""

_EXACTLY = 2**64 - 1
_MAC = "02:68:73:64:6e:01"
_FLOW = FlowKey("192.0.2.1", "192.0.2.2", TCP, 9, 9)
_EXPIRY = 120
_TIMED_RULES = 200
# Switches that are faster need no pacing.
_FAST = 2000
_FEWEST_SWIDS = 2


@dataclass(frozen=True)
class Trial:
    what: str
    needed_for: str
    refusal: str | None


@dataclass
class TrialReport:
    """What the trials found of one switch, and the profile that follows from it."""

    dpid: int
    description: str
    trials: list[Trial] = field(default_factory=list)
    usable: bool = True
    rules_per_second: float | None = None
    profile: dict[str, Any] = field(default_factory=dict)


class _TrialRunner:
    """Runs the trials on one switch, and owns their report. `clear` removes every rule that it added."""

    def __init__(self, switch: BlockingClient) -> None:
        self._ask = switch.ask
        described = self._ask(parser.OFPDescStatsRequest(PROTOCOL, 0)).body
        words = [bytes(text).decode(errors="replace") for each in described for text in (each.hw_desc, each.sw_desc)]
        self.found = TrialReport(switch.dpid, " ".join(words))
        self._says = Abilities(features.decode_tables(self._ask(parser.OFPTableFeaturesStatsRequest(PROTOCOL, 0)).body))
        ports = [port.port_no for port in self._ask(parser.OFPPortDescStatsRequest(PROTOCOL, 0)).body]
        self._ports = list(dict.fromkeys([*sorted(port for port in ports if port <= 0xFFF), 1, 2]))[:2]
        # A rule with the priority and the match of another would replace it.
        self._held = self._ask(parser.OFPFlowStatsRequest(PROTOCOL)).body
        used = {rule.priority for rule in self._held}
        self._priority = next(priority for priority in itertools.count(1) if priority not in used)
        self._in_use = any(getattr(each, "actions", None) for rule in self._held for each in rule.instructions)
        self._refusals: dict[Shape, str | None] = {}
        self._groups: dict[type, int] = {}
        """The ids of the trial groups that the switch has taken."""
        self._meter: int | None = None

    def _on_real_ports(self, rule: Rule) -> Rule:
        """Several outputs become two, and the trial's own meter takes the place of the controller's."""
        ports = itertools.cycle(self._ports)
        plain = [n for n, action in enumerate(rule.actions) if isinstance(action, Output) and action.port <= 0xFFF]
        actions = (
            Output(next(ports)) if n in plain else action
            for n, action in enumerate(rule.actions)
            if n not in plain[1:-1]
        )
        fields = dict(rule.match) | ({"in_port": self._ports[1]} if "in_port" in dict(rule.match) else {})
        return rule._replace(match=match(**fields), actions=tuple(actions), meter=rule.meter and self._meter)

    def _encode(self, rule: Rule) -> Any:
        mod = codec.flow_mod(rule._replace(priority=self._priority), remove=False)
        mod.cookie = COOKIE
        mod.hard_timeout = _EXPIRY
        mod.flags = 0
        if isinstance(rule.exit, Group):
            applied = next(each for each in mod.instructions if each.type == ofproto.OFPIT_APPLY_ACTIONS)
            applied.actions[-1].group_id = self._groups[type(rule.exit)]
        return mod

    def _mod(self, table: int, *actions: Action, **fields: Any) -> Any:
        """`fields` may also have `goto`."""
        goto = fields.pop("goto", None)
        return self._encode(Rule(Kind.SETUP, table, 0, match(eth_dst=_MAC, **fields), actions, goto))

    def _clearing(self) -> Any:
        anywhere = {"table_id": ofproto.OFPTT_ALL, "out_port": ofproto.OFPP_ANY, "out_group": ofproto.OFPG_ANY}
        return parser.OFPFlowMod(PROTOCOL, COOKIE, _EXACTLY, command=ofproto.OFPFC_DELETE, **anywhere)

    def clear(self) -> None:
        self._ask(self._clearing())

    def _errors(self, mods: list[Any]) -> dict[int, Any]:
        """Add some rules and remove them again. Returns the errors, by the position of their rule."""
        errors = self._ask(*mods, parser.OFPBarrierRequest(PROTOCOL), self._clearing()).errors
        by_xid = {error.xid: error for error in errors}
        return {position: by_xid[mod.xid] for position, mod in enumerate(mods) if mod.xid in by_xid}

    def left_over(self) -> int:
        return len(self._ask(parser.OFPFlowStatsRequest(PROTOCOL, cookie=COOKIE, cookie_mask=_EXACTLY)).body)

    def _note(self, what: str, needed_for: str, refusal: str | None) -> bool:
        self.found.trials.append(Trial(what, needed_for, refusal))
        return refusal is None

    def _refusal(self, *mods: Any) -> str | None:
        """One at a time, so that a nearly full table is not taken for an unable one."""
        errors = (error for mod in mods for error in self._errors([mod]).values())
        return next(map(codec.describe_error, errors), None)

    def _table_0_leads_to(self) -> int | None:
        """Where a rule that is there sends all packets."""
        rules = (codec.decode_rule(stats, {}) for stats in self._held if stats.table_id == 0)
        return next((rule.goto for rule in rules if leads_from_table_0(rule)), None)

    def _try_rule(self, rule: Rule) -> str | None:
        """A rule that could catch real traffic gets a reserved address too, which a switch may be the one to refuse."""
        if (shape := Shape.of(rule)) in self._refusals:
            return self._refusals[shape]
        exact = self._on_real_ports(rule)
        fields = dict(exact.match)
        values = (value[0] if isinstance(value, tuple) else value for value in fields.values())
        if any(str(value).startswith(RESERVED) for value in values):
            refusal = self._refusal(self._encode(exact))
        else:
            narrowed = exact._replace(match=match(**fields | {"eth_src" if "eth_dst" in fields else "eth_dst": _MAC}))
            refusal = self._refusal(self._encode(narrowed))
            changes_nothing = leads_from_table_0(rule) and rule.goto == self._table_0_leads_to()
            if refusal and (changes_nothing or not self._in_use):
                refusal = self._refusal(self._encode(exact))
        self._refusals[shape] = refusal
        return refusal

    def _tables(self) -> tuple[list[int], bool]:
        """The usable ones in a row, as far as is known, and whether table 0 is read-only."""
        chain = self._says.chain()
        if chain and chain[0]:
            refusal = self._try_rule(Rule(Kind.SETUP, 0, 0, match(), goto=chain[0]))
        else:
            refusal = self._refusal(self._mod(0, Output(self._ports[0])))
        later = self._says.chain(read_only_table_0=True)
        if (first := self._table_0_leads_to()) and first not in later[:1]:
            later = [first]
        if not refusal or not later:
            return chain, False
        self._note("Write to table 0", "nothing, if it leads on by itself", refusal)
        return later, True

    def _pipelines(self) -> list[Pipeline]:
        """Those that may do, best first."""
        chain, read_only = self._tables()
        single = Pipeline.over(chain[:1] or [0], read_only)
        tables = chain if len(chain) == STAGES or read_only else MULTI_TABLE.tables
        if len(tables) < STAGES:
            return [single]
        joins = [self._mod(table, goto=onward) for table, onward in itertools.pairwise(tables)]
        stages = [self._mod(table, Output(self._ports[0]), **flow_fields(_FLOW)) for table in tables]
        what = f"Four tables in a row: {', '.join(map(str, tables))}"
        if self._note(what, "pipeline: multi-table", self._refusal(*joins, *stages)):
            return [Pipeline.over(tables, read_only), single]
        return [single]

    def _swids(self, table: int) -> range:
        """The longest run of VLAN ids that it sets, or all if it sets none. Each rule replaces the one before."""

        def refused(ids: Sequence[int]) -> dict[int, Any]:
            actions = ((PushTag(), SetTag(tag), Output(self._ports[0])) for tag in ids)
            errors = self._errors([self._mod(table, *each, vlan_vid=UNTAGGED) for each in actions])
            return {ids[position]: error for position, error in errors.items()}

        unknown_action = ofproto.OFPET_BAD_ACTION, ofproto.OFPBAC_BAD_TYPE
        first = refused([*VLAN_IDS[::1000], VLAN_IDS[-1]]).values()
        if all((error.type, getattr(error, "code", None)) == unknown_action for error in first):
            return VLAN_IDS
        barred = {tag for at in range(0, len(VLAN_IDS), _TIMED_RULES) for tag in refused(VLAN_IDS[at:][:_TIMED_RULES])}
        bounds = [VLAN_IDS.start - 1, *sorted(barred), VLAN_IDS.stop]
        longest = max((range(low + 1, high) for low, high in itertools.pairwise(bounds)), key=len)
        return longest if len(longest) >= _FEWEST_SWIDS else VLAN_IDS

    def _choose(self, pipelines: list[Pipeline], swids: range) -> tuple[Pipeline, bool]:
        """The pipeline, and whether it can tag. One table costs only this switch; no tags would cost all of them."""
        for tags, pipeline in itertools.product((True, False), pipelines):
            rules = essential_rules(pipeline, swids, tags)
            refused = {shape: why for shape, rule in rules.items() if (why := self._try_rule(rule))}
            if not refused:
                return pipeline, tags
            if tags and not pipeline.single_table:
                for shape, why in refused.items():
                    self._note(str(shape), "pipeline: multi-table, with tags", why)
        self.found.usable = False
        return pipelines[0], False

    @contextlib.contextmanager
    def _trial_group(self, what: str, needed_for: str, group: Group) -> Iterator[None]:
        used = {each.group_id for each in self._ask(parser.OFPGroupDescStatsRequest(PROTOCOL, 0)).body}
        add, remove = (codec.group_mod(how, group, 0) for how in (ofproto.OFPGC_ADD, ofproto.OFPGC_DELETE))
        add.group_id = remove.group_id = next(n for n in itertools.count(codec.group_id(group)) if n not in used)
        if self._note(what, needed_for, self._ask(add).refusal):
            self._groups[type(group)] = add.group_id
        try:
            yield
        finally:
            if type(group) in self._groups:
                self._ask(remove)

    @contextlib.contextmanager
    def _trial_meter(self) -> Iterator[None]:
        used = {each.meter_id for each in self._ask(parser.OFPMeterConfigStatsRequest(PROTOCOL, 0)).body}
        number = next(n for n in itertools.count(1) if n not in used)
        band = parser.OFPMeterBandDrop(rate=10, burst_size=10)
        add = parser.OFPMeterMod(PROTOCOL, ofproto.OFPMC_ADD, features.METER_FLAGS, number, [band])
        if self._note("A meter of packets", "limits on packet-ins", self._ask(add).refusal):
            self._meter = number
        try:
            yield
        finally:
            if self._meter:
                self._ask(parser.OFPMeterMod(PROTOCOL, ofproto.OFPMC_DELETE, features.METER_FLAGS, number))

    def _try_samples(self, samples: dict[Shape, Sample]) -> set[str]:
        """Returns the purposes for which the switch took a rule."""
        taken = set()
        for shape, (rule, needed_for) in samples.items():
            lacks_group = isinstance(rule.exit, Group) and type(rule.exit) not in self._groups
            if lacks_group or (rule.meter and not self._meter):
                continue
            # It would only be refused again for what is wrong with it as a plain rule.
            plain = Shape.of(
                rule._replace(meter=None, actions=tuple(Output(1) if isinstance(a, Group) else a for a in rule.actions))
            )
            if (plain == shape or not self._refusals.get(plain)) and self._note(
                str(shape), needed_for, self._try_rule(rule)
            ):
                taken.add(needed_for)
        return taken

    def _numbered(self, table: int, numbers: range) -> list[Any]:
        flows = (_FLOW._replace(src=str(IPv4Address("198.18.0.0") + number)) for number in numbers)
        return [self._mod(table, Output(self._ports[0]), **flow_fields(flow)) for flow in flows]

    def _size_and_rate(self, table: int, fill: bool) -> int | None:
        """Returns the table's size, if it is small."""
        size = self._says.tables[table].size or None if table in self._says.tables else None
        held = sum(rule.table_id == table for rule in self._held)
        # A full table may evict others' rules, so only `fill` goes past half of the room.
        mods = self._numbered(table, range(min(_TIMED_RULES, ((size or held + _TIMED_RULES // 2) - held) // 2)))
        for mod in mods:
            mod.serialize()
        started = time.perf_counter()
        added = len(mods) - len(self._ask(*mods).errors)
        self.found.rules_per_second = added / (time.perf_counter() - started) if added >= 5 else None
        while fill and added < MOST_RULES:
            refused = len(
                self._ask(*self._numbered(table, range(len(mods) + added, len(mods) + added + _TIMED_RULES))).errors
            )
            added += _TIMED_RULES - refused
            if refused:
                return held + added
        return size if size and size < MOST_RULES else None

    def run(self, fill: bool) -> None:
        pipelines = self._pipelines()
        swids = self._swids(pipelines[0].ingress)
        pipeline, tags = self._choose(pipelines, swids)
        one, other = self._ports
        with (
            self._trial_group("A fast-failover group", "failover", Failover(one, other)),
            self._trial_group("A select group", "ecmp", Select((one, other))),
            self._trial_meter(),
        ):
            taken = self._try_samples(sample_rules(pipeline, swids))
        failover, select, meters = (purpose in taken for purpose in ("failover", "ecmp", "limits on packet-ins"))
        size = self._size_and_rate(pipeline.reroute, fill)
        sizes = [
            size if table == pipeline.reroute else self._says.tables[table].size if table in self._says.tables else size
            for table in pipeline.tables
        ]
        rate = self.found.rules_per_second
        profile = {
            "pipeline": "single-table" if pipeline.single_table else "multi-table",
            "tables": pipeline.tables,
            "table_size": size and (size if len(set(sizes)) == 1 or not all(sizes) else sizes),
            "read_only_table_0": pipeline.read_only_table_0 or None,
            "vlan_push": tags,
            "swids": None if swids == VLAN_IDS else f"{swids[0]}-{swids[-1]}",
            # With one kind of the two, the switch's own word is taken for which.
            "groups": failover if failover == select else None,
            "meters": meters,
            "rules_per_second": max(int(float(f"{rate:.2g}")), 1) if rate and rate < _FAST else None,
        }
        self.found.profile = {key: value for key, value in profile.items() if value is not None}


def run_trials(switch: BlockingClient, fill: bool) -> TrialReport:
    """With `fill`, the size of the reroutes' table is found by filling it for a moment."""
    runner = _TrialRunner(switch)
    try:
        runner.run(fill)
    finally:
        runner.clear()
    if left := runner.left_over():
        raise UserError(f"the switch has kept {left} trial rules with cookie {COOKIE:#x}; they expire in {_EXPIRY} s")
    return runner.found
