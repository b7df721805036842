"""What every traffic reader needs: switches by name, units, and flows put into matrices."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hybridsdn.formats.demands.flows import (
    combined,
    count_distinct,
    distinct_names,
    occurrences,
    pair_names,
    without_idle_columns,
)
from hybridsdn.formats.rate_units import ABILENE, mentions, unit_rate
from hybridsdn.formats.source import Source, natural_order, plural, quoted
from hybridsdn.model.arrays import Floats, Ints
from hybridsdn.model.declared import folded
from hybridsdn.model.errors import UserError, suggest
from hybridsdn.model.network import Network
from hybridsdn.model.traffic import Traffic, Unit

MAX_VALUES = 100_000_000

_BETWEEN_ENDS = re.compile(r"\s*(?:-+>|=>|→|>)\s*|[ _](?:to|TO|To)[ _]|\s*(?:--|__|[-\u2013_:/|,;.])\s*|\s+")
_ABOUT_LINKS = re.compile(r"capacit|speed|\b(link|port)s (are |in\b)", re.IGNORECASE)
_ABOUT_DEMANDS = re.compile(
    r"\bunits?\b|(demand|traffic|rate|value|load)s?\W{0,3}(are |is )?(in\b|[(\[])", re.IGNORECASE
)
_SCALING = re.compile(r"[x\u00d7*] ?10(00|\^)|'000|(in |^)(thousand|million)s|(thousand|million)s of", re.IGNORECASE)
_MOST_REMARKS = 1000


@dataclass(frozen=True)
class ReadOptions:
    """What the user says about a traffic file. docs/files.md describes each."""

    unit: Unit | None = None
    decimal: str | None = None
    column: str | None = None
    sheet: str | None = None
    order: tuple[int, ...] = ()
    """The switch of each row and column of a matrix that names none."""


def numbered_order(network: Network) -> list[int]:
    """The switches by number if their file numbers them from 0 or from 1, and otherwise as it lists them."""
    numbers = [switch.number or switch.name for switch in network.switches]
    order = sorted(range(len(numbers)), key=lambda position: natural_order(numbers[position]))
    counted = ([str(first + n) for n in range(len(order))] for first in (0, 1))
    return order if [numbers[position] for position in order] in counted else list(range(len(order)))


class TrafficBuilder:
    """Owns what is learned while one file is read: its notes, its titles and the units that were used.

    The Traffic that it finishes carries a note for each title, and says where every unit came from.
    """

    def __init__(self, source: Source, network: Network, options: ReadOptions) -> None:
        self.source = source
        self.network = network
        self.options = options
        self._notes = dict.fromkeys(source.notes)
        self._units: dict[Unit, None] = {}
        self._remarks: dict[str, int] = {}
        """The line of each title, caption and comment."""
        self._summaries: dict[str, None] = {}
        switches = list(enumerate(network.switches))
        self._names = {host: position for position, switch in switches for host in switch.host_names}
        self._names |= {switch.name: position for position, switch in switches}
        alike = Counter(map(folded, self._names))
        self._folded = {folded(name): at for name, at in self._names.items() if alike[folded(name)] == 1}
        self._ids = {folded(switch.number or str(switch.dpid)): position for position, switch in switches}
        self._longest = max(map(len, [*self._names, *self._ids]), default=0)
        self._told_of_ids = False

    def note(self, text: str) -> None:
        self._notes[text] = None

    def remark(self, line: int, text: str) -> None:
        """A title, a caption or a comment. It is named in a note, and may give the unit."""
        if text not in self._remarks and len(self._remarks) >= _MOST_REMARKS and not any(mentions(text)):
            return
        self._remarks.setdefault(text, line)
        if _SCALING.search(text):
            self.note(f"line {line}: {quoted([text])} seems to scale the numbers, which is not done; check the unit")

    def second_heading(self, line: int) -> UserError:
        return self.source.error(
            line, "this heading differs from the first; put each table in a file of its own, and give them all"
        )

    def leave_out_summary(self, label: str) -> None:
        self._summaries[label] = None

    def require_room(self, values: int) -> None:
        if values > MAX_VALUES:
            raise self.source.error(None, f"times by flows come to more than the limit of {MAX_VALUES:,} values")

    def find(self, name: str) -> int | None:
        """A switch by its name or a host's, in any letter case, or by its id in the network's file."""
        if name in self._names:
            return self._names[name]
        key = folded(name)
        return self._folded.get(key, self._ids.get(re.sub(r"^(\d+)\.0+$", r"\1", key)))

    def switch(self, place: int | str, name: str) -> int:
        if (found := self.find(name)) is None:
            fix = suggest(name[:100], self._names)
            raise self.source.error(place, f"{self.network.name} has no switch '{name[:100]}'; {fix}")
        if name not in self._names and folded(name) not in self._folded and not self._told_of_ids:
            self._told_of_ids = True
            self.note(f"switches are given by id, so '{name}' is {self.network.switches[found].name}")
        return found

    def count_switches_from_zero(self) -> None:
        """For a file that numbers the switches itself, as pandas does."""
        self._ids = {str(number): position for number, position in enumerate(self.order)}

    def ends(self, text: str) -> tuple[str, str] | None:
        """The two switches in a label such as 'A->B', 'A_B' or '(A, B)'."""
        if len(text) > 2 * self._longest + 20 or self.find(text) is not None:
            return None
        bare = text[1:-1] if text[:1] + text[-1:] in ("()", "[]") else text
        splits = [
            (bare[: it.start()].strip("'\""), bare[it.end() :].strip("'\"")) for it in _BETWEEN_ENDS.finditer(bare)
        ]
        known = [ends for ends in splits if None not in map(self.find, ends)]
        return known[0] if len(known) == 1 and not re.fullmatch(r"\d+[.,]\d+", text) else None

    @cached_property
    def order(self) -> list[int]:
        """The switch of each row and column of a matrix that names none."""
        return list(self.options.order) or numbered_order(self.network)

    def orders(self) -> list[tuple[list[int], list[str]]]:
        """What a matrix that names no switches may be between, with the name of each row: switches, or hosts."""
        switches = self.network.switches
        found = [(self.order, [switches[position].name for position in self.order])]
        if not self.options.order:
            hosts = sorted((host for switch in switches for host in switch.host_names), key=natural_order)
            edges = [position for position in self.order if switches[position].hosts]
            found.insert(0, ([self._names[host] for host in hosts], hosts))
            found.append((edges, [switches[position].name for position in edges]))
        return [(order, names) for order, names in found if len(order) > 1]

    def _remarked_unit(self) -> Unit | None:
        """The unit that a title or a comment gives. The speed in 'the 10 Gbps backbone' is none."""
        found: dict[float, Unit] = {}
        for text, line in self._remarks.items():
            if _ABOUT_LINKS.search(text) and not _ABOUT_DEMANDS.search(text):
                continue
            kind = "comment" if text.startswith("#") else "title"
            for mention in mentions(text):
                in_a_phrase = re.fullmatch(r"bits?|(kilo|mega|giga|tera)bit", mention.text.lower())
                if mention.rate and not mention.number and (not in_a_phrase or _ABOUT_DEMANDS.search(text)):
                    found.setdefault(mention.rate, Unit(mention.rate, mention.text, f"from the {kind} on line {line}"))
        if len(found) > 1 and not self.options.unit:
            both = " and ".join(f"{unit.name} {unit.origin}" for unit in list(found.values())[:2])
            raise self.source.error(None, f"the unit could be {both}; say which with --unit")
        return next(iter(found.values()), None)

    def has_a_unit(self) -> bool:
        return bool(self.options.unit or self._remarked_unit())

    def unit(self, stated: Unit | None = None, usual: str = "bit/s") -> float:
        """The bit/s of a 1: as the data states it, or else the user, or else a title, or else the format."""
        given = self.options.unit
        remarked = None if stated else self._remarked_unit()
        if stated and given and stated.rate and stated.rate != given.rate:
            self.note("the file states its unit, so --unit is not used")
        if given and remarked and remarked.rate != given.rate:
            self.note(f"--unit is used, and not {remarked.name} {remarked.origin}")
        if not (unit := stated or given or remarked):
            rate = unit_rate(usual) or 1.0
            unit = Unit(rate, "100 bytes in 5 minutes, as in the Abilene data" if rate == ABILENE else usual, "assumed")
            self.note(f"no unit: assumed {unit.name}; --unit sets it")
        self._units[unit] = None
        return unit.rate

    def matrices(self, values: Floats, source: Ints, target: Ints, times: Sequence[str] = ()) -> Traffic:
        """From a row for each matrix and a column for each pair. Pairs that never send are left out."""
        values, used = without_idle_columns(values)
        return self.finish(None, source[used], target[used], values, times)

    def series(
        self, times: Sequence[str], time: Ints, flow: Ints, pair: Ints, rates: Floats, names: Sequence[str]
    ) -> Traffic:
        """From rows that each have a position in `times`, a key for their flow, and perhaps a name.

        `pair` is the source times the number of switches, plus the target. A flow that a time does not list sends
        nothing then.
        """
        if count_distinct(combined(flow, time)) < len(flow):
            flow = combined(flow, occurrences(combined(flow, time)))
        keys = np.unique(flow)
        self.require_room(len(times) * len(keys))
        column = np.searchsorted(keys, flow)
        first = np.full(len(keys), len(flow))
        np.minimum.at(first, column, np.arange(len(flow)))
        # Flows keep the order in which they first appear.
        column = np.argsort(np.argsort(first))[column]
        first.sort()
        values = np.zeros((len(times), len(first)))
        values[time, column] = rates
        if len(times) > 2 and 2 * len(rates) <= values.size:
            self.note(
                f"a time lists on average {len(rates) / len(times):.3g} of the {len(first):,} flows, and the others "
                "send nothing then; if the rows are samples of the same moments, round their times"
            )
        labels = [names[row] for row in first.tolist()] if names else None
        source, target = np.divmod(pair[first], len(self.network.switches))
        return self.finish(labels, source, target, values, times)

    def _note_the_rest(self) -> None:
        if self._summaries:
            self.note(f"totals and averages are left out: {quoted(self._summaries)}")
        for comments in (False, True):
            if found := {text: line for text, line in self._remarks.items() if text.startswith("#") == comments}:
                kind = "comments" if comments else "titles"
                self.note(f"taken as {kind}, and not as traffic: {quoted(found)}, from line {min(found.values())}")

    def finish(
        self, names: Sequence[str] | None, source: Ints, target: Ints, rates: Floats, times: Sequence[str] = ()
    ) -> Traffic:
        labels, repeats = (pair_names(self.network, source, target), 0) if names is None else distinct_names(names)
        if repeats:
            self.note(f"{plural(repeats, 'repeated flow name')}: numbered, as in 'name#2'")
        if local := int(((source == target) & rates.any(axis=0)).sum()):
            self.note(f"{plural(local, 'demand')} from a switch to itself: not routed")
        self._note_the_rest()
        return Traffic(labels, source, target, rates, tuple(self._notes), times, tuple(self._units))
