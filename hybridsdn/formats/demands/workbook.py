"""Excel workbooks, as a table for each sheet."""

import datetime
import io
import warnings
import zipfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from hybridsdn.formats.demands.cells import Row, Table
from hybridsdn.formats.text import too_large
from hybridsdn.model.declared import folded
from hybridsdn.model.errors import UserError, suggest

# openpyxl reads about 3 MiB a second.
MAX_UNPACKED_BYTES = 128 * 2**20


def is_workbook(data: bytes) -> bool:
    return data.startswith(b"PK") and b"xl/workbook.xml" in data


def cell_text(value: object) -> str:
    """A value that was stored as a number leaves no doubt about its decimal mark."""
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        return f"{text}0" if text[-4:-3] == "." and "e" not in text else text
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ")
    return "" if value is None else str(value).replace("\xa0", " ").strip()


def _damaged(path: Path, error: Exception) -> UserError:
    return UserError(f"{path}: cannot read the workbook ({error}); open it in a spreadsheet and save it again")


def _rows(path: Path, sheet: Any, formulas: Any) -> Iterator[Row]:
    """A formula whose result was never saved comes as its text, so that it is not taken for an empty cell."""
    try:
        written = formulas and formulas.iter_rows(values_only=True)
        width = 0
        for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
            if written:
                values = [own if value is None else value for value, own in zip(values, next(written), strict=True)]
            cells = list(map(cell_text, values))
            while cells and not cells[-1]:
                cells.pop()
            if cells and cells[0].startswith("#") and len(cells) == 1:
                yield Row(line, cells)
            elif cells:
                width = max(width, len(cells))
                yield Row(line, cells + [""] * (width - len(cells)))
    # openpyxl lets through whatever its parsers raise.
    except Exception as error:
        raise _damaged(path, error) from None


def _open(path: Path, data: bytes) -> tuple[Any, Any]:
    """The workbook with its values, and again with its formulas if it has any."""
    try:
        import openpyxl
    except ImportError:
        raise UserError(
            f"{path}: to read a workbook, install hybridsdn with its [xlsx] extra, or save it as CSV"
        ) from None
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive, warnings.catch_warnings():
            if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise too_large(path, MAX_UNPACKED_BYTES, " once unpacked; save it as CSV")
            sheets = (name for name in archive.namelist() if name.startswith("xl/worksheets/"))
            has_formulas = any(b"f>" in archive.read(name) for name in sheets)
            # It warns of styles and extensions that it would lose on saving.
            warnings.simplefilter("ignore")
            load = partial(openpyxl.load_workbook, read_only=True, keep_links=False)
            return load(io.BytesIO(data), data_only=True), load(io.BytesIO(data)) if has_formulas else None
    except UserError:
        raise
    except Exception as error:
        raise _damaged(path, error) from None


def sheet_tables(path: Path, data: bytes, wanted: str | None) -> tuple[dict[str, Table], list[str]]:
    """The table of the wanted sheet or of each visible one, and the names of the hidden ones that are left out."""
    book, formulas = _open(path, data)
    sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    hidden = [sheet.title for sheet in book.worksheets if sheet not in sheets]
    if wanted is not None:
        sheets, hidden = [sheet for sheet in book.worksheets if folded(sheet.title) == folded(wanted)], []
        if not sheets:
            raise UserError(f"{path}: --sheet: there is no sheet '{wanted}'; {suggest(wanted, book.sheetnames)}")
    tables = {}
    for sheet in sheets:
        twin = formulas[sheet.title] if formulas else None
        for each in filter(None, (sheet, twin)):
            # Some programs write a size that is too small, and the rest would be cut off.
            each.reset_dimensions()
        # A number that is stored as text may have been typed in any country's way, as between semicolons.
        tables[sheet.title] = Table(partial(_rows, path, sheet, twin), ";")
    return tables, hidden
