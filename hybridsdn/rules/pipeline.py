"""Where each stage's rules go. docs/forwarding.md lists the rules."""

from dataclasses import dataclass
from enum import IntEnum


class Priority(IntEnum):
    """One order for all stages, so that they can also share a table."""

    PROBE = 900
    FABRIC_PORT = 800
    REFUSE = 700
    ADMIT = 600
    SNOOP = 500
    REROUTE = 400
    HOST = 300
    FLOOD = 200
    ROUTE = 100
    MISS = 0


@dataclass(frozen=True)
class Pipeline:
    """The table of each stage, in the order that a packet meets them."""

    admit: int
    ingress: int
    reroute: int
    default: int

    @property
    def single_table(self) -> bool:
        return self.admit == self.default


PIPELINES = {"multi-table": Pipeline(0, 1, 2, 3), "single-table": Pipeline(0, 0, 0, 0)}
