"""SNDlib's native and XML files, which hold a network, its demands, or both. Links carry both directions."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hybridsdn.formats.demands.builder import TrafficBuilder, unit_rate
from hybridsdn.formats.networks.builder import NetworkBuilder
from hybridsdn.formats.source import Source, plural
from hybridsdn.model.network import Network
from hybridsdn.model.traffic import Traffic

_ENTRY = re.compile(r"([^\s()]+)\s*(?:\(([^()]*)\))?([^()]*)(?:\(([^()]*)\))?")
_SECTION = re.compile(r"(META|NODES|LINKS|DEMANDS|ADMISSIBLE_PATHS)\s*\(", re.IGNORECASE)
_MEGABIT = 1e6


class _Entry(NamedTuple):
    place: int | str
    name: str
    pair: list[str]
    """A switch's coordinates, or the ends of a link or a demand."""
    amount: str | None = None
    modules: tuple[str, ...] = ()


class _File(NamedTuple):
    sections: dict[str, list[_Entry]]
    unit: float | None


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


def _read_native(source: Source) -> _File:
    sections: dict[str, list[_Entry]] = {"NODES": [], "LINKS": [], "DEMANDS": []}
    unit = None
    for line, section, text in _native_lines(source):
        if section == "META" and (found := re.fullmatch(r"unit\s*=\s*(\S+)", text)):
            unit = unit_rate(found[1])
        elif section in sections:
            found = _ENTRY.fullmatch(text)
            pair, numbers, modules = ((found[n] or "").split() if found else [] for n in (2, 3, 4))
            amount = {"LINKS": numbers[:1], "DEMANDS": numbers[1:2]}.get(section, [""])
            if not found or not amount or len(pair) not in ((0, 2) if section == "NODES" else (2,)):
                raise source.error(line, f"this is not an entry of {section}; expected 'name ( a b ) ...'")
            sections[section].append(_Entry(line, found[1], pair, amount[0], tuple(modules[::2])))
    return _File(sections, unit)


def _read_xml(source: Source) -> _File:
    root = source.xml()

    def entries(path: str, pair: tuple[str, str], amount: str) -> list[_Entry]:
        return [
            _Entry(
                f"{element.tag} '{element.get('id', '')}'",
                element.get("id", "").strip(),
                [element.findtext(part, "").strip() for part in pair],
                element.findtext(amount),
                tuple(module.text or "" for module in element.iterfind("additionalModules/addModule/capacity")),
            )
            for element in root.iterfind(path)
        ]

    sections = {
        "NODES": entries(".//nodes/node", ("coordinates/x", "coordinates/y"), "none"),
        "LINKS": entries(".//links/link", ("source", "target"), "preInstalledModule/capacity"),
        "DEMANDS": entries(".//demands/demand", ("source", "target"), "demandValue"),
    }
    return _File(sections, unit_rate(root.findtext("meta/unit", "").strip()))


def _read(source: Source) -> _File:
    return _read_xml(source) if source.text.lstrip().startswith("<") else _read_native(source)


def read_network(source: Source, builder: NetworkBuilder) -> Network:
    sections, unit = _read(source)
    for node in sections["NODES"]:
        builder.switch(node.place, node.name, None, *(node.pair if all(node.pair) else ()))
    from_modules = 0
    for link in sections["LINKS"]:
        capacity = source.number(link.place, "capacity", link.amount or 0)
        if not capacity and link.modules:
            capacity = max(source.number(link.place, "module capacity", module) for module in link.modules)
            from_modules += 1
        builder.link(link.place, (link.pair[0], link.pair[1]), capacity, unit=unit or _MEGABIT, both_ways=True)
    if from_modules:
        builder.notes.append(f"no installed capacity for {plural(from_modules, 'link')}: assumed its largest module")
    return builder.finish()


def read_traffic(source: Source, builder: TrafficBuilder) -> Traffic:
    sections, unit = _read(source)
    demands = sections["DEMANDS"]
    if not demands:
        raise source.error(None, "it lists no demands")
    ends = np.array([[builder.switch(demand.place, end) for end in demand.pair] for demand in demands])
    rates = np.array([[source.number(demand.place, "demand", demand.amount) for demand in demands]])
    return builder.finish(
        [demand.name for demand in demands], ends[:, 0], ends[:, 1], rates * builder.unit(unit, "Mbit/s")
    )
