"""Traffic as a table: a row for each flow, a square with switches along both sides, or a matrix on each line."""

import re

import numpy as np

from hybridsdn.formats.demands.builder import MAX_VALUES, TrafficBuilder, unit_rate
from hybridsdn.formats.demands.cells import Row, is_number, read_rates, read_rows
from hybridsdn.formats.source import Source
from hybridsdn.model.arrays import Floats
from hybridsdn.model.traffic import Traffic

_COLUMNS = {
    "source": ("source", "src", "from", "origin", "ingress"),
    "target": ("target", "dst", "dest", "destination", "to", "egress"),
    "demand": ("demand", "rate", "traffic", "bandwidth", "bw", "value", "volume", "load", "throughput"),
    "time": ("time", "timestamp", "datetime", "date", "t", "interval", "period", "step", "matrix"),
    "name": ("flow", "name", "label", "id"),
    "unit": ("unit", "units"),
}
_TITLE_ROWS = 20
_NO_TRAFFIC = ("", "-", "\N{EN DASH}", "\N{EM DASH}")


def _words(cell: str) -> list[str]:
    return re.findall(r"[^\W_]+(?:/s(?:ec)?\b)?", cell)


def _stated_unit(cells: list[str]) -> float | None:
    units = (unit_rate(word) for cell in cells for word in _words(cell) if word.lower() != "abilene")
    return next(filter(None, units), None)


def _long_columns(cells: list[str]) -> dict[str, list[int]]:
    found: dict[str, list[int]] = {}
    for column, cell in enumerate(cells):
        first = next(iter(_words(cell.lower())), "")
        role = next((role for role, names in _COLUMNS.items() if first in names), None)
        if role := role or ("demand" if _stated_unit([cell]) else None):
            found.setdefault(role, []).append(column)
    return found if {"source", "target"} <= found.keys() else {}


class _Table:
    def __init__(self, source: Source, builder: TrafficBuilder) -> None:
        self.source, self.builder = source, builder
        self.switches = len(builder.network.switches)

    def rates(self, cells: list[str], lines: list[int], heading: list[str], usual: str = "bit/s") -> Floats:
        numbers, units = read_rates(self.source, cells, lines)
        if (bare := (units == 0) & (numbers > 0)).any():
            if units.any() and not _stated_unit(heading):
                first = int(bare.argmax())
                raise self.source.error(
                    lines[first], f"the demand '{cells[first]}' has no unit, as others have; add one"
                )
            units[bare] = self.builder.unit(_stated_unit(heading), usual)
        return numbers * units

    def require_width(self, rows: list[Row], least: int, most: int) -> None:
        for row in rows:
            if len(row.cells) < least or any(row.cells[most:]):
                raise self.source.error(row.line, f"expected {most} values, found {len(row.cells)}")

    def long(self, heading: Row, columns: dict[str, list[int]], rows: list[Row], titles: list[str]) -> Traffic:
        # Of several columns such as 'source' and 'source port', the plainest is meant.
        for role in ("source", "target", "demand"):
            plain = [column for column in columns.get(role, ()) if len(_words(heading.cells[column])) == 1]
            columns[role] = columns.get(role, []) if role == "demand" or not plain else plain
            if len(columns[role]) != 1:
                usual = ", ".join(_COLUMNS[role][:3])
                raise self.source.error(
                    heading.line, f"expected one {role} column ({usual}), found {len(columns[role])}"
                )
        rows = [row for row in rows if row.cells != heading.cells]
        if not rows:
            raise self.source.error(heading.line, "no demands follow this heading")
        self.require_width(rows, max(map(max, columns.values())) + 1, len(heading.cells))

        def column(*positions: int) -> list[str]:
            return [" ".join(row.cells[position] for position in positions) for row in rows]

        lines = [row.line for row in rows]
        source, target = (
            np.array(
                [self.builder.switch(line, name) for line, name in zip(lines, column(*columns[role]), strict=True)]
            )
            for role in ("source", "target")
        )
        demands = [cell.strip() for cell in column(*columns["demand"], *columns.get("unit", [])[:1])]
        rates = self.rates(demands, lines, [heading.cells[columns["demand"][0]], *titles])
        names = column(columns["name"][0]) if "name" in columns else None
        if "time" not in columns:
            return self.builder.finish(names, source, target, rates[None])
        times = column(*columns["time"])
        for line in (line for line, time in zip(lines, times, strict=True) if not time.strip()):
            raise self.source.error(line, "this row has no time")
        # An id that no two rows share numbers the rows, not the flows.
        return self.builder.series(
            times, names if names and len(set(names)) < len(names) else None, source, target, rates
        )

    def is_unheaded_flow(self, cells: list[str], rows: int) -> bool:
        """Whether a first row is a source, a target and a demand, perhaps after a time."""
        size, find = self.switches, self.builder.find
        if len(cells) not in (3, 4) or not is_number(cells[-1]) or None in map(find, cells[-3:-1]):
            return False
        # Where switches are named by numbers, the same row could be part of a matrix or head one.
        in_a_matrix = len(cells) == size**2 or (len(cells) == size and rows % size == 0)
        heads_a_square = find(cells[-1]) is not None and not any(map(str.isdigit, cells[0])) and find(cells[0]) is None
        return not (in_a_matrix and all(map(is_number, cells))) and not heads_a_square

    def square_heading(self, row: Row, following: Row) -> list[str]:
        """The switches that a row names, if it heads a square."""
        lead = len(following.cells) - len(row.cells)
        names = [cell for cell in row.cells if cell]
        while names and self.builder.find(names[0]) is None and len(row.cells) - len(names) < 2:
            names.pop(0)
        labelled = len(names) < len(row.cells) or lead == 1
        return names if len(names) > 1 and labelled and self.builder.find(names[0]) is not None else []

    def square(self, heading: Row, names: list[str], rows: list[Row], titles: list[str]) -> Traffic:
        targets = [self.builder.switch(heading.line, name) for name in names]
        if len(set(targets)) < len(targets):
            raise self.source.error(heading.line, "a switch heads two columns")
        lead = max(len(heading.cells) - len(names), 1)
        rows = [row for row in rows if row.cells != heading.cells]
        self.require_width(rows, lead + len(names), lead + len(names))
        cells = ["0" if cell in _NO_TRAFFIC else cell for row in rows for cell in row.cells[lead : lead + len(names)]]
        lines = [row.line for row in rows for _ in names]
        rates = self.rates(cells, lines, [*heading.cells[: -len(names)], *titles]).reshape(len(rows), -1)
        matrices: dict[object, dict[int, Floats]] = {}
        time: object = 0
        for row, values in zip(rows, rates, strict=True):
            source = self.builder.switch(row.line, row.cells[lead - 1])
            if lead == 2:
                time = row.cells[0] or time
            elif source in matrices.get(time, ()):
                # With no time column, a new matrix starts where the sources start over.
                if source != next(iter(matrices[time])) or len(matrices[time]) < 2:
                    raise self.source.error(row.line, f"'{row.cells[0]}' already has a row")
                time = len(matrices)
            if source in matrices.setdefault(time, {}):
                raise self.source.error(row.line, f"'{row.cells[lead - 1]}' already has a row at this time")
            matrices[time][source] = values
        if len(matrices) * self.switches**2 > MAX_VALUES:
            raise self.source.error(None, f"more than the limit of {MAX_VALUES:,} values")
        full = np.zeros((len(matrices), self.switches, self.switches))
        for matrix, by_source in zip(full, matrices.values(), strict=True):
            matrix[np.ix_(list(by_source), targets)] = list(by_source.values())
        return self.builder.matrices(full.reshape(len(full), -1))

    def bare(self, rows: list[Row], titles: list[str]) -> Traffic:
        """Only numbers, in the order of the network's switches."""
        size, width = self.switches, len(rows[0].cells)
        lead = int(width == size**2 + 1)
        if not (width - lead == size**2 or (width == size and len(rows) % size == 0)):
            network = self.builder.network.name
            raise self.source.error(
                rows[0].line,
                f"{width} values on a line; {network} has {size} switches, so expected {size**2} for a matrix, "
                f"{size} lines of {size}, or a heading such as 'source,target,demand'",
            )
        self.require_width(rows, width, width)
        cells, lines = (
            [cell for row in rows for cell in row.cells[lead:width]],
            np.repeat([row.line for row in rows], width - lead),
        )
        abilene = size == 12 and self.builder.network.name.lower().startswith("abilene") and width == 144
        rates = self.rates(cells, lines.tolist(), titles, "abilene" if abilene else "bit/s")
        return self.builder.matrices(rates.reshape(-1, size**2))


def read_traffic(source: Source, builder: TrafficBuilder) -> Traffic:
    rows, table = read_rows(source), _Table(source, builder)
    titles: list[str] = []
    for start, row in enumerate(rows[:_TITLE_ROWS]):
        cells, rest = row.cells, rows[start + 1 :]
        if columns := _long_columns(cells):
            return table.long(row, columns, rest, titles)
        numeric = all(map(is_number, cells[len(cells) == table.switches**2 + 1 :]))
        if table.is_unheaded_flow(cells, len(rest) + 1):
            heading = Row(row.line, ["time", "source", "target", "demand"][-len(cells) :])
            builder.notes.append(f"no heading: assumed {', '.join(heading.cells)}")
            return table.long(heading, _long_columns(heading.cells), rows[start:], titles)
        if numeric and len(cells) > 1:
            return table.bare(rows[start:], titles)
        if rest and (names := table.square_heading(row, rest[0])):
            return table.square(row, names, rest, titles)
        if sum(map(is_number, cells)) > 1:
            odd = next(cell for cell in cells if not is_number(cell))
            raise source.error(row.line, f"'{odd}' is neither a number nor a switch of {builder.network.name}")
        titles += cells
    raise source.error(
        None, "no traffic found; expected a heading such as 'source,target,demand', or matrices of numbers"
    )
