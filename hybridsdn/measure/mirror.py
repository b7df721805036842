"""From the frames that mirrors deliver to the packets that they saw."""

from collections import defaultdict
from collections.abc import Mapping
from itertools import accumulate

import numpy as np

from hybridsdn.measure.counting import Counting
from hybridsdn.measure.duplicates import Duplicates, mark_duplicates
from hybridsdn.measure.frames import Frames, together
from hybridsdn.measure.headers import Dissection, dissect
from hybridsdn.measure.remote_mirrors import RemoteMirrors


class Mirrors:
    """Owns what is remembered from batch to batch of some interfaces, or of a file. Each frame gets one outcome.

    A small batch costs nearly as much as a large one, so those of all interfaces are read as one.
    """

    def __init__(self, counting: Counting, live: bool) -> None:
        """`live` packets are keyed for rerouting."""
        self._live = live
        self._by_vlan = counting.granularity.by_vlan
        self._remote = RemoteMirrors(counting.unwrap)
        self._duplicates: dict[int, Duplicates] = defaultdict(Duplicates)

    def read(self, batches: Mapping[int, Frames]) -> Dissection:
        """`batches` go by the number of their interface."""
        counts = [len(batch.start) for batch in batches.values()]
        interfaces = np.repeat(list(batches), counts) if self._live else None
        found = self._remote.unwrap(dissect(together(list(batches.values())), interfaces), interfaces)
        if self._by_vlan:
            found.key_by_vlan()
        mark_duplicates(found, [self._duplicates[number] for number in batches], list(accumulate(counts)))
        return found
