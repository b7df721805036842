"""What hybridsdn plan shows on a terminal."""

import math

from hybridsdn.cli.output import console, plain_table, show_figures
from hybridsdn.evaluation.failures import FailureSweep
from hybridsdn.journal import printable
from hybridsdn.model.units import format_rate
from hybridsdn.planning.result import Result

_ROWS = 10
_MOST_HOPS_SHOWN = 8


def _percent(share: float | None) -> str:
    return "" if share is None else f"{share:.1%}"


def _show_links(result: Result) -> None:
    before, after = result.shortest_path_load / result.capacity, result.load / result.capacity
    table = plain_table("Busiest links", "Capacity", "Shortest paths", "Plan")
    busiest = (result.working[(-each[result.working]).argsort(kind="stable")[: _ROWS // 2]] for each in (before, after))
    for link in dict.fromkeys(link for links in busiest for link in links.tolist()):
        ends, capacity = printable(result.cabling.describe((link,))), format_rate(result.capacity[link])
        table.add_row(ends, capacity, _percent(before[link]), _percent(after[link]))
    console.print(table, "")


def _show_reroutes(result: Result) -> None:
    table = plain_table("Largest reroutes", "Demand", "Path", "Rules at")
    demand = result.problem.demand
    largest = sorted(result.plan.reroutes, key=lambda flow: -demand[flow])
    for flow in largest[:_ROWS]:
        path = result.plan.reroutes[flow]
        shown = result.describe(path)
        if len(path) > _MOST_HOPS_SHOWN:
            shown = f"{result.describe(path[:2])} > {len(path) - 5} more > {result.describe(path[-2:])}"
        cells = result.flow_name(flow), format_rate(demand[flow]), shown, ", ".join(result.rules_at(flow))
        table.add_row(*map(printable, cells))
    if len(largest) > _ROWS:
        table.caption = f"and {len(largest) - _ROWS:,} more, which --json lists"
    if largest:
        console.print(table, "")


def _bounds(result: Result) -> dict[str, str]:
    quality = result.unsplit_bound / result.max_utilization if result.max_utilization else 1.0
    verdict = f"so the plan reaches at least {math.floor(1000 * quality + 1e-6) / 1000:.1%} of the optimum"
    if not (large := result.large_flow):
        return {"Lower bound": f"{result.lower_bound:.1%}, {verdict}"}
    flow = f"{printable(result.flow_name(large.flow))}, of {format_rate(result.problem.demand[large.flow])}"
    return {
        "Lower bound": f"{result.lower_bound:.1%} if flows could be split",
        "One large flow": f"{flow}, has no path wider than {format_rate(large.capacity)}",
        "Bound with it whole": f"{large.utilization:.1%}, "
        + ("so no plan is better" if quality > 1 - 1e-9 else f"{verdict} for whole flows"),
    }


def show_plan(result: Result, algorithm: str) -> None:
    _show_links(result)
    _show_reroutes(result)
    summary = result.summary()
    figures = {"Shortest paths": f"{summary['shortest_path_max_utilization']:.1%} maximum utilization"}
    if result.plan.default_routes:
        figures["Balanced default routes"] = f"{summary['default_max_utilization']:.1%}"
    figures[f"Plan ({algorithm})"] = (
        f"{result.max_utilization:.1%}{', splitting flows' if summary['splits_flows'] else ''}"
    )
    figures |= _bounds(result)
    figures["Flows moved"] = f"{result.rerouted_flows:,} of {summary['flows']:,}"
    figures["Rules"] = f"{summary['rules']:,}, at most {summary['max_rules']:,} on a switch"
    if "middlebox_share" in summary:
        figures["Through middleboxes"] = f"{summary['middlebox_share']:.1%} of the traffic"
    if result.unroutable:
        figures["Unroutable"] = f"{len(result.unroutable):,} flows, {format_rate(sum(result.unroutable.values()))}"
    show_figures(figures | {"Time": f"{result.solve_seconds:.2f} s"})


def _rate(rate: float | None) -> str:
    return format_rate(rate) if rate else ""


def _show_worst_failures(sweep: FailureSweep) -> None:
    """Those that leave a link fullest, and those that cut off most."""
    rows = sweep.rows()
    fullest = sorted(rows, key=lambda row: (-row["max_utilization"], -(row["repaired_max_utilization"] or 0)))
    cutting = sorted((row for row in rows if row["cut_off"]), key=lambda row: -row["cut_off"])[: _ROWS // 3]
    shown = fullest[:_ROWS] + [row for row in cutting if row not in fullest[:_ROWS]]
    table = plain_table("Worst failures", "On backups", "Dropped", "Repaired", "Replanned", "Cut off")
    for row in shown:
        table.add_row(
            printable(row["failed"]),
            _percent(row["failover_max_utilization"]),
            _rate(row["failover_dropped"]),
            _percent(row["repaired_max_utilization"]),
            _percent(row["max_utilization"]),
            _rate(row["cut_off"]),
        )
    if len(rows) > len(shown):
        table.caption = f"and {len(rows) - len(shown):,} more, which --json and --failures-csv list"
    console.print("", table, "", sep="\n")


def _show_worst_links(sweep: FailureSweep) -> None:
    links = sweep.links()
    table = plain_table("Links at their worst", "Repaired", "Without", "Replanned", "Without")
    for link in sorted(sweep.result.working.tolist(), key=lambda link: -links[link]["worst_utilization"])[:_ROWS]:
        cells = [sweep.result.cabling.describe((link,))]
        for stage in ("worst_repaired", "worst"):
            share = links[link][f"{stage}_utilization"]
            cells += [_percent(share), links[link][f"{stage}_cause"] or ("" if share is None else "nothing")]
        table.add_row(*map(printable, cells))
    console.print(table, "")


def show_failures(sweep: FailureSweep) -> None:
    _show_worst_failures(sweep)
    _show_worst_links(sweep)
    rows = sweep.rows()

    def overloading(key: str) -> str:
        return f"{sum((row[key] or 0) > 1 + 1e-9 for row in rows):,}"

    before = f"{overloading('repaired_max_utilization')} before replanning, " if sweep.worst("repaired") else ""
    show_figures(
        {
            "Failures": f"{len(rows):,}, in {sweep.seconds:.2f} s",
            "Overload a link": f"{before}{overloading('max_utilization')} after replanning",
            "Cut traffic off": f"{sum(bool(row['cut_off']) for row in rows):,}",
        }
    )
