"""Follows every packet of a set through OpenFlow 1.3 tables, whoever wrote them."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from hybridsdn.model.hosts import LOCAL, Port, port_name
from hybridsdn.rules.rule import (
    CONTROLLER,
    IN_PORT,
    NORMAL,
    VID_PRESENT,
    Action,
    DecTtl,
    Failover,
    Output,
    PopTag,
    PushTag,
    Select,
    SetTag,
)
from hybridsdn.rules.wording import describe_action
from hybridsdn.verification.packets import Packets, shown

LAST_PHYSICAL = 0xFFFFFF00

_DEEPEST_GROUP = 8
_MOST_TAGS = 4

Json = Mapping[str, Any]


class Hop(NamedTuple):
    """A rule that packets met, and the port by which they entered its switch."""

    port: Port
    rule: Json


class End(NamedTuple):
    """Where one copy of some packets ends."""

    what: str
    """delivered, controller, dropped, loop or unknown."""
    why: str
    port: Port
    tags: tuple[int, ...] = ()
    """The VLAN ids that a delivered copy has, the outermost last."""


class Fate(NamedTuple):
    """All that happens to some packets."""

    packets: Packets
    ends: tuple[End, ...]
    hops: tuple[Hop, ...]


class _State(NamedTuple):
    """Packets on their way through one switch."""

    packets: Packets
    tags: tuple[int, ...] = ()
    sent: tuple[tuple[int, "_State"] | str, ...] = ()
    """The copies made so far with their ports, or the name of an action that is not understood."""


class Switch:
    """One switch's rules and groups as they were read, indexed by the fields that most rules match exactly."""

    def __init__(self, described: Json) -> None:
        tables = described["tables"] or {"rules": [], "groups": []}
        self.name: str = described["name"]
        self.readable = described["tables"] is not None
        self.ports_up = set(described["ports_up"])
        self.groups = {group["id"]: group for group in tables["groups"]}
        self.rules: list[Json] = tables["rules"]
        self._index: dict[tuple[int, str, int], list[Json]] = defaultdict(list)
        for rule in self.rules:
            exact = ((name, value) for name, (value, mask) in sorted(rule["match"].items()) if mask == -1)
            name, value = next((bits for bits in exact if bits[0] in ("eth_dst", "eth_src", "vlan_vid")), ("", 0))
            self._index[rule["table"], name, value].append(rule)

    def candidates(self, table: int, packets: Packets) -> list[Json]:
        keys = [(table, name, packets.bits(name)[0]) for name in ("", "eth_dst", "eth_src", "vlan_vid")]
        return sorted((rule for key in keys for rule in self._index.get(key, ())), key=lambda rule: -rule["priority"])


def _retagged(state: _State, tags: tuple[int, ...]) -> _State:
    return state._replace(packets=state.packets.with_fields(vlan_vid=tags[-1] if tags else 0), tags=tags)


def _apply(switch: Switch, state: _State, actions: list[list[Any]], depth: int = 0) -> _State:
    for name, *values in actions:
        if name == "output":
            state = state._replace(sent=(*state.sent, (values[0], state._replace(sent=()))))
        elif name == "push_vlan":
            state = _retagged(state, (*state.tags, state.tags[-1] if state.tags else VID_PRESENT)[-_MOST_TAGS:])
        elif name == "pop_vlan":
            state = _retagged(state, state.tags[:-1])
        elif name == "set" and values[0] == "vlan_vid":
            state = _retagged(state, (*state.tags[:-1], VID_PRESENT | values[1]))
        elif name == "set":
            state = state._replace(packets=state.packets.with_fields(**{values[0]: values[1]}))
        elif name == "group" and depth < _DEEPEST_GROUP and (group := switch.groups.get(values[0])):
            buckets = group["buckets"]
            if group["type"] == "failover":
                buckets = [bucket for bucket in buckets if bucket["watch"] in switch.ports_up][:1]
            elif group["type"] == "select":
                live = (each for each in buckets if each["watch"] in switch.ports_up or each["watch"] > LAST_PHYSICAL)
                buckets = list({repr(bucket["actions"]): bucket for bucket in live}.values())
            for bucket in buckets:
                state = state._replace(sent=_apply(switch, state, bucket["actions"], depth + 1).sent)
        elif name != "pass":
            state = state._replace(sent=(*state.sent, f"{name} {values[0]}"))
    return state


def _familiar_action(action: list[Any]) -> Action | None:
    """The action as the compiler would write it, if it is of a kind that the compiler uses."""
    match action:
        case ["output", port] if port <= LAST_PHYSICAL or port in (IN_PORT, NORMAL, CONTROLLER, LOCAL):
            return Output(port)
        case ["push_vlan"]:
            return PushTag()
        case ["set", "vlan_vid", value]:
            return SetTag(value & ~VID_PRESENT)
        case ["pop_vlan"]:
            return PopTag()
        case ["pass", "OFPActionDecNwTtl"]:
            return DecTtl()
    return None


def _familiar_group(group: Json) -> Action | None:
    """The same for a group, each of whose buckets must only send on the port that it watches."""
    ports = [bucket["watch"] for bucket in group["buckets"]]
    if not ports or any(bucket["actions"] != [["output", bucket["watch"]]] for bucket in group["buckets"]):
        return None
    if group["type"] == "failover" and len(ports) == 2:
        return Failover(*ports)
    return Select(tuple(sorted(set(ports)))) if group["type"] == "select" else None


class Tracer:
    """Owns a snapshot of the switches and their cables. Tracing changes nothing, and ends even in a loop."""

    def __init__(self, network: Json) -> None:
        self.switches = {switch["dpid"]: Switch(switch) for switch in network["switches"]}
        self._far_end = {Port(*one): Port(*other) for cable in network["cables"] for one, other in (cable, cable[::-1])}
        # A waypoint's device is taken to pass everything.
        self._far_end |= {Port(*out): Port(*back) for out, back in network.get("devices", ())}

    def spreads(self, fate: Fate) -> bool:
        """Whether its ends are what may happen to one packet, by a select group's choice, and not to copies of it."""
        groups = (
            (hop.port.dpid, action[1])
            for hop in fate.hops
            for action in hop.rule.get("actions", ())
            if action[0] == "group"
        )
        return any(self.switches[dpid].groups.get(number, {}).get("type") == "select" for dpid, number in groups)

    def _tables(
        self, port: Port, table: int, state: _State, written: list[list[Any]], hops: tuple[Hop, ...]
    ) -> Iterator[tuple[_State, tuple[Hop, ...]]]:
        """The packets part wherever a rule takes only some of them."""
        switch = self.switches[port.dpid]
        rest = state.packets
        for rule in switch.candidates(table, rest):
            if (undecided := rest.still_open(rule["match"])) is None:
                continue
            parts = dict(rest.split(undecided)) if undecided else {True: rest}
            if True in parts:
                after = _apply(switch, state._replace(packets=parts[True]), rule["actions"])
                if "metadata" in rule:
                    value, mask = rule["metadata"]
                    metadata = after.packets.bits("metadata")[0] & ~mask | value & mask
                    after = after._replace(packets=after.packets.with_fields(metadata=metadata))
                later = ([] if rule.get("clear") else written) + rule.get("write", [])
                if rule.get("goto", table) > table:
                    yield from self._tables(port, rule["goto"], after, later, (*hops, Hop(port, rule)))
                else:
                    # In an action set the output comes last, and only the last one written counts.
                    ways = [action for action in later if action[0] in ("output", "group")]
                    in_order = [action for action in later if action not in ways] + ways[-1:]
                    yield _apply(switch, after, in_order), (*hops, Hop(port, rule))
            if not undecided:
                return
            rest = parts[False]
        yield state._replace(packets=rest), (*hops, Hop(port, {"table": table}))

    def _leave(self, port: Port, number: int, copy: _State, seen: frozenset[Any]) -> Iterator[Fate]:
        out = Port(port.dpid, port.number if number == IN_PORT else number)
        if number == CONTROLLER:
            end = End("controller", "sent to the controller", port)
        elif out.number > LAST_PHYSICAL and out.number != LOCAL:
            end = End("unknown", f"sent to the reserved port {number:#x}, which cannot be followed", port)
        elif number == port.number:
            end = End("dropped", f"sent back out of port {number}, which a switch does not do", port)
        elif out.number not in self.switches[port.dpid].ports_up:
            end = End("dropped", f"sent out of port {number}, which is down", port)
        elif out in self._far_end:
            yield from self._enter(self._far_end[out], copy, seen)
            return
        else:
            tags = tuple(tag & ~VID_PRESENT for tag in copy.tags)
            with_tag = f" with the VLAN tag {tags[-1]}" if tags else ""
            end = End("delivered", f"left by port {port_name(out.number)}{with_tag}", out, tags)
        yield Fate(copy.packets, (end,), ())

    def _copies(
        self, port: Port, fate: Fate, sent: tuple[tuple[int, _State] | str, ...], seen: frozenset[Any]
    ) -> Iterator[Fate]:
        if not sent:
            yield fate
            return
        if isinstance(first := sent[0], str):
            fates = iter([Fate(fate.packets, (End("unknown", f"the action {first} cannot be followed", port),), ())])
        else:
            packets = Packets(fate.packets.sent, first[1].packets.now, fate.packets.missed)
            fates = self._leave(port, first[0], first[1]._replace(packets=packets), seen)
        for more in fates:
            joined = Fate(more.packets, fate.ends + more.ends, fate.hops + more.hops)
            # Copies that loop would multiply without end.
            yield from self._copies(port, joined, () if more.ends[-1].what == "loop" else sent[1:], seen)

    def _enter(self, port: Port, state: _State, seen: frozenset[Any]) -> Iterator[Fate]:
        state = _retagged(
            state._replace(packets=state.packets.with_fields(in_port=port.number, metadata=0)), state.tags
        )
        visit = port, state.tags, frozenset(state.packets.now.items())
        if visit in seen:
            yield Fate(state.packets, (End("loop", "it has come in by this port before", port),), ())
        elif not self.switches[port.dpid].readable:
            yield Fate(state.packets, (End("unknown", "its tables could not be read", port),), ())
        else:
            for after, hops in self._tables(port, 0, state, [], ()):
                ends = () if after.sent else (End("dropped", "no action sends it on", port),)
                yield from self._copies(port, Fate(after.packets, ends, hops), after.sent, seen | {visit})

    def trace(self, port: Port, packets: Packets, tag: int | None = None) -> Iterator[Fate]:
        """`tag` is the VLAN id that they are sent with."""
        return self._enter(port, _State(packets, (VID_PRESENT | tag,) if tag else ()), frozenset())

    def first_rules(self, port: Port, packets: Packets) -> tuple[Hop, ...]:
        """Those that an untagged packet meets in one switch."""
        state = _retagged(_State(packets.with_fields(in_port=port.number, metadata=0)), ())
        *_, (_, hops) = self._tables(port, 0, state, [], ())
        return hops

    def _action(self, dpid: int, action: list[Any]) -> str:
        name, *values = action
        group = self.switches[dpid].groups.get(values[0]) if name == "group" else None
        if familiar := (_familiar_group(group) if group else _familiar_action(action)):
            return describe_action(familiar)
        if group:
            buckets = dict.fromkeys(
                ", ".join(self._action(dpid, it) for it in each["actions"] if it[0] != "group")
                for each in group["buckets"]
            )
            return f"{group['type']} group ({' | '.join(buckets)})"
        if name == "set":
            return f"set {values[0]} {shown(values[0], values[1])}"
        if name == "pass":
            return str(values[0])
        return " ".join(
            [name, *(f"{part:#x}" if isinstance(part, int) and part > 0xFFFF else str(part) for part in values)]
        )

    def describe(self, hop: Hop) -> str:
        (dpid, number), rule = hop
        where = f"{self.switches[dpid].name}{f' in port {port_name(number)}' if number else ''}, table {rule['table']}"
        if "priority" not in rule:
            return f"{where}: no rule matches"
        actions = [self._action(dpid, action) for action in rule["actions"] + rule.get("write", [])]
        actions += [f"table {rule['goto']}"] if "goto" in rule else []
        fields = " ".join(f"{name}={shown(name, *bits)}" for name, bits in rule["match"].items())
        whose = "" if rule["ours"] else f" (not ours, cookie {rule['cookie']:#x})"
        met = f"priority {rule['priority']}{whose}{f' [{fields}]' if fields else ''}"
        return f"{where}, {met}: {', '.join(actions) or 'drop'}"
