import csv
import json
import signal
import subprocess

import numpy as np
import pytest

from hybridsdn import api
from hybridsdn.evaluation import workloads
from hybridsdn.evaluation.deployment import Deployment
from hybridsdn.evaluation.experiment import load_experiment, ready_experiments
from hybridsdn.evaluation.metrics import table_misses, throughput
from hybridsdn.evaluation.study import Choices, Study
from hybridsdn.formats.generated import hyperx, leaf_spine
from hybridsdn.lab.sandbox import wait_until
from hybridsdn.model.network import Switch, cabled
from hybridsdn.planning.offline import Options, problem_for
from hybridsdn.planning.published import program
from tests.model.network import ModelNetwork
from tests.outside import HYBRIDSDN, run

SMALL = """
title: <b>Mine</b>
parts:
  - {name: "=small", network: "hyperx:3x3x2", flows: [200, 400], link_capacity: 10Mbit,
     algorithm: [devoflow, rdsr], repeats: 2}
claims:
  - {text: Fewer rules, paper: 80%, part: "=small", metric: mean_reroute_rules, change: less, where: {flows: 400},
     method: {algorithm: rdsr}, against: {algorithm: devoflow}}
"""


def problem_of(network, source, target, rates):
    return problem_for(network, api.Traffic((), np.array(source), np.array(target), np.array([rates])), 0, Options())[0]


@pytest.mark.parametrize("skew", [(0.2, 0.8), (0.1, 0.9)])
def test_a_workload_has_its_skew_and_its_servers(skew):
    made = workloads.generate(hyperx(9, 9, 20), 90_000, seed=1, skew=skew)
    rates = np.sort(made.rates)[::-1]
    assert (rates.mean(), rates[: round(skew[0] * len(rates))].sum() / rates.sum()) == pytest.approx(
        (1e6, skew[1]), rel=0.01
    )
    random, server, associative = (len(set(third)) for third in np.split(made.receiver, 3))
    assert (random, server) == (1620, 40) and 300 < associative <= 405
    assert (workloads.generate(hyperx(9, 9, 20), 90_000, seed=1, skew=skew).rates == made.rates).all()


def test_throughput_shares_a_full_link_by_demand_and_frees_the_next():
    line = cabled("line", [Switch(name, n) for n, name in enumerate("abc")], [(0, 1, 10.0, 1), (1, 2, 20.0, 1)])
    assert throughput(problem_of(line, [0, 0, 1], [1, 2, 2], [10.0, 30.0, 15.0]), api.Plan()) == pytest.approx(
        2.5 + 7.5 + 12.5
    )


@pytest.mark.parametrize(("tagged", "misses"), [(False, 4 + 4), (True, 3 + 2)])
def test_a_switch_misses_once_for_each_host_that_it_needs_a_rule_for(tagged, misses):
    line = cabled("line", [Switch(name, n) for n, name in enumerate("abcd")], [(n, n + 1, 1.0, 1) for n in range(3)])
    problem = problem_of(line, [0, 0, 1, 0], [3, 3, 3, 3], [1.0] * 4)
    assert table_misses(problem, np.array([7, 7, 7, 8]), tagged) == misses


@pytest.mark.parametrize("routes", ["tags", "destination"])
def test_rules_and_bytes_are_those_that_the_controller_sends(routes):
    network, sent = leaf_spine(3, 2, 2), {}
    net = ModelNetwork(
        network, has_meters=False, has_groups=False, pipeline="single-table", default_routes=routes
    ).start()
    for dpid, switch in net.switches.items():
        sent[dpid] = len(switch.entries), sum(48 + len(entry.encoded) for entry in switch.entries)
    senders, receivers = np.divmod(np.arange(36), 6)
    deployment = Deployment(network, workloads.Workload(senders, receivers, np.ones(36)), routes == "tags", ecmp=False)
    assert deployment.default_rules.tolist() == [count for count, _ in sent.values()]
    questions = 12 if routes == "tags" else 6
    assert deployment.default_bytes == sum(size for _, size in sent.values()) + questions * (102 + 100)


def test_grouped_flows_reach_the_same_level_as_single_ones(monkeypatch):
    network = hyperx(3, 3, 1)
    made = workloads.generate(network, 900, seed=1)
    problem = problem_of(network, made.sender, made.receiver, made.rates)

    def level():
        solved = api.PathProgram(problem, api.candidates(problem, api.largest_flows(problem), 4))
        assert len(solved.least_level()) == len(problem.flows)
        return solved.level.value(), len(solved.lp.variables())

    single = level()
    monkeypatch.setattr(program, "_MOST_SINGLE_FLOWS", 0)
    assert level()[0] == pytest.approx(single[0], rel=1e-3) and level()[1] < single[1] / 3


def test_every_ready_claim_has_its_trials(tmp_path):
    (tmp_path / "AbileneTM").write_text(" ".join(["1000"] * 144) + "\n")
    study = Study(list(ready_experiments()), Choices(only_claims=True, data=tmp_path))
    for chapter in study.chapters:
        for claim in chapter.experiment.claims:
            for side in (claim.method, claim.against, claim.ours):
                assert any((claim.where | side).items() <= trial.labels.items() for trial in chapter.parts[claim.part])


def test_the_quick_run_of_all_experiments(tmp_path):
    done = run("evaluate", "--quick", "--json", "--output", tmp_path)
    assert json.loads(done.stdout)["failed"] == 0 and "needs AbileneTM" in done.stderr
    assert len(list(tmp_path.glob("*.png"))) == (tmp_path / "report.html").read_text().count("<img") == 12


def test_an_interrupted_run_resumes_with_an_own_algorithm_and_the_same_results(tmp_path):
    (tmp_path / "small.yaml").write_text(SMALL)
    slow = "import os, time\nfrom hybridsdn import api\ndef plan(problem, rng):\n"
    (tmp_path / "own.py").write_text(f"{slow}    time.sleep(float(os.environ.get('WAIT', 0)))\n    return api.Plan()")
    arguments = ["evaluate", "small.yaml", "--algorithm", "own.py:plan", "--json", "--jobs", "2"]
    kept = tmp_path / "evaluation/results.jsonl"
    command = ["env", "--default-signal=INT", "WAIT=600", *HYBRIDSDN, *arguments]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as first:
        wait_until(lambda: kept.exists() and kept.read_text().count("}") >= 4, "the first trials")
        first.send_signal(signal.SIGINT)
        assert "The same command goes on" in first.communicate(timeout=60)[1]
    with kept.open("a") as file:
        file.write('\n{"key": "cut sh')
    resumed, fresh = run(*arguments, cwd=tmp_path), run(*arguments, "--output", "fresh", cwd=tmp_path)
    assert "Resuming: 4 of 12" in resumed.stderr and 0.3 < json.loads(resumed.stdout)["claims"][0]["method"] < 1

    def rows(folder):
        return [row | {"solve_seconds": 0} for row in csv.DictReader((tmp_path / folder / "results.csv").open())]

    assert fresh.returncode == 0 and rows("evaluation") == rows("fresh") and rows("fresh")[0]["part"] == "'=small"
    assert "&lt;b&gt;Mine" in (tmp_path / "fresh/report.html").read_text()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[200, 400]", "[200, many]", r":4: parts\[1\].flows\[2\]: 'many' is not a whole number"),
        ("repeats: 2", "skew: 80/20", "write 20/80"),
        ("mean_reroute_rules", "mean_rule", "did you mean 'mean_rules'"),
        ("where: {flows", "where: {floes", "did you mean 'flows'"),
        ("rdsr], repeats", "rdsx], repeats", "did you mean 'rdsr'"),
    ],
)
def test_a_mistake_in_an_experiment_is_named(old, new, message, tmp_path):
    (tmp_path / "bad.yaml").write_text(SMALL.replace(old, new))
    with pytest.raises(api.UserError, match=message):
        load_experiment(str(tmp_path / "bad.yaml"))
