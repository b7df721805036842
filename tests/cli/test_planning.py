"""plan and replay, from outside, and the same from Python."""

import csv
import json
import os
import re
from pathlib import Path

import pytest

from hybridsdn import api
from tests.cli.test_commands import run

NETWORK = """link_capacity: 10Mbit
switches: [a, b, c, '$is$ [/land]']
links: [[a, b], [a, c], [c, b]]
"""
SERIES = "time,flow,src,dst,Mbps\n1,x,a,b,6\n1,y,a,b,4\n1,lost,a,$is$ [/land],1\n2,x,a,b,2\n2,y,a,b,2\n3,x,a,b,0\n"


@pytest.fixture
def files(tmp_path):
    (tmp_path / "net.yaml").write_text(NETWORK)
    (tmp_path / "series.csv").write_text(SERIES)
    return tmp_path / "net.yaml", tmp_path / "series.csv"


def test_plan_as_json(files):
    done = run("plan", *files, "--json")
    plan = json.loads(done.stdout)
    figures = [plan[name] for name in ("max_utilization", "default_max_utilization", "lower_bound")]
    assert figures == pytest.approx([0.6, 1.0, 0.5])
    assert plan["default_routes"]["a"] == {"b": "a>b", "c": "a>c"}
    assert [(reroute["links"], reroute["rules_at"]) for reroute in plan["reroutes"]] == [(["a>c", "c>b"], ["a"])]
    assert plan["unroutable"] == [{"flow": "lost", "source": "a", "target": "$is$ [/land]", "demand": 1e6}]
    assert "warning: no path for 1 of the flows" in done.stderr and "planning the first" in done.stderr


@pytest.mark.parametrize(
    "limit", [["--rule-budget", 0], ["--max-stretch", 1.5], ["--deploy-time", "1ms"], ["--matrix", 3]]
)
def test_limits_reach_the_planner(files, limit):
    assert json.loads(run("plan", *files, *limit, "--json").stdout)["reroutes"] == []


def test_failures_in_an_ascii_locale_with_a_line_on_what_was_read(tmp_path):
    (tmp_path / "net.yaml").write_text("switches: [Köln, =b, c]\nlinks: [[Köln, =b], [Köln, =b], [Köln, c]]", "utf-8")
    (tmp_path / "tm.csv").write_text("src;dst;rate\nKöln;=b;600\nKöln;=b;500", "cp1252")
    ascii_locale = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    options = "--fail", "Köln,c", "--failures", "links", "--csv", "links.csv"
    done = run("plan", "net.yaml", "tm.csv", *options, cwd=tmp_path, env=ascii_locale)
    assert "read tm.csv: 1 matrix, 2 flows, 1.1 kbit/s in all; unit: bit/s, assumed" in done.stderr
    assert "the unit may be wrong: in Mbit/s it would be 110.0%" in done.stderr
    assert "> =b #2" in done.stdout and ",=b#2" in done.stdout and "so no plan is better" in done.stdout
    links = list(csv.DictReader((tmp_path / "links.csv").read_text("utf-8").splitlines()))
    assert [links[0][key] for key in ("source", "target", "worst_cause")] == ["Köln", "'=b", "Köln,=b#2"]
    assert sorted(float(link["load"]) for link in links) == [0, 0, 0, 0, 500, 600]


def test_failures_as_json_with_gravity_traffic():
    plan = json.loads(run("plan", "leaf-spine:2x2", "gravity", "--load=40%", "--failures=switches", "--json").stdout)
    found = [(row["failed"], row["max_utilization"], row["cut_off"]) for row in plan["failures"]]
    assert found == [("s1", 0, 8e8), ("s2", 0, 8e8), ("s3", 0.4, 0), ("s4", 0.4, 0)]


def test_tables_and_pictures(files, tmp_path):
    shown = run("plan", *files, "--plot", tmp_path / "plan.svg").stdout
    assert re.search(r"a > b +10 Mbit/s +100.0% +[46]0.0%", shown) and "a > c > b" in shown
    assert "$is$ [/land]" in (tmp_path / "plan.svg").read_text()
    assert "Matrices" in run("replay", *files, "--jobs", 1, "--plot", tmp_path / "replay.png").stdout
    assert (tmp_path / "replay.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(("algorithm", "quality", "moved"), [("default", (5 / 6 + 2) / 3, 2 / 3), ("OSPF", 2 / 3, 0)])
def test_replay(files, algorithm, quality, moved):
    summary = json.loads(run("replay", *files, "--algorithm", algorithm, "--jobs", 2, "--json").stdout)
    assert (summary["matrices"], summary["max_unroutable_flows"]) == (3, 1)
    assert (summary["mean_quality"], summary["mean_rerouted_flows"]) == pytest.approx((quality, moved))


@pytest.mark.parametrize(
    ("command", "options", "message"),
    [
        ("plan", ["--algorithm", "rdrs"], "did you mean 'rdsr'?"),
        ("plan", ["--algorithm", "missing.py:plan"], "cannot load missing.py"),
        ("plan", ["--algorithm", "middlebox", "--middlebox", "d"], "no switch is named 'd'"),
        ("replay", ["--algorithm", "middlebox"], "name the switches that have a middlebox"),
        ("plan", ["--unit", "furlong"], "'furlong' is not known"),
        ("plan", ["--matrix", 4], "has only 3"),
        ("plan", ["--plot", "map.txt"], "must end in"),
    ],
)
def test_mistakes(files, command, options, message):
    done = run(command, *files, *options)
    assert (done.returncode, done.stdout) == (1, "") and "Traceback" not in done.stderr
    assert message in done.stderr.splitlines()[-1]


def test_the_manuals_own_algorithm_runs_by_name_and_from_python(files, tmp_path):
    manual = (Path(__file__).parents[2] / "docs/planning.md").read_text()
    usage, own = re.findall(r"```python\n(.*?)```", manual, re.DOTALL)
    (tmp_path / "mine.py").write_text(own)
    plan = json.loads(run("plan", *files, "--algorithm", f"{tmp_path}/mine.py:plan", "--json").stdout)
    assert plan["lower_bound"] <= plan["max_utilization"] <= 1
    names = {}
    exec(usage.replace('"abilene"', repr(str(files[0]))).replace('"demands.csv"', repr(str(files[1]))), names)
    assert names["result"].max_utilization == pytest.approx(0.6)


def test_a_plan_from_a_users_algorithm_is_checked(files):
    network = api.load_topology(files[0])
    with pytest.raises(api.UserError, match="does not lead"):
        api.plan(network, api.load_traffic(files[1], network), lambda problem, rng: api.Plan({0: (2,)}))
