"""hybridsdn demo"""

import contextlib
import json
import time
from statistics import mean
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hybridsdn.cli.lab import LabOptions, prompt, running_lab
from hybridsdn.cli.options import (
    Bandwidth,
    ConfigFile,
    Json,
    LabMode,
    LabRuntime,
    LabSource,
    Legacy,
    Listen,
    Source,
    Topology,
)
from hybridsdn.cli.output import console, plain_table, progress
from hybridsdn.model.units import format_rate

if TYPE_CHECKING:
    from hybridsdn.lab.network import Lab
    from hybridsdn.lab.services import Services
    from hybridsdn.lab.traffic import Transfers

_SECONDS_BEFORE = 7
_SECONDS_MEASURED = 5
_KEPT_SECONDS = 1800
_BAR = 30


def _show_second(second: int, share: float, status: dict[str, Any]) -> None:
    bar = "#" * round(_BAR * min(share, 1))
    counts = f"{status.get('elephants', 0)} elephants, {status.get('reroutes', 0)} reroutes"
    progress.print(f"{second:4d} s  [{bar:<{_BAR}}] {share:4.0%} of line rate  {counts}")


def _experiment(built: "Lab", services: "Services", seed: int, source: Source) -> tuple[dict[str, Any], "Transfers"]:
    from hybridsdn.lab.traffic import Transfers, far_permutation, ping_all

    pairs = far_permutation(built, seed)
    lost, sent = ping_all(built)
    progress.print(f"Every host pings every other: {lost} of {sent} lost")
    progress.print(f"Starting {len(pairs)} TCP transfers on the default routes")
    # The monitor starts, then an elephant must be seen twice, then TCP takes up the room.
    seconds = _SECONDS_BEFORE + round(4 + 4 * services.config.period) + _SECONDS_MEASURED
    transfers, line_rate = Transfers(built, pairs, seconds + _KEPT_SECONDS), len(pairs) * built.bandwidth
    for second in range(1, seconds + 1):
        goodput = transfers.wait_for(second)
        _show_second(second, goodput[-1] / line_rate, services.status())
        if second == _SECONDS_BEFORE:
            what = "the monitor" if source is Source.MIRROR else f"{source.value} export"
            progress.print(f"Starting {what}, so that the optimizer sees the elephants")
            services.start_source(source.value)
    reroutes, rules = services.client.reroutes(), services.client.status()["reroute_rules"]
    names = {host.IP(): host.name for host in built.hosts}
    for reroute in reroutes:
        reroute["hosts"] = [names.get(reroute["flow"][end], reroute["flow"][end]) for end in ("src", "dst")]
    return {
        "pings_lost": lost,
        "transfers": len(pairs),
        "line_rate": line_rate,
        "goodput_before": mean(goodput[_SECONDS_BEFORE - _SECONDS_MEASURED : _SECONDS_BEFORE]),
        "goodput_after": mean(goodput[-_SECONDS_MEASURED:]),
        "reroutes": reroutes,
        "rules": rules,
        "rules_at_every_hop": sum(len(reroute["path"]) for reroute in reroutes),
    }, transfers


def _show(result: dict[str, Any]) -> None:
    console.print()
    moved = [reroute for reroute in result["reroutes"] if not reroute["acknowledgements"]]
    if moved:
        table = plain_table("Flow moved", "Default route", "New path", "Rules at")
        for reroute in moved:
            paths = (" ".join(reroute[name]) for name in ("default_path", "path", "rules_at"))
            table.add_row(" > ".join(reroute["hosts"]), *paths)
        console.print(table, "")
    for when in ("before", "after"):
        rate = result[f"goodput_{when}"]
        console.print(f"Goodput {when:<6}  {format_rate(rate)}, {rate / result['line_rate']:.0%} of line rate")
    returns = len(result["reroutes"]) - len(moved)
    console.print(
        f"Flows moved     {len(moved)} of {result['transfers']} transfers, and the acknowledgements of {returns}"
    )
    console.print(f"Rules used      {result['rules']}, against {result['rules_at_every_hop']} with a rule at every hop")


def demo(
    topology: Topology = "fat-tree:4",
    bandwidth: Bandwidth = "4Mbit",
    runtime: LabRuntime = None,
    config: ConfigFile = None,
    seed: Annotated[int, typer.Option(help="Picks who sends to whom.")] = 1,
    cli: Annotated[bool, typer.Option("--cli", help="Give the Mininet prompt afterwards.")] = False,
    as_json: Json = False,
    source: LabSource = Source.MIRROR,
    mode: LabMode = None,
    legacy: Legacy = None,
    listen: Listen = "127.0.0.1",
    keep: Annotated[
        bool, typer.Option("--keep", help="Keep the traffic and the dashboard going until Ctrl-C.")
    ] = False,
) -> None:
    """Congest a Mininet network, and watch the controller relieve it. Needs root."""
    with running_lab(LabOptions(topology, bandwidth, runtime, config, source, mode, legacy, listen)) as (
        built,
        services,
    ):
        result, transfers = _experiment(built, services, seed, source)
        if as_json:
            print(json.dumps(result))
        else:
            _show(result)
        if keep and not cli:
            progress.print(f"\nThe transfers go on for {_KEPT_SECONDS // 60} minutes, or until Ctrl-C.")
            with contextlib.suppress(KeyboardInterrupt):
                time.sleep(_KEPT_SECONDS)
        if not keep:
            transfers.stop()
        if cli:
            prompt(built, services)
