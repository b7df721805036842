"""SNDlib's native and XML files, which hold a network, its demands, or both."""

import re
from array import array
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from hybridsdn.formats.demands.builder import TrafficBuilder
from hybridsdn.formats.networks.builder import NetworkBuilder
from hybridsdn.formats.rate_units import unit_rate
from hybridsdn.formats.source import Source, WrongKindError, plural
from hybridsdn.model.network import Network
from hybridsdn.model.traffic import Traffic, Unit

_ENTRY = re.compile(r"([^\s()]+)\s*(?:\(([^()]*)\))?([^()]*)(?:\(([^()]*)\))?")
_SECTION = re.compile(r"(META|NODES|LINKS|DEMANDS|ADMISSIBLE_PATHS)\s*\(", re.IGNORECASE)
_UNIT = re.compile(r"(?m)^[ \t]*unit[ \t]*=[ \t]*(\S+)|<(?:\w+:)?unit>\s*([^<\s]+)")
_MEGABIT = 1e6
# Each XML element's section, and where it has its pair and its amount.
_ELEMENTS = {
    "node": ("NODES", ("coordinates/x", "coordinates/y"), "none"),
    "link": ("LINKS", ("source", "target"), "preInstalledModule/capacity"),
    "demand": ("DEMANDS", ("source", "target"), "demandValue"),
}


class _Entry(NamedTuple):
    """One node, link or demand, from either form of the file."""

    section: str
    place: int | str
    name: str
    pair: list[str]
    """A switch's coordinates, or the ends of a link or a demand."""
    amount: str | None = None
    modules: tuple[str, ...] = ()


def _native_lines(source: Source) -> Iterator[tuple[int, str, str]]:
    section = ""
    for line, words in source.rows():
        text = " ".join(words).partition("#")[0].strip()
        if found := _SECTION.fullmatch(text):
            section = found[1].upper()
        elif text == ")":
            section = ""
        elif section:
            yield line, section, text
    if section:
        raise source.error(None, f"the {section} section is not closed; the file may be cut short")


def _native_entries(source: Source) -> Iterator[_Entry]:
    for line, section, text in _native_lines(source):
        if section in ("NODES", "LINKS", "DEMANDS"):
            found = _ENTRY.fullmatch(text) if len(text) < 10_000 else None
            pair, numbers, modules = ((found[n] or "").split() if found else [] for n in (2, 3, 4))
            amount = {"LINKS": numbers[:1], "DEMANDS": numbers[1:2]}.get(section, [""])
            if not found or not amount or len(pair) not in ((0, 2) if section == "NODES" else (2,)):
                raise source.error(line, f"this is not an entry of {section}; expected 'name ( a b ) ...'")
            yield _Entry(section, line, found[1], pair, amount[0], tuple(modules[::2]))


def _xml_entries(source: Source) -> Iterator[_Entry]:
    if not re.search(r"sndlib|<(\w+:)?(networkStructure|demands|nodes)\b", source.text[:65_536]):
        root = re.search(r"<([A-Za-z][\w:.-]{0,50})", source.text)
        raise WrongKindError(
            f"{source.path}: unknown format: XML that starts with <{root[1] if root else ''}>, "
            "which is neither SNDlib's nor GraphML"
        )
    for element in source.elements(_ELEMENTS):
        section, pair, amount = _ELEMENTS[element.tag]
        yield _Entry(
            section,
            f"{element.tag} '{element.get('id', '')}'",
            element.get("id", "").strip(),
            [element.findtext(part, "").strip() for part in pair],
            element.findtext(amount),
            tuple(module.text or "" for module in element.iterfind("additionalModules/addModule/capacity")),
        )


def _entries(source: Source) -> Iterator[_Entry]:
    return _xml_entries(source) if source.start().startswith("<") else _native_entries(source)


def _unit(source: Source) -> tuple[Unit | None, list[str]]:
    """The unit of the META section, or a note on one that is not known."""
    if not (found := _UNIT.search(source.text, 0, 65_536)):
        return None, []
    name = found[1] or found[2]
    rate = unit_rate(name)
    return (Unit(rate, name, "from the file"), []) if rate else (None, [f"the unit '{name}' is not known"])


def read_network(source: Source, builder: NetworkBuilder) -> Network:
    unit, notes = _unit(source)
    builder.notes += notes
    from_modules = 0
    for entry in _entries(source):
        if entry.section == "NODES":
            x, y = entry.pair if entry.pair and all(entry.pair) else (None, None)
            builder.switch(entry.place, entry.name, None, x, y)
        elif entry.section == "LINKS":
            capacity = source.number(entry.place, "capacity", entry.amount or 0)
            if not capacity and entry.modules:
                capacity = max(source.number(entry.place, "module capacity", module) for module in entry.modules)
                from_modules += 1
            ends = entry.pair[0], entry.pair[1]
            builder.link(entry.place, ends, capacity, unit=unit.rate if unit else _MEGABIT, both_ways=True)
    if from_modules:
        builder.notes.append(f"no installed capacity for {plural(from_modules, 'link')}: assumed its largest module")
    return builder.finish()


def _traffic(builder: TrafficBuilder, demands: Iterable[_Entry], unit: Unit | None) -> Traffic:
    names, ends, rates = [], array("q"), array("d")
    for demand in demands:
        names.append(demand.name)
        ends.extend(builder.switch(demand.place, end) for end in demand.pair)
        rates.append(builder.source.number(demand.place, "demand", demand.amount))
    if not names:
        raise WrongKindError(f"{builder.source.path}: it lists no demands; 'gravity' makes traffic for any network")
    source, target = np.frombuffer(ends, np.int64).reshape(-1, 2).T.copy()
    size = len(builder.network.switches)
    if len(names) > size and not np.isin(target * size + source, source * size + target).any():
        builder.note("no pair has a demand in both directions, and each goes one way only")
    scale = builder.unit(unit, "Mbit/s")
    return builder.finish(names if all(names) else None, source, target, np.frombuffer(rates)[None] * scale)


def read_traffic(source: Source, builder: TrafficBuilder) -> Traffic:
    unit, notes = _unit(source)
    for note in notes:
        builder.note(note)
    return _traffic(builder, (entry for entry in _entries(source) if entry.section == "DEMANDS"), unit)


def from_demands(builder: TrafficBuilder, demands: Mapping[tuple[str, str], float]) -> Traffic:
    """SNDlib's demands as topohub carries them."""
    entries = (_Entry("DEMANDS", " to ".join(ends), "", list(ends), str(rate)) for ends, rate in demands.items())
    return _traffic(builder, entries, None)
