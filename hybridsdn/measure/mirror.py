"""From the frames that a mirror delivers to the packets that it saw."""

from hybridsdn.measure.counting import Counting
from hybridsdn.measure.duplicates import Duplicates
from hybridsdn.measure.frames import Frames
from hybridsdn.measure.headers import Dissection, dissect
from hybridsdn.measure.remote_mirrors import RemoteMirrors


class Mirror:
    """Owns what is remembered from batch to batch of one interface or file. Each frame gets exactly one outcome."""

    def __init__(self, counting: Counting, interface: int | None = None) -> None:
        """`interface` numbers a live one, whose packets are keyed for rerouting."""
        self._interface = interface
        self._by_vlan = counting.granularity.by_vlan
        self._remote = RemoteMirrors(counting.unwrap)
        self._duplicates = Duplicates()

    def read(self, frames: Frames) -> Dissection:
        found = self._remote.unwrap(dissect(frames, self._interface), self._interface)
        if self._by_vlan:
            found.key_by_vlan()
        self._duplicates.mark(found)
        return found
