"""A table with switches along the top and down the side, as people type it and as pivot tables make it."""

import re
from array import array
from collections.abc import Mapping
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from hybridsdn.formats.demands import headings
from hybridsdn.formats.demands.builder import TrafficBuilder
from hybridsdn.formats.demands.cells import Row, Table
from hybridsdn.formats.demands.headings import has_word, heading_unit, is_summary, sums_up_times, words
from hybridsdn.formats.demands.numbers import Numbers, is_amount, is_number
from hybridsdn.formats.rate_units import mentions
from hybridsdn.formats.source import quoted
from hybridsdn.model.traffic import Traffic


class Square(NamedTuple):
    """The heading of a square table."""

    heading: Row
    lead: int
    """The cells of a row before its numbers: none, a switch, or a time and a switch."""
    names: list[str]
    """What heads each column after those."""


def square_under(builder: TrafficBuilder, heading: Row, following: Row) -> Square | None:
    """If a row names the switches of a square."""
    cells = list(heading.cells)
    while not cells[-1]:
        cells.pop()
    from_zero = [str(number) for number in range(len(builder.order))]
    corner = next((n for n, cell in enumerate(cells[:3]) if builder.find(cell) is not None), None)
    if cells[1:] == from_zero and builder.find("0") is None:
        builder.count_switches_from_zero()
        corner = 1
    if corner == 2 and builder.find(following.cells[0]) is not None and builder.find(following.cell(1)) is None:
        # The first name is mistyped, which reading the square will say.
        corner = 1
    if corner is None or all(map(is_number, cells[:2])):
        return None
    if len(names := cells[corner:]) < (1 if corner and len(cells) == len(following.cells) else 2):
        return None
    if corner or len(following.cells) == len(heading.cells) + 1:
        labelled = builder.find(following.cell(max(corner, 1) - 1)) is not None or not any(following.cells[1:])
        return Square(heading, max(corner, 1), names) if labelled or len(names) > 1 else None
    unlabelled = not all(map(is_number, names)) and all(map(is_amount, following.cells))
    return Square(heading, 0, names) if unlabelled else None


def _rows_are_targets(square: Square, table: Table) -> bool:
    """By the words in the corner: 'to \\ from', the name that a pivot table gives its rows, or a title on that."""
    first = next(row for row in table.head if row.line > square.heading.line)
    for title in takewhile(lambda row: row.line < square.heading.line, table.rows()):
        said = re.search(r"\brows?\W{1,3}(?:are |is )?(?:the )?([a-z]+?)s?\b", title.text, re.IGNORECASE)
        if said and has_word(said[1], headings.SOURCE | headings.TARGET):
            return has_word(said[1], headings.TARGET)
    corner = " ".join(square.heading.cells[: square.lead]) if square.heading.cells != square.names else ""
    if not any(first.cells[1:]) and has_word(first.text, headings.SOURCE | headings.TARGET):
        corner = first.text
    elif square.lead == 2 and has_word(first.cells[0], headings.SOURCE | headings.TARGET):
        corner = first.cells[0]
    if down := re.search(r"(\w+)\W{0,2}(?:↓|\(rows?\))|rows?\W{1,3}(?:are )?(\w+)", corner, re.IGNORECASE):
        corner = down[1] or down[2]
    elif across := re.search(r"(\w+)\W{0,2}(?:→|->|\(columns?\))\W*$", corner, re.IGNORECASE):
        return has_word(across[1], headings.SOURCE)
    ends = [word for word in words(corner) if word in headings.SOURCE | headings.TARGET]
    return bool(ends) and ends[0] in headings.TARGET


class _Matrices:
    """Owns which matrix each row of a square belongs to. No matrix gets two rows for one switch."""

    def __init__(self, builder: TrafficBuilder) -> None:
        self._builder = builder
        self.times: dict[str, int] = {}
        self.matrix = array("i")
        self.switch = array("i")
        self._listed: list[dict[int, None]] = [{}]
        self._time = ""
        self.after_heading = False

    def add(self, row: Row, name: str, time: str | None) -> None:
        switch, number = self._builder.switch(row.line, name), len(self._listed) - 1
        if time is not None:
            self._time = time or self._time
            number = self.times.setdefault(self._time, len(self.times))
        elif switch in (listed := self._listed[-1]):
            # With no time column, a new matrix starts where the sources start over.
            number += self.after_heading or (switch == next(iter(listed)) and len(listed) > 1)
        if number == len(self._listed):
            self._listed.append({})
        if switch in self._listed[number]:
            when = "" if time is None else " at this time"
            raise self._builder.source.error(row.line, f"'{name}' already has a row{when}")
        self._listed[number][switch] = None
        self.matrix.append(number)
        self.switch.append(switch)
        self.after_heading = False


def _units(cells: list[str]) -> list[float | None]:
    return [mention.rate for cell in cells for mention in mentions(cell)]


def _require_no_demand(builder: TrafficBuilder, row: Row, unused: Mapping[str, str]) -> None:
    """A number in a column that was taken for remarks shows that its heading is a mistyped switch."""
    for name, cell in unused.items():
        if is_number(cell):
            builder.switch(row.line, name)


def read_square(builder: TrafficBuilder, table: Table, square: Square) -> Traffic:
    heading, lead, names = square
    summaries = [name for name in names if builder.find(name) is None and is_summary(name)]
    below = [row for row in table.head if row.line > heading.line]
    remarks = [
        name
        for column, name in enumerate(names)
        if builder.find(name) is None and not any(is_number(row.cell(lead + column)) for row in below)
    ]
    kept = [column for column, name in enumerate(names) if name not in summaries + remarks]
    if unused := [name for name in remarks if name and name not in summaries]:
        builder.note(f"columns that are not used: {quoted(unused, 20)}")
    across = [builder.switch(heading.line, names[column]) for column in kept]
    if len(set(across)) < len(across):
        raise builder.source.error(heading.line, "a switch heads two columns")
    for name in summaries:
        builder.leave_out_summary(name)

    numbers, matrices = Numbers(builder, table.delimiter, gaps=True), _Matrices(builder)
    for row in table.rows(heading.line):
        labels, cells = row.cells[:lead], row.cells[lead:]
        named = bool(lead) and builder.find(labels[-1]) is not None
        if row.cells == heading.cells or (not named and lead and cells[: len(names)] == names):
            if _units(labels) not in ([], _units(heading.cells[:lead])):
                raise builder.second_heading(row.line)
            matrices.after_heading = True
        elif sum(builder.find(cell) is not None and not is_number(cell) for cell in cells) > len(kept) / 2:
            raise builder.second_heading(row.line)
        elif (lead and not named and is_summary(labels[-1])) or (
            lead == 2 and sums_up_times(labels[0], next(iter(matrices.times), ""))
        ):
            builder.leave_out_summary(" ".join(labels).strip())
        elif row.is_comment or not (named or any(map(is_number, cells))):
            builder.remark(row.line, row.text)
        elif len(cells) <= kept[-1] or any(cells[len(names) :]):
            raise builder.source.error(row.line, f"expected {lead + len(names)} values, found {len(row.cells)}")
        else:
            _require_no_demand(builder, row, {name: row.cell(lead + names.index(name)) for name in remarks})
            name = labels[-1] if lead else names[kept[len(matrices.switch) % len(kept)]]
            matrices.add(row, name, labels[0] if lead == 2 else None)
            numbers.add(row.line, [cells[column] for column in kept])
    if not matrices.switch or (not lead and len(matrices.switch) % len(kept)):
        raise builder.source.error(heading.line, f"expected {len(kept)} rows of demands under this heading")

    corner = " ".join(heading.cells[:lead]) if heading.cells != names else ""
    rates = numbers.rates([heading_unit(builder, heading.line, corner)] * len(kept))
    down, row_of = np.unique(matrices.switch, return_inverse=True)
    matrix = np.array(matrices.matrix, np.int64)
    builder.require_room((count := int(matrix.max()) + 1) * len(down) * len(across))
    if not np.array_equal(matrix * len(down) + row_of, np.arange(count * len(down))):
        listed, rates = rates, np.zeros((count, len(down), len(across)))
        rates[matrix, row_of] = listed
    source, target = np.repeat(down.astype(np.int64), len(across)), np.tile(across, len(down))
    if _rows_are_targets(square, table):
        builder.note("by the words at its head, the table's rows are targets and its columns sources")
        source, target = target, source
    values = rates.reshape(count, -1)
    sends = values.any(axis=0)
    if len(across) > 2 and sends.sum() > 2 and not np.tril(rates.reshape(count, len(down), -1).any(axis=0)).any():
        builder.note("only one half of the table is filled, and each demand goes one way only")
    return builder.matrices(values, source, target, list(matrices.times))
