"""Pictures of plans and of results."""

import io
import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
from matplotlib import rc_context
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from hybridsdn.evaluation.replay import Outcome
from hybridsdn.model.arrays import Floats
from hybridsdn.model.errors import UserError
from hybridsdn.model.network import Network
from hybridsdn.planning.problem import Plan
from hybridsdn.planning.result import Result

_MOST_LABELS = 45
# Names are users' text, in which a dollar sign starts no formula.
_STYLE: Any = {"text.parse_math": False, "font.size": 10}


def layout(network: Network) -> Floats:
    """The switches' own coordinates, tiers for a tree, and otherwise a drawing by distance."""
    graph = nx.Graph((link.source, link.target) for link in network.links)
    graph.add_nodes_from(range(len(network.switches)))
    known = {n: switch.position for n, switch in enumerate(network.switches) if switch.position}
    leaves = [n for n, switch in enumerate(network.switches) if switch.hosts]
    if len(set(known.values())) > len(graph) / 2:
        places = {n: np.array(position) for n, position in known.items()}
        for _ in range(len(graph) - len(known)):
            for n in graph.nodes - places.keys():
                if near := [places[other] for other in graph[n] if other in places]:
                    places[n] = np.mean(near, axis=0)
        return np.array([places.get(n, next(iter(places.values()))) for n in range(len(graph))])
    if leaves and nx.is_connected(graph) and not graph.subgraph(leaves).edges:
        tiers = map(sorted, nx.bfs_layers(graph, leaves))
        places = {
            n: np.array([(x + 0.5) / len(tier), y / 3]) for y, tier in enumerate(tiers) for x, n in enumerate(tier)
        }
    else:
        places = (
            nx.kamada_kawai_layout(graph)
            if nx.is_connected(graph) and len(graph) < 400
            else nx.spring_layout(graph, seed=0)
        )
    return np.array([places[n] for n in range(len(graph))])


def _save(figure: Figure, path: Path, dpi: int = 130) -> None:
    image = io.BytesIO()
    figure.savefig(image, format=path.suffix[1:].lower(), dpi=dpi)
    try:
        path.write_bytes(image.getvalue())
    except OSError as error:
        raise UserError(f"{path}: cannot write it: {error.strerror}") from None


@rc_context(_STYLE)
def draw_plan(result: Result, path: Path) -> None:
    """Two maps with links coloured by utilization. Each direction is drawn on its own right-hand side."""
    problem, network = result.problem, result.problem.network
    places = layout(network)
    tails, heads = places[problem.graph.tail[:-1]], places[problem.graph.head[:-1]]
    along = (heads - tails) / np.maximum(np.linalg.norm(heads - tails, axis=1, keepdims=True), 1e-12)
    small = len(places) <= _MOST_LABELS
    aside = along[:, ::-1] * [1, -1] * np.ptp(places, axis=0).max() * (0.005 if small else 0.002)
    segments = np.stack([tails + aside, heads + aside], axis=1)
    before, after = (problem.load(plan) / problem.capacity for plan in (Plan(), result.plan))
    scale = Normalize(0, max(before.max(initial=0), after.max(initial=0)) or 1)
    rules = problem.rules_used(result.plan)
    titles = "Shortest paths", f"The plan, with {result.rerouted_flows:,} flows moved and {rules.sum():,} rules"

    figure = Figure(figsize=(14, 6), layout="constrained")
    panels = figure.subplots(1, 2)
    for axes, utilization, title in zip(panels, (before, after), titles, strict=True):
        order = np.argsort(utilization)
        widths = (0.3 + 1.5 * scale(utilization[order])) * (2 if small else 1)
        lines = LineCollection(
            list(segments[order]), array=utilization[order], cmap="turbo", norm=scale, linewidths=widths
        )
        axes.add_collection(lines)
        filled = np.where((rules > 0) & (utilization is after), "black", "white")
        axes.scatter(*places.T, s=50 if small else 10, c=filled, edgecolors="black", linewidths=0.7, zorder=3)
        for switch, place in zip(network.switches if small else (), places, strict=False):
            axes.annotate(switch.name, place, (4, 5), textcoords="offset points", fontsize=8)
        axes.set_title(f"{title}: {utilization.max(initial=0):.1%} at most")
        axes.margins(0.08)
        axes.set_axis_off()
    figure.colorbar(lines, ax=panels, label="Link utilization", format=lambda value, _: f"{value:.0%}", shrink=0.8)
    figure.suptitle(network.name)
    figure.supxlabel("Black switches hold rules.", fontsize=9)
    _save(figure, path)


@rc_context(_STYLE)
def draw_replay(outcomes: Sequence[Outcome], title: str, path: Path) -> None:
    figure = Figure(figsize=(12, 5), layout="constrained")
    axes = figure.subplots()
    series = {"shortest_path_max_utilization": "Shortest paths", "max_utilization": "Plan", "optimum": "Optimum"}
    for field, label in series.items():
        values = [100 * getattr(outcome, field) for outcome in outcomes]
        axes.plot(
            [outcome.matrix + 1 for outcome in outcomes], values, ":" if field == "optimum" else "-", label=label, lw=1
        )
    axes.set(title=title, xlabel="Matrix", ylabel="Maximum utilization (%)", ylim=0)
    axes.legend()
    _save(figure, path)


class Panel(NamedTuple):
    across: str
    title: str
    lines: Mapping[str, Sequence[tuple[Any, float]]]
    """Each one's points. Those that are text across are evenly spaced."""


@rc_context(_STYLE)
def draw_panels(panels: Sequence[Panel], path: Path) -> None:
    """Three in a row, with the legend in the place after the last."""
    rows = len(panels) // 3 + 1
    figure = Figure(figsize=(12, 2.7 * rows))
    figure.subplots_adjust(left=0.06, right=0.98, top=0.96, bottom=0.06, hspace=0.55, wspace=0.22)
    for number, (across, title, lines) in enumerate(panels, 1):
        axes = figure.add_subplot(rows, 3, number)
        for (name, points), marker in zip(lines.items(), itertools.cycle("os^Dv")):
            few = len(points) < 12
            axes.plot(
                [x for x, _ in points],
                [y for _, y in points],
                marker=marker if few else "",
                lw=1.5 if few else 1,
                label=name,
            )
        axes.set(title=title, xlabel=across, ylim=(0, 1.1 * axes.dataLim.y1 if axes.dataLim.y1 > 0 else 1))
    figure.legend(
        *axes.get_legend_handles_labels(), loc="center", bbox_to_anchor=((len(panels) % 3 + 0.5) / 3, 0.5 / rows)
    )
    _save(figure, path, dpi=90)
