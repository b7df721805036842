"""The YAML network file. docs/files.md describes it."""

import itertools
from dataclasses import replace
from functools import cached_property
from typing import Annotated, Literal

from pydantic import BeforeValidator, Field, model_validator

from hybridsdn.formats.document import read_document
from hybridsdn.formats.networks.builder import connectivity_notes
from hybridsdn.formats.source import Source, plural
from hybridsdn.model.declared import (
    LinkEntry,
    Rate,
    Section,
    SwitchEntry,
    find_switch,
    implied_dpid,
    require_distinct,
)
from hybridsdn.model.network import DEFAULT_CAPACITY, Network, Switch, cabled
from hybridsdn.model.units import format_rate


class _Switch(SwitchEntry):
    hosts: Annotated[int, Field(ge=0, le=1000)] = 0


_BareName = BeforeValidator(lambda entry: {"name": entry} if isinstance(entry, str) else entry)
_BarePair = BeforeValidator(lambda entry: {"between": entry} if isinstance(entry, list) else entry)


class _NetworkFile(Section):
    version: Literal["1"] = "1"
    name: str = ""
    link_capacity: Rate | None = None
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
            Switch(entry.name, dpid, entry.hosts, entry.rule_budget, entry.position)
            for entry, dpid in zip(self.switches, dpids, strict=True)
        ]

    @cached_property
    def cables(self) -> list[tuple[int, int, float | None, float]]:
        positions = {switch.name: position for position, switch in enumerate(self.nodes)}
        found = []
        for row, entry in enumerate(self.links):
            one, other = (find_switch(name, positions, "links", row, "between") for name in entry.between)
            found.append((one, other, entry.capacity, entry.weight))
        return found

    @model_validator(mode="after")
    def _resolve_names(self) -> "_NetworkFile":
        _ = self.cables
        return self


def read_network_file(source: Source, link_capacity: float | None) -> Network:
    """`link_capacity` is the user's value for links to which the file gives none."""
    file = read_document(source.path, source.text, _NetworkFile)
    usual = file.link_capacity or link_capacity or DEFAULT_CAPACITY
    cables = [(one, other, rate or usual, weight) for one, other, rate, weight in file.cables if one != other]
    network = cabled(file.name or source.path.stem, file.nodes, cables)
    notes = connectivity_notes(network)
    if loops := len(file.cables) - len(cables):
        notes.append(f"{plural(loops, 'link')} from a switch to itself: left out")
    if not file.link_capacity and (missing := sum(not rate for _, _, rate, _ in file.cables)):
        notes.append(f"no capacity for {plural(missing, 'link')}: assumed {format_rate(usual)}")
    return replace(network, notes=tuple(notes))
