"""The entries of the 'vlans' and 'hairpin' keys."""

import re
from collections.abc import Callable, Iterable, Sequence
from itertools import product
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, PlainSerializer, model_validator

from hybridsdn.config.values import OneOrMore, SwitchPort, VlanId, parse_vlan_id
from hybridsdn.model.addresses import overlap
from hybridsdn.model.declared import MisplacedError, Name, Section
from hybridsdn.model.edge_ports import ALL_VLANS, EdgePortSettings, Ports, PortVlans
from hybridsdn.model.hosts import NO_VLAN, Port
from hybridsdn.model.policy import Policy
from hybridsdn.model.subnets import Attachment

MAX_PORT_ENTRIES = 10_000


def _vlan_set(value: object) -> frozenset[int]:
    """From 'all', a list, or text as a switch's command line takes it, such as '10,20-29'."""
    items = value if isinstance(value, list | tuple | set | frozenset) else [value]
    found: set[int] = set()
    for word in re.split(r"[,;\s]+", re.sub(r"\s*-\s*", "-", ",".join(map(str, items)).strip())):
        if word.lower() == "all":
            return ALL_VLANS
        first, last = (parse_vlan_id(end) for end in (word.split("-", 1) if "-" in word[1:] else (word, word)))
        if first > last:
            raise ValueError(f"'{word}' is an empty range; write it like {last}-{first}")
        found.update(range(first, last + 1))
    return frozenset(found)


def _native(value: object) -> int:
    return NO_VLAN if str(value).lower() in ("untagged", "0") else parse_vlan_id(value)


def all_or_entries(value: object) -> object:
    if isinstance(value, str) and value.lower() == "all":
        return [{"trunk": "all"}]
    if isinstance(value, dict):
        return [value]
    if isinstance(value, list) and all(isinstance(entry, dict | Section) for entry in value):
        return value
    raise ValueError("write 'vlans: all', or a list of entries like {switch: s1, ports: [1, 2], trunk: [10, 20]}")


class PortsEntry(Section):
    """Some edge ports. With no switch it is for every switch, and with no ports for all of them."""

    switch: Name | None = None
    ports: Annotated[list[SwitchPort], OneOrMore, Field(min_length=1)] | None = None

    def places(self, find: Callable[..., int], *place: str | int) -> Iterable[Ports]:
        dpid = None if self.switch is None else find(self.switch, *place, "switch")
        numbers: Iterable[int | None] = set(self.ports) if self.ports else [None]
        return product([dpid], numbers)


class VlanEntry(PortsEntry):
    access: VlanId | None = None
    trunk: Annotated[frozenset[int], BeforeValidator(_vlan_set), PlainSerializer(sorted)] | None = None
    native: Annotated[int, BeforeValidator(_native)] | None = None

    @model_validator(mode="after")
    def _require_one_kind(self) -> "VlanEntry":
        if self.access and self.trunk:
            raise MisplacedError("a port is 'access' or 'trunk'; a trunk's untagged VLAN is its 'native'", "access")
        if self.access and self.native is not None:
            raise MisplacedError("'native' is for a trunk; an access port's frames are untagged already", "native")
        if not self.access and not self.trunk and self.native != NO_VLAN:
            raise ValueError("say which VLANs these ports have, like 'access: 10' or 'trunk: [10, 20]'")
        return self

    @property
    def vlans(self) -> PortVlans:
        native = self.access or self.native
        if native is None and self.trunk == ALL_VLANS:
            native = NO_VLAN
        return PortVlans(native, self.trunk or frozenset())


def edge_port_settings(
    vlans: Sequence[VlanEntry], hairpin: Sequence[PortsEntry], subnets: Iterable[Attachment], find: Callable[..., int]
) -> EdgePortSettings:
    """`find` takes a switch's name and its place in the file, and gives its datapath id."""
    by_ports: dict[Any, PortVlans] = {}
    for row, entry in enumerate(vlans):
        for ports in entry.places(find, "vlans", row):
            if ports in by_ports:
                raise MisplacedError("an earlier entry has the same ports; list all their VLANs in one", "vlans", row)
            by_ports[ports] = entry.vlans
    hairpins = frozenset(ports for row, entry in enumerate(hairpin) for ports in entry.places(find, "hairpin", row))
    settings = EdgePortSettings(by_ports, hairpins)
    # A subnet's VLAN is tagged on its ports, unless it is their native one.
    for subnet in subnets:
        for port in (Port(subnet.dpid, number) for number in subnet.ports):
            its = settings.of(port)
            if subnet.vlan and not its.carries(subnet.vlan):
                by_ports[port] = its._replace(tagged=its.tagged | {subnet.vlan})
            elif not its.carries(subnet.vlan):
                message = f"the subnet {subnet.prefix} is on {port}, which is in VLANs only; give the subnet its 'vlan'"
                raise MisplacedError(message, "vlans")
    return settings


def require_untagged(policies: Sequence[Policy], attachments: Iterable[Attachment]) -> None:
    """A policy needs a packet's one tag for itself, from its first switch to its last."""
    in_vlans = [attachment for attachment in attachments if attachment.vlan]
    for row, policy in enumerate(policies):
        touched = (at for at in in_vlans if overlap(at.prefix, policy.src) or overlap(at.prefix, policy.dst))
        if policy.steers and (at := next(touched, None)):
            raise MisplacedError(f"it cannot steer {at.prefix}, which is in VLAN {at.vlan}", "policies", row)
