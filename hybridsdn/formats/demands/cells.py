"""Delimited text as spreadsheets and scripts write it: into rows of cells, and cells into rates."""

import contextlib
import csv
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hybridsdn.formats.demands.builder import unit_rate
from hybridsdn.formats.source import Source
from hybridsdn.model.arrays import Floats

_DELIMITERS = "\t;|,"
_NUMBER = re.compile(r"\+?([\d.,' \u202f\u2019]*\d[.,]?)([eE][+-]?\d+)?\s*([A-Za-z/]*)")
_GROUPING = re.compile(r"[' \u202f\u2019]")
_IN_THREES = {mark: re.compile(rf"[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}


class Row(NamedTuple):
    line: int
    cells: list[str]


def _delimiter(lines: list[str]) -> str | None:
    """The first that most lines have equally often. Commas come last, as they may also be in numbers."""
    sample = [re.sub(r'"[^"]*"', "", line) for line in lines[:200] if line.strip()]
    for delimiter in _DELIMITERS:
        counts = Counter(line.count(delimiter) for line in sample if delimiter in line)
        if counts and 2 * counts.total() >= len(sample):
            return delimiter
    return None


def read_rows(source: Source) -> list[Row]:
    """Without comments, empty rows, and empty columns at the left and the right."""
    lines = ["" if line.lstrip().startswith("#") else line for line in source.text.split("\n")]
    if hint := re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" "), re.IGNORECASE):
        lines[0] = ""
    delimiter = hint[1] if hint else _delimiter(lines)
    if delimiter is None:
        return [Row(number, cells) for number, line in enumerate(lines, 1) if (cells := line.split())]
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise source.error(reader.line_num, f"{error}; a quote may be open") from None
    rows = [row for row in rows if any(row.cells)]
    used = [[column for column, cell in enumerate(row.cells) if cell] for row in rows]
    left, right = min((columns[0] for columns in used), default=0), max((columns[-1] for columns in used), default=0)
    return [Row(row.line, row.cells[left : right + 1]) for row in rows]


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def _decimal_mark(digits: str) -> str | None:
    """The mark that a number shows to be the decimal one. 1,234 and 1.234 show nothing."""
    marks = [character for character in digits if character in ".,"]
    if len(set(marks)) == 2:
        return marks[-1]
    if len(marks) > 1:
        return ".,"[marks[0] == "."]
    return marks[0] if marks and not _IN_THREES[marks[0]].fullmatch(digits) else None


def read_rates(source: Source, cells: Sequence[str], lines: Sequence[int]) -> tuple[Floats, Floats]:
    """Each cell's number, and the bit/s of the unit written in it or else 0."""
    # Where semicolons separate cells, a point may well group thousands.
    doubtful = ".," if ";" in source.start() else ","
    with contextlib.suppress(ValueError):
        plain = np.array(cells, float)
        if ((plain >= 0) & (plain < 1e30)).all() and not ("." in doubtful and any("." in cell for cell in cells)):
            return plain, np.zeros(len(plain))
    parts = []
    for cell, line in zip(cells, lines, strict=True):
        if not (found := _NUMBER.fullmatch(cell)) or (found[3] and unit_rate(found[3]) is None):
            raise source.error(
                line, f"the demand '{cell}' is not a rate of 0 or more; write it like 1500 or 1.5 Mbit/s"
            )
        parts.append((_GROUPING.sub("", found[1]), found[2] or "", unit_rate(found[3]) or 0.0))
    marks = [_decimal_mark(digits) for digits, _, _ in parts]
    decimal = next(filter(None, marks), None)
    numbers = []
    for (digits, exponent, _), mark, cell, line in zip(parts, marks, cells, lines, strict=True):
        if decimal is None and any(mark in digits for mark in doubtful):
            whole, fraction = re.split("[.,]", digits)
            raise source.error(line, f"'{cell}' could be {whole}{fraction} or {whole}.{fraction}0; write one of those")
        grouping = "." if decimal == "," else ","
        whole = digits.partition(decimal or ".")[0]
        if mark not in (None, decimal) or (grouping in whole and not _IN_THREES[grouping].fullmatch(whole)):
            raise source.error(line, f"'{cell}' does not write its decimals and thousands as the other numbers do")
        numbers.append(source.number(line, "demand", digits.replace(grouping, "").replace(",", ".") + exponent))
    return np.array(numbers), np.array([unit for _, _, unit in parts])
