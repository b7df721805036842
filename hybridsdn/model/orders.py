"""The operator's standing orders, as plain values that can be stored."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from hybridsdn.model.flows import FlowKey
from hybridsdn.model.hosts import Port

Place = frozenset[int] | Port
"""A switch, a pair of them, or a port: each stands for its links."""


@dataclass(frozen=True)
class Orders:
    paused: bool = False
    drains: frozenset[Place] = frozenset()
    pins: Mapping[FlowKey, tuple[int, ...]] = field(default_factory=dict)
    """The datapath ids on each flow's path."""

    def __bool__(self) -> bool:
        return self.paused or bool(self.drains or self.pins)

    def __or__(self, other: "Orders") -> "Orders":
        return Orders(self.paused or other.paused, self.drains | other.drains, {**self.pins, **other.pins})

    def __sub__(self, other: "Orders") -> "Orders":
        pins = {flow: path for flow, path in self.pins.items() if other.pins.get(flow) != path}
        return Orders(self.paused and not other.paused, self.drains - other.drains, pins)

    def __str__(self) -> str:
        return f"{len(self.drains)} drains, {len(self.pins)} pins, {'a' if self.paused else 'no'} pause"


@dataclass(frozen=True)
class NetworkOrders:
    """Orders, and how to know the network that they were given for."""

    orders: Orders = field(default_factory=Orders)
    port_macs: Mapping[int, tuple[str, ...]] = field(default_factory=dict)
    """A few of each switch's own addresses, by datapath id. Those ids alone recur in every lab."""


StoredOrders = tuple[NetworkOrders, ...]
"""The latest network first."""
