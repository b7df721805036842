"""What every traffic reader needs: switches by name, units, and flows put into matrices."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

import numpy as np

from hybridsdn.formats.source import Source, distinct, plural
from hybridsdn.model.arrays import Floats, Ints
from hybridsdn.model.errors import suggest
from hybridsdn.model.network import Network
from hybridsdn.model.traffic import Traffic
from hybridsdn.model.units import MULTIPLES

MAX_VALUES = 100_000_000

_BYTES = re.compile(r"([kKMGT]?)(?:B(?:ps|/s)|(?i:bytes?(?:/s|/sec)))")
_BITS = re.compile(r"([kmgt]?)(?:bits?(?:/s|/sec|persec)?|bps|b/s)")
# The Abilene matrices count hundreds of bytes in five minutes.
_ABILENE = 100 * 8 / 300


def unit_rate(text: str) -> float | None:
    """The bit/s that a unit stands for, or None if it is not a unit of rate."""
    if found := _BYTES.fullmatch(text):
        return 8 * MULTIPLES[found[1].lower()]
    if found := _BITS.fullmatch(text.lower()):
        return MULTIPLES[found[1]]
    return _ABILENE if text.lower() == "abilene" else None


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


class TrafficBuilder:
    def __init__(self, source: Source, network: Network, unit: float | None) -> None:
        """`unit` is the user's, for numbers that the file gives none."""
        self.source, self.network, self._unit = source, network, unit
        self.notes: list[str] = []
        self._names = {switch.name: position for position, switch in enumerate(network.switches)}
        folded = Counter(map(_folded, self._names))
        self._loosely = {
            switch.number or str(switch.dpid): position for position, switch in enumerate(network.switches)
        }
        self._loosely |= {_folded(name): at for name, at in self._names.items() if folded[_folded(name)] == 1}

    def find(self, name: str) -> int | None:
        """A switch by its name, in any letter case, or by its id in the network's file."""
        return self._names[name] if name in self._names else self._loosely.get(_folded(name))

    def switch(self, place: int | str, name: str) -> int:
        if (found := self.find(name)) is None:
            raise self.source.error(place, f"{self.network.name} has no switch '{name}'; {suggest(name, self._names)}")
        return found

    def unit(self, stated: float | None = None, usual: str = "bit/s") -> float:
        """The file's own unit, or else the user's, or else the format's usual one."""
        if stated and self._unit not in (None, stated):
            self.notes.append("the file states its unit, so --unit is not used")
        if not stated and not self._unit:
            words = "100 bytes in 5 minutes, as in the Abilene data" if usual == "abilene" else usual
            self.notes.append(f"no unit: assumed {words}; --unit sets it")
        return stated or self._unit or unit_rate(usual) or 1.0

    def pair_names(self, source: Ints, target: Ints) -> list[str]:
        names = [switch.name for switch in self.network.switches]
        return [f"{names[one]}>{names[other]}" for one, other in zip(source.tolist(), target.tolist(), strict=True)]

    def matrices(self, values: Floats) -> Traffic:
        """From a row for each matrix, with source times the number of switches plus target as the column."""
        source, target = np.divmod(np.flatnonzero(values.any(axis=0)), len(self.network.switches))
        return self.finish(None, source, target, values[:, values.any(axis=0)])

    def series(
        self, times: Sequence[str], names: Sequence[str] | None, source: Ints, target: Ints, rates: Floats
    ) -> Traffic:
        """From rows that each have a time. A flow that a time does not list sends nothing then."""
        flows: dict[tuple[object, ...], int] = {}
        matrices: dict[str, int] = {}
        seen: Counter[tuple[object, ...]] = Counter()
        cells = []
        for row, time in enumerate(times):
            flow = (names[row] if names else None, int(source[row]), int(target[row]))
            seen[time, flow] += 1
            cells.append(
                (matrices.setdefault(time, len(matrices)), flows.setdefault((*flow, seen[time, flow]), len(flows)))
            )
        if len(matrices) * len(flows) > MAX_VALUES:
            raise self.source.error(None, f"times by flows come to more than the limit of {MAX_VALUES:,} values")
        values = np.zeros((len(matrices), len(flows)))
        values[tuple(np.array(cells).T)] = rates
        labels, sources, targets, _ = zip(*flows, strict=True)
        return self.finish(list(map(str, labels)) if names else None, np.array(sources), np.array(targets), values)

    def finish(self, names: Sequence[str] | None, source: Ints, target: Ints, rates: Floats) -> Traffic:
        labels, repeats = distinct(self.pair_names(source, target) if names is None else names)
        if repeats and names is not None:
            self.notes.append(f"{plural(repeats, 'repeated flow name')}: numbered, as in 'name#2'")
        if local := int(((source == target) & rates.any(axis=0)).sum()):
            self.notes.append(f"{plural(local, 'demand')} from a switch to itself: not routed")
        return Traffic(labels, source, target, rates, tuple(self.notes))
