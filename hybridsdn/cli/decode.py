"""hybridsdn decode"""

import json
import logging
from pathlib import Path
from typing import Annotated

import typer

from hybridsdn.cli.options import Json
from hybridsdn.cli.output import console, note
from hybridsdn.model.errors import UserError


def decode(
    files: Annotated[list[Path], typer.Argument(help="Captures, or files of one UDP payload each, in order.")],
    as_json: Json = False,
) -> None:
    """Show the records that the collectors would read from sFlow, NetFlow or IPFIX datagrams."""
    from hybridsdn.measure.export.decoder import Decoder
    from hybridsdn.measure.export.files import read_datagrams
    from hybridsdn.measure.export.records import Export

    logging.basicConfig(format="note: %(message)s")
    decoder, malformed, count = Decoder(), 0, 0
    for path in files:
        for place, datagram in read_datagrams(path):
            count += 1
            (export,) = decoder.decode([datagram], 0.0)
            if not isinstance(export, Export):
                malformed += 1
                note(f"{place}: {export}")
                continue
            if export.waiting:
                note(f"{place}: some records wait for their template")
            for record in export.records:
                values = {name: getattr(record, name) for name in ("bytes", "packets", "sampling", "seconds")}
                if as_json:
                    print(
                        json.dumps({"kind": export.kind, "exporter": export.exporter} | record.key.as_json() | values)
                    )
                else:
                    sampled = f", 1 in {record.sampling}" if record.sampling else ""
                    sizes = f"{record.bytes} bytes, {record.packets} packets, {record.seconds:g} s{sampled}"
                    console.print(f"{export.kind} {export.exporter}  {record.key}  {sizes}", soft_wrap=True)
    if malformed:
        raise UserError(f"{malformed} of {count} datagrams are malformed")
    if not count:
        raise UserError(f"no sFlow, NetFlow or IPFIX datagram in {', '.join(map(str, files))}")
