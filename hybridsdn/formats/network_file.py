"""The YAML network file. docs/topologies.md describes it."""

import itertools
from functools import cached_property
from pathlib import Path
from typing import Annotated, Literal

from pydantic import BeforeValidator, Field, model_validator

from hybridsdn.formats.document import read_document
from hybridsdn.model.declared import (
    LinkEntry,
    MisplacedError,
    Rate,
    Section,
    SwitchEntry,
    find_switch,
    implied_dpid,
    require_distinct,
)
from hybridsdn.model.network import DEFAULT_CAPACITY, Network, Switch, cabled


class _Switch(SwitchEntry):
    hosts: Annotated[int, Field(ge=0, le=1000)] = 0


_BareName = BeforeValidator(lambda entry: {"name": entry} if isinstance(entry, str) else entry)
_BarePair = BeforeValidator(lambda entry: {"between": entry} if isinstance(entry, list) else entry)


class _NetworkFile(Section):
    version: Literal["1"] = "1"
    name: str = ""
    link_capacity: Rate = DEFAULT_CAPACITY
    switches: Annotated[list[Annotated[_Switch, _BareName]], Field(min_length=1)]
    links: list[Annotated[LinkEntry, _BarePair]] = Field(default_factory=list)

    @cached_property
    def nodes(self) -> list[Switch]:
        stated = [implied_dpid(entry.name) if entry.dpid is None else entry.dpid for entry in self.switches]
        taken = set(stated)
        free = (dpid for dpid in itertools.count(1) if dpid not in taken)
        dpids = [next(free) if dpid is None else dpid for dpid in stated]
        require_distinct([entry.name for entry in self.switches], dpids)
        return [
            Switch(entry.name, dpid, entry.hosts, entry.rule_budget)
            for entry, dpid in zip(self.switches, dpids, strict=True)
        ]

    @cached_property
    def cables(self) -> list[tuple[int, int, float, float]]:
        positions = {switch.name: position for position, switch in enumerate(self.nodes)}
        found = []
        for row, entry in enumerate(self.links):
            one, other = (find_switch(name, positions, "links", row, "between") for name in entry.between)
            if one == other:
                raise MisplacedError("both ends are the same switch; name two", "links", row, "between")
            found.append((one, other, entry.capacity or self.link_capacity, entry.weight))
        return found

    @model_validator(mode="after")
    def _resolve_names(self) -> "_NetworkFile":
        _ = self.cables
        return self


def read_network_file(path: Path) -> Network:
    file = read_document(path, _NetworkFile)
    return cabled(file.name or path.stem, file.nodes, file.cables)
