"""A table with a matrix on each line: under a heading that names the pairs, or as bare numbers."""

import math
import re
from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from hybridsdn.formats.demands import headings
from hybridsdn.formats.demands.builder import TrafficBuilder
from hybridsdn.formats.demands.cells import Row, Table
from hybridsdn.formats.demands.headings import has_word, heading_unit, is_summary, is_time, starts_with, sums_up_times
from hybridsdn.formats.demands.numbers import Numbers, is_amount, is_number
from hybridsdn.formats.rate_units import mentions
from hybridsdn.formats.source import quoted
from hybridsdn.model.arrays import Floats
from hybridsdn.model.traffic import Traffic, Unit

_ARROW = re.compile(r"(.+?)\s*(?:-+>|=>|→|>| to )\s*(.+)")
_BOTH_WAYS = re.compile(r"<-*>|<=>|↔")


class Wide(NamedTuple):
    """The heading of a table with a column for each pair."""

    heading: Row
    """The last row of it, if it has two."""
    pairs: dict[int, tuple[str, str]]
    """The source and the target that head each column of demands."""


def _pair_in(builder: TrafficBuilder, cell: str) -> tuple[str, str] | None:
    """The pair that a heading names, beside which it may have a unit."""
    if found := builder.ends(cell):
        return found
    bare = re.sub(r"\s*[(\[][^()\[\]]*[)\]]$", "", cell)
    for mention in mentions(bare):
        bare = bare.replace(mention.text, "") if mention.rate else bare
    return builder.ends(bare.strip(" _:")) if bare != cell else None


def _or_merged(left: str, cell: str) -> str:
    """A merged cell has its text only in its first column."""
    return cell or left


def wide_under(builder: TrafficBuilder, heading: Row, following: Sequence[Row]) -> Wide | None:
    """If a row names a pair for each column, or names sources over a row of targets as pandas does."""
    if not following or all(map(is_number, heading.cells[-2:])):
        return None
    pairs = {n: pair for n, cell in enumerate(heading.cells) if not is_time(cell) and (pair := _pair_in(builder, cell))}
    if any(is_amount(following[0].cell(column)) for column in pairs) and not is_number(heading.cells[-1]):
        return Wide(heading, pairs)
    upper = list(accumulate(heading.cells, _or_merged))
    lower = following[0]
    both = enumerate(zip(upper, lower.cells, strict=False))
    pairs = {column: ends for column, ends in both if None not in map(builder.find, ends)}
    if len(pairs) < max(len(upper) - 2, 2) or any(map(is_number, lower.cells)):
        return None
    if has_word(heading.cells[0], headings.TARGET) and 0 not in pairs:
        pairs = {column: (source, target) for column, (target, source) in pairs.items()}
    return Wide(lower, pairs)


def _read_lines(
    builder: TrafficBuilder, table: Table, rows: tuple[Row, int], columns: Sequence[int], labels: Sequence[int]
) -> tuple[Numbers, list[str]]:
    """Some columns of each line, and its label. `rows` is one as wide as all, and the line that they follow."""
    model, after = rows
    numbers = Numbers(builder, table.delimiter, gaps=model.line == after)
    times: list[str] = []
    width = max([*columns, *labels, *(n for n, cell in enumerate(model.cells) if cell)]) + 1
    adjacent = slice(columns[0], columns[-1] + 1) if columns[-1] - columns[0] + 1 == len(columns) else None
    for row in table.rows(after):
        label = " ".join(row.cell(column) for column in labels).strip()
        if model.line == after and row.cells == model.cells:
            continue
        if not is_number(row.cell(columns[0])) and not any(is_number(row.cell(column)) for column in columns):
            if any(_pair_in(builder, cell) or builder.find(cell) is not None for cell in row.cells[1:]):
                raise builder.second_heading(row.line)
            builder.remark(row.line, row.text)
        elif label and not label[0].isdigit() and sums_up_times(label, times[0] if times else ""):
            builder.leave_out_summary(label)
        elif len(row.cells) <= columns[-1] or any(row.cells[width:]):
            raise builder.source.error(row.line, f"expected {width} values, found {len(row.cells)}")
        elif times and times[0] and not label:
            raise builder.source.error(row.line, "this row has no time; if it holds totals, label it 'Total'")
        else:
            numbers.add(row.line, row.cells[adjacent] if adjacent else [row.cells[column] for column in columns])
            times.append(label)
    if not times:
        raise builder.source.error(model.line, "no demands follow this heading")
    return numbers, times if times[0] else []


def read_wide(builder: TrafficBuilder, table: Table, wide: Wide) -> Traffic:
    heading, pairs = wide
    labels, unused = [], []
    for column, cell in enumerate(heading.cells):
        if column in pairs or (not cell and column > min(pairs)):
            continue
        if _BOTH_WAYS.search(cell):
            raise builder.source.error(heading.line, f"'{cell}' names both directions; give each a column")
        if arrow := _ARROW.fullmatch(cell):
            pairs[column] = arrow[1], arrow[2]
        elif is_summary(cell):
            builder.leave_out_summary(cell)
        elif column == 0 or starts_with(cell, headings.TIME):
            labels.append(column)
        else:
            unused.append(cell)
    for cell in [*unused, *(heading.cells[column] for column in labels)]:
        if any(builder.find(part) is not None for part in re.split(r"[-_:/|]", cell) if part != cell):
            raise builder.source.error(heading.line, f"'{cell}' is not two switches of {builder.network.name}")
    if unused:
        builder.note(f"columns that are not used: {quoted(unused, 20)}")
    columns = sorted(pairs)
    ends = np.array([[builder.switch(heading.line, name) for name in pairs[column]] for column in columns])
    if len(np.unique(ends, axis=0)) < len(ends):
        raise builder.source.error(heading.line, "a pair heads two columns; keep one, or add them up")
    numbers, times = _read_lines(builder, table, (heading, heading.line), columns, labels)
    if labels and any(mention.rate for mention in mentions(heading.cells[labels[0]])):
        builder.remark(heading.line, heading.cells[labels[0]])
    units: list[Unit | None] = [
        None if builder.ends(cell) or builder.find(cell) is not None else heading_unit(builder, heading.line, cell)
        for cell in (heading.cells[column] for column in columns)
    ]
    return builder.finish(None, ends[:, 0], ends[:, 1], numbers.rates(units), times)


def unnamed_matrices(builder: TrafficBuilder, values: Floats, size: int, times: Sequence[str] = ()) -> Traffic:
    """From matrices of `size` rows and columns, which is that of one of the builder's orders."""
    order, names = next(found for found in builder.orders() if len(found[0]) == size)
    if not builder.options.order:
        builder.note(f"no switch is named: rows are sources, in the order {quoted(names)}; --order sets it")
    return builder.matrices(values.reshape(-1, size * size), np.repeat(order, size), np.tile(order, size), times)


def usual_unit(builder: TrafficBuilder, width: int) -> str:
    return "abilene" if width == 144 and builder.network.name.lower().startswith("abilene") else "bit/s"


def _filled(row: Row) -> list[str]:
    return row.cells[: max(column for column, cell in enumerate(row.cells) if cell) + 1]


def bare_shape(builder: TrafficBuilder, row: Row) -> tuple[int, int] | None:
    """For a row of numbers: the size of the matrices that it fits, and how many cells of time come first."""
    cells, sizes = _filled(row), [len(order) for order, _ in builder.orders()]
    sizes.sort(key=lambda size: size != len(builder.order))
    for size in sizes:
        lead = len(cells) - size * size
        if len(cells) == size:
            lead = 0
        if (lead in (0, 1) or (lead == 2 and all(map(is_time, cells[:2])))) and all(map(is_number, cells[lead:])):
            return size, lead
    return None


def _numbers_the_columns(table: Table, row: Row, size: int, lead: int) -> bool:
    """Whether a first row is a heading that counts the columns, as pandas writes one."""
    cells = _filled(row)
    counts = [[str(first + n) for n in range(len(part))] == part for part in (cells, cells[lead:]) for first in (0, 1)]
    if not any(counts):
        return False
    rows = table.length - table.head.index(row)
    return rows > 1 if len(cells) > size else rows % size == 1


def read_bare(builder: TrafficBuilder, table: Table, first: Row, size: int, lead: int) -> Traffic:
    """Only numbers, from a row on: a flattened matrix on each line, or one row of a matrix."""
    after, width = first.line - 1, len(_filled(first))
    if _numbers_the_columns(table, first, size, lead):
        builder.note(f"line {first.line} counts the columns: taken as a heading")
        after, first = first.line, table.head[table.head.index(first) + 1]
    numbers, times = _read_lines(builder, table, (first, after), range(lead, width), range(lead))
    rates = numbers.rates([None] * (width - lead), usual_unit(builder, width))
    if rates.size % (size * size):
        raise builder.source.error(
            first.line, f"{len(rates):,} lines of {size} values; a matrix of {builder.network.name} has {size} lines"
        )
    if lead == 1 and is_number(times[0]) and rates[0, -1]:
        if math.isclose(rates[0, -1], rates[0, :-1].sum(), rel_tol=1e-3) and np.count_nonzero(rates[0]) > 2:
            raise builder.source.error(first.line, "the last column looks like a total; remove it")
        builder.note(f"the first column, from '{times[0]}', is taken as the time")
    return unnamed_matrices(builder, rates, size, times)
