"""hybridsdn replay"""

import json
from statistics import mean, median
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hybridsdn.cli import options
from hybridsdn.cli.inputs import (
    Reading,
    as_typed,
    check_plot,
    limits,
    read_network,
    read_traffic,
    warn,
    warn_of_a_wrong_unit,
)
from hybridsdn.cli.output import note, show_figures
from hybridsdn.cli.work import counting

if TYPE_CHECKING:
    from hybridsdn.evaluation.replay import Outcome


def _summary(outcomes: list["Outcome"]) -> dict[str, Any]:
    return {
        "matrices": len(outcomes),
        "mean_quality": mean(outcome.quality() for outcome in outcomes),
        "mean_unsplit_quality": mean(o._replace(optimum=o.unsplit_bound).quality() for o in outcomes),
        "min_quality": min(outcome.quality() for outcome in outcomes),
        "mean_shortest_path_quality": mean(o.quality(o.shortest_path_max_utilization) for o in outcomes),
        "mean_rerouted_flows": mean(outcome.rerouted_flows for outcome in outcomes),
        "mean_rules": mean(outcome.rules for outcome in outcomes),
        "mean_solve_seconds": mean(outcome.seconds for outcome in outcomes),
        "max_unroutable_flows": max(outcome.unroutable_flows for outcome in outcomes),
        "exact": all(outcome.exact for outcome in outcomes),
    }


def _show(summary: dict[str, Any], algorithm: str) -> None:
    show_figures(
        {
            "Matrices": f"{summary['matrices']:,}",
            "Shortest paths": f"{summary['mean_shortest_path_quality']:.1%} of the optimum, on average",
            f"Plans ({algorithm})": f"{summary['mean_quality']:.1%}, and {summary['min_quality']:.1%} at worst",
            "Flows moved": f"{summary['mean_rerouted_flows']:.1f}",
            "Rules": f"{summary['mean_rules']:.1f}",
            "Time for a plan": f"{summary['mean_solve_seconds']:.3f} s",
        }
    )


def replay(
    topology: options.Topology,
    series: Annotated[list[str], typer.Argument(help="A file with several matrices, several files, or a folder.")],
    algorithm: options.Algorithm = "default",
    rule_budget: options.RuleBudget = None,
    every: Annotated[int, typer.Option(min=1, help="Take only every Nth matrix.")] = 1,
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
    as_json: options.Json = False,
    fail: options.Fail = None,
) -> None:
    """Plan each matrix of a series, and compare the plans with the optimum."""
    from hybridsdn.evaluation.parallel import on_all_cores
    from hybridsdn.evaluation.replay import Replay
    from hybridsdn.planning.loading import load_planner
    from hybridsdn.planning.offline import Options
    from hybridsdn.planning.outages import Cabling, without

    check_plot(plot)
    load_planner(algorithm)
    settings = limits(max_stretch, time_limit, deploy_time, time_per_rule)
    chosen = Options(rule_budget, seed=seed, elephants=elephants, middleboxes=as_typed(middleboxes), **settings)
    network = read_network(topology, link_capacity)
    traffic = read_traffic(series, network, Reading(unit, load, column, sheet, decimal, order))
    if fail:
        network = without(network, Cabling(network).failing(as_typed(fail)))
    matrices = range(0, len(traffic.rates), every)
    outcomes = []
    with counting("Matrices") as advance:
        for _, outcome in on_all_cores(Replay(network, traffic, algorithm, chosen).one, matrices, jobs):
            outcomes.append(outcome)
            advance(len(outcomes), len(matrices))
    outcomes.sort()
    summary = _summary(outcomes)
    if summary["max_unroutable_flows"]:
        warn(f"no path for up to {summary['max_unroutable_flows']:,} flows; 'hybridsdn plan' lists them")
    warn_of_a_wrong_unit(traffic, median(outcome.shortest_path_max_utilization for outcome in outcomes))
    if limited := sum(outcome.unsplit_bound > outcome.optimum for outcome in outcomes):
        note(
            f"in {limited:,} of the matrices one flow is too large for any plan to reach the optimum, which splits "
            f"flows; against what whole flows allow, the plans reach at least {summary['mean_unsplit_quality']:.1%}"
        )
    if not summary["exact"]:
        note("the optimum is too large to compute, so quality is measured against a lower bound and may be higher")
    if as_json:
        times = dict(enumerate(traffic.times))
        each = [it._asdict() | {"matrix": it.matrix + 1, "time": times.get(it.matrix)} for it in outcomes]
        print(json.dumps(summary | {"each": each, "traffic": traffic.description()}))
    else:
        _show(summary, algorithm)
    if plot:
        from hybridsdn.evaluation.figures import draw_replay

        draw_replay(outcomes, network.name, algorithm, plot)
