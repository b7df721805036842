"""Demands between switches, at one time or at many."""

from collections.abc import Sequence
from dataclasses import dataclass

from hybridsdn.model.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Traffic:
    """`names`, `source` and `target` have an entry for each flow. Switches are positions in the network."""

    names: Sequence[str]
    source: Ints
    target: Ints
    rates: Floats
    """Bit/s, with a row for each matrix and a column for each flow."""
    notes: tuple[str, ...] = ()
    """What the reader assumed."""
