"""Pictures are checked by what is drawn in them, and not by their pixels."""

import json
import re
from importlib import resources
from pathlib import Path

import numpy as np
import pytest
from matplotlib.colors import to_hex

from hybridsdn import api
from hybridsdn.evaluation import figures, maps
from hybridsdn.model.algorithms import ALGORITHMS
from tests.planning.problems import drawn


@pytest.fixture
def drawn_figures(monkeypatch):
    found = []
    for module in (maps, figures):
        monkeypatch.setattr(module, "save", lambda figure, *_, **__: found.append(figure))
    return found


def test_the_scale_is_the_dashboards():
    script = (resources.files("hybridsdn.web") / "static/map.js").read_text()
    assert json.loads(re.search(r"const SCALE = (.*);", script)[1]) == json.loads(json.dumps(maps.SCALE))


def test_a_colour_means_one_utilization_and_failed_parallel_and_hot_links_show(drawn_figures, monkeypatch):
    monkeypatch.setattr(maps, "_MOST_LABELS", 2)
    network = drawn("a b", "a b", "b c", "c d", "d e", "c e")
    result = api.plan(network, {("a", "b"): 2.5e9, ("b", "c"): 2.5e8}, "shortest-path", fail="c,d")
    maps.draw_plan(result, Path("unused.png"))
    axes = drawn_figures[0].axes[0]
    working, failed = axes.collections[:2]
    colours = list(map(to_hex, working.get_colors()))
    assert colours[-3:] == ["#94a3b8", "#3896dc", maps.OVERLOADED]
    assert len(failed.get_segments()) == 1 and len(colours) == 10
    assert len({tuple(np.round(line[4], 3)) for line in working.get_segments()}) == 10
    assert {text.get_text() for text in axes.texts} == set("abcd") and "250%  a > b #1" in axes.get_xlabel()


def test_a_method_keeps_its_colour_and_a_figure_has_its_title(drawn_figures):
    for methods in (["rdsr", "default"], ["default", "mine.py:plan"]):
        lines = {figures.Line(method, ""): [("1", 1.0)] for method in methods}
        figures.draw_panels("Small tables", [figures.Panel("flows", "Rules", lines)], Path("unused.png"))
    first, second = ([line.get_color() for line in figure.axes[0].lines] for figure in drawn_figures)
    assert first[1] == second[0] != first[0] and drawn_figures[0].get_suptitle() == "Small tables"
    assert len({figures.colour_of(method) for method in ALGORITHMS}) == len(ALGORITHMS)
