"""REPETITA's .graph and .demands files. Switches are referred to by position, and rates are kbit/s."""

import re
from array import array
from collections.abc import Iterator

import numpy as np

from hybridsdn.formats.demands.builder import TrafficBuilder
from hybridsdn.formats.networks.builder import NetworkBuilder
from hybridsdn.formats.source import Source
from hybridsdn.model.arrays import Floats
from hybridsdn.model.network import Network
from hybridsdn.model.traffic import Traffic

_COLUMNS = {"NODES": "label x y", "EDGES": "label src dest weight bw", "DEMANDS": "label src dest bw"}
_START = re.compile(r"\s*DEMANDS[ \t]+(\d{1,9})[ \t]*\nlabel[ \t]+src[ \t]+dest[ \t]+bw[ \t]*\n")


def _is_heading(words: list[str], section: str) -> bool:
    return [word.lower() for word in words[:2]] == _COLUMNS[section].split()[:2]


def _rows(source: Source) -> Iterator[tuple[str, int, list[str]]]:
    """The section, the line and the words of each row. A section must have as many as it announces."""
    section, announced, found, seen = "", (0, 0.0), 0, set()

    def require_all() -> None:
        if found != announced[1]:
            raise source.error(announced[0], f"{section} says {announced[1]:.0f} rows, and there are {found}")

    for line, words in source.rows():
        if len(words) == 2 and words[0].upper() in _COLUMNS:
            require_all()
            if (section := words[0].upper()) in seen:
                raise source.error(line, f"a second {section} section; give each matrix or network a file of its own")
            seen.add(section)
            announced = line, source.number(line, "count", words[1])
            found = 0
        elif not section or len(words) < len(_COLUMNS[section].split()):
            raise source.error(line, f"expected '{_COLUMNS.get(section, 'NODES count')}'")
        elif found or not _is_heading(words, section):
            found += 1
            yield section, line, words
    require_all()
    if "NODES" in seen and "EDGES" not in seen:
        raise source.error(None, "it has no EDGES section")


def read_network(source: Source, builder: NetworkBuilder) -> Network:
    for position, (section, line, words) in enumerate(_rows(source)):
        if section == "NODES":
            builder.switch(line, position, " ".join(words[:-2]), words[-2], words[-1])
        elif section == "EDGES":
            label, tail, head, weight, capacity = words[:5]
            builder.link(line, (tail, head), capacity, weight, unit=1e3, name=label)
    return builder.finish()


def _quickly(source: Source, switches: int) -> tuple[list[str], Floats] | None:
    """A flawless file, read with no Python work for each number."""
    if not (start := _START.match(source.text)) or "#" in source.text:
        return None
    names, numbers = list[str](), array("d")
    for block in source.blocks(start.end()):
        if lines := [line for line in block if line and not line.isspace()]:
            try:
                numbers.frombytes(np.loadtxt(lines, usecols=(1, 2, 3), comments=None, ndmin=2).tobytes())
            except ValueError:
                return None
            names += [line.split(None, 1)[0] for line in lines]
    rows = np.frombuffer(numbers).reshape(-1, 3)
    ends = rows[:, :2]
    flawless = len(rows) == len(names) == int(start[1]) and ((rows >= 0) & (rows < 1e30)).all()
    return (names, rows) if flawless and (ends < switches).all() and not (ends % 1).any() else None


def _carefully(source: Source, switches: int) -> tuple[list[str], Floats]:
    names, numbers = [], array("d")
    for line, (label, *ends, rate) in ((line, words[:4]) for part, line, words in _rows(source) if part == "DEMANDS"):
        for end in ends:
            if not (end.isascii() and end.isdigit() and len(end) < 9 and int(end) < switches):
                raise source.error(line, f"'{end}' is not a switch; the network has 0 to {switches - 1}")
        names.append(label)
        numbers.extend((*map(int, ends), source.number(line, "demand", rate)))
    return names, np.frombuffer(numbers).reshape(-1, 3)


def read_traffic(source: Source, builder: TrafficBuilder) -> Traffic:
    order = np.array(builder.order)
    names, numbers = _quickly(source, len(order)) or _carefully(source, len(order))
    for comment in re.finditer(r"(?m)^[ \t]*(#.*)", source.text[:65_536]):
        builder.remark(source.line_at(comment.start()), comment[1])
    source_of, target_of = (order[numbers[:, column].astype(np.int64)] for column in (0, 1))
    return builder.finish(names, source_of, target_of, numbers[None, :, 2] * builder.unit(usual="kbit/s"))
