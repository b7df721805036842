"""A study's results as CSV, figures and one page of HTML."""

import base64
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from pathlib import Path
from statistics import mean, pstdev

import numpy as np

from hybridsdn import __version__
from hybridsdn.evaluation.experiment import AXES
from hybridsdn.evaluation.figures import Line, Panel, draw_panels
from hybridsdn.evaluation.metrics import DISTRIBUTIONS, METRICS, QUANTILES
from hybridsdn.evaluation.study import Chapter, Row, Study
from hybridsdn.evaluation.tables import write_csv

_DRAWN = ("max_reroute_rules", "mean_rules", "max_utilization", "quality", "throughput", "supported_throughput")
_DRAWN_COSTS = ("moved_share", "default_bytes", "reroute_bytes", "miss_bytes", "solve_seconds")
_STYLE = """body{font:15px/1.5 system-ui,sans-serif;max-width:1200px;margin:2em auto;padding:0 1em;color:#17202c}
img{max-width:100%}div{overflow-x:auto}table{border-collapse:collapse;font-size:13px;margin:1em 0}
th,td{padding:3px 9px;border-bottom:1px solid #d9dee5;text-align:right;vertical-align:bottom}
th:first-child,td:first-child{text-align:left}"""


def share(value: float | None) -> str:
    return "no result" if value is None else f"{value:.1%}"


def _csv_rows(study: Study) -> Iterator[list[object]]:
    for chapter in study.chapters:
        for part, (trial, result) in ((name, row) for name in chapter.parts for row in study.rows(chapter, name)):
            made = trial.matrix is None
            labels = [value if made or axis not in ("flows", "skew") else "" for axis, value in trial.labels.items()]
            matrix = "" if made else (trial.matrix or 0) + 1
            spread = [
                np.interp(at, QUANTILES, result[name]) if name in result else ""
                for name in DISTRIBUTIONS
                for at in (0.5, 0.9)
            ]
            metrics = [result.get(name) for name in METRICS]
            about = [chapter.name, part, trial.settings.network, *labels, trial.seed, matrix]
            yield [*about, *metrics, *spread, result.get("error", "")]


def _table(headings: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    def line(tag: str, cells: Iterable[str]) -> str:
        return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"

    return f"<div><table>{line('th', headings)}{''.join(line('td', row) for row in rows)}</table></div>"


def _number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def _summary(values: Sequence[float]) -> str:
    if not values:
        return ""
    return _number(mean(values)) + (f" ± {_number(deviation)}" if (deviation := pstdev(values)) else "")


class _PartReport:
    """The trials of one part, and which of its settings vary. Its panels, table and caption all use the same ones."""

    def __init__(self, rows: list[Row]) -> None:
        self._rows = rows
        self._varied = [
            axis for axis in AXES if len({row.trial.labels[axis] for row in rows}) > 1 or axis == "algorithm"
        ]
        self._in_time = len({row.trial.matrix for row in rows}) > 1
        self._across = "matrix" if self._in_time else self._varied[0]

    def _values(self, rows: Iterable[Row], metric: str) -> list[float]:
        return [METRICS[metric].scale * row.result[metric] for row in rows if row.result.get(metric) is not None]

    def _lines(self) -> dict[Line, dict[str | int, list[Row]]]:
        """The rows of each point of each line."""
        found: dict[Line, dict[str | int, list[Row]]] = defaultdict(lambda: defaultdict(list))
        for row in self._rows:
            labels = row.trial.labels
            others = [f"{axis.replace('_', ' ')} {labels[axis]}" for axis in self._varied[:-1] if axis != self._across]
            point = (row.trial.matrix or 0) + 1 if self._in_time else labels[self._across]
            found[Line(labels["algorithm"], ", ".join(others))][point].append(row)
        return found

    def panels(self) -> list[Panel]:
        lines, found = self._lines(), []
        for metric in _DRAWN + _DRAWN_COSTS:
            series = {
                name: [
                    (point, mean(values)) for point, rows in points.items() if (values := self._values(rows, metric))
                ]
                for name, points in lines.items()
            }
            found.append(Panel(self._across.replace("_", " "), METRICS[metric].title, series))
        for name, (title, scale) in DISTRIBUTIONS.items():
            last = {line: list(points.items())[-1] for line, points in lines.items()}
            cdfs = {line: [row.result[name] for row in rows if name in row.result] for line, (_, rows) in last.items()}
            curves = {
                line: list(zip(scale * np.mean(each, axis=0), 100 * QUANTILES, strict=True)) if each else []
                for line, each in cdfs.items()
            }
            at = (
                ""
                if self._across == "algorithm"
                else f", at {self._across.replace('_', ' ')} {next(iter(last.values()))[0]}"
            )
            found.append(Panel(title + at, "Share with no more (%)", curves))
        return found

    def table(self) -> str:
        groups: dict[tuple[str, ...], list[Row]] = defaultdict(list)
        for row in self._rows:
            groups[tuple(row.trial.labels[axis] for axis in self._varied)].append(row)
        headings = [
            *(axis.replace("_", " ").capitalize() for axis in self._varied),
            "Trials",
            *(it.title for it in METRICS.values()),
        ]
        cells = (
            [*labels, str(len(rows)), *(_summary(self._values(rows, name)) for name in METRICS)]
            for labels, rows in groups.items()
        )
        errors = dict.fromkeys(row.result["error"] for row in self._rows if "error" in row.result)
        return _table(headings, cells) + "".join(f"<p>Failed: {escape(error)}</p>" for error in errors)

    def caption(self) -> str:
        trial = self._rows[0].trial
        fixed = {axis: value for axis, value in trial.labels.items() if axis not in self._varied and value != "none"}
        shown = [
            f"{axis.replace('_', ' ')} {value}"
            for axis, value in fixed.items()
            if trial.matrix is None or axis not in ("flows", "skew")
        ]
        return "; ".join(
            [Path(trial.settings.network).name, *filter(None, [Path(trial.settings.traffic).name]), *shown]
        )


def claims_table(study: Study, chapter: Chapter) -> tuple[list[str], list[list[str]]]:
    own = [study.verdicts(chapter, algorithm) for algorithm in study.choices.algorithms]
    return ["Claim", "Paper", "The same method here", "Our default", *study.choices.algorithms], [
        [claim.text, share(claim.paper), share(method), share(ours), *(share(each[n].ours) for each in own)]
        for n, (claim, method, ours) in enumerate(study.verdicts(chapter))
    ]


def write_report(study: Study, folder: Path) -> Path:
    spread = [f"{name.removesuffix('_cdf')}_{at}" for name in DISTRIBUTIONS for at in ("median", "p90")]
    headings = ["experiment", "part", "network", *AXES, "seed", "matrix", *METRICS, *spread, "error"]
    write_csv(folder / "results.csv", headings, _csv_rows(study))
    kind = "A quick run, at a fraction of the papers' sizes." if study.choices.quick else ""
    page = [f"<h1>hybridsdn evaluation</h1><p>Version {__version__}, seed {study.choices.seed}. {kind}"]
    page += [
        "Cells give the mean ± the standard deviation of their trials.</p>",
        *(f"<p>{escape(note)}</p>" for note in study.notes),
    ]
    for chapter in (chapter for chapter in study.chapters if chapter.parts):
        page.append(f"<h2>{escape(chapter.experiment.title or chapter.name)}</h2>")
        if (claims := claims_table(study, chapter))[1]:
            page.append(_table(*claims))
        for number, part in enumerate(chapter.parts, 1):
            report = _PartReport(study.rows(chapter, part))
            figure = folder / (
                re.sub(r"[^\w-]+", "-", f"{chapter.name}-{number}-{part}", flags=re.ASCII)[:100] + ".png"
            )
            draw_panels(f"{chapter.name}: {part}\n{report.caption()}", report.panels(), figure)
            image = base64.b64encode(figure.read_bytes()).decode()
            page += [
                f"<h3>{escape(part)}</h3><p>{escape(report.caption())}</p>",
                f'<img alt="{escape(part)}" src="data:image/png;base64,{image}">',
                report.table(),
            ]
    head = '<!doctype html><html lang="en"><meta charset="utf-8"><title>hybridsdn evaluation</title>'
    (path := folder / "report.html").write_text("\n".join([head, f"<style>{_STYLE}</style>", *page]), encoding="utf-8")
    return path
