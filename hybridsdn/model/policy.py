"""What must hold for the traffic from one subnet to another."""

from typing import NamedTuple

from hybridsdn.model.addresses import overlap, within
from hybridsdn.model.flows import FlowKey
from hybridsdn.model.hosts import Port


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
