"""The entries of the 'policies' key."""

from collections.abc import Callable, Sequence
from typing import Annotated

from pydantic import Field, model_validator

from hybridsdn.config.values import OneOrMore, Prefix, SwitchPort
from hybridsdn.model.declared import MisplacedError, Name, Section
from hybridsdn.model.flows import FlowKey
from hybridsdn.model.hosts import Port
from hybridsdn.model.policy import Policy

MAX_POLICIES = 100


class PolicyEntry(Section):
    name: Name | None = None
    src: Prefix
    dst: Prefix
    via: Name | None = None
    ports: Annotated[list[SwitchPort], Field(min_length=2, max_length=2)] | None = None
    avoid: list[Annotated[list[Name], OneOrMore, Field(min_length=1, max_length=2)]] = Field(default_factory=list)
    move: bool = True

    @model_validator(mode="after")
    def _require_sense(self) -> "PolicyEntry":
        if (":" in self.src) != (":" in self.dst):
            raise MisplacedError("'src' and 'dst' are both IPv4 or both IPv6", "dst")
        if self.ports and (not self.via or self.ports[0] == self.ports[1]):
            raise MisplacedError("these are two ports of the switch that 'via' names: out, and back in", "ports")
        if not self.via and not self.avoid and self.move:
            raise ValueError("this policy asks for nothing; add 'via', 'avoid' or 'move: false'")
        return self


def policies(entries: Sequence[PolicyEntry], find: Callable[..., int]) -> tuple[Policy, ...]:
    """`find` takes a switch's name and its place in the file, and gives its datapath id."""
    found: list[Policy] = []
    for row, entry in enumerate(entries):
        if other := next((policy for policy in found if policy.touches(FlowKey(entry.src, entry.dst))), None):
            raise MisplacedError(f"some traffic is also under '{other.name}'; make them one policy", "policies", row)
        via = find(entry.via, "policies", row, "via") if entry.via else None
        avoid = frozenset(frozenset(find(name, "policies", row, "avoid") for name in ends) for ends in entry.avoid)
        device = (Port(via, entry.ports[0]), Port(via, entry.ports[1])) if entry.ports and via is not None else None
        name = entry.name or f"{entry.src} > {entry.dst}"
        found.append(Policy(name, entry.src, entry.dst, via, device, avoid, entry.move))
    return tuple(found)
