"""Demands between switches, at one time or at many."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from hybridsdn.model.arrays import Floats, Ints


class Unit(NamedTuple):
    """What the numbers of a traffic file were taken to mean."""

    rate: float
    """The bit/s that 1 stands for, or 0 where each number has a unit of its own."""
    name: str
    origin: str
    """Where it came from, in words such as 'from the heading'."""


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
    times: Sequence[str] = ()
    """What the file calls each matrix, if it names them."""
    units: tuple[Unit, ...] = ()

    def description(self) -> dict[str, Any]:
        """What was read. `total` is in bit/s, and for a series the mean of its matrices."""
        units = [", ".join(filter(None, unit[1:])) for unit in self.units]
        return {
            "matrices": len(self.rates),
            "flows": len(self.source),
            "total": float(self.rates.sum() / len(self.rates)),
            "unit": " and ".join(units[:3]) + (" and others" if len(units) > 3 else "") or "none, as every demand is 0",
            "notes": list(self.notes),
        }
