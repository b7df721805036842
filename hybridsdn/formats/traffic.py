"""Read a traffic file, whose format is told from its content."""

import re
from pathlib import Path

from hybridsdn.formats import repetita, sndlib
from hybridsdn.formats.demands import tables
from hybridsdn.formats.demands.builder import TrafficBuilder, unit_rate
from hybridsdn.formats.source import Source
from hybridsdn.formats.text import read_text
from hybridsdn.model.errors import UserError
from hybridsdn.model.network import Network
from hybridsdn.model.traffic import Traffic

MAX_BYTES = 512 * 2**20

_FORMATS = (
    (r"\A\s*DEMANDS[ \t]+\d", repetita.read_traffic),
    (r"\A\s*(\?SNDlib|<|(META|NODES|DEMANDS)\s*\()", sndlib.read_traffic),
)


def load_traffic(path: str | Path, network: Network, unit: str | None = None) -> Traffic:
    """`unit` is that of numbers for which the file gives none, such as kbit or Mbit/s."""
    scale = None if unit is None else unit_rate(unit)
    if unit is not None and scale is None:
        raise UserError(f"unit: '{unit}' is not known; use bit, kbit, Mbit, Gbit, B/s, MB/s or abilene")
    source = Source(Path(path), read_text(Path(path), MAX_BYTES))
    start = source.start()
    if re.match(r"\s*(NODES\s+\d|graph\s*\[|Node_num)", start):
        raise source.error(None, "this is a network, not traffic; give the network first")
    read = next((read for sign, read in _FORMATS if re.search(sign, start, re.IGNORECASE)), tables.read_traffic)
    return read(source, TrafficBuilder(source, network, scale))
