"""What must hold for the traffic from one subnet to another."""

from collections.abc import Callable, Sequence
from typing import Annotated, NamedTuple

from pydantic import Field, model_validator

from hybridsdn.model.addresses import overlap, within
from hybridsdn.model.declared import MisplacedError, Name, Section
from hybridsdn.model.flows import FlowKey
from hybridsdn.model.hosts import Port
from hybridsdn.model.values import OneOrMore, Prefix, SwitchPort

MAX_POLICIES = 100


class Policy(NamedTuple):
    name: str
    src: str
    dst: str
    via: int | None
    device: tuple[Port, Port] | None
    """The port that leads to the waypoint's device, and the one by which traffic returns."""
    avoid: frozenset[frozenset[int]]
    """Switches, and pairs of them, whose links must not be used."""
    move: bool

    @property
    def steers(self) -> bool:
        """Whether its traffic has routes of its own."""
        return self.via is not None or bool(self.avoid)

    def touches(self, flow: FlowKey) -> bool:
        return overlap(flow.src, self.src) and overlap(flow.dst, self.dst)

    def covers(self, flow: FlowKey) -> bool:
        return within(flow.src, self.src) and within(flow.dst, self.dst)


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
