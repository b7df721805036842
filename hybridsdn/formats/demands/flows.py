"""Work on millions of flows at once, in little more memory than their arrays take."""

from abc import abstractmethod
from array import array
from collections.abc import Sequence
from functools import cached_property
from typing import overload

import numpy as np

from hybridsdn.formats.source import distinct
from hybridsdn.model.arrays import Bools, Floats, Ints
from hybridsdn.model.network import Network

_FEW_NAMES = 100_000
_BLOCK_VALUES = 2**18
_MIXER = 0x5851F42D4C957F2D


def combined(first: Ints, *others: Ints) -> Ints:
    """A 64-bit hash that is equal where all the keys are."""
    for key in others:
        first = first * _MIXER
        first ^= first >> 29
        first += key
    return first


def count_distinct(keys: Ints) -> int:
    ordered = np.sort(keys)
    return int(np.count_nonzero(ordered[1:] != ordered[:-1])) + 1


def occurrences(keys: Ints) -> Ints:
    """For each key, how many times it has come before."""
    order = np.argsort(keys, kind="stable")
    found = keys[order]
    turn = np.ones(len(keys), np.int64)
    starts = np.flatnonzero(found[1:] != found[:-1]) + 1
    # The running sum counts up within each run of equal keys, and drops back to 0 at the next.
    turn[:1] = 0
    turn[starts] = 1 - np.diff(starts, prepend=0)
    found[order] = np.cumsum(turn, out=turn)
    return found


def without_idle_columns(values: Floats) -> tuple[Floats, Bools]:
    """The columns that are not all 0, and which they were. It reuses the memory of `values`, and so spoils them."""
    used = np.asarray(values.any(axis=0))
    kept = values.reshape(-1)[: len(values) * int(used.sum())].reshape(len(values), -1 if used.any() else 0)
    step = max(_BLOCK_VALUES // max(len(used), 1), 1)
    for start in range(0, len(values), step):
        kept[start : start + step] = values[start : start + step, used]
    return kept, used


class _Names(Sequence[str]):
    """Names that become strings only when asked for."""

    @abstractmethod
    def _name(self, flow: int) -> str: ...

    @overload
    def __getitem__(self, flow: int) -> str: ...
    @overload
    def __getitem__(self, flow: slice) -> list[str]: ...
    def __getitem__(self, flow: int | slice) -> str | list[str]:
        chosen = range(len(self))[flow]
        return list(map(self._name, chosen)) if isinstance(chosen, range) else self._name(chosen)


class PackedNames(_Names):
    """Owns names as one run of bytes, which takes a third of the memory of a list. They can only be added."""

    def __init__(self) -> None:
        self._bytes = bytearray()
        self._ends = array("I", [0])
        self._hashes = array("q")

    def append(self, name: str) -> None:
        self._bytes += name.encode(errors="surrogatepass")
        self._ends.append(len(self._bytes))
        self._hashes.append(hash(name))

    @property
    def hashes(self) -> Ints:
        return np.frombuffer(self._hashes, np.int64)

    def __len__(self) -> int:
        return len(self._hashes)

    def _name(self, flow: int) -> str:
        return self._bytes[self._ends[flow] : self._ends[flow + 1]].decode(errors="surrogatepass")


def distinct_names(names: Sequence[str]) -> tuple[Sequence[str], int]:
    """The names with #2, #3, ... after repeats, and how many repeats there were."""
    if isinstance(names, PackedNames) and len(names) > _FEW_NAMES and count_distinct(names.hashes) == len(names):
        return names, 0
    return distinct(names)


class _PairNames(_Names):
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

    def _name(self, flow: int) -> str:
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
