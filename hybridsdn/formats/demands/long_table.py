"""A table with a row for each flow.

Rows with the same source and target add up on the links. That is right for flows which are sent at once, and wrong
for one flow at several times. So where such rows differ in a column that has no role, the column either becomes the
time or the file is refused.
"""

import re
from array import array
from collections.abc import Collection
from itertools import chain, pairwise

import numpy as np

from hybridsdn.formats.demands import headings
from hybridsdn.formats.demands.builder import TrafficBuilder
from hybridsdn.formats.demands.cells import Row, Table
from hybridsdn.formats.demands.flows import PackedNames, combined, count_distinct
from hybridsdn.formats.demands.headings import has_word, heading_unit, is_summary, is_time, starts_with, sums_up_times
from hybridsdn.formats.demands.long_columns import Columns
from hybridsdn.formats.demands.numbers import Numbers, is_number
from hybridsdn.formats.rate_units import mentions, unit_rate
from hybridsdn.formats.source import WrongKindError, plural, quoted
from hybridsdn.model.arrays import Ints
from hybridsdn.model.traffic import Traffic

_SAMPLE = 200


def _count_up(values: Collection[str]) -> bool:
    """Whether labels are evenly spaced numbers, perhaps after one word, as 0, 5, 10 and 'week 1', 'week 2' are."""
    found = [re.fullmatch(r"(\D*)(\d{1,15}(?:\.\d+)?)", value) for value in values]
    if not all(found) or len({each[1] for each in found if each}) > 1:
        return False
    numbers = sorted(float(each[2]) for each in found if each)
    return len({round(later - earlier, 6) for earlier, later in pairwise(numbers)}) == 1


class _Rows:
    """One pass over a long table. It keeps a few numbers for each row, and no row's text but its name."""

    def __init__(self, builder: TrafficBuilder, table: Table, columns: Columns, after: int) -> None:
        self._builder = builder
        self._columns = columns
        self._known: dict[tuple[str, str], int] = {}
        self._above = ""
        """The last source, which a pivot table does not repeat."""
        self._time_above = [""] * len(columns.time)
        self.numbers = Numbers(builder, table.delimiter, gaps=len(columns.demands) > 1)
        self.times: dict[str, int] = {}
        self.names = PackedNames()
        self.samples: dict[int, set[str]] = {column: set() for column in columns.flow + columns.ignored}
        self.captions: list[int] = []
        """The rows that follow a caption, a comment or the heading again."""
        self.gaps = array("i")
        """The rows that follow an empty line."""
        self._pairs = array("q")
        self._time = array("q")
        self._hashes = {column: array("q") for column in self.samples}
        self._read(table, after)

    def __len__(self) -> int:
        return len(self._pairs)

    @property
    def pair(self) -> Ints:
        return np.frombuffer(self._pairs, np.int64)

    @property
    def time(self) -> Ints:
        return np.frombuffer(self._time, np.int64) if self._time else np.zeros(len(self), np.int64)

    def values(self, column: int) -> Ints:
        """Equal where the column's cells are."""
        return np.frombuffer(self._hashes[column], np.int64)

    def _read(self, table: Table, last: int) -> None:
        columns, known = self._columns, self._known
        width = len(columns.heading.cells)
        for row in table.rows(last):
            cells = row.cells
            pair = known.get((cells[columns.source], cells[columns.target])) if len(cells) == width else None
            if pair is None and (pair := self._unusual(row)) is None:
                continue
            if columns.time and not self._add_time(row):
                continue
            if row.line > last + 1:
                self.gaps.append(len(self._pairs))
            last = row.line
            self._above = cells[columns.source] or self._above
            self._pairs.append(pair)
            self.numbers.add(last, self._demands(row))
            if columns.name is not None:
                self.names.append(row.cell(columns.name))
            for column, hashes in self._hashes.items():
                hashes.append(hash(cell := row.cell(column)))
                if len(self.samples[column]) < _SAMPLE:
                    self.samples[column].add(cell)

    def _demands(self, row: Row) -> list[str]:
        cells = [row.cells[column] for column in self._columns.demands]
        if self._columns.unit is None or not (unit := row.cell(self._columns.unit)):
            return cells
        if unit_rate(unit) is None:
            raise self._builder.source.error(row.line, f"'{unit}' is not a unit of rate; write it like Mbit/s")
        return [cell and f"{cell} {unit}" for cell in cells]

    def _add_time(self, row: Row) -> bool:
        """False for a row of totals."""
        cells = [row.cell(column) for column in self._columns.time]
        if not all(cells):
            # Merged cells and pivot tables write a time once.
            filled = [cell or above for cell, above in zip(cells, self._time_above, strict=True)]
            if not any(filled):
                raise self._builder.source.error(row.line, "this row has no time")
            if filled != cells:
                self._builder.note("rows with no time take that of the row above")
            cells = filled
        label = " ".join(cells)
        if label not in self.times and sums_up_times(label, next(iter(self.times), "")):
            self._builder.leave_out_summary(label)
            return False
        self._time_above = cells
        self._time.append(self.times.setdefault(label, len(self.times)))
        return True

    def _holds_no_flow(self, row: Row) -> bool:
        """Whether a row is the heading again, a comment, a total or a caption. The last three get a note."""
        builder, columns = self._builder, self._columns
        if row.text.lower() == columns.heading.text.lower():
            self.captions.append(len(self))
            return True
        if not row.is_comment:
            ends = row.cell(columns.source), row.cell(columns.target)
            strangers = [end for end in ends if builder.find(end) is None and not builder.ends(end)]
            demands = [row.cell(column) for column in columns.demands]
            has_demand = any(map(is_number, demands))
            summary = next(filter(is_summary, strangers if any(ends) else row.cells), None)
            if summary or (has_demand and not any(ends)):
                builder.leave_out_summary(summary or "a row with no switches")
                return True
            if all(any(starts_with(cell, end) for cell in strangers) for end in (headings.SOURCE, headings.TARGET)):
                raise builder.second_heading(row.line)
            filled = all(ends) and any(demands) and not any(mentions(row.text))
            first = re.split(r"[,;|\t]", row.cells[0])[0]
            if has_demand or filled or len(strangers) < 2 or builder.find(first) is not None:
                return False
        builder.remark(row.line, row.text)
        self.captions.append(len(self))
        return True

    def _unusual(self, row: Row) -> int | None:
        """The pair of a row whose ends or width are new, or None if it holds no flow."""
        builder, columns, width = self._builder, self._columns, len(self._columns.heading.cells)
        if self._holds_no_flow(row):
            return None
        if len(row.cells) <= max(columns.source, columns.target, *columns.demands) or any(row.cells[width:]):
            raise builder.source.error(row.line, f"expected {width} values, found {len(row.cells)}")
        written = row.cells[columns.source], row.cells[columns.target]
        if columns.source == columns.target:
            if not (ends := builder.ends(written[0])):
                raise builder.source.error(row.line, f"'{written[0]}' is not two switches of {builder.network.name}")
        else:
            ends = written[0] or self._above, written[1]
            if ends != written:
                builder.note("rows with no source take that of the row above")
        pair = builder.switch(row.line, ends[0]) * len(builder.network.switches) + builder.switch(row.line, ends[1])
        if written[0] and len(self._known) < 100_000:
            self._known[written] = pair
        return pair


def _is_a_series(flow: Ints, time: Ints, least: float) -> bool:
    """Whether flows come again at other times, and at least a share of all times by all flows have a row."""
    cells, flows = count_distinct(combined(flow, time)), count_distinct(flow)
    return cells > flows and cells >= least * flows * count_distinct(time)


def _numbers_times(heading: str, samples: Collection[str], flow: Ints, values: Ints) -> bool:
    """Whether a column's numbers are times: evenly spaced for most flows, or the same for every one of several."""
    if has_word(heading, headings.LINK_PROPERTY | headings.ABOUT_A_FLOW):
        return False
    if _count_up(samples):
        return _is_a_series(flow, values, 0.6)
    return all(map(is_number, samples)) and count_distinct(flow) > 1 and _is_a_series(flow, values, 1.0)


def _hidden_time(builder: TrafficBuilder, columns: Columns, rows: _Rows, flow: Ints, named: bool) -> int | None:
    """An ignored column that is the time. Refuses the file if rows would be added up across any other.

    `named` says that each row is known to be a flow of its own.
    """
    if not columns.ignored:
        return None
    flow = combined(flow, rows.time)
    flows, cells = count_distinct(flow), columns.heading.cells

    def numbers_the_rows(column: int) -> bool:
        plain = not cells[column] or starts_with(cells[column], headings.ROW_NUMBER)
        return plain and count_distinct(rows.values(column)) == len(rows)

    differing = [
        column
        for column in columns.ignored
        if flows < len(rows)
        and count_distinct(combined(flow, rows.values(column))) > flows
        and not numbers_the_rows(column)
    ]
    clocks = (column for column in differing if all(map(is_time, rows.samples[column])))
    counts = (n for n in differing if _numbers_times(cells[n], rows.samples[n], flow, rows.values(n)))
    if (time := next(chain(clocks, counts), None)) is not None:
        return time
    unknown = [column for column in differing if not starts_with(cells[column], headings.ABOUT_A_FLOW)]
    if unknown and not named:
        raise builder.source.error(
            columns.heading.line,
            f"some rows have the same source and target and differ in '{columns.title(unknown[0])}' "
            f"({quoted(sorted(rows.samples[unknown[0]]))}), which is not a known column; head it 'time' if each "
            "value is a matrix of its own, or 'flow' if the rows are sent at once",
        )
    return None


def _id_of_matrices(columns: Columns, rows: _Rows, flow: Ints) -> int | None:
    """The column of ids, if each is shared by many flows and they count up."""
    if columns.name is None or columns.time or starts_with(columns.title(columns.name), frozenset({"flow"})):
        return None
    if count_distinct(combined(flow, rows.names.hashes)) == count_distinct(rows.names.hashes):
        return None
    samples = set(rows.names[: _SAMPLE**2])
    return columns.name if _numbers_times("", samples, flow, rows.names.hashes) else None


def _blocks_as_times(rows: _Rows, flow: Ints) -> Ints | None:
    """The block of each row, if the table is several tables of the same flows, one after another."""
    for starts, least in ((rows.captions, 0.5), (rows.gaps, 1.0)):
        inner = np.unique([start for start in starts if 0 < start < len(rows)])
        if len(inner) and (starts is rows.captions or count_distinct(flow) > 1):
            block = np.searchsorted(inner, np.arange(len(rows)), side="right")
            if _is_a_series(flow, block, least):
                return block
    return None


def _require_no_totals(builder: TrafficBuilder, columns: Columns, rows: _Rows) -> None:
    for column in columns.flow:
        totals = [value for value in rows.samples[column] if is_summary(value)]
        if totals and len(rows.samples[column]) > 1:
            raise builder.source.error(
                columns.heading.line,
                f"'{columns.title(column)}' has rows for '{totals[0]}' beside its parts, "
                "which would count twice; keep one or the other",
            )


def read_long(builder: TrafficBuilder, table: Table, columns: Columns, after: int) -> Traffic:
    """The rows after a line."""
    heading, rows = columns.heading, _Rows(builder, table, columns, after)
    if not len(rows):
        raise WrongKindError(str(builder.source.error(heading.line, "no demands follow this heading")))
    flow = combined(rows.pair, *map(rows.values, columns.flow))
    # An id that no two rows share may number the rows, and not the flows.
    names_repeat = bool(rows.names) and count_distinct(rows.names.hashes) < len(rows)
    hidden = _id_of_matrices(columns, rows, flow)
    if names_repeat:
        flow = combined(flow, rows.names.hashes)
    named = columns.name is not None and not names_repeat and columns.title(columns.name).lower() != "id"
    if hidden is None:
        hidden = _hidden_time(builder, columns, rows, flow, named)
    if hidden is not None:
        builder.note(f"'{columns.title(hidden)}' is taken as the time; if its rows are sent at once, head it 'flow'")
        columns.take_as_time(hidden)
        del rows, flow
        return read_long(builder, table, columns, after)

    if unused := [n for n in columns.ignored if heading.cells[n] or any(rows.samples[n])]:
        builder.note(f"columns that are not used: {quoted(map(columns.title, unused), 20)}")
    if columns.flow:
        _require_no_totals(builder, columns, rows)
        builder.note(f"rows that differ in {quoted(map(columns.title, columns.flow), 20)} are flows sent at once")
    rates = rows.numbers.rates([heading_unit(builder, heading.line, heading.cells[n]) for n in columns.demands])
    times, time = list(rows.times), rows.time
    if not times and (block := _blocks_as_times(rows, flow)) is not None:
        times, time = [str(number + 1) for number in range(block[-1] + 1)], block
        builder.note(f"the same flows are listed in {len(times):,} blocks: each is taken as a matrix")
    if not rows.names and (repeats := len(rows) - count_distinct(combined(flow, time))):
        builder.note(f"{plural(repeats, 'row')} with the ends of an earlier one: taken as further flows, sent at once")

    if times and len(columns.demands) == 1:
        return builder.series(times, time, flow, rows.pair, rates[:, 0], rows.names if names_repeat else ())
    del flow, time
    source, target = np.divmod(rows.pair, len(builder.network.switches))
    if len(columns.demands) > 1:
        if times:
            raise builder.source.error(heading.line, "times go both down and across; put them all in one direction")
        labels = [heading.cells[column] for column in columns.demands]
        builder.note(f"the columns {quoted(labels)} are taken as times, with a matrix each")
        return builder.finish(rows.names or None, source, target, rates.T, labels)
    return builder.finish(rows.names or None, source, target, rates.T)
