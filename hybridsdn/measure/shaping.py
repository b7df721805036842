"""The rate at which Linux traffic control lets an interface send, from its queueing disciplines. No I/O."""

import math
from collections.abc import Collection
from typing import NamedTuple

ROOT = 0xFFFFFFFF
"""The parent of an interface's first qdisc."""

CLASSFUL = ("htb", "hfsc")
"""The kinds of qdisc whose limits are in their classes."""

_VIRTUAL = ("veth", "tun")


class LocalInterface(NamedTuple):
    """A network interface of this machine."""

    name: str
    mac: str
    kind: str
    """As `ip link add type` names it. A physical port has none."""
    shaped_rate: float | None = None
    """Bit/s, if traffic control limits what it sends."""
    peer: str | None = None
    """The other end of a veth, if that is in the same network namespace."""

    @property
    def is_virtual(self) -> bool:
        """Whether the speed that it reports is a constant of its driver."""
        return self.kind in _VIRTUAL


class Qdisc(NamedTuple):
    kind: str
    handle: int
    parent: int
    limit: float = math.inf
    default_class: int | None = None
    """For HTB, the class of the packets that no filter picks."""


class TrafficClass(NamedTuple):
    handle: int
    parent: int
    limit: float = math.inf


def _major(handle: int) -> int:
    return handle & 0xFFFF0000


def shaped_rate(qdiscs: Collection[Qdisc], classes: Collection[TrafficClass]) -> float | None:
    """The most that one interface can send. Each node of the tree passes the least of its limit and what is below."""

    def through_class(node: TrafficClass) -> float:
        below = [through_class(child) for child in classes if child.parent == node.handle]
        below += [through_qdisc(child) for child in qdiscs if child.parent == node.handle]
        return min(node.limit, sum(below) or math.inf)

    def through_qdisc(node: Qdisc) -> float:
        if node.kind in CLASSFUL:
            own = [each for each in classes if _major(each.handle) == node.handle]
            # HTB sends unclassified packets at full speed when its default class does not exist.
            if node.default_class is not None and all(each.handle != node.default_class for each in own):
                return math.inf
            return sum(through_class(each) for each in own if each.parent == ROOT) or math.inf
        # Only these have a single queue. Below the others, a limit holds for a part of the traffic.
        if node.kind in ("tbf", "netem"):
            below = [through_qdisc(each) for each in qdiscs if each.parent == node.handle | 1]
            below += [through_qdisc(each) for each in qdiscs if each.parent == node.handle]
            return min([node.limit, *below])
        return node.limit

    rate = min((through_qdisc(each) for each in qdiscs if each.parent == ROOT), default=math.inf)
    return rate if rate < math.inf else None
