"""What a switch can do: what it says of itself, and what the configuration says instead."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

STAGES = 4
SECONDS_A_RULE = 0.0033
"""The time that a switch takes to change one rule, if its profile gives no rate. Zhao et al. measured it."""


@dataclass(frozen=True)
class Pipeline:
    """The table of each stage, in the order that a packet meets them."""

    admit: int
    ingress: int
    reroute: int
    default: int
    read_only_table_0: bool = False
    """Whether the switch itself leads packets from table 0 to the first stage."""

    @classmethod
    def over(cls, tables: list[int], read_only_table_0: bool = False) -> "Pipeline":
        admit, ingress, reroute, default = tables if len(tables) == STAGES else tables[:1] * STAGES
        return cls(admit, ingress, reroute, default, read_only_table_0)

    @property
    def single_table(self) -> bool:
        return self.admit == self.default

    @property
    def tables(self) -> list[int]:
        return sorted({self.admit, self.ingress, self.reroute, self.default})


MULTI_TABLE = Pipeline(0, 1, 2, 3)


@dataclass(frozen=True)
class TableFeatures:
    size: int
    next_tables: bytes
    general: bool
    """Whether it matches MAC and IP addresses, and can send to a port."""
    pushes_vlan: bool


@dataclass(frozen=True)
class Abilities:
    """What a switch has said. It may describe no tables."""

    tables: Mapping[int, TableFeatures] = field(default_factory=dict)
    meters: bool = False
    failover: bool = False
    select: bool = False

    def chain(self, read_only_table_0: bool = False) -> list[int]:
        """Up to four general tables that a packet can pass in turn, from table 0."""
        if 0 not in self.tables:
            return []
        found = [0] if self.tables[0].general and not read_only_table_0 else []
        at = 0
        while len(found) < STAGES:
            onward = [n for n in self.tables[at].next_tables if n > at and n in self.tables and self.tables[n].general]
            if not onward:
                break
            found.append(at := min(onward))
        return found


@dataclass(frozen=True)
class Profile:
    pipeline: Pipeline = MULTI_TABLE
    vlan_push: bool = True
    meters: bool = False
    failover: bool = False
    select: bool = False
    table_sizes: Mapping[int, int] = field(default_factory=dict)
    """Of the pipeline's tables, where known."""
    rules_per_second: float = math.inf
