"""Resolve DEMANDS: a file whose format is told from its content, several as one series, or traffic that is made."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

from hybridsdn.formats import repetita, sndlib
from hybridsdn.formats.demands import structured, synthetic, workbook
from hybridsdn.formats.demands.builder import MAX_VALUES, ReadOptions, TrafficBuilder
from hybridsdn.formats.demands.cells import text_table
from hybridsdn.formats.demands.series import joined
from hybridsdn.formats.demands.tables import read_table
from hybridsdn.formats.networks import topohub
from hybridsdn.formats.rate_units import unit_rate
from hybridsdn.formats.source import Source, WrongKindError, natural_order, quoted
from hybridsdn.formats.text import read_unpacked
from hybridsdn.model.errors import UserError
from hybridsdn.model.network import Network
from hybridsdn.model.traffic import Traffic, Unit

MAX_BYTES = 512 * 2**20

_NETWORK = re.compile(
    r"NODES\s+\d|(Creator\s.*\s*)?graph\s*\[|Node_num|router\s*\n|(strict\s+)?(di)?graph\b[^\n,;]*\{|<[\s\S]*<graphml"
    r"|(.*\n)*?(switches|topology):"
)
_DECIMAL_MARKS = {".": ".", "point": ".", "dot": ".", ",": ",", "comma": ","}


def _read_text(builder: TrafficBuilder) -> Traffic:
    source, start = builder.source, builder.source.start()
    if _NETWORK.match(start):
        raise WrongKindError(
            f"{source.path}: this is a network, not traffic; give the network first, then a traffic file or 'gravity'"
        )
    if re.match(r"DEMANDS[ \t]+\d", start, re.IGNORECASE):
        return repetita.read_traffic(source, builder)
    if re.match(r"\?SNDlib|<|(META|NODES|DEMANDS)\s*\(\s*(#|\n)", start, re.IGNORECASE):
        return sndlib.read_traffic(source, builder)
    if re.match(r'\{\s*["}]|\[\s*([\[{\]]|[\d.]+\s*,)', start):
        return structured.read_json(builder)
    if re.match(r"(---\n)?(\w+: *\n *)?- [{\[\w].*[:\]]", start):
        raise WrongKindError(f"{source.path}: unknown format: traffic is not read from YAML; save it as CSV or JSON")
    return read_table(builder, text_table(source))


def _as_series(where: Path, network: Network, parts: dict[str, Traffic], skipped: list[str], kind: str) -> Traffic:
    notes = [f"{kind}s with no traffic, left out: {quoted(skipped)}"] if skipped else []
    if len(parts) > 1:
        return joined(where, network, parts, [f"{len(parts):,} {kind}s are one series: {quoted(parts)}", *notes])
    only = next(iter(parts.values()))
    return replace(only, notes=(*notes, *only.notes))


def _read_workbook(path: Path, data: bytes, network: Network, options: ReadOptions) -> Traffic:
    tables, hidden = workbook.sheet_tables(path, data, options.sheet)
    parts, skipped = {}, {}
    for name, table in tables.items():
        source = Source(Path(f"{path} [{name}]") if len(tables) > 1 else path, "")
        try:
            parts[name] = read_table(TrafficBuilder(source, network, options), table)
        except WrongKindError as error:
            if table.head or len(tables) == 1:
                skipped[name] = error
        except UserError as error:
            raise UserError(f"{error}{'; --sheet reads one sheet only' if len(tables) > 1 else ''}") from None
    if not parts:
        raise next(iter(skipped.values()), WrongKindError(f"{path}: no traffic found; its sheets are empty or hidden"))
    traffic = _as_series(path, network, parts, list(skipped), "sheet")
    return replace(traffic, notes=(*traffic.notes, *([f"hidden sheets, left out: {quoted(hidden)}"] if hidden else ())))


def _read_file(path: Path, network: Network, options: ReadOptions) -> Traffic:
    data = read_unpacked(path, MAX_BYTES)
    if workbook.is_workbook(data):
        return _read_workbook(path, data, network, options)
    if options.sheet:
        raise UserError(f"{path}: --sheet is for workbooks, and this is not one")
    if structured.is_numpy(data):
        return structured.read_numpy(TrafficBuilder(Source(path, ""), network, options), data)
    source = Source.of(path, data)
    del data
    return _read_text(TrafficBuilder(source, network, options))


def _files_in(folder: Path) -> list[Path]:
    try:
        # Office keeps a lock file beside each open workbook.
        files = [path for path in folder.iterdir() if path.is_file() and not path.name.startswith((".", "~$"))]
    except OSError as error:
        raise UserError(f"{folder}: cannot read it: {error.strerror}") from None
    return sorted(files, key=lambda path: natural_order(path.name))


def _read_files(paths: Sequence[Path], network: Network, options: ReadOptions) -> Traffic:
    """A file that is named must hold traffic. One in a folder may be a README or the network."""
    parts: dict[str, Traffic] = {}
    skipped = []
    values = 0
    for given in paths:
        for path in _files_in(given) if os.path.isdir(given) else [given]:
            try:
                part = _read_file(path, network, options)
            except WrongKindError:
                if path is given:
                    raise
                skipped.append(path.name)
                continue
            name = next(name for name in (path.name, str(path), f"{path} ({len(parts) + 1})") if name not in parts)
            parts[name] = part
            if (values := values + part.rates.size) > MAX_VALUES:
                raise UserError(f"{path}: with it the series passes the limit of {MAX_VALUES:,} values")
    if not parts:
        raise UserError(
            f"{paths[0]}: no traffic found in this folder" + (f", only {quoted(skipped)}" if skipped else "")
        )
    return _as_series(paths[0], network, parts, skipped, "file")


def _read_order(order: Any, network: Network) -> tuple[int, ...]:
    """From a file of names, such as YATES's list of hosts, or from the names themselves."""
    if isinstance(order, str | os.PathLike):
        source = Source.of(Path(order), read_unpacked(Path(order), 2**20))
        lines = [(number, line.strip()) for number, line in enumerate(source.lines(), 1) if line.strip()]
    elif isinstance(order, Sequence):
        source, lines = Source(Path("order"), ""), list(enumerate(map(str, order), 1))
    else:
        raise UserError("order: expected a file, or a list of the switches' names")
    if len(lines) < 2:
        raise source.error(None, "expected a switch or a host on each line, at least two")
    builder = TrafficBuilder(source, network, ReadOptions())
    return tuple(builder.switch(line, name) for line, name in lines)


def _options(network: Network, unit: Any, decimal: Any, column: Any, sheet: Any, order: Any) -> ReadOptions:
    rate = None if unit is None else unit_rate(str(unit))
    if unit is not None and rate is None:
        raise UserError(f"unit: '{unit}' is not known; use bit, kbit, Mbit, Gbit, B/s, MB/s, GB/h, B/5min or abilene")
    if decimal is not None and str(decimal).lower() not in _DECIMAL_MARKS:
        raise UserError(f"decimal: '{decimal}' is not known; use point or comma")
    return ReadOptions(
        unit=Unit(rate, str(unit), "from --unit") if rate else None,
        decimal=_DECIMAL_MARKS.get(str(decimal).lower()),
        column=None if column is None else str(column),
        sheet=None if sheet is None else str(sheet),
        order=() if order is None else _read_order(order, network),
    )


def _from_topohub(name: str, network: Network, options: ReadOptions) -> Traffic:
    builder = TrafficBuilder(Source(Path(name), ""), network, options)
    return sndlib.from_demands(builder, topohub.demands(name))


def load_traffic(
    path: Any,
    network: Network,
    unit: str | None = None,
    *,
    decimal: str | None = None,
    column: str | None = None,
    sheet: str | None = None,
    order: str | Path | Sequence[str] | None = None,
    load: float | None = None,
) -> Traffic:
    """Read a file, a folder, a list of files, 'gravity', a topohub network's demands, or lists and mappings.

    `unit` is that of numbers for which the data gives none, such as kbit or Mbit/s. docs/files.md has the rest.
    """
    if not isinstance(network, Network):
        raise UserError(f"network: expected what load_topology gives, not a {type(network).__name__}")
    if load is not None and not (isinstance(load, Real) and 0 < load <= 100):
        raise UserError(f"load: '{load}' is not a utilization above 0, such as 0.8")
    options = _options(network, unit, decimal, column, sheet, order)
    paths = path if isinstance(path, list | tuple) else [path]
    if not paths or not all(isinstance(each, str | os.PathLike) for each in paths):
        given = replace(options, unit=options.unit or Unit(1.0, "bit/s", "as Python's numbers are"))
        traffic = structured.from_data(TrafficBuilder(Source(Path("traffic"), ""), network, given), path)
    elif len(paths) > 1 or os.path.isfile(name := os.fspath(paths[0])):
        traffic = _read_files(list(map(Path, paths)), network, options)
    elif name.lower() == "gravity" and not os.path.exists(name):
        return synthetic.scaled(network, synthetic.gravity(network), load or synthetic.GRAVITY_LOAD)
    elif topohub.is_name(name) and not os.path.exists(name):
        traffic = _from_topohub(name, network, options)
    else:
        traffic = _read_files([Path(name)], network, options)
    return synthetic.scaled(network, traffic, load) if load else traffic
