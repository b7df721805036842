"""Tries on one switch each thing that the pipeline needs, and leaves it as it was.

The trial rules match only reserved addresses, have a cookie of their own, and expire if nobody removes them.
"""

import itertools
import time
from dataclasses import dataclass, field
from ipaddress import IPv4Address
from typing import Any

from hybridsdn.model.errors import UserError
from hybridsdn.model.flows import TCP, FlowKey
from hybridsdn.model.profile import MULTI_TABLE, STAGES, Abilities, Pipeline
from hybridsdn.openflow import codec, features
from hybridsdn.openflow.blocking_client import BlockingClient
from hybridsdn.openflow.framework import PROTOCOL, ofproto, parser
from hybridsdn.packets.ethertypes import LLDP
from hybridsdn.rules.matches import flow_fields, match
from hybridsdn.rules.rule import (
    CONTROLLER,
    NORMAL,
    UNTAGGED,
    VID_PRESENT,
    Action,
    DecTtl,
    Failover,
    Group,
    Kind,
    Output,
    PopTag,
    PushTag,
    Rule,
    Select,
    SetMac,
    SetTag,
)

COOKIE = int.from_bytes(b"HSDP", "big") << 32
MOST_RULES = 20_000
"""A table that takes so many is not filled further."""

_EXACTLY = 2**64 - 1
_MAC = "02:68:73:64:6e:01"
_TAG = 4094
_FLOW = FlowKey("192.0.2.1", "192.0.2.2", TCP, 9, 9)
_EXPIRY = 120
_TIMED_RULES = 200
# Switches that are faster need no pacing.
_FAST = 2000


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
        self._ports = [*sorted(port for port in ports if port <= 0xFFF), 1, 2][:2]
        # A rule with the priority and the match of another would replace it.
        self._held = self._ask(parser.OFPFlowStatsRequest(PROTOCOL)).body
        used = {rule.priority for rule in self._held}
        self._priority = next(priority for priority in itertools.count(1) if priority not in used)

    def _mod(self, table: int, *actions: Action, **fields: Any) -> Any:
        """`fields` may also have `goto` and `meter`."""
        goto = fields.pop("goto", None)
        meter = fields.pop("meter", None)
        rule = Rule(Kind.SETUP, table, self._priority, match(**{"eth_dst": _MAC} | fields), actions, goto, meter)
        mod = codec.flow_mod(rule, remove=False)
        mod.cookie = COOKIE
        mod.hard_timeout = _EXPIRY
        mod.flags = 0
        return mod

    def clear(self) -> None:
        anywhere = {"table_id": ofproto.OFPTT_ALL, "out_port": ofproto.OFPP_ANY, "out_group": ofproto.OFPG_ANY}
        self._ask(parser.OFPFlowMod(PROTOCOL, COOKIE, _EXACTLY, command=ofproto.OFPFC_DELETE, **anywhere))

    def left_over(self) -> int:
        return len(self._ask(parser.OFPFlowStatsRequest(PROTOCOL, cookie=COOKIE, cookie_mask=_EXACTLY)).body)

    def _note(self, what: str, needed_for: str, refusal: str | None) -> bool:
        self.found.trials.append(Trial(what, needed_for, refusal))
        return refusal is None

    def _try(self, what: str, needed_for: str, *mods: Any) -> bool:
        """One at a time, so that a nearly full table is not taken for an unable one."""
        refusal = None
        for mod in mods:
            refusal = refusal or self._ask(mod).refusal
            self.clear()
        return self._note(what, needed_for, refusal)

    def _pipeline(self) -> Pipeline:
        chain = self._says.chain()
        out = Output(self._ports[0])
        tables = chain if len(chain) == STAGES else MULTI_TABLE.tables
        joins = [self._mod(table, goto=onward) for table, onward in itertools.pairwise(dict.fromkeys([0, *tables]))]
        stages = [self._mod(table, out, **flow_fields(_FLOW)) for table in tables]
        if self._try(f"Four tables in a row: {', '.join(map(str, tables))}", "pipeline: multi-table", *joins, *stages):
            return Pipeline.over(tables)
        if chain and chain[0]:
            self.found.usable &= self._try(f"Go from table 0 to {chain[0]}", "everything", self._mod(0, goto=chain[0]))
        return Pipeline.over(chain[:1] or [0])

    def _rules(self, pipeline: Pipeline) -> bool:
        """Returns whether it can tag."""
        out = Output(self._ports[0])
        mod = self._mod
        admit, ingress, reroute, default = vars(pipeline).values()
        self.found.usable &= all(
            [
                self._try("Send to the controller", "everything", mod(admit, Output(CONTROLLER), eth_type=LLDP)),
                self._try(
                    "Match a port and MAC addresses", "everything", mod(admit, out, in_port=out.port, eth_src=_MAC)
                ),
                self._try("Match a VLAN id", "everything", mod(admit, out, vlan_vid=(VID_PRESENT, VID_PRESENT))),
                self._try("Match an IPv4 five-tuple", "reroutes", mod(reroute, out, **flow_fields(_FLOW))),
            ]
        )
        ipv6 = _FLOW._replace(src="2001:db8::1", dst="2001:db8::2")
        prefixes = FlowKey("192.0.2.0/24", "198.51.100.0/24")
        self._try("Match an IPv6 five-tuple", "reroutes of IPv6", mod(reroute, out, **flow_fields(ipv6)))
        self._try("Match a pair of prefixes", "flow: prefix-pair", mod(reroute, out, **flow_fields(prefixes)))
        rewrite = DecTtl(), SetMac("eth_src", _MAC), SetMac("eth_dst", _MAC), out
        self._try(
            "Rewrite MAC addresses and TTL", "mode: routed or ospf", mod(default, *rewrite, **flow_fields(prefixes))
        )
        self._try("Leave a packet to its own routing", "mode: ospf", mod(admit, Output(NORMAL)))
        push = mod(ingress, PushTag(), SetTag(_TAG), out, vlan_vid=UNTAGGED)
        pop = mod(default, PopTag(), out, vlan_vid=VID_PRESENT | _TAG)
        return self._try("Push and pop a VLAN tag", "default_routes: tags, policies", push, pop)

    def _group(self, what: str, needed_for: str, table: int, group: Group) -> bool:
        used = {each.group_id for each in self._ask(parser.OFPGroupDescStatsRequest(PROTOCOL, 0)).body}
        number = next(number for number in itertools.count(codec.group_id(group)) if number not in used)
        add, remove = (codec.group_mod(how, group, 0) for how in (ofproto.OFPGC_ADD, ofproto.OFPGC_DELETE))
        rule = self._mod(table, group)
        add.group_id = remove.group_id = rule.instructions[0].actions[0].group_id = number
        if refusal := self._ask(add).refusal:
            return self._note(what, needed_for, refusal)
        try:
            return self._try(what, needed_for, rule)
        finally:
            self._ask(remove)

    def _meter(self, table: int) -> bool:
        what = "A meter of packets"
        needed_for = "limits on packet-ins"
        used = {each.meter_id for each in self._ask(parser.OFPMeterConfigStatsRequest(PROTOCOL, 0)).body}
        number = next(n for n in itertools.count(1) if n not in used)
        band = parser.OFPMeterBandDrop(rate=10, burst_size=10)
        if refusal := self._ask(
            parser.OFPMeterMod(PROTOCOL, ofproto.OFPMC_ADD, features.METER_FLAGS, number, [band])
        ).refusal:
            return self._note(what, needed_for, refusal)
        try:
            return self._try(what, needed_for, self._mod(table, Output(CONTROLLER), meter=number))
        finally:
            self._ask(parser.OFPMeterMod(PROTOCOL, ofproto.OFPMC_DELETE, features.METER_FLAGS, number))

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
        pipeline = self._pipeline()
        tags = self._rules(pipeline)
        one, other = self._ports
        failover = self._group("A fast-failover group", "failover", pipeline.default, Failover(one, other))
        select = self._group("A select group", "ecmp", pipeline.default, Select((one, other)))
        meters = self._meter(pipeline.admit)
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
            "vlan_push": tags,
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
