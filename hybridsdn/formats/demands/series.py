"""Several files or sheets as one series."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from hybridsdn.formats.demands.builder import MAX_VALUES
from hybridsdn.formats.demands.flows import occurrences, pair_names
from hybridsdn.formats.source import quoted
from hybridsdn.model.errors import UserError
from hybridsdn.model.network import Network
from hybridsdn.model.traffic import Traffic

_MOST_NOTES = 20


def _notes(parts: Mapping[str, Traffic]) -> list[str]:
    """Each note once, with the parts that it is about unless it is about all."""
    about = defaultdict(list)
    for name, part in parts.items():
        for note in part.notes:
            about[note].append(name)
    notes = [note if len(names) == len(parts) else f"{quoted(names, 2)}: {note}" for note, names in about.items()]
    return (
        notes if len(notes) <= _MOST_NOTES else [*notes[:_MOST_NOTES], f"and {len(notes) - _MOST_NOTES:,} more notes"]
    )


def joined(where: Path, network: Network, parts: Mapping[str, Traffic], notes: Sequence[str]) -> Traffic:
    """The matrices of all parts, in order. The Nth flow between two switches is the same flow in each part."""
    size, first = len(network.switches), next(iter(parts.values()))
    pairs = [part.source * size + part.target for part in parts.values()]
    keys = [occurrences(pair) * size**2 + pair for pair in pairs]
    alike = all(np.array_equal(key, keys[0]) for key in keys)
    flows = keys[0] if alike else np.unique(np.concatenate(keys))
    matrices = sum(len(part.rates) for part in parts.values())
    if matrices * len(flows) > MAX_VALUES:
        raise UserError(f"{where}: times by flows come to more than the limit of {MAX_VALUES:,} values")
    rates, times = np.zeros((matrices, len(flows))), list[str]()
    for key, (name, part) in zip(keys, parts.items(), strict=True):
        columns = slice(None) if alike else np.searchsorted(flows, key)
        rates[len(times) : len(times) + len(part.rates), columns] = part.rates
        times += part.times or ([f"{name} {n + 1}" for n in range(len(part.rates))] if len(part.rates) > 1 else [name])
    source, target = np.divmod(flows % size**2, size)
    names = first.names if alike else pair_names(network, source, target)
    units = {(unit.rate, unit.origin.partition(" on line")[0]): unit for part in parts.values() for unit in part.units}
    return Traffic(names, source, target, rates, (*notes, *_notes(parts)), times, tuple(units.values()))
