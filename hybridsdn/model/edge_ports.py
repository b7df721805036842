"""What the configuration says of edge ports: the VLANs that each carries, and whether it is a hairpin."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from hybridsdn.model.hosts import NO_VLAN, Port

PRIORITY_TAG = 0
"""The VLAN id of a tag that is there only for its priority bits."""
ALL_VLANS = frozenset(range(1, 4095))

Tag = int | None
"""The VLAN id in a frame's outer tag; None if it has no tag."""


class PortVlans(NamedTuple):
    """The VLANs of one port. By default it has only the untagged network."""

    native: int | None = NO_VLAN
    """That of its untagged frames; None if they are refused."""
    tagged: frozenset[int] = frozenset()

    def vlan_of(self, tag: Tag) -> int | None:
        """That of a frame that comes in; None if the port refuses it."""
        if not tag:
            return self.native
        return tag if tag in self.tagged else None

    def carries(self, vlan: int) -> bool:
        return vlan == self.native or vlan in self.tagged

    def tag_for(self, vlan: int) -> Tag:
        """The one that a VLAN's frames leave with."""
        return None if vlan == self.native else vlan


PLAIN = PortVlans()

Ports = tuple[int | None, int | None]
"""A datapath id and a port number. None stands for all."""


def _covering(port: Port) -> tuple[Ports, ...]:
    return port, (port.dpid, None), (None, port.number), (None, None)


@dataclass(frozen=True)
class EdgePortSettings:
    """Looks up a port's settings. An entry for the port wins over one for its switch, and that over one for all."""

    vlans: Mapping[Ports, PortVlans] = field(default_factory=dict)
    hairpins: frozenset[Ports] = frozenset()

    def of(self, port: Port) -> PortVlans:
        if not self.vlans:
            return PLAIN
        return next((self.vlans[ports] for ports in _covering(port) if ports in self.vlans), PLAIN)

    def is_hairpin(self, port: Port) -> bool:
        return bool(self.hairpins) and not self.hairpins.isdisjoint(_covering(port))
