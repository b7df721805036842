"""The edge of the live network: how hosts' frames come in, and what their traffic has shown a need for."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from hybridsdn.model.edge_ports import PRIORITY_TAG, EdgePortSettings, Tag
from hybridsdn.model.hosts import Host, Port


class Entrance(NamedTuple):
    """One way in which a VLAN's frames reach a switch's ingress stage. Each needs a rule for each receiver."""

    dpid: int
    tag: Tag = None
    """As that stage sees it. An earlier table gives a VLAN's frames its tag, whatever they came with."""
    in_port: int | None = None
    """Only a single table needs it, to tell a host's tag from a SwID."""

    @property
    def is_usual(self) -> bool:
        """Whether the switch alone says which it is, for a given VLAN."""
        return self.in_port is None and self.tag != PRIORITY_TAG


class ProgrammedHost(NamedTuple):
    """A host that has rules, and the switches that have one for sending to it; None for all."""

    host: Host
    senders: frozenset[int] | None = None
    addresses: tuple[str, ...] = ()
    """Those that it takes packets for, where routes or policies go by them."""
    entrances: frozenset[Entrance] = frozenset()
    """The unusual ones by which traffic for it has come."""
    floods: frozenset[Entrance] = frozenset()
    """Those of a single table by which it has sent multicast."""


@dataclass(frozen=True)
class Edge:
    """What a fabric knows of its edge ports beside their numbers. It never changes."""

    settings: EdgePortSettings = field(default_factory=EdgePortSettings)
    priority_ports: frozenset[Port] = frozenset()
    """The ports on which priority tags have come."""
    multicast_vlans: frozenset[int] = frozenset()
    """The VLANs in which hosts have sent multicast that no rule copied."""
    vlans_at: frozenset[tuple[int, int]] = frozenset()
    """Each switch and VLAN that has hosts with rules."""
    swids: Mapping[tuple[int, int], int] = field(default_factory=dict)
    """The SwID that leads to one VLAN on one switch, for those that need one."""
    out_of_swids: bool = False
    blocked: Mapping[Port, int] = field(default_factory=dict)
    """The ports that are shut to end a loop, each with the VLAN in which it was found."""
    dormant: frozenset[Port] = frozenset()
    """LOCAL ports that are up and have shown no host. They get no rules, but what the controller floods."""

    @cached_property
    def by_swid(self) -> dict[int, tuple[int, int]]:
        return {swid: place for place, swid in self.swids.items()}
