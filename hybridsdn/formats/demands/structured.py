"""Traffic that comes as data and not as text: JSON, numpy's files, and lists and mappings in Python."""

import io
import json
import zipfile
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from hybridsdn.formats.demands.builder import MAX_VALUES, TrafficBuilder
from hybridsdn.formats.demands.cells import Row, Table, text_table
from hybridsdn.formats.demands.tables import read_table
from hybridsdn.formats.demands.wide_table import unnamed_matrices, usual_unit
from hybridsdn.formats.demands.workbook import cell_text
from hybridsdn.formats.rate_units import unit_rate
from hybridsdn.formats.source import Source, WrongKindError, quoted
from hybridsdn.model.traffic import Traffic, Unit

_LISTS = ("demands", "traffic", "flows", "matrices", "matrix", "data")
_HEADING = ["source", "target", "demand"]


def is_numpy(data: bytes) -> bool:
    return data.startswith(b"\x93NUMPY") or (data.startswith(b"PK") and b".npy" in data[:300])


def read_numpy(builder: TrafficBuilder, data: bytes) -> Traffic:
    try:
        if data.startswith(b"PK"):
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                if len(members := archive.infolist()) != 1:
                    names = quoted(archive.namelist())
                    raise builder.source.error(None, f"it has the arrays {names}; save the one that is the traffic")
                builder.require_room(members[0].file_size // 8)
                data = archive.read(members[0])
        values = np.load(io.BytesIO(data), allow_pickle=False)
    except (ValueError, EOFError, OSError, MemoryError, zipfile.BadZipFile) as error:
        cause = "its array holds Python objects, and a pickle is never loaded" if "pickle" in str(error) else error
        raise builder.source.error(None, f"cannot read it: {cause}; save plain numbers with numpy.save") from None
    return from_array(builder, values)


def from_array(builder: TrafficBuilder, given: Any, stated: Unit | None = None) -> Traffic:
    """One matrix or a series of them, each square or flattened."""
    error = builder.source.error
    try:
        shaped = np.asarray(given)
        if shaped.dtype.kind not in "iufO" or shaped.size > MAX_VALUES:
            raise TypeError
        values = shaped.astype(float, order="C")
    except (TypeError, ValueError, OverflowError):
        raise error(None, f"expected rows of equally many numbers, at most {MAX_VALUES:,} in all") from None
    sizes = [len(order) for order, _ in builder.orders()]
    fitting = [n for n in sizes if values.shape[-2:] == (n, n) or (values.ndim < 3 and values.shape[-1:] == (n * n,))]
    if not fitting or values.ndim > 3 or not values.size:
        size, shape = len(builder.order), " by ".join(map(str, values.shape)) or "1"
        raise error(None, f"{shape} values; {builder.network.name} has {size} switches, so expected {size} by {size}")
    if not (good := (values >= 0) & (values < 1e30)).all():
        place = np.unravel_index(good.argmin(), good.shape)
        raise error(str(list(map(int, place))), f"the demand {values[place]} is not a number of 0 or more")
    values *= builder.unit(stated, usual_unit(builder, values.shape[-1]))
    return unnamed_matrices(builder, values, fitting[0])


def _from_rows(builder: TrafficBuilder, heading: list[str], entries: list[Any]) -> Traffic:
    """Errors give an entry's number in place of a line."""

    def rows() -> Iterator[Row]:
        for number, values in enumerate(entries, 2):
            if any(cells := list(map(cell_text, values))):
                yield Row(number, cells)

    return read_table(builder, Table(lambda: (row for part in ([Row(1, heading)], rows()) for row in part)))


def _from_mapping(builder: TrafficBuilder, data: Mapping[Any, Any], heading: list[str]) -> Traffic:
    entries = []
    for key, value in data.items():
        if isinstance(value, Mapping):
            entries += [(key, target, demand) for target, demand in value.items()]
        elif ends := key if isinstance(key, tuple) and len(key) == 2 else builder.ends(str(key)):
            entries.append((*ends, value))
        else:
            raise WrongKindError(
                f"{builder.source.path}: no traffic found, or an unknown format; '{key}' is not two switches, "
                "and has no mapping from targets to demands"
            )
    return _from_rows(builder, heading, entries)


def _is_flows(builder: TrafficBuilder, data: Any) -> bool:
    """Whether a list has a source, a target and a demand in each entry, and is no matrix."""
    if not all(isinstance(entry, list | tuple) and len(entry) == 3 for entry in data):
        return False
    if isinstance(data[0][0], list | tuple):
        return False
    if isinstance(data[0][0], str) or len(data) != 3 or len(builder.order) != 3:
        return isinstance(data[0][0], str) or isinstance(data[0], tuple)
    if isinstance(data[0], tuple) and any(data[n][n] for n in range(3)):
        raise builder.source.error(None, "this could be three flows or a matrix; give {(source, target): demand}")
    return False


def from_data(builder: TrafficBuilder, data: Any) -> Traffic:
    """Matrices, records with named fields, (source, target, demand) rows, or demands by source and target."""
    stated = None
    if isinstance(data, Mapping):
        about = data["graph"] if isinstance(data.get("graph"), Mapping) else data
        if key := next((key for key in _LISTS if key in about and builder.find(key) is None), None):
            if isinstance(unit := about.get("unit"), str):
                if not (rate := unit_rate(unit)):
                    raise builder.source.error("unit", f"'{unit}' is not a unit of rate; write it like Mbit/s")
                stated = Unit(rate, unit, "from the file")
            data = about[key]
        elif "nodes" in data or "switches" in data:
            raise WrongKindError(f"{builder.source.path}: this is a network with no demands; try 'gravity' as traffic")
    heading = [*_HEADING[:2], f"demand ({stated.name})"] if stated else _HEADING
    if isinstance(data, Mapping):
        return _from_mapping(builder, data, heading)
    if isinstance(data, list | tuple) and data and all(isinstance(entry, Mapping) for entry in data):
        keys = list(dict.fromkeys(key for entry in data for key in entry))
        if stated:
            builder.remark(1, f"unit: {stated.name}")
        return _from_rows(builder, list(map(str, keys)), [[entry.get(key) for key in keys] for entry in data])
    if isinstance(data, list | tuple) and data and _is_flows(builder, data):
        return _from_rows(builder, heading, list(data))
    if hasattr(data, "to_csv"):
        return read_table(builder, text_table(Source(builder.source.path, data.to_csv())))
    return from_array(builder, data, stated)


def read_json(builder: TrafficBuilder) -> Traffic:
    source = builder.source
    first, _, rest = source.start().partition("\n")
    if first.startswith("{") and first.rstrip().endswith("}") and rest.lstrip().startswith("{"):
        return read_table(builder, Table(lambda: _json_lines(source)))
    return from_data(builder, source.json())


def _json_lines(source: Source) -> Iterator[Row]:
    """An object on each line, all with the keys of the first."""
    keys: list[str] = []
    for number, line in enumerate(source.lines(), 1):
        if not line.strip():
            continue
        try:
            entry = dict(json.loads(line))
        except (ValueError, TypeError, RecursionError):
            raise source.error(number, "expected a JSON object on this line") from None
        if not keys:
            keys = list(entry)
            yield Row(1, keys)
        if entry.keys() - keys:
            raise source.error(number, f"the first line has no {quoted(entry.keys() - keys)}")
        if any(cells := [cell_text(entry.get(key)) for key in keys]):
            yield Row(number + 1, cells)
