"""Cells into rates, with decimal marks and thousands as the whole file shows them to be."""

import re
from array import array
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hybridsdn.formats.demands.builder import TrafficBuilder
from hybridsdn.formats.rate_units import unit_rate
from hybridsdn.formats.source import plural
from hybridsdn.model.arrays import Floats
from hybridsdn.model.errors import UserError
from hybridsdn.model.traffic import Unit

_NUMBER = re.compile(r"\+?((?:[\d.,' \u202f\u2019]{0,400}\d)[.,]?)([eE][+-]?\d+)?\s*([A-Za-z/]*)")
_GROUPING = re.compile(r"[' \u202f\u2019]")
_IN_THREES = {mark: re.compile(rf"[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_SPACED = re.compile(r"\d{1,3}([' \u202f\u2019]\d{2,3})*[' \u202f\u2019]\d{3}([.,][\d ]*)?|\d+[.,]\d{3}( \d{1,3})+")
_IN_LAKHS = re.compile(r"[1-9]\d?(,\d\d)+,\d{3}")
_NO_TRAFFIC = frozenset(("", "-", "--", "\N{EN DASH}", "\N{EM DASH}"))
_MISSING = frozenset(("x", "X", "nan", "NaN", "NA", "N/A", "n/a", "null", "NULL", "None"))
_BATCH = 20_000

# What is remembered of each cell.
_OWN_UNIT = 1
_DOUBTFUL = {".": 2, ",": 4}


class _Cell(NamedTuple):
    """A cell that a message may have to quote."""

    line: int
    text: str


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def is_amount(cell: str) -> bool:
    """Whether a cell is a number with no unit or a unit of rate, or stands for no traffic."""
    found = _NUMBER.fullmatch(cell)
    return bool(not found[3] or unit_rate(found[3])) if found else cell in _NO_TRAFFIC or cell in _MISSING


def _decimal_mark(digits: str) -> str | None:
    """The mark that a number shows to be the decimal one. 1,234 and 1.234 show nothing."""
    marks = [character for character in digits if character in ".,"]
    if len(set(marks)) == 2:
        return marks[-1]
    if len(marks) > 1:
        return ".,"[marks[0] == "."]
    return marks[0] if marks and not _IN_THREES[marks[0]].fullmatch(digits) else None


class Numbers:
    """Collects a table's demands, at nine bytes each. Every cell becomes a rate, or an error that names its line.

    A number such as 1.500 is kept as 1.5 with a flag, until some other cell shows what the mark means.
    """

    def __init__(self, builder: TrafficBuilder, delimiter: str, gaps: bool) -> None:
        """With `gaps`, a cell that is empty or says so stands for no traffic."""
        self._builder = builder
        self._delimiter = delimiter
        self._gaps = gaps
        self._decimal = builder.options.decimal
        self._values = array("d")
        self._flags = bytearray()
        self._cells: list[str] = []
        self._lines: list[int] = []
        self._doubts: dict[str, _Cell] = {}
        self._padded: _Cell | None = None
        """The first doubtful number that ends in 0."""
        self._whole: _Cell | None = None
        self._bare: _Cell | None = None
        self._with_unit: _Cell | None = None
        self._missing = 0

    def add(self, line: int, cells: Sequence[str]) -> None:
        """Every call gives equally many cells."""
        self._cells += cells
        self._lines.append(line)
        if len(self._cells) >= _BATCH:
            self._convert()

    def _convert(self) -> None:
        cells = ["0" if cell in _NO_TRAFFIC else cell for cell in self._cells] if self._gaps else self._cells
        width = len(cells) // max(len(self._lines), 1)
        if (plain := self._plainly(cells)) is None:
            for position, cell in enumerate(cells):
                self._add_carefully(_Cell(self._lines[position // width], cell))
        else:
            self._values.frombytes(plain.tobytes())
            self._flags += bytes(len(plain))
            if plain.any() and not self._bare:
                first = int((plain > 0).argmax())
                self._bare = _Cell(self._lines[first // width], cells[first])
                self._whole = self._whole or self._bare
        self._builder.require_room(len(self._values))
        self._cells = []
        self._lines = []

    def _plainly(self, cells: list[str]) -> Floats | None:
        """Cells that leave no doubt, read with no Python work for each."""
        joined = "\0".join(cells)
        if "_" in joined or ("." in joined and self._decimal != "."):
            return None
        try:
            plain = np.array(joined.replace(",", ".").split("\0") if self._decimal == "," else cells, float)
        except ValueError:
            return None
        return plain if len(plain) == len(cells) and ((plain >= 0) & (plain < 1e30)).all() else None

    def _error(self, cell: _Cell, message: str) -> UserError:
        return self._builder.source.error(cell.line, message)

    def _add_carefully(self, cell: _Cell) -> None:
        if self._gaps and cell.text in _MISSING:
            self._missing += 1
            cell = _Cell(cell.line, "0")
        found = _NUMBER.fullmatch(cell.text)
        unit = unit_rate(found[3]) if found and found[3] else 1.0
        if not found or unit is None or (_GROUPING.search(found[1]) and not _SPACED.fullmatch(found[1])):
            fix = "write it like 1500 or 1.5 Mbit/s"
            if cell.text.startswith("="):
                fix = "it is a formula with no saved result, so open the file in a spreadsheet and save it again"
            raise self._error(cell, f"the demand '{cell.text[:60]}' is not a rate of 0 or more; {fix}")
        digits, flag = self._digits(cell, _GROUPING.sub("", found[1]))
        value = self._builder.source.number(cell.line, "demand", digits + (found[2] or ""))
        if found[3]:
            self._with_unit = self._with_unit or cell
            flag |= _OWN_UNIT
        elif value:
            self._bare = self._bare or cell
        self._values.append(value * unit)
        self._flags.append(flag)

    def _digits(self, cell: _Cell, digits: str) -> tuple[str, int]:
        """The number as Python writes it, and the flag of a mark whose meaning is not known yet."""
        if digits.isdigit():
            self._whole = self._whole or (cell if digits.strip("0") else None)
            return digits, 0
        shown = _decimal_mark(digits)
        if not (decimal := self._decimal or shown):
            mark = digits[-4]
            self._doubts.setdefault(mark, cell)
            self._padded = self._padded or (cell if digits.endswith("0") else None)
            return digits.replace(",", "."), _DOUBTFUL[mark]
        self._decimal = decimal
        grouping = "." if decimal == "," else ","
        whole = digits.partition(decimal)[0]
        grouped = grouping not in whole or _IN_THREES[grouping].fullmatch(whole) or _IN_LAKHS.fullmatch(whole)
        if shown not in (None, decimal) or not grouped:
            others = "--decimal says" if self._builder.options.decimal else "the other numbers do"
            raise self._error(cell, f"'{cell.text}' does not write its decimals and thousands as {others}")
        return digits.replace(grouping, "").replace(",", "."), 0

    def _settle_doubts(self) -> None:
        """For a file in which no number shows the decimal mark."""
        mark = "," if "," in self._doubts else "."
        cell = self._doubts[mark]
        # A program that writes 800 and 1.500 is grouping thousands. It would write a decimal as 1.5, or 800.000.
        grouped = self._delimiter == ";" or (self._delimiter != "," and self._whole and self._padded)
        whole, fraction = re.findall(r"\d+", _GROUPING.sub("", cell.text))[:2]
        if mark == "," or grouped:
            raise self._error(
                cell,
                f"'{cell.text}' could be {whole}{fraction} or {whole}.{fraction}0; "
                "say which mark the decimals have with --decimal point or --decimal comma",
            )
        self._builder.note(
            f"line {cell.line}: '{cell.text}' is read with a decimal point; "
            f"if it means {whole}{fraction}, give --decimal comma"
        )
        self._decimal = "."

    def rates(self, headings: Sequence[Unit | None], usual: str = "bit/s") -> Floats:
        """Bit/s, with a row for each `add`. `headings` has the unit that each column's heading states."""
        self._convert()
        if self._doubts and not self._decimal:
            self._settle_doubts()
        if self._missing:
            self._builder.note(f"{plural(self._missing, 'cell')} with no number, such as n/a: taken as 0")
        values = np.frombuffer(self._values).reshape(-1, len(headings))
        flags = np.frombuffer(self._flags, np.uint8).reshape(values.shape)
        for mark in self._doubts.keys() - {self._decimal}:
            np.multiply(values, 1000, out=values, where=flags & _DOUBTFUL[mark] > 0)
        if self._with_unit:
            self._builder.unit(Unit(0.0, "bit/s and its multiples", "from the cells"))
        if self._bare:
            if self._with_unit and not all(headings) and not self._builder.has_a_unit():
                raise self._error(self._bare, f"the demand '{self._bare.text}' has no unit, as others have; add one")
            scales = {heading: self._builder.unit(heading, usual) for heading in dict.fromkeys(headings)}
            bare = flags & _OWN_UNIT == 0 if self._with_unit else True
            np.multiply(values, [scales[heading] for heading in headings], out=values, where=bare)
        if self._with_unit and any(heading and heading.rate != 1 for heading in headings):
            line, text = self._with_unit
            self._builder.note(f"line {line}: '{text}' and its like have their own unit, so the heading's is not used")
        return values
