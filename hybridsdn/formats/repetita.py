"""REPETITA's .graph and .demands files. Switches are referred to by position, and rates are kbit/s."""

import numpy as np

from hybridsdn.formats.demands.builder import TrafficBuilder
from hybridsdn.formats.networks.builder import NetworkBuilder
from hybridsdn.formats.source import Source
from hybridsdn.model.arrays import Floats
from hybridsdn.model.network import Network
from hybridsdn.model.traffic import Traffic

_COLUMNS = {"NODES": "label x y", "EDGES": "label src dest weight bw", "DEMANDS": "label src dest bw"}


def _is_heading(words: list[str], section: str) -> bool:
    return [word.lower() for word in words[:2]] == _COLUMNS[section].split()[:2]


def _sections(source: Source) -> dict[str, list[tuple[int, list[str]]]]:
    sections: dict[str, list[tuple[int, list[str]]]] = {}
    announced, section = {}, ""
    for line, words in source.rows():
        if len(words) == 2 and words[0].upper() in _COLUMNS:
            section = words[0].upper()
            sections[section], announced[section] = [], (line, source.number(line, "count", words[1]))
        elif not section or len(words) < len(_COLUMNS[section].split()):
            raise source.error(line, f"expected '{_COLUMNS.get(section, 'NODES count')}'")
        elif sections[section] or not _is_heading(words, section):
            sections[section].append((line, words))
    for section, (line, count) in announced.items():
        if len(sections[section]) != count:
            raise source.error(line, f"{section} says {count:.0f} rows, and there are {len(sections[section])}")
    return sections


def read_network(source: Source, builder: NetworkBuilder) -> Network:
    sections = _sections(source)
    if "EDGES" not in sections:
        raise source.error(None, "it has no EDGES section")
    for position, (line, words) in enumerate(sections["NODES"]):
        builder.switch(line, position, " ".join(words[:-2]), *words[-2:])
    for line, (label, tail, head, weight, capacity, *_) in sections["EDGES"]:
        builder.link(line, (tail, head), capacity, weight, unit=1e3, name=label)
    return builder.finish()


def _quickly(source: Source, switches: int) -> tuple[list[str], Floats] | None:
    """A flawless file, read with no Python work for each number."""
    first, heading, *lines = source.text.strip().split("\n")
    if not lines or first.split()[1:] != [str(len(lines))] or not _is_heading(heading.split(), "DEMANDS"):
        return None
    try:
        numbers = np.loadtxt(lines, usecols=(1, 2, 3), comments=None, ndmin=2)
    except ValueError:
        return None
    ends = numbers[:, :2]
    flawless = len(numbers) == len(lines) and ((numbers >= 0) & (numbers < 1e30)).all() and (ends < switches).all()
    return ([line.split(None, 1)[0] for line in lines], numbers) if flawless and not (ends % 1).any() else None


def _carefully(source: Source, switches: int) -> tuple[list[str], Floats]:
    names, numbers = [], []
    for line, (label, *ends, rate) in ((line, words[:4]) for line, words in _sections(source)["DEMANDS"]):
        for end in ends:
            if not (end.isascii() and end.isdigit() and len(end) < 9 and int(end) < switches):
                raise source.error(line, f"'{end}' is not a switch; the network has 0 to {switches - 1}")
        names.append(label)
        numbers.append((*map(int, ends), source.number(line, "demand", rate)))
    return names, np.array(numbers, float).reshape(-1, 3)


def read_traffic(source: Source, builder: TrafficBuilder) -> Traffic:
    switches = len(builder.network.switches)
    names, numbers = (source.text.strip().count("\n") and _quickly(source, switches)) or _carefully(source, switches)
    source_of, target_of = numbers[:, 0].astype(np.int64), numbers[:, 1].astype(np.int64)
    return builder.finish(names, source_of, target_of, numbers[None, :, 2] * builder.unit(usual="kbit/s"))
