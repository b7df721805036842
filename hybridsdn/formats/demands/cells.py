"""Delimited text as spreadsheets and scripts write it, as rows of cells."""

import csv
import re
from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import islice
from typing import NamedTuple

from hybridsdn.formats.source import Source

_DELIMITERS = "\t;|,"
_HEAD_ROWS = 200
# The line that Markdown and database clients draw under a heading.
_RULE = re.compile(r"[ |+:=-]*(---|===)[ |+:=-]*")


class Row(NamedTuple):
    """The trimmed cells of one line."""

    line: int
    cells: list[str]

    @property
    def is_comment(self) -> bool:
        return len(self.cells) == 1 and self.cells[0].startswith("#")

    @property
    def text(self) -> str:
        return " ".join(filter(None, self.cells))

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


class Table:
    """Rows that can be gone through several times, of which only the first few are kept in memory.

    No row is empty, and the empty columns at the left are gone. A comment is a row of one cell.
    """

    def __init__(self, read: Callable[[], Iterator[Row]], delimiter: str = "") -> None:
        self._read = read
        self.delimiter = delimiter
        self._margin = 0
        filled = [row.cells for row in islice(read(), _HEAD_ROWS) if not row.is_comment]
        self._margin = min((next(n for n, cell in enumerate(cells) if cell) for cells in filled), default=0)
        self.head = list(islice((row for row in self.rows() if not row.is_comment), _HEAD_ROWS))
        """The first rows, without comments."""

    def rows(self, after: int = 0) -> Iterator[Row]:
        """Those after a line."""
        margin = self._margin
        for row in self._read():
            if row.line > after:
                yield Row(row.line, row.cells[margin:]) if margin and not any(row.cells[:margin]) else row

    @cached_property
    def length(self) -> int:
        """The number of rows that are not comments."""
        return sum(not row.is_comment for row in self._read())

    def split(self, line: str) -> list[str]:
        return [cell.strip(' "') for cell in line.split(self.delimiter.strip(" ") or None)]


def _delimiter(lines: list[str]) -> str:
    """The first that most lines have. Commas come last, as they may also be in numbers."""
    sample = [re.sub(r'"[^"]*"', "", line[:10_000]) for line in lines]
    for least in (2, 1):
        for delimiter in _DELIMITERS:
            count = sum(delimiter in line for line in sample)
            if count >= least and 2 * count >= len(sample):
                return delimiter
    # Under a long preamble, the rows of a short table are the fewer lines.
    last = sample[-2:]
    return next(
        (mark for mark in _DELIMITERS if len(last) == 2 and last[0].count(mark) == last[1].count(mark) > 1), " "
    )


def _words(line: str) -> list[str]:
    """The cells of a line that spaces separate. A unit in brackets belongs to the word before it."""
    if not any(mark in line for mark in '"(['):
        return line.split()
    return [quoted or word for quoted, word in re.findall(r'"([^"]*)"|(\S+(?: [(\[][^()\[\]]{1,30}[)\]])?)', line)]


def _spaced_rows(lines: Iterator[str]) -> Iterator[Row]:
    for number, line in enumerate(lines, 1):
        if any(cells := [line.strip()] if line.lstrip().startswith("#") else _words(line)):
            yield Row(number, cells)


def _delimited_rows(source: Source, lines: Iterator[str], delimiter: str) -> Iterator[Row]:
    def as_one_cell(comment: str) -> str:
        return '"' + comment.replace('"', '""') + '"\n'

    fed = (as_one_cell(line) if "#" in line and line.lstrip().startswith("#") else line + "\n" for line in lines)
    reader = csv.reader(fed, delimiter=delimiter, skipinitialspace=True)
    ended = 0
    try:
        for cells in reader:
            if reader.line_num > ended + 1 and any(cell.count(delimiter) > 1 and "\n" in cell for cell in cells):
                raise source.error(ended + 1, "a quote that opens here takes in the lines after it; close it")
            ended = reader.line_num
            if any(cells := [cell.strip() for cell in cells]):
                yield Row(ended, cells)
    except csv.Error as error:
        raise source.error(reader.line_num, f"{error}; a quote may be open") from None


def text_table(source: Source) -> Table:
    hint = re.match(r'[ ]*"?sep=(.)"?[ ]*(\n|$)', source.text, re.IGNORECASE)

    def lines() -> Iterator[str]:
        every = source.lines()
        for number, line in enumerate(islice(every, _HEAD_ROWS)):
            yield "" if (hint and not number) or (len(line) < 1000 and _RULE.fullmatch(line)) else line
        yield from every

    filled = (line for line in lines() if line.strip() and not line.lstrip().startswith("#"))
    delimiter = hint[1] if hint else _delimiter(list(islice(filled, _HEAD_ROWS)))
    if delimiter == " " and not hint:
        return Table(lambda: _spaced_rows(lines()), delimiter)
    return Table(lambda: _delimited_rows(source, lines(), delimiter), delimiter)
