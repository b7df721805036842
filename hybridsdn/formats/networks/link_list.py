"""A table with a row for each cable, as a spreadsheet or an inventory exports it."""

import re

from hybridsdn.formats.demands import headings
from hybridsdn.formats.demands.cells import Row, text_table
from hybridsdn.formats.demands.headings import has_word, starts_with
from hybridsdn.formats.networks.builder import NetworkBuilder
from hybridsdn.formats.networks.graph_files import add_link
from hybridsdn.formats.rate_units import mentions
from hybridsdn.formats.source import Source, quoted
from hybridsdn.model.network import Network

_ROLES = {
    "source": headings.SOURCE,
    "target": headings.TARGET,
    "capacity": frozenset(("capacity", "speed")),
    "weight": frozenset(("weight", "metric", "cost", "igp", "ospf")),
    "srlg": frozenset(("srlg", "srlgs")),
}


def _columns(heading: Row) -> dict[str, int]:
    """Of 'source' and 'source port', the shorter heading is meant."""
    by_length = sorted(enumerate(heading.cells), key=lambda column: -len(column[1]))
    return {role: column for column, cell in by_length for role, names in _ROLES.items() if has_word(cell, names)}


def read_link_list(source: Source, builder: NetworkBuilder) -> Network | None:
    """None if no heading names a source and a target."""
    table = text_table(source)
    heading = next(
        (row for row in table.head[:20] if len({*map(_columns(row).get, ("source", "target"))} - {None}) == 2), None
    )
    if heading is None or not (rows := [row for row in table.head if row.line > heading.line]):
        return None
    columns = _columns(heading)
    if len(rows[0].cells) != len(heading.cells):
        return None
    others = [cell for column, cell in enumerate(heading.cells) if cell and column not in columns.values()]
    if "capacity" not in columns and any(starts_with(cell, headings.DEMAND) or any(mentions(cell)) for cell in others):
        raise source.error(None, "this looks like traffic; give the network first, or head a link's speed 'capacity'")
    if others:
        builder.notes.append(f"columns that are not used: {quoted(others, 20)}")
    stated = [mention.rate for mention in mentions(heading.cell(columns.get("capacity", len(heading.cells))))]
    switches: set[str] = set()
    for row in table.rows(heading.line):
        cells = {role: row.cell(column) for role, column in columns.items()}
        if row.is_comment:
            continue
        if not cells["source"] or not cells["target"] or any(row.cells[len(heading.cells) :]):
            raise source.error(row.line, f"expected {len(heading.cells)} values, with a source and a target")
        if re.fullmatch(r"\d{1,3}\.\d\d0", cells.get("capacity", "")) and table.delimiter != ",":
            raise source.error(row.line, f"the point in '{cells['capacity']}' may group thousands; leave it out")
        for name in (cells["source"], cells["target"]):
            if name not in switches:
                switches.add(name)
                builder.switch(row.line, name)
        add_link(source, builder, (cells["source"], cells["target"]), cells, True, next(filter(None, stated), 1.0))
    return builder.finish()
