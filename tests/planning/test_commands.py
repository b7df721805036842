"""plan and replay, from outside, and the same from Python."""

import json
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
