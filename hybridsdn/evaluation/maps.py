"""Maps of a plan, with links coloured on the dashboard's fixed scale."""

from pathlib import Path
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.transforms import Bbox

from hybridsdn.evaluation.failures import FailureSweep
from hybridsdn.evaluation.figures import STYLE, save
from hybridsdn.formats.source import plural
from hybridsdn.journal import printable
from hybridsdn.model.arrays import Bools, Floats
from hybridsdn.model.network import Network
from hybridsdn.planning.result import Result

# The same as in the dashboard's map.js.
SCALE = (
    (0, (148, 163, 184)),
    (0.25, (56, 150, 220)),
    (0.55, (40, 180, 130)),
    (0.8, (240, 170, 30)),
    (1, (220, 38, 38)),
)
OVERLOADED = "#6b0a8a"
COLOURS = LinearSegmentedColormap.from_list(
    "utilization", [(at, np.array(colour) / 255) for at, colour in SCALE], 1001
).with_extremes(over=OVERLOADED)
# A link that is just full is not overloaded by the rounding of a sum.
_FULL = 1 + 1e-9
UP_TO_FULL = Normalize(0, _FULL)

_MOST_LABELS = 45
_HOTTEST = 5
_CURVE_POINTS = 9
# How far from its switch a name may be, in points, and in which directions.
_GAPS = (4, 14, 28, 44)
_WAYS = ((1, 1), (-1, 1), (1, -1), (-1, -1), (0, 1), (0, -1), (1, 0), (-1, 0))
_BACKING = {"facecolor": "white", "alpha": 0.75, "linewidth": 0, "pad": 0.5}


class Map(NamedTuple):
    """What one panel shows of each link and each switch."""

    title: str
    utilization: Floats
    holds_rules: Bools


def _known_positions(network: Network) -> dict[int, tuple[float, float]]:
    """Files write 0, 0 for a place that they do not know, which shows in its being far from all the others."""
    known = {n: switch.position for n, switch in enumerate(network.switches) if switch.position}
    others = {n: position for n, position in known.items() if any(position)}
    if len(others) < 5:
        return known
    points = np.array(list(others.values()))
    outside = np.maximum(points.min(axis=0), -points.max(axis=0)) > 0.5 * np.ptp(points, axis=0)
    return others if outside.any() or len(known) - len(others) > 1 else known


def layout(network: Network) -> Floats:
    """The switches' own coordinates, tiers for a tree, and otherwise a drawing by distance."""
    graph = nx.Graph((link.source, link.target) for link in network.links)
    graph.add_nodes_from(range(len(network.switches)))
    known = _known_positions(network)
    leaves = [n for n, switch in enumerate(network.switches) if switch.hosts]
    if len(set(known.values())) > len(graph) / 2:
        places = {n: np.array(position) for n, position in known.items()}
        step = 0.04 * np.ptp(list(places.values()), axis=0)
        for _ in range(len(graph) - len(known)):
            for n in graph.nodes - places.keys():
                if near := [places[other] for other in graph[n] if other in places]:
                    # A switch with one neighbour would otherwise hide behind it.
                    places[n] = np.mean(near, axis=0) + (len(near) == 1) * step * [np.cos(n), np.sin(n)]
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


def link_curves(result: Result, places: Floats) -> Floats:
    """The points of each link's line. Each direction keeps to its own right, and parallel cables bow apart."""
    network, cabling = result.network, result.cabling
    ends = np.array([(link.source, link.target) for link in network.links], int).reshape(-1, 2)
    tails, heads = places[ends[:, 0]], places[ends[:, 1]]
    length = np.maximum(np.linalg.norm(heads - tails, axis=1, keepdims=True), 1e-12)
    right = ((heads - tails) / length)[:, ::-1] * [1, -1]
    size = np.ptp(places, axis=0).max()
    bows = np.zeros((len(ends), 1))
    for link, number in cabling.number.items():
        cables = len(cabling.between[frozenset(ends[link].tolist())])
        side = 1 if ends[link, 0] < ends[link, 1] else -1
        bows[link] = side * (number - (cables + 1) / 2) * min(0.4 * length[link, 0], 0.09 * size) / max(cables / 3, 1)
    along = np.linspace(0, 1, _CURVE_POINTS)[:, None, None]
    aside = size * (0.005 if len(places) <= _MOST_LABELS else 0.002) + 4 * along * (1 - along) * bows
    return (tails + along * (heads - tails) + aside * right).transpose(1, 0, 2)


def _name_switches(axes: Axes, result: Result, places: Floats, curves: Floats, hottest: list[int]) -> None:
    """All on a small map, and on a large one those at the hottest and the failed links.

    A name goes where it covers least of the other names, the switches and those links. A line leads to a far one.
    """
    network, pixel = result.network, axes.figure.dpi / 72
    marked = [*hottest, *sorted(result.failed)[:_HOTTEST]]
    important = list(dict.fromkeys(switch for link in marked for switch in network.visited((link,))))
    points = axes.transData.transform(np.vstack([places, *curves[marked]]))
    taken: list[Bbox] = []
    for switch in dict.fromkeys([*important, *range(len(places))]) if len(places) <= _MOST_LABELS else important:
        name, weight = printable(network.switches[switch].name)[:24], "bold" if switch in important else "normal"
        style: Any = {"size": 8, "weight": weight, "ha": "center", "va": "center", "bbox": _BACKING, "zorder": 5}
        trial = axes.text(0, 0, name, **style)
        half = np.array(trial.get_window_extent().size) / 2 + pixel
        trial.remove()
        spots = [(gap, np.array(way) * (half + gap * pixel)) for gap in _GAPS for way in _WAYS]
        boxes = [Bbox(points[switch] + offset + np.array([-half, half])) for _, offset in spots]
        covered = [9 * box.count_overlaps(taken) + min(box.count_contains(points), 5) for box in boxes]
        gap, offset = spots[best := int(np.argmin(covered))]
        leader = {"arrowstyle": "-", "linewidth": 0.5, "shrinkA": 0, "shrinkB": 2} if gap > _GAPS[0] else None
        label = axes.annotate(
            name, places[switch], offset / pixel, textcoords="offset points", arrowprops=leader, **style
        )
        label.set_in_layout(False)
        taken.append(boxes[best])


def _draw_map(axes: Axes, result: Result, places: Floats, curves: Floats, shown: Map) -> list[int]:
    """Returns the hottest links."""
    small, utilization = len(places) <= _MOST_LABELS, shown.utilization
    order = result.working[np.argsort(utilization[result.working], kind="stable")]
    widths = (0.6 + 1.4 * np.minimum(utilization[order], 1) + 0.8 * (utilization[order] > _FULL)) * (
        1.5 if small else 1
    )
    colours = COLOURS(UP_TO_FULL(utilization[order]))
    axes.add_collection(LineCollection(list(curves[order]), colors=colours, linewidths=widths))
    down = [cable[0] for cable in result.cabling.cables if cable[0] in result.failed]
    axes.add_collection(LineCollection(list(curves[down]), colors="black", linewidths=0.9, linestyles=":"))
    middles = curves[down, _CURVE_POINTS // 2]
    axes.scatter(middles[:, 0], middles[:, 1], marker="x", c="black", s=45 if small else 25, zorder=4)
    filled = np.where(shown.holds_rules, "black", "white")
    axes.scatter(
        places[:, 0], places[:, 1], s=50 if small else 10, c=filled, edgecolors="black", linewidths=0.7, zorder=3
    )
    hottest = [link for link in order[::-1][:_HOTTEST].tolist() if utilization[link]]
    axes.set_title(f"{shown.title}: {utilization.max(initial=0):.1%} at most", size=11)
    lines = [f"{utilization[link]:.0%}  {printable(result.cabling.describe((link,)))[:60]}" for link in hottest]
    axes.set_xlabel("\n".join(lines + [""] * (_HOTTEST - len(lines))), loc="left", size=9, ma="left")
    axes.margins(0.08)
    axes.update_datalim(places[:1] + [[0.2, 0.2], [-0.2, -0.2]] * (np.ptp(places, axis=0) == 0))
    axes.autoscale_view()
    axes.set(xticks=[], yticks=[], frame_on=False)
    return hottest


def _maps(result: Result, sweep: FailureSweep | None) -> list[Map]:
    rules = result.problem.rules_used(result.plan)
    none = np.zeros(len(rules), bool)
    plan = f"The plan, with {plural(result.rerouted_flows, 'flow')} moved and {plural(int(rules.sum()), 'rule')}"
    maps = [
        Map("Shortest paths", result.shortest_path_load / result.capacity, none),
        Map(
            plan if result.plan.split_load is None else "The plan, splitting flows",
            result.load / result.capacity,
            rules > 0,
        ),
    ]
    for stage, when in (("repaired", "before"), ("replanned", "after")):
        if sweep and (worst := sweep.worst(stage)):
            maps.append(Map(f"Each link's worst failure, {when} replanning", worst[0], none))
    return maps


@rc_context(STYLE)
def draw_plan(result: Result, path: Path, sweep: FailureSweep | None = None) -> None:
    """Shortest paths beside the plan, and under them each link's worst case of a sweep."""
    places, maps = layout(result.network), _maps(result, sweep)
    # The picture is stretched to fill its panel anyway. Doing it first keeps lines equally far apart in all directions.
    places = places / np.where((extent := np.ptp(places, axis=0)) > 0, extent, 1)
    curves, rows = link_curves(result, places), (len(maps) + 1) // 2
    figure = Figure(figsize=(14, 0.6 + 6.4 * rows), layout="constrained")
    panels = [figure.add_subplot(rows, 2, number) for number in range(1, len(maps) + 1)]
    hottest = [_draw_map(axes, result, places, curves, shown) for axes, shown in zip(panels, maps, strict=True)]
    bar = figure.colorbar(ScalarMappable(UP_TO_FULL, COLOURS), ax=panels, extend="max", shrink=0.7 / rows, aspect=25)
    bar.set_ticks([0, 0.25, 0.5, 0.75, 1], labels=["0%", "25%", "50%", "75%", "100%"])
    bar.set_label("Link utilization")
    figure.suptitle(printable(result.network.name), weight="bold")
    key = {
        "Overloaded": Line2D([], [], color=OVERLOADED, linewidth=4),
        "Holds reroute rules": Line2D([], [], color="black", marker="o", linestyle=""),
        "Each direction is drawn on its own right": Line2D([], [], linestyle=""),
    }
    if result.failed:
        key = {"Failed": Line2D([], [], color="black", marker="x", linestyle=":")} | key
    figure.legend(key.values(), key, loc="outside lower center", ncols=len(key), frameon=False)
    # Names are placed last, when it is known where everything else is.
    figure.draw_without_rendering()
    for axes, links in zip(panels, hottest, strict=True):
        _name_switches(axes, result, places, curves, links)
    save(figure, path)
