"""hybridsdn decode"""

import json
import logging
import math
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hybridsdn.cli.options import Json
from hybridsdn.cli.output import note
from hybridsdn.measure.reasons import in_words
from hybridsdn.model.errors import UserError

if TYPE_CHECKING:
    from hybridsdn.measure.export.records import Export, Record

_DOUBTS_SHOWN = 5


@dataclass
class _Summary:
    """What one exporter's datagrams gave, for the notes at the end."""

    records: int = 0
    without_rate: int = 0
    doubts: Counter[tuple[str, str]] = field(default_factory=Counter)
    left_out: Counter[str] = field(default_factory=Counter)

    def add(self, export: "Export") -> None:
        self.records += len(export.records)
        self.left_out += export.left_out
        for rate, doubt, detail in (record.sampling for record in export.records):
            if doubt:
                self.doubts[doubt, detail] += 1
            elif rate is None:
                self.without_rate += 1

    def notes(self) -> list[str]:
        notes = [
            f"the sampling rate of {count:,} of its records is {doubt}: {detail}"
            for (doubt, detail), count in self.doubts.most_common(_DOUBTS_SHOWN)
        ]
        if self.without_rate:
            notes.append(f"it states no sampling rate for {self.without_rate:,} of its records, so they count as whole")
        if self.left_out:
            notes.append(f"left out: {in_words(self.left_out)}")
        elif not self.records:
            notes.append("it sent no flows, only counters, templates or options")
        return notes


def _as_json(export: "Export", record: "Record") -> str:
    line = {"kind": export.kind, "exporter": export.exporter} | record.key.as_json()
    counts = {"bytes": record.bytes, "packets": record.packets, "sampling": record.sampling.rate}
    remarks = {
        "sampling_doubt": record.sampling.doubt,
        "age": round(record.span.age, 3),
        "ended": record.ended,
        "cumulative": record.cumulative,
    }
    seconds = {"seconds": round(record.span.seconds or 0.0, 6)}
    return json.dumps(line | counts | seconds | {name: value for name, value in remarks.items() if value})


def _as_text(export: "Export", record: "Record") -> str:
    sampling, span = record.sampling, record.span
    parts = [
        f"{record.bytes} bytes{' so far' * record.cumulative}",
        f"{record.packets} packets",
        "no times" if span.seconds is None else f"{span.seconds:g} s",
        f"1 in {sampling.rate:.8g}" if sampling.rate else sampling.doubt and f"{sampling.doubt} sampling rate",
        f"{span.age:.0f} s old" * (span.age >= 1),
        "ended" * record.ended,
    ]
    return f"{export.kind} {export.exporter}  {record.key}  {', '.join(filter(None, parts))}"


def decode(
    files: Annotated[list[Path], typer.Argument(help="Captures, or files of UDP payloads, in order.")],
    as_json: Json = False,
) -> None:
    """Show the records that the collectors would read from sFlow, NetFlow or IPFIX datagrams."""
    from hybridsdn.measure.export.decoder import Decoder
    from hybridsdn.measure.export.files import read_datagrams
    from hybridsdn.measure.export.records import Export

    logging.basicConfig(format="note: %(message)s")
    decoder, malformed, count, now = Decoder(wait_seconds=math.inf), 0, 0, 0.0
    summaries: dict[tuple[str, str], _Summary] = {}
    for path in files:
        passed_over: Counter[str] = Counter()
        # Templates and data are often captured on different days, so each file's time follows on from the last.
        start = now
        for datagram in read_datagrams(path, passed_over):
            count += 1
            now = max(now, start + datagram.time)
            (export,) = decoder.decode([(datagram.data, datagram.sender)], now)
            if not isinstance(export, Export) or (datagram.cut and not export.records):
                malformed += 1
                cause = (
                    "cut short by the capture's snap length; capture with 'tcpdump -s 0'" if datagram.cut else export
                )
                note(f"{datagram.place}: {cause}")
                continue
            if export.waiting:
                note(f"{datagram.place}: some records wait for their template")
            if datagram.cut:
                export.left_out["cut_short"] += 1
            summaries.setdefault(export.source, _Summary()).add(export)
            for record in export.records:
                print((_as_json if as_json else _as_text)(export, record))
        if passed_over["not_export"]:
            note(f"{path}: {passed_over['not_export']:,} packets are not sFlow, NetFlow or IPFIX over UDP")
        if passed_over["incomplete"]:
            advice = "a filter by port misses all fragments but the first, so filter by host"
            note(f"{path}: {passed_over['incomplete']:,} datagrams lack an IP fragment and are left out; {advice}")
    for source, sets in (decoder.templated.give_up(now) + decoder.templated.waiting()).items():
        summaries.setdefault(source, _Summary()).left_out["no_template"] += sets
    for (kind, exporter), summary in summaries.items():
        for text in summary.notes():
            note(f"{kind} {exporter}: {text}")
    if malformed:
        raise UserError(f"{malformed} of {count} datagrams are malformed")
    if not count:
        raise UserError(f"no whole sFlow, NetFlow or IPFIX datagram in {', '.join(map(str, files))}")
