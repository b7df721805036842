"""The columns of a long table, which has a row for each flow: what each holds, by its heading and its first cells."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from hybridsdn.formats.demands import headings
from hybridsdn.formats.demands.builder import TrafficBuilder
from hybridsdn.formats.demands.cells import Row
from hybridsdn.formats.demands.headings import has_word, heads_times, is_summary, is_time, starts_with, words
from hybridsdn.formats.demands.numbers import is_amount, is_number
from hybridsdn.formats.rate_units import mentions
from hybridsdn.formats.source import WrongKindError, quoted
from hybridsdn.model.declared import folded
from hybridsdn.model.errors import suggest

_IDENTIFIERS = headings.NAME - {"flow"} | {"no", "nr", "number"}


@dataclass
class Columns:
    """The role of every column of one long table. Each has exactly one, and `ignored` holds the rest."""

    heading: Row
    source: int
    target: int
    """The same as `source` where one cell names both ends."""
    demands: list[int] = field(default_factory=list)
    """Several if there is one for each time."""
    time: list[int] = field(default_factory=list)
    name: int | None = None
    unit: int | None = None
    flow: list[int] = field(default_factory=list)
    """Those by which flows between two switches differ, such as ports."""
    ignored: list[int] = field(default_factory=list)

    def take_as_time(self, column: int) -> None:
        self.time.append(column)
        self.name = None if self.name == column else self.name
        self.ignored = [other for other in self.ignored if other != column]

    def title(self, column: int) -> str:
        return self.heading.cells[column] or f"column {column + 1}"


def _mostly(rows: Sequence[Row], column: int, holds: Callable[[str], object]) -> bool:
    cells = [cell for row in rows if (cell := row.cell(column))]
    return 2 * sum(bool(holds(cell)) for cell in cells) >= max(len(cells), 1)


def _ends_by_word(heading: Row, own: frozenset[str], other: frozenset[str]) -> list[int]:
    cells = [(column, cell) for column, cell in enumerate(heading.cells) if not has_word(cell, other)]
    first = [column for column, cell in cells if starts_with(cell, own)]
    return first or [column for column, cell in cells if own.intersection(words(cell)[1:2]) and len(words(cell)) == 2]


def by_heading(builder: TrafficBuilder, heading: Row, rows: Sequence[Row]) -> Columns | None:
    """If a row names a source and a target column."""
    sources = _ends_by_word(heading, headings.SOURCE, headings.TARGET)
    targets = _ends_by_word(heading, headings.TARGET, headings.SOURCE)
    if not sources or not targets:
        return None

    def best(role: str, columns: list[int]) -> int:
        # Of 'source' and 'source port', the one that holds switches is meant, and then the plainer.
        ranks = [
            (_mostly(rows, column, lambda cell: builder.find(cell) is not None), len(words(heading.cells[column])) == 1)
            for column in columns
        ]
        found = [column for column, rank in zip(columns, ranks, strict=True) if rank == max(ranks)]
        if len({tuple(builder.find(row.cell(column)) for row in rows) for column in found}) > 1:
            titles = quoted(heading.cells[column] for column in found)
            raise builder.source.error(heading.line, f"expected one {role} column, found {titles}")
        return found[0]

    return Columns(heading, best("source", sources), best("target", targets))


def by_content(builder: TrafficBuilder, heading: Row, rows: Sequence[Row]) -> Columns | None:
    """If under a row of words, just two columns hold switches, or one holds pairs of them."""
    width = len(heading.cells)
    if not rows or width < 2 or not all(heading.cells[1:]) or len(rows[0].cells) != width:
        return None
    known = headings.TIME | headings.DEMAND | headings.ROW_NUMBER
    free = [n for n, cell in enumerate(heading.cells) if not starts_with(cell, known) and not any(mentions(cell))]
    ends = [
        column
        for column in free
        if builder.find(rows[0].cells[column]) is not None
        and _mostly(rows, column, lambda cell: builder.find(cell) is not None)
    ]
    pairs = [n for n in range(width) if builder.ends(rows[0].cells[n]) and not builder.ends(heading.cells[n])]
    if len(ends) == 2 and width > 2 and not any(is_number(heading.cells[column]) for column in ends):
        first, second = (heading.cells[column] for column in ends)
        if has_word(first, headings.TARGET) or has_word(second, headings.SOURCE):
            ends.reverse()
        columns = Columns(heading, ends[0], ends[1])
        builder.note(f"'{columns.title(ends[0])}' is taken as the source, and '{columns.title(ends[1])}' as the target")
        return columns
    pairs = [column for column in pairs if not starts_with(heading.cells[column], headings.TIME)]
    return Columns(heading, pairs[0], pairs[0]) if len(pairs) == 1 else None


def _heads_a_time(cell: str) -> bool:
    return (
        is_time(cell) or is_number(cell) or (starts_with(cell, headings.TIME | {"h", "q", "w"}) and cell[-1].isdigit())
    )


def _chosen_column(builder: TrafficBuilder, columns: Columns, free: list[int], wanted: str) -> int:
    titles = {column: columns.title(column) for column in free}
    found = [column for column, title in titles.items() if folded(title) == folded(wanted)]
    found = found or [column for column, title in titles.items() if folded(title).startswith(folded(wanted))]
    if len(found) != 1:
        fix = suggest(wanted, titles.values())
        raise builder.source.error(columns.heading.line, f"--column: no one column is headed '{wanted}'; {fix}")
    return found[0]


def _demand_columns(builder: TrafficBuilder, columns: Columns, free: list[int], rows: Sequence[Row]) -> list[int]:
    cells, line = columns.heading.cells, columns.heading.line
    if builder.options.column:
        return [_chosen_column(builder, columns, free, builder.options.column)]
    possible = [
        column
        for column in free
        if cells[column]
        and not has_word(cells[column], headings.LINK_PROPERTY)
        and not (_IDENTIFIERS | headings.UNIT).intersection(words(cells[column])[-1:])
    ]
    numeric = [column for column in possible if _mostly(rows, column, is_amount)]
    named = [n for n in possible if starts_with(cells[n], headings.DEMAND) or any(it.rate for it in mentions(cells[n]))]
    named = [column for column in named if column in numeric] or named
    named = named or [n for n in numeric if has_word(cells[n], headings.DEMAND) or any(mentions(cells[n]))]
    if len(named) == 1:
        return named
    if times := [column for column in numeric if _heads_a_time(cells[column])]:
        return times
    other_roles = headings.TIME | headings.FLOW | headings.ROW_NUMBER | headings.ABOUT_A_FLOW
    found = named or [column for column in numeric if not has_word(cells[column], other_roles)]
    found = found or [column for column in free if starts_with(cells[column], headings.DEMAND)]
    if len(found) == 1:
        builder.note(f"'{cells[found[0]]}' is taken as the demand, being the only column that could be")
        return found
    titles = quoted((cells[column] for column in found), 6) or "0"
    error = builder.source.error(
        line, f"expected one demand column (demand, rate, traffic), found {titles}; name it with --column"
    )
    raise error if found else WrongKindError(str(error))


def assign_roles(builder: TrafficBuilder, columns: Columns, rows: Sequence[Row]) -> None:
    """Give a role to each column but the source and the target."""
    cells = columns.heading.cells
    free = [column for column in range(len(cells)) if column not in (columns.source, columns.target)]
    columns.demands = _demand_columns(builder, columns, free, rows)
    for column in (column for column in free if column not in columns.demands):
        cell, last = cells[column], set(words(cells[column])[-1:])
        label = not cell or starts_with(cell, headings.NAME | headings.ROW_NUMBER)
        if len(columns.demands) > 1 and is_summary(cell):
            builder.leave_out_summary(cell)
        elif any(mention.rate for mention in mentions(cell)):
            columns.ignored.append(column)
        elif heads_times(cell) or (label and _mostly(rows, column, is_time)):
            if not heads_times(cell):
                builder.note(f"'{columns.title(column)}' holds times, and is taken as the time")
            columns.time.append(column)
        elif (starts_with(cell, headings.UNIT) or last & headings.UNIT) and columns.unit is None:
            columns.unit = column
        elif columns.name is None and (
            starts_with(cell, headings.NAME) or re.fullmatch(r"(?i)demand.?(id|name)", cell)
        ):
            columns.name = column
        elif starts_with(cell, headings.NAME | headings.FLOW) or last & headings.FLOW:
            columns.flow.append(column)
        else:
            columns.ignored.append(column)
