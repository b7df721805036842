"""hybridsdn demo"""

import contextlib
import functools
import json
import threading
import time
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
from hybridsdn.cli.output import console, plain_table, progress, show_figures
from hybridsdn.journal import printable
from hybridsdn.model.errors import UserError, suggest
from hybridsdn.model.units import format_rate

if TYPE_CHECKING:
    from hybridsdn.lab.network import Lab
    from hybridsdn.lab.services import Services
    from hybridsdn.lab.workloads import Running

_KEPT_SECONDS = 1800
_BAR = 30


def _show_progress(line_rate: float, when: str, goodput: float, status: dict[str, Any]) -> None:
    share = goodput / line_rate
    bar = "#" * round(_BAR * min(share, 1))
    counts = f"{status.get('elephants', 0)} elephants, {status.get('reroutes', 0)} reroutes"
    progress.print(f"{when:>7}  [{bar:<{_BAR}}] {share:4.0%} of line rate  {counts}")


def _experiment(
    built: "Lab", services: "Services", name: str, seed: int, source: Source, open_traffic: contextlib.ExitStack
) -> tuple[dict[str, Any], "Running"]:
    from hybridsdn.lab.demo import Experiment, why_nothing_moved
    from hybridsdn.lab.traffic import ping_all
    from hybridsdn.lab.workloads import WORKLOADS, running

    workload = WORKLOADS[name]
    line_rate = len(built.homes) * built.bandwidth
    lost, sent = ping_all(built)
    progress.print(f"Every host pings every other: {lost} of {sent} lost")
    progress.print(f"Starting TCP from {len(built.homes)} hosts on the default routes: {workload.description}")
    experiment = Experiment(built, services, workload, functools.partial(_show_progress, line_rate))
    traffic = open_traffic.enter_context(running(built, workload, seed))
    before = experiment.measure(traffic)
    what = "the monitor" if source is Source.MIRROR else f"{source.value} export"
    progress.print(f"Starting {what}, so that the optimizer sees the elephants")
    services.start_source(source.value)
    if workload.rounds:
        # The same rounds again, in which the controller's time to react counts.
        open_traffic.close()
        experiment.wait_for_source(None, source.value)
        traffic = open_traffic.enter_context(running(built, workload, seed))
    else:
        experiment.wait_for_source(traffic, source.value)
        experiment.wait_for_plan(traffic)
    after = experiment.measure(traffic)
    reroutes, status = services.client.reroutes(), services.client.status()
    names = {host.IP(): host.name for host in built.hosts}
    for reroute in reroutes:
        reroute["hosts"] = [names.get(reroute["flow"][end], reroute["flow"][end]) for end in ("src", "dst")]
    moved = reroutes or status["plans"].get("applied")
    return {
        "workload": name,
        "pings_lost": lost,
        "transfers": len(traffic.pairs),
        "line_rate": line_rate,
        "goodput_before": before.goodput,
        "goodput_after": after.goodput,
        "most_possible": after.most_possible,
        "reroutes": reroutes,
        "rules": status["reroute_rules"],
        "rules_at_every_hop": sum(len(reroute["path"]) for reroute in reroutes),
        "why_nothing_moved": None if moved else why_nothing_moved(status, services.config),
    }, traffic


def _show(result: dict[str, Any]) -> None:
    def rate(name: str) -> str:
        return f"{format_rate(result[name])}, {result[name] / result['line_rate']:.0%} of line rate"

    console.print()
    moved = [reroute for reroute in result["reroutes"] if not reroute["acknowledgements"]]
    if moved:
        table = plain_table("Flow moved", "Default route", "New path", "Rules at")
        for reroute in moved:
            paths = (" ".join(reroute[name]) for name in ("default_path", "path", "rules_at"))
            table.add_row(" > ".join(reroute["hosts"]), *paths)
        console.print(table, "")
    figures = {
        "Goodput before": rate("goodput_before"),
        "Goodput after": rate("goodput_after"),
        "Links allow": f"{rate('most_possible')}, under any routing and with headers counted",
    }
    if result["why_nothing_moved"]:
        figures["Flows moved"] = f"none: {printable(result['why_nothing_moved'])}"
    else:
        returns = len(result["reroutes"]) - len(moved)
        figures["Flows moved"] = f"{len(moved)} for {result['transfers']} senders, and {returns} of acknowledgements"
        figures["Rules used"] = f"{result['rules']}, against {result['rules_at_every_hop']} with a rule at every hop"
    show_figures(figures)


def _keep_moving(traffic: "Running", stop: threading.Event) -> None:
    deadline = time.monotonic() + _KEPT_SECONDS
    while time.monotonic() < deadline and not stop.is_set():
        traffic.goodput(0.2)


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
    workload: Annotated[
        str, typer.Option(metavar="NAME", help="The traffic: long, streams, short, vxlan or rounds.")
    ] = "long",
) -> None:
    """Congest a Mininet network, and watch the controller relieve it. Needs root."""
    from hybridsdn.lab.workloads import WORKLOADS

    if (name := workload.lower()) not in WORKLOADS:
        raise UserError(f"--workload: '{workload}' is unknown; {suggest(name, WORKLOADS)}")
    options = LabOptions(topology, bandwidth, runtime, config, source, mode, legacy, listen)
    with running_lab(options) as (built, services), contextlib.ExitStack() as open_traffic:
        result, traffic = _experiment(built, services, name, seed, source, open_traffic)
        if as_json:
            print(json.dumps(result))
        else:
            _show(result)
        stop = threading.Event()
        if not keep:
            open_traffic.close()
        elif cli:
            sender = threading.Thread(target=_keep_moving, args=(traffic, stop))
            sender.start()
            open_traffic.callback(sender.join)
            open_traffic.callback(stop.set)
        else:
            progress.print(f"\nThe transfers go on for {_KEPT_SECONDS // 60} minutes, or until Ctrl-C.")
            with contextlib.suppress(KeyboardInterrupt):
                _keep_moving(traffic, stop)
        if cli:
            prompt(built, services)
