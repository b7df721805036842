"""Which ids our meters have on each switch, so that they and other applications' meters leave each other alone.

A rule names its meter by role, as a `Meter`. On a switch the roles take consecutive ids, which are called a block.
A meter has no cookie, so a block is recognised by its rates. The first release's block, at id 1, is found that way.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from hybridsdn.config.schema import Config
from hybridsdn.control import events, messages
from hybridsdn.control.messages import Message
from hybridsdn.control.topology.view import NetworkView
from hybridsdn.rules.rule import Meter

BLOCK = 8
"""The ids between the starts of two blocks."""
HIGHEST_DEFAULT_ID = 65_000

_FIXED_RATES = {Meter.PROBES: 2000, Meter.REFUSED: 20}
# A switch may round a rate to what its hardware has.
_TOLERANCE = 0.25
_MOST_MOVES = 3
_CLASH_SHOWN_SECONDS = 600.0

PacketRates = Mapping[int, int | None]
"""A switch's meters by id: the packets a second past which each drops, or None for any other kind."""


def _rates(config: Config) -> dict[Meter, int]:
    return dict.fromkeys(Meter, config.packet_in_rate) | _FIXED_RATES


def _ids(first: int) -> range:
    return range(first, first + len(Meter))


def _is_about(rate: int | None, wanted: int | None) -> bool:
    return rate is not None and wanted is not None and math.isclose(rate, wanted, rel_tol=_TOLERANCE)


def _blocks_of_ours(found: PacketRates) -> Iterator[tuple[int, set[int]]]:
    """The first id of each, and its meters. `packet_in_rate` may have changed, but two of them agree on it."""
    for first in sorted(found, reverse=True):
        rate_of = {role: found.get(first + role - 1) for role in Meter}
        if all(_is_about(rate_of[role], rate) for role, rate in _FIXED_RATES.items()):
            agreed = rate_of[Meter.HOSTS] if rate_of[Meter.HOSTS] == rate_of[Meter.NOISY] else None
            roles = (role for role in Meter if role in _FIXED_RATES or _is_about(rate_of[role], agreed))
            yield first, {first + role - 1 for role in roles}


@dataclass
class SwitchMeters:
    """One connection's meters. No id of the block at `first` was another application's when it was chosen."""

    dpid: int
    most: int
    """The highest id that the switch takes."""
    first: int | None = None
    retired: dict[int, int | None] = field(default_factory=dict)
    """Meters of ours outside the block, with their rates. They are deleted once no rule uses them."""
    wanted_by_others: set[int] = field(default_factory=set)
    moves: int = 0

    def _allowed(self, config: Config) -> range:
        low, high = config.openflow.meter_ids or (1, HIGHEST_DEFAULT_ID)
        return range(low, min(high, self.most) + 1)

    def choose(self, config: Config, found: PacketRates) -> None:
        """Keep a block that is already ours, so that no rule changes. Else take the highest free one, if any."""
        allowed = self._allowed(config)
        blocks = dict(_blocks_of_ours(found))
        ours = set(self.retired).union(*blocks.values())
        taken = (found.keys() - ours) | self.wanted_by_others
        starts = [*blocks, *reversed(allowed[::BLOCK])]
        free = (first for first in starts if all(id_ in allowed and id_ not in taken for id_ in _ids(first)))
        self.first = next(free, None)
        self.retired = {id_: found[id_] for id_ in ours if not self.first or id_ not in _ids(self.first)}

    def set_meters(self, config: Config, modify: bool = True) -> list[Message]:
        return [messages.SetMeters(self.dpid, _rates(config), self.first, modify)] if self.first else []


class MeterKeeper:
    """Owns the connected switches' `SwitchMeters`, and the clashes that the status shows.

    It never modifies or deletes a meter that another application has set. When one of ours is overwritten or asked
    for, ours move to another block, or the switch does without.
    """

    def __init__(self, view: NetworkView) -> None:
        self._view = view
        self._switches: dict[int, SwitchMeters] = {}
        self._clashes: dict[int, tuple[str, float]] = {}
        """What happened on each switch, and the uptime until which it is shown."""

    def joined(self, meters: SwitchMeters) -> None:
        self._switches[meters.dpid] = meters

    def forget(self, dpid: int) -> None:
        self._switches.pop(dpid, None)
        self._clashes.pop(dpid, None)

    def id_of(self, dpid: int, role: int) -> int:
        meters = self._switches.get(dpid)
        return meters.first + role - 1 if meters and meters.first else role

    def audit(self, dpid: int) -> list[Message]:
        meters = self._switches.get(dpid)
        return [messages.ReadMeters(dpid)] if meters and (meters.first or meters.retired) else []

    def add_missing(self, dpid: int) -> list[Message]:
        meters = self._switches.get(dpid)
        return meters.set_meters(self._view.config, modify=False) if meters else []

    def asked_for(self, event: events.MeterWanted) -> list[Message]:
        """The audit that this asks for moves ours."""
        meters = self._switches.get(event.dpid)
        if not meters or not meters.first or event.number not in _ids(meters.first):
            return []
        meters.wanted_by_others.add(event.number)
        return self.audit(event.dpid)

    def read(self, event: events.MetersRead, uptime: float) -> list[Message] | None:
        """None if our meters are where they were. Otherwise the switch's rules must follow these messages."""
        if not (meters := self._switches.get(event.dpid)):
            return None
        config = self._view.config
        found = event.rates
        meters.retired = {id_: rate for id_, rate in meters.retired.items() if found.get(id_) == rate}
        if not meters.first:
            return None
        expected = {meters.first + role - 1: rate for role, rate in _rates(config).items()}
        overwritten = {id_ for id_, rate in expected.items() if id_ in found and not _is_about(found[id_], rate)}
        if not (clashing := overwritten or meters.wanted_by_others & expected.keys()):
            return None
        meters.retired |= {id_: found[id_] for id_ in (expected.keys() & found.keys()) - overwritten}
        meters.wanted_by_others |= overwritten
        meters.choose(config, {id_: None if id_ in overwritten else rate for id_, rate in found.items()})
        meters.moves += 1
        if meters.moves > _MOST_MOVES:
            meters.first = None
        what = "has overwritten" if overwritten else "was refused"
        cause = f"another application {what} meter {min(clashing)}, which was ours"
        self._clashes[event.dpid] = cause, uptime + _CLASH_SHOWN_SECONDS
        return meters.set_meters(config)

    def rules_read(self, event: events.RulesRead) -> list[Message]:
        """Deleting a meter deletes the rules that use it, so this waits for a reading that shows none."""
        meters = self._switches.get(event.dpid)
        if not meters or event.foreign is None or any(rule.meter == events.NOT_OUR_METER for rule in event.rules):
            return []
        if not meters.first and any(rule.meter for rule in event.rules):
            return []
        unused = meters.retired.keys() - {rule.meter for rule in event.foreign}
        meters.retired = {id_: rate for id_, rate in meters.retired.items() if id_ not in unused}
        return [messages.DeleteMeter(event.dpid, number) for number in sorted(unused)]

    def problems(self, uptime: float) -> list[str]:
        found = []
        fix = "set 'openflow.meter_ids' to a range that no other application uses"
        for dpid, meters in self._switches.items():
            name = self._view.config.switch_name(dpid)
            cause, until = self._clashes.get(dpid, ("", 0.0))
            if not meters.first:
                cause = cause or f"it has no {len(Meter)} free meter ids in the range"
                found.append(f"{name}: {cause}, so only the controller limits its packet-ins; {fix}")
            elif uptime < until:
                found.append(f"{name}: {cause}, so ours now start at {meters.first}; {fix}")
        return found
