"""hybridsdn plan"""

import json
import os
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hybridsdn.cli import options
from hybridsdn.cli.inputs import (
    Reading,
    as_typed,
    check_output,
    check_plot,
    limits,
    read_network,
    read_traffic,
    warn,
    warn_of_a_wrong_unit,
)
from hybridsdn.cli.output import note, progress_bar
from hybridsdn.cli.work import counting
from hybridsdn.model.errors import UserError
from hybridsdn.model.units import format_rate

if TYPE_CHECKING:
    from hybridsdn.planning.result import Result


def _warn(result: "Result", shortest_path_peak: float) -> None:
    if result.unroutable:
        lost = format_rate(sum(result.unroutable.values()))
        example = result.traffic.names[next(iter(result.unroutable))]
        warn(f"no path for {len(result.unroutable):,} of the flows ({lost}), such as {example}")
    warn_of_a_wrong_unit(result.traffic, shortest_path_peak)
    if result.cut_short:
        note("the time limit ended the search; a longer --time-limit may give a better plan and a tighter bound")


def _write_csv(path: Path, rows: list[dict[str, Any]]) -> None:
    from hybridsdn.evaluation.tables import write_csv

    write_csv(path, list(rows[0]) if rows else [], (row.values() for row in rows))


def plan(
    topology: options.Topology,
    demands: options.Demands = None,
    algorithm: options.Algorithm = "default",
    rule_budget: options.RuleBudget = None,
    matrix: Annotated[int | None, typer.Option(min=1, help="Which matrix of a series, from 1.")] = None,
    fail: options.Fail = None,
    failures: Annotated[
        list[str] | None,
        typer.Option(metavar="links|switches|srlgs", help="Also fail each of these in turn. May repeat."),
    ] = None,
    jobs: options.Jobs = None,
    unit: options.Unit = None,
    load: options.Load = None,
    column: options.Column = None,
    sheet: options.Sheet = None,
    decimal: options.Decimal = None,
    order: options.Order = None,
    link_capacity: options.LinkCapacity = None,
    max_stretch: options.MaxStretch = None,
    time_limit: options.TimeLimit = "60s",
    seed: options.Seed = 0,
    elephants: options.Elephants = 5000,
    deploy_time: options.DeployTime = None,
    time_per_rule: options.TimePerRule = options.TIME_PER_RULE,
    middleboxes: options.Middleboxes = None,
    plot: options.Plot = None,
    csv: Annotated[Path | None, typer.Option(help="Write every link's load to this file.")] = None,
    failures_csv: Annotated[Path | None, typer.Option(help="Write a row for each failure to this file.")] = None,
    as_json: options.Json = False,
) -> None:
    """Find the reroutes that balance a traffic matrix, and what failures would do to it."""
    started = time.monotonic()
    from hybridsdn.cli.plan_report import show_failures, show_plan
    from hybridsdn.evaluation.failures import sweep
    from hybridsdn.planning import offline
    from hybridsdn.planning.loading import load_planner
    from hybridsdn.planning.outages import Cabling

    check_plot(plot)
    for option, path in (("--csv", csv), ("--failures-csv", failures_csv)):
        check_output(option, path, [topology, *(demands or ())])
    if failures_csv and not failures:
        raise UserError("--failures-csv: say what fails with --failures links, switches or srlgs")
    planner = load_planner(algorithm)
    settings = limits(max_stretch, time_limit, deploy_time, time_per_rule)
    settings |= {"rule_budget": rule_budget, "seed": seed, "elephants": elephants, "middleboxes": as_typed(middleboxes)}
    with progress_bar(counted=False) as bar:
        task = bar.add_task("Reading", total=None)
        network = read_network(topology, link_capacity)
        outages = [outage for kind in failures or () for outage in Cabling(network).outages(kind.lower())]
        if not demands and not os.path.exists(topology) and "/" not in topology:
            raise UserError(f"{topology} has no demands of its own; give a traffic file, or 'gravity'")
        traffic = read_traffic(demands or [topology], network, Reading(unit, load, column, sheet, decimal, order))
        name = (demands or [topology])[0]
        if (matrix or 1) > len(traffic.rates):
            raise UserError(f"--matrix: {name} has only {len(traffic.rates):,}")
        if matrix is None and len(traffic.rates) > 1:
            note(f"{name}: {len(traffic.rates):,} matrices: planning the first; see --matrix, and 'hybridsdn replay'")
        bar.update(task, description="Planning")
        # Starting and reading count against the limit, but a large file must not leave the plan with nothing.
        left = {"time_limit": max(settings["time_limit"] - (time.monotonic() - started), settings["time_limit"] / 2)}
        result = offline.plan(
            network, traffic, planner, matrix=(matrix or 1) - 1, fail=as_typed(fail), **settings | left
        )
    _warn(result, float((result.shortest_path_load / result.capacity).max(initial=0)))
    swept = None
    if failures:
        with counting("Failures") as progress:
            swept = sweep(result, outages, algorithm, offline.Options(**settings), jobs, progress)
    if as_json:
        print(json.dumps((swept or result).as_json() | {"traffic": traffic.description()}))
    else:
        show_plan(result, algorithm)
        if swept:
            show_failures(swept)
    if csv:
        _write_csv(csv, (swept or result).links())
    if failures_csv and swept:
        _write_csv(failures_csv, swept.rows())
    if plot:
        from hybridsdn.evaluation.maps import draw_plan

        draw_plan(result, plot, swept)
