"""Work on millions of flows at once, in little more memory than their arrays take."""

from collections.abc import Sequence
from functools import cached_property
from typing import overload

import numpy as np

from hybridsdn.formats.source import distinct
from hybridsdn.model.arrays import Bools, Floats, Ints
from hybridsdn.model.network import Network

_FEW_NAMES = 100_000
_BLOCK_VALUES = 2**18


def occurrences(keys: Ints) -> Ints:
    """For each key, how many times it has come before."""
    order = np.argsort(keys, kind="stable")
    starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    found = np.empty(len(keys), np.int64)
    found[order] = np.arange(len(keys)) - np.repeat(starts, np.diff(starts, append=len(keys)))
    return found


def without_idle_columns(values: Floats) -> tuple[Floats, Bools]:
    """The columns that are not all 0, and which they were. It reuses the memory of `values`, and so spoils them."""
    used = np.asarray(values.any(axis=0))
    kept = values.reshape(-1)[: len(values) * int(used.sum())].reshape(len(values), -1 if used.any() else 0)
    step = max(_BLOCK_VALUES // max(len(used), 1), 1)
    for start in range(0, len(values), step):
        kept[start : start + step] = values[start : start + step, used]
    return kept, used


class _PairNames(Sequence[str]):
    """The names of flows by their ends, made when asked for. It reads the arrays that it is given and changes none."""

    def __init__(self, switches: list[str], source: Ints, target: Ints) -> None:
        self._switches = switches
        self._source = source
        self._target = target

    @cached_property
    def turn(self) -> Ints:
        return occurrences(self._source * len(self._switches) + self._target)

    def __len__(self) -> int:
        return len(self._source)

    @overload
    def __getitem__(self, flow: int) -> str: ...
    @overload
    def __getitem__(self, flow: slice) -> list[str]: ...
    def __getitem__(self, flow: int | slice) -> str | list[str]:
        if isinstance(flow, slice):
            return [self[each] for each in range(len(self))[flow]]
        name = f"{self._switches[self._source[flow]]}>{self._switches[self._target[flow]]}"
        return f"{name}#{self.turn[flow] + 1}" if self.turn[flow] else name


def pair_names(network: Network, source: Ints, target: Ints) -> Sequence[str]:
    """A name of its own for each flow: 'a>b', and 'a>b#2' for the next between the same switches."""
    switches = [switch.name for switch in network.switches]
    if len(source) > _FEW_NAMES:
        names = _PairNames(switches, source, target)
        # A second flow to London must not get the name of the first to London#2.
        if not any("#" in name for name in switches) or not names.turn.any():
            return names
    ends = zip(source.tolist(), target.tolist(), strict=True)
    return distinct(f"{switches[one]}>{switches[other]}" for one, other in ends)[0]
