"""hybridsdn monitor"""

import contextlib
import ctypes
import gc
import json
import logging
import os
import socket
from collections.abc import Callable
from dataclasses import replace
from datetime import datetime, timezone
from enum import Enum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hybridsdn import systemd
from hybridsdn.cli.options import ConfigFile, Json, read_option
from hybridsdn.cli.remote import controller_client
from hybridsdn.measure.counting import Counting
from hybridsdn.measure.reasons import in_words
from hybridsdn.model.errors import UserError
from hybridsdn.model.flows import MAX_REPORTED_FLOWS, MeasuredFlow
from hybridsdn.model.units import format_rate, parse_duration

if TYPE_CHECKING:
    from hybridsdn.config.schema import Config
    from hybridsdn.measure.monitor import Tally
    from hybridsdn.web.client import Client

log = logging.getLogger(__name__)

MAX_INTERFACES = 512
_TABLE_ROWS = 10
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
# Frames in all rings together, and the least and most in one.
_SLOTS, _LEAST_SLOTS, _MOST_SLOTS = 2**18, 2**13, 2**17


class Flow(str, Enum):
    AUTO = "auto"
    FIVE_TUPLE = "five-tuple"
    HOST_PAIR = "host-pair"
    PREFIX_PAIR = "prefix-pair"


class Estimator(str, Enum):
    ROBUST = "robust"
    PUBLISHED = "published"


class Unwrap(str, Enum):
    AUTO = "auto"
    ALL = "all"
    NONE = "none"


def _file_period(text: str) -> float:
    if not 1e-3 <= (seconds := parse_duration(text)) <= 1e9:
        raise ValueError(f"'{text}' is out of range; use 1ms or more")
    return seconds


def _flow_json(flow: MeasuredFlow) -> dict[str, str | int | None]:
    return flow.key.as_json() | {"bytes": flow.bytes} | ({"vlan": flow.key.vlan} if flow.key.vlan else {})


def _print_json(tally: "Tally") -> None:
    flows, pairs = list(map(_flow_json, tally.flows)), list(map(_flow_json, tally.pairs))
    rest = [_flow_json(flow) | {"src_mac": flow.src_mac, "dst_mac": flow.dst_mac} for flow in tally.rest]
    lists = {"flows": flows, "pairs": pairs, "rest": rest, "left_out": dict(tally.left_out)}
    print(json.dumps(tally._asdict() | lists), flush=True)


def _print_table(tally: "Tally", rows: int) -> None:
    from hybridsdn.cli.output import console, plain_table

    if not tally.packets and not tally.left_out:
        return
    when = datetime.fromtimestamp(tally.start, timezone.utc).isoformat(" ", "milliseconds")[:-6]
    dropped = f", {tally.dropped_packets:,} more dropped by the kernel" if tally.dropped_packets else ""
    rate = format_rate(8 * tally.bytes / tally.seconds)
    console.print(f"{when} UTC, {tally.seconds:.3g} s: {rate} in {tally.packets:,} packets{dropped}", soft_wrap=True)
    if tally.left_out:
        console.print(f"Frames left out: {in_words(dict(tally.left_out))}", soft_wrap=True)
    if not tally.packets:
        return
    table = plain_table("Flow", "Bytes", "Rate", "Share")
    for column in table.columns[1:]:
        column.justify = "right"
    for flow in tally.flows[:rows]:
        share = f"{flow.bytes / max(tally.bytes, 1):.1%}"
        table.add_row(str(flow.key), f"{flow.bytes:,}", format_rate(8 * flow.bytes / tally.seconds), share)
    console.print(table, "")


def _load(config: Path | None) -> "Config":
    from hybridsdn.formats.config import load_config

    return load_config(config)


def _tune_memory() -> None:
    # The modules that are loaded by now stay, so the garbage collector need not go through them again.
    gc.freeze()
    # glibc gives each batch's arrays back to the kernel, and faulting them in again takes a fifth of the time.
    with contextlib.suppress(AttributeError, OSError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 2**25)
        mallopt(_M_TRIM_THRESHOLD, 2**28)


def _watch(
    names: list[str], counting: Counting, by_pair: bool, clients: list["Client"], as_json: bool, rows: int
) -> None:
    from hybridsdn.measure.capture import Capture
    from hybridsdn.measure.monitor import EarlyReports, watch
    from hybridsdn.web.reporter import Reporter

    if len(names) > MAX_INTERFACES:
        raise UserError(f"one monitor reads at most {MAX_INTERFACES} interfaces; start another")
    slots = min(max(_SLOTS >> (len(names) - 1).bit_length(), _LEAST_SLOTS), _MOST_SLOTS)
    captures = [Capture(name, slots) for name in names]
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
    reporters = list(map(Reporter, clients))
    to = f"; reporting to {', '.join(client.url for client in clients)}" if clients else ""
    log.info("reading %s%s every %g s", ", ".join(names), to, counting.period)
    systemd.notify_ready()
    source = f"{socket.gethostname()}/{os.getpid()}"

    def report_early(tally: "Tally") -> None:
        # A controller that did not ask would take it for a period's report.
        for reporter in filter(lambda each: each.onset_bytes, reporters):
            reporter.send(replace(tally.report(source), early=True))

    def onset_bytes() -> float | None:
        return min(filter(None, (reporter.onset_bytes for reporter in reporters)), default=None)

    for tally in watch(captures, counting, by_pair, EarlyReports(onset_bytes, report_early)):
        for reporter in reporters:
            reporter.send(tally.report(source))
        if as_json:
            _print_json(tally)
        elif not any(reporter.reaching for reporter in reporters):
            _print_table(tally, rows)


def monitor(
    interface: Annotated[
        list[str] | None, typer.Option(help="An interface that a mirror port sends to. May repeat.")
    ] = None,
    pcap: Annotated[Path | None, typer.Option(help="Read a pcap or pcapng file instead; - is standard input.")] = None,
    config: ConfigFile = None,
    controller: Annotated[
        list[str] | None,
        typer.Option(metavar="URL", help="By default the configuration's 'http'. May repeat, or be 'none'."),
    ] = None,
    period: Annotated[str | None, typer.Option(help="Such as 10s. By default the configuration's, or 1s.")] = None,
    top: Annotated[int | None, typer.Option(min=1, max=MAX_REPORTED_FLOWS, help="Flows in each period.")] = None,
    flow: Annotated[Flow | None, typer.Option(case_sensitive=False, help="What counts as one flow.")] = None,
    estimator: Annotated[Estimator | None, typer.Option(case_sensitive=False, help="By default robust.")] = None,
    unwrap: Annotated[
        Unwrap | None, typer.Option(case_sensitive=False, help="Which GRE, ERSPAN and TZSP packets are a mirror's.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Find the largest flows of each period, and report them to the controller or print them."""
    from hybridsdn.measure.capture_file import read_capture
    from hybridsdn.measure.monitor import replay

    if bool(interface) == bool(pcap):
        raise UserError("give either --interface NAME or --pcap FILE")
    urls = [url for url in controller or () if url.lower() != "none"]
    if pcap and urls:
        raise UserError("--controller goes with --interface: a file's flows are past, and cannot be moved")
    _tune_memory()

    def with_options(counting: Counting, read_period: Callable[[str], float]) -> Counting:
        granularity = counting.granularity
        if flow:
            granularity = granularity._replace(kind="five-tuple" if flow is Flow.AUTO else flow.value)
        return counting._replace(
            period=read_option("--period", read_period, period) if period else counting.period,
            granularity=granularity,
            top=top or counting.top,
            estimator=estimator.value if estimator else counting.estimator,
            unwrap=unwrap.value if unwrap else counting.unwrap,
        )

    if not pcap:
        from hybridsdn.config.values import parse_period

        with systemd.checking_configuration():
            settings = _load(config)
            clients = [controller_client(config, url) for url in (urls if controller else [settings.http.url])]
        names, counting = list(dict.fromkeys(interface or ())), with_options(Counting.of(settings), parse_period)
        _watch(names, counting, (flow or settings.flow) == "auto", clients, as_json, top or _TABLE_ROWS)
        return
    configured = config or os.environ.get("HYBRIDSDN_CONFIG")
    counting = with_options(Counting.of(_load(config)) if configured else Counting(), _file_period)
    logging.basicConfig(format="note: %(message)s")
    packets = 0
    for tally in replay(read_capture(pcap), counting):
        packets += tally.packets
        if as_json:
            _print_json(tally)
        else:
            _print_table(tally, top or _TABLE_ROWS)
    if not packets:
        log.warning("%s holds no IP packets", pcap)
