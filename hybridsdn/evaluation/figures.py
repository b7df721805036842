"""Charts of results. In all of them a method has one colour."""

import io
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib import colormaps, rc_context
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from hybridsdn.evaluation.replay import Outcome
from hybridsdn.journal import printable
from hybridsdn.model.algorithms import ALGORITHMS, algorithm_name
from hybridsdn.model.errors import UserError

# Names are users' text, in which a dollar sign starts no formula.
STYLE: Any = {"text.parse_math": False, "font.size": 10}

_COLOURS = {
    "default": "#1f5fbf",
    "rdsr": "#2ca02c",
    "rrjd": "#17a2b8",
    "hybridflow": "#8a4fc7",
    "middlebox": "#7a5c00",
    "shortest-path": "#7f7f7f",
    "ecmp": "#b5b820",
    "devoflow": "#ff7f0e",
    "per-flow": "#8c564b",
    "domainflow": "#d62728",
    "maxu": "#e377c2",
    "mtmlb": "#005f56",
    "cfhr": "#4b0082",
    "optimum": "#000000",
}
_VARIANTS = (("-", "o"), ("--", "s"), (":", "^"), ("-.", "D"))
_FEW_POINTS = 12


def colour_of(algorithm: str) -> Any:
    """A user's own method gets one by its name."""
    name = algorithm if algorithm in ALGORITHMS else algorithm_name(algorithm)
    return _COLOURS.get(name) or colormaps["hsv"](zlib.crc32(Path(name).name.encode(errors="replace")) / 2**32)


def save(figure: Figure, path: Path, dpi: int = 130) -> None:
    image = io.BytesIO()
    figure.savefig(image, format=path.suffix[1:].lower(), dpi=dpi)
    try:
        path.write_bytes(image.getvalue())
    except OSError as error:
        raise UserError(f"{path}: cannot write it: {error.strerror}") from None


@rc_context(STYLE)
def draw_replay(outcomes: Sequence[Outcome], network: str, algorithm: str, path: Path) -> None:
    figure = Figure(figsize=(12, 5), layout="constrained")
    axes = figure.subplots()
    series = {
        "shortest_path_max_utilization": ("Shortest paths", "shortest-path", "-"),
        "max_utilization": (f"Plan ({printable(algorithm)})", algorithm, "-"),
        "optimum": ("Optimum" if all(outcome.exact for outcome in outcomes) else "Lower bound", "optimum", ":"),
    }
    if any(outcome.unsplit_bound > outcome.optimum for outcome in outcomes):
        series["unsplit_bound"] = ("Bound with the largest flow whole", "optimum", "--")
    matrices, marker = [outcome.matrix + 1 for outcome in outcomes], "o" if len(outcomes) < _FEW_POINTS else ""
    for field, (label, method, dashes) in series.items():
        values = [100 * getattr(outcome, field) for outcome in outcomes]
        axes.plot(matrices, values, dashes, color=colour_of(method), label=label, lw=1, marker=marker, ms=3)
    if (top := 1.05 * axes.dataLim.y1) > 100:
        axes.axhspan(100, top, color="red", alpha=0.06, lw=0, label="Overloaded")
    axes.set(title=f"{printable(network)}: the busiest link in each matrix", xlabel="Matrix", ylim=(0, top or 1))
    axes.set_ylabel("Maximum utilization (%)")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    figure.legend(loc="outside lower center", ncols=5, frameon=False)
    save(figure, path)


class Line(NamedTuple):
    """What one line of a chart stands for."""

    algorithm: str
    settings: str
    """What tells it from the method's other lines, or nothing."""

    @property
    def label(self) -> str:
        return printable(", ".join(filter(None, [Path(self.algorithm).name, self.settings])))


class Panel(NamedTuple):
    """One chart of a figure."""

    across: str
    title: str
    lines: Mapping[Line, Sequence[tuple[Any, float]]]
    """Each one's points. Those that are text across are evenly spaced."""


@rc_context(STYLE)
def draw_panels(title: str, panels: Sequence[Panel], path: Path) -> None:
    """Three in a row under a title, with one legend for all."""
    lines = list(dict.fromkeys(line for panel in panels for line in panel.lines))
    variants = list(dict.fromkeys(line.settings for line in lines))
    styles: dict[Line, dict[str, Any]] = {}
    for line in lines:
        dashes, marker = _VARIANTS[variants.index(line.settings) % len(_VARIANTS)]
        styles[line] = {"color": colour_of(line.algorithm), "linestyle": dashes, "marker": marker, "fillstyle": "none"}
    rows, legend_rows = (len(panels) + 2) // 3, (len(lines) + 3) // 4
    height = 2.7 * rows + 0.9 + 0.25 * legend_rows
    figure = Figure(figsize=(12, height))
    figure.subplots_adjust(0.06, 0.6 / height, 0.98, 1 - (1.05 + 0.25 * legend_rows) / height, 0.22, 0.55)
    for number, (across, name, points_of) in enumerate(panels, 1):
        axes = figure.add_subplot(rows, 3, number)
        for order, (line, points) in enumerate(points_of.items()):
            # Later lines are thinner, so that equal ones all show.
            width = 1.2 + 0.5 * min(len(points_of) - 1 - order, 3)
            style = styles[line] | ({"ms": 2.5 + 2.5 * width} if len(points) < _FEW_POINTS else {"marker": ""})
            axes.plot([x for x, _ in points], [y for _, y in points], lw=width if len(points) < 30 else 1, **style)
        axes.set(title=name, xlabel=across, ylim=(0, 1.1 * axes.dataLim.y1 if axes.dataLim.y1 > 0 else 1))
    figure.suptitle("\n".join(printable(line)[:150] for line in title.split("\n")), y=1 - 0.1 / height, size=12)
    handles = [Line2D([], [], label=line.label, **styles[line]) for line in lines]
    figure.legend(handles=handles, loc="upper center", bbox_to_anchor=(0.5, 1 - 0.55 / height), ncols=4, frameon=False)
    save(figure, path, dpi=90)
