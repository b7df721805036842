"""CSV for spreadsheets, in which users' text stays text."""

import csv
from collections.abc import Iterable, Sequence
from pathlib import Path

from hybridsdn.model.errors import UserError


def _cell(value: object) -> object:
    """A spreadsheet would run text that starts like a formula."""
    return f"'{value}" if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")) else value


def write_csv(path: Path, headings: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    try:
        with path.open("w", newline="", encoding="utf-8", errors="backslashreplace") as file:
            writer = csv.writer(file)
            writer.writerow(headings)
            writer.writerows(map(_cell, row) for row in rows)
    except OSError as error:
        raise UserError(f"{path}: cannot write it: {error.strerror}") from None
