"""Traffic as a table of cells: where it starts, and which of the layouts it has."""

from collections.abc import Sequence
from itertools import takewhile

from hybridsdn.formats.demands.builder import TrafficBuilder
from hybridsdn.formats.demands.cells import Row, Table
from hybridsdn.formats.demands.long_columns import Columns, assign_roles, by_content, by_heading
from hybridsdn.formats.demands.long_table import read_long
from hybridsdn.formats.demands.numbers import is_number
from hybridsdn.formats.demands.square_table import read_square, square_under
from hybridsdn.formats.demands.wide_table import Wide, bare_shape, read_bare, read_wide, wide_under
from hybridsdn.formats.rate_units import unit_rate
from hybridsdn.formats.source import WrongKindError
from hybridsdn.model.errors import UserError
from hybridsdn.model.traffic import Traffic

_TITLE_ROWS = 50


def _take_titles(builder: TrafficBuilder, table: Table, before: int) -> None:
    for row in table.rows():
        if row.line >= before:
            break
        builder.remark(row.line, row.text)


def _long(builder: TrafficBuilder, table: Table, columns: Columns, after: int | None = None) -> Traffic:
    """`after` is the line before the first row, for a table with no heading of its own."""
    _take_titles(builder, table, columns.heading.line)
    after = columns.heading.line if after is None else after
    assign_roles(builder, columns, [row for row in table.head if row.line > after])
    return read_long(builder, table, columns, after)


def _wide(builder: TrafficBuilder, table: Table, wide: Wide, first: int) -> Traffic:
    _take_titles(builder, table, first)
    return read_wide(builder, table, wide)


def _commented_heading(table: Table) -> Row | None:
    """The last comment before the first row, if it has as many cells. numpy writes its heading so."""
    comments = list(takewhile(lambda row: row.is_comment, table.rows()))[-1:]
    if not comments or not table.head:
        return None
    text = comments[0].text.lstrip("# ")
    fitting = (cells for cells in (table.split(text), text.split()) if len(cells) == len(table.head[0].cells))
    return next((Row(comments[0].line, cells) for cells in fitting), None)


def _named_columns(builder: TrafficBuilder, table: Table, commented: Row | None) -> Columns | None:
    """The heading that names a source and a target. A title may have those words too, but no switches under them."""
    found = None
    for heading in [*filter(None, [commented]), *table.head[:_TITLE_ROWS]]:
        rows = [row for row in table.head if row.line > heading.line]
        if columns := by_heading(builder, heading, rows):
            if rows and builder.find(rows[0].cell(columns.source)) is not None:
                return columns
            found = found if heading is commented else found or columns
    return found


def _is_a_flow(builder: TrafficBuilder, table: Table, row: Row) -> bool:
    """Whether a first row is a source, a target and a demand, perhaps after a time."""
    cells, size, find = row.cells, len(builder.order), builder.find
    if len(cells) not in (3, 4) or not is_number(cells[-1]) or None in map(find, cells[-3:-1]):
        return False
    # Where switches are named by numbers, the same row could be part of a matrix or head one.
    if find(cells[-1]) is not None and not any(map(str.isdigit, cells[0])) and find(cells[0]) is None:
        return False
    if not all(map(is_number, cells)) or len(cells) not in (size, size**2):
        return True
    rows = table.length - sum(other.line < row.line for other in table.head)
    counts = any(cells == [str(first + n) for n in range(size)] for first in (0, 1))
    if len(cells) != size or (counts and rows % size == 1):
        return False
    # As a matrix it would have traffic on its diagonal, and as flows every row joins two switches.
    rest = [other.cells for other in table.head if other.line >= row.line and len(other.cells) == size]
    diagonal = any(other[n % size].strip("0.") for n, other in enumerate(rest))
    return bool(rows % size) or (diagonal and all(len({find(it[-3]), find(it[-2])} - {None}) == 2 for it in rest))


def _unheaded(builder: TrafficBuilder, table: Table, row: Row) -> Columns | None:
    if _is_a_flow(builder, table, row):
        titles = ["time", "source", "target", "demand"][-len(row.cells) :]
        columns = Columns(Row(row.line, titles), len(titles) - 3, len(titles) - 2)
    elif len(row.cells) == 4 and unit_rate(row.cells[3]) and _is_a_flow(builder, table, Row(row.line, row.cells[:3])):
        titles = ["source", "target", "demand", "unit"]
        columns = Columns(Row(row.line, titles), 0, 1)
    elif len(row.cells) in (2, 3) and builder.ends(row.cells[-2]) and is_number(row.cells[-1]):
        titles = ["time", "pair", "demand"][-len(row.cells) :]
        columns = Columns(Row(row.line, titles), len(titles) - 2, len(titles) - 2)
    else:
        return None
    builder.note(f"no heading: assumed {', '.join(titles)}")
    return columns


def _misfit(builder: TrafficBuilder, row: Row) -> UserError | None:
    """Why a row of mostly numbers is no traffic for the network."""
    cells, name, size = [cell for cell in row.cells if cell], builder.network.name, len(builder.order)
    odd = [cell for cell in cells if not is_number(cell) and builder.find(cell) is None]
    numbers = sum(map(is_number, cells))
    if numbers < 2 or 2 * numbers <= len(cells):
        return None
    if odd and (odd != cells[:1] or len(cells) == size**2):
        return builder.source.error(row.line, f"'{odd[0][:60]}' is neither a number nor a switch of {name}")
    return builder.source.error(
        row.line,
        f"{len(row.cells)} values on a line; {name} has {size} switches, so expected {size**2} for a matrix, "
        f"{size} lines of {size}, or a heading such as 'source,target,demand'",
    )


def _from_row(builder: TrafficBuilder, table: Table, row: Row, rest: Sequence[Row], misfit: bool) -> Traffic | None:
    """The traffic, if it starts at a row. After a `misfit`, which may be damaged data, only a heading starts it."""
    if not misfit and (columns := _unheaded(builder, table, row)):
        return _long(builder, table, columns, row.line - 1)
    if not misfit and (shape := bare_shape(builder, row)):
        _take_titles(builder, table, row.line)
        return read_bare(builder, table, row, *shape)
    if all(map(is_number, row.cells)):
        return None
    if wide := wide_under(builder, row, rest):
        return _wide(builder, table, wide, row.line)
    if rest and (square := square_under(builder, row, rest[0])):
        _take_titles(builder, table, row.line)
        return read_square(builder, table, square)
    columns = by_content(builder, row, rest)
    return _long(builder, table, columns) if columns else None


def read_table(builder: TrafficBuilder, table: Table) -> Traffic:
    commented = _commented_heading(table)
    if columns := _named_columns(builder, table, commented):
        return _long(builder, table, columns)
    if commented and (wide := wide_under(builder, commented, table.head)):
        return _wide(builder, table, wide, commented.line)
    misfit = None
    for start, row in enumerate(table.head[:_TITLE_ROWS]):
        if traffic := _from_row(builder, table, row, table.head[start + 1 :], misfit is not None):
            return traffic
        misfit = misfit or _misfit(builder, row)
    if compact := next((row for row in table.head[:_TITLE_ROWS] if row.cells[0] == "Row Labels"), None):
        raise builder.source.error(
            compact.line, "this pivot table has all its switches in one column; show it in tabular form"
        )
    raise misfit or WrongKindError(
        f"{builder.source.path}: no traffic found, or an unknown format; expected a heading such as "
        f"'source,target,demand', a table with the switches of {builder.network.name} along both sides, "
        "a column for each pair, or matrices of numbers"
    )
