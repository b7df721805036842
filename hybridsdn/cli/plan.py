"""hybridsdn plan"""

import json
import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hybridsdn.cli import options
from hybridsdn.cli.inputs import check_plot, limits, read_network, read_traffic, without_links
from hybridsdn.cli.output import console, note, plain_table, progress, progress_bar, show_figures
from hybridsdn.model.errors import UserError
from hybridsdn.model.units import format_rate

if TYPE_CHECKING:
    from hybridsdn.planning.result import Result

_ROWS = 10


def _show_links(result: "Result") -> None:
    from hybridsdn.planning.problem import Plan

    problem, network = result.problem, result.problem.network
    before, after = (problem.load(plan) / problem.capacity for plan in (Plan(), result.plan))
    table = plain_table("Busiest links", "Capacity", "Shortest paths", "Plan")
    for position in dict.fromkeys([*(-before).argsort()[: _ROWS // 2], *(-after).argsort()[: _ROWS // 2]]):
        ends, capacity = " > ".join(network.switches_on((position,))), format_rate(network.links[position].capacity)
        table.add_row(ends, capacity, f"{before[position]:.1%}", f"{after[position]:.1%}")
    console.print(table, "")


def _show_reroutes(result: "Result") -> None:
    problem, network = result.problem, result.problem.network
    table = plain_table("Largest reroutes", "Demand", "Path", "Rules at")
    largest = sorted(result.plan.reroutes, key=lambda flow: -problem.demand[flow])
    for flow in largest[:_ROWS]:
        path = " > ".join(network.switches_on(result.plan.reroutes[flow]))
        table.add_row(result.flow_name(flow), format_rate(problem.demand[flow]), path, ", ".join(result.rules_at(flow)))
    if len(largest) > _ROWS:
        table.caption = f"and {len(largest) - _ROWS:,} more, which --json lists"
    if largest:
        console.print(table, "")


def _show(result: "Result", algorithm: str) -> None:
    _show_links(result)
    _show_reroutes(result)
    summary = result.summary()
    quality = result.lower_bound / result.max_utilization if result.max_utilization else 1.0
    quality = math.floor(1000 * quality + 1e-6) / 1000
    figures = {"Shortest paths": f"{summary['shortest_path_max_utilization']:.1%} maximum utilization"}
    if result.plan.default_routes:
        figures["Balanced default routes"] = f"{summary['default_max_utilization']:.1%}"
    figures[f"Plan ({algorithm})"] = (
        f"{result.max_utilization:.1%}{', splitting flows' if summary['splits_flows'] else ''}"
    )
    figures["Lower bound"] = f"{result.lower_bound:.1%}, so the plan reaches at least {quality:.1%} of the optimum"
    figures["Flows moved"] = f"{result.rerouted_flows:,} of {summary['flows']:,}"
    figures["Rules"] = f"{summary['rules']:,}, at most {summary['max_rules']:,} on a switch"
    if "middlebox_share" in summary:
        figures["Through middleboxes"] = f"{summary['middlebox_share']:.1%} of the traffic"
    if result.unroutable:
        figures["Unroutable"] = f"{len(result.unroutable):,} flows, {format_rate(sum(result.unroutable.values()))}"
    show_figures(figures | {"Time": f"{result.solve_seconds:.2f} s"})


def plan(
    topology: options.Topology,
    demands: Annotated[Path, typer.Argument(help="A traffic file.")],
    algorithm: options.Algorithm = "default",
    rule_budget: options.RuleBudget = None,
    matrix: Annotated[int | None, typer.Option(min=1, help="Which matrix of a series, from 1.")] = None,
    unit: options.Unit = None,
    link_capacity: options.LinkCapacity = None,
    max_stretch: options.MaxStretch = None,
    time_limit: options.TimeLimit = "60s",
    seed: options.Seed = 0,
    elephants: options.Elephants = 5000,
    deploy_time: options.DeployTime = None,
    time_per_rule: options.TimePerRule = options.TIME_PER_RULE,
    middleboxes: options.Middleboxes = None,
    plot: options.Plot = None,
    as_json: options.Json = False,
    failures: options.Failures = None,
) -> None:
    """Find the reroutes that balance a traffic matrix."""
    from hybridsdn.planning import offline
    from hybridsdn.planning.loading import load_planner

    check_plot(plot)
    planner, settings = load_planner(algorithm), limits(max_stretch, time_limit, deploy_time, time_per_rule)
    settings |= {"rule_budget": rule_budget, "seed": seed, "elephants": elephants, "middleboxes": middleboxes or ()}
    with progress_bar(counted=False) as bar:
        task = bar.add_task("Reading", total=None)
        network = without_links(read_network(topology, link_capacity), failures or [])
        traffic = read_traffic(demands, network, unit)
        if (matrix or 1) > len(traffic.rates):
            raise UserError(f"--matrix: {demands} has only {len(traffic.rates):,}")
        if matrix is None and len(traffic.rates) > 1:
            note(
                f"{demands}: {len(traffic.rates):,} matrices: planning the first; see --matrix, and 'hybridsdn replay'"
            )
        bar.update(task, description="Planning")
        result = offline.plan(network, traffic, planner, matrix=(matrix or 1) - 1, **settings)
    if result.unroutable:
        lost, example = format_rate(sum(result.unroutable.values())), traffic.names[next(iter(result.unroutable))]
        progress.print(f"warning: no path for {len(result.unroutable):,} of the flows ({lost}), such as {example}")
    if as_json:
        print(json.dumps(result.as_json()))
    else:
        _show(result, algorithm)
    if plot:
        from hybridsdn.evaluation.figures import draw_plan

        draw_plan(result, plot)
