"""The YAML network file. docs/files.md describes it."""

import contextlib
import itertools
from dataclasses import replace
from functools import cached_property
from typing import Annotated, Literal

import yaml
from pydantic import BeforeValidator, Field, model_validator

from hybridsdn.formats.document import read_document, require_small
from hybridsdn.formats.generated import MAX_SWITCHES
from hybridsdn.formats.networks.builder import TOO_MANY_SWITCHES, connectivity_notes, lists_both_directions
from hybridsdn.formats.source import Source, plural
from hybridsdn.model.declared import (
    LinkEntry,
    Name,
    Rate,
    Section,
    SwitchEntry,
    find_switch,
    implied_dpid,
    require_distinct,
)
from hybridsdn.model.network import DEFAULT_CAPACITY, Network, Switch, cabled
from hybridsdn.model.units import format_rate

_DEEPEST = 100
_Groups = Annotated[list[Name], BeforeValidator(lambda names: [names] if isinstance(names, str) else names)]


class _Switch(SwitchEntry):
    """A switch as the configuration lists it, with what only a network file adds."""

    hosts: Annotated[int, Field(ge=0, le=1000)] = 0
    srlg: _Groups = Field(default_factory=list)


class _Link(LinkEntry):
    """A cable as the configuration lists it, with its shared-risk groups."""

    srlg: _Groups = Field(default_factory=list)


_BareName = BeforeValidator(lambda entry: {"name": entry} if isinstance(entry, str) else entry)
_BarePair = BeforeValidator(lambda entry: {"between": entry} if isinstance(entry, list) else entry)


class _NetworkFile(Section):
    """The whole file. Once it is valid, its switches are distinct and every link joins two of them."""

    version: Literal["1"] = "1"
    name: str = ""
    link_capacity: Rate | None = None
    switches: Annotated[list[Annotated[_Switch, _BareName]], Field(min_length=1)]
    links: list[Annotated[_Link, _BarePair]] = Field(default_factory=list)

    @cached_property
    def nodes(self) -> list[Switch]:
        stated = [implied_dpid(entry.name) if entry.dpid is None else entry.dpid for entry in self.switches]
        taken = set(stated)
        free = (dpid for dpid in itertools.count(1) if dpid not in taken)
        dpids = [next(free) if dpid is None else dpid for dpid in stated]
        require_distinct([entry.name for entry in self.switches], dpids)
        return [
            Switch(entry.name, dpid, entry.hosts, entry.rule_budget, entry.position, srlgs=tuple(entry.srlg))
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


def _require_few_switches(source: Source) -> None:
    """Counted from the parser's events, in a small part of the time and memory that reading them would take."""
    depth = count = 0
    key = ""
    with contextlib.suppress(yaml.YAMLError):
        for event in yaml.parse(source.text, getattr(yaml, "CSafeLoader", yaml.SafeLoader)):
            if depth == 1 and isinstance(event, yaml.ScalarEvent):
                key = event.value.strip().lower()
            count += depth == 2 and key == "switches" and isinstance(event, yaml.NodeEvent)
            if count > MAX_SWITCHES:
                raise source.error(None, TOO_MANY_SWITCHES)
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
            if depth > _DEEPEST:
                return


def read_network_file(source: Source, link_capacity: float | None) -> Network:
    """`link_capacity` is the user's value for links to which the file gives none."""
    require_small(source.path, source.text)
    _require_few_switches(source)
    file = read_document(source.path, source.text, _NetworkFile)
    usual = file.link_capacity or link_capacity or DEFAULT_CAPACITY
    cables = [(one, other, rate or usual, weight) for one, other, rate, weight in file.cables if one != other]
    network = cabled(file.name or source.path.stem, file.nodes, cables)
    groups = (tuple(entry.srlg) for entry, cable in zip(file.links, file.cables, strict=True) if cable[0] != cable[1])
    both_ways = (srlgs for srlgs in groups for _ in range(2))
    links = tuple(replace(link, srlgs=srlgs) for link, srlgs in zip(network.links, both_ways, strict=True))
    notes = [*source.notes, *connectivity_notes(network)]
    if lists_both_directions(cable[:2] for cable in cables):
        notes.append("every link is listed from both ends, which makes two cables; one entry carries both directions")
    if loops := len(file.cables) - len(cables):
        notes.append(f"{plural(loops, 'link')} from a switch to itself: left out")
    if not file.link_capacity and (missing := sum(not rate for _, _, rate, _ in file.cables)):
        notes.append(f"no capacity for {plural(missing, 'link')}: assumed {format_rate(usual)}")
    return replace(network, links=links, notes=tuple(notes))
