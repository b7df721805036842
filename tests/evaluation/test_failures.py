"""What a failure does: on backups, after the repair, and after a new plan."""

import random
from dataclasses import replace
from itertools import permutations

import numpy as np
import pytest

from hybridsdn import api
from hybridsdn.evaluation import parallel
from hybridsdn.model.network import Switch, cabled
from hybridsdn.planning.outages import Cabling
from tests.model.network import ModelNetwork
from tests.planning.problems import drawn

LAG = drawn("A B", "A B", "A C 5", "C B 5")


def by_name(sweep, load):
    return {link.name: rate for link, rate in zip(sweep.result.network.links, load, strict=True) if rate}


def test_each_stage_of_a_failure():
    """b has no backup toward c, as a would send the traffic straight back. a has d."""
    ring = drawn("a b", "b c", "c d 1.5", "d a", "d leaf")
    sweep = api.plan_failures(ring, {("a", "c"): 4e8, ("leaf", "d"): 1e8}, algorithm="shortest-path")
    failures = {failure.failed: failure for failure in sweep.failures}
    assert list(failures) == ["a,b", "b,c", "c,d", "d,a", "d,leaf"]
    around = {"a>d": 4e8, "d>c": 4e8, "leaf>d": 1e8}
    assert (by_name(sweep, failures["a,b"].failover), failures["a,b"].failover_dropped) == (around, 0)
    lost = failures["b,c"]
    assert (by_name(sweep, lost.failover), lost.failover_dropped) == ({"a>b": 4e8, "leaf>d": 1e8}, 4e8)
    assert by_name(sweep, lost.repaired) == by_name(sweep, lost.replanned) == around and not lost.cut_off
    assert (failures["d,leaf"].cut_off, failures["d,leaf"].cut_off_flows) == (1e8, 1)
    worst = {row["name"]: (row["worst_utilization"], row["worst_cause"]) for row in sweep.links()}
    assert (worst["a>d"], worst["a>b"]) == ((0.4, "a,b"), (0.4, None))


def test_a_reroute_falls_back_and_is_withdrawn_and_a_new_plan_helps():
    network = drawn("a b", "a c", "c b", "a d 2", "d b 2")
    sweep = api.plan_failures(network, [("a", "b", 6e8), ("a", "b", 5e8)])
    (detour,) = sweep.result.plan.reroutes.values()
    row = next(row for row in sweep.rows() if row["failed"] == ",".join(network.switches_on(detour[:1])))
    assert sweep.result.max_utilization == pytest.approx(0.6)
    peaks = [row[f"{stage}max_utilization"] for stage in ("failover_", "repaired_", "")]
    assert peaks == pytest.approx([1.1, 1.1, 0.6])


def weighted_at_random(seed):
    """No two paths weigh the same, so the order of ports and links cannot matter."""
    rng = random.Random(seed)
    pairs = [(rng.randrange(n), n) for n in range(1, 6)] + [sorted(rng.sample(range(6), 2)) for _ in range(4)]
    switches = [Switch(f"s{n + 1}", n + 1, hosts=1) for n in range(6)]
    return cabled("random", switches, [(one, other, 4e6, rng.uniform(1, 3)) for one, other in pairs])


@pytest.mark.parametrize("seed", range(2))
def test_backups_and_repairs_are_those_of_the_controller(seed):
    network = weighted_at_random(seed)
    rates = {pair: 2.0**number for number, pair in enumerate(permutations(range(6), 2))}
    traffic = api.Traffic((), *zip(*rates, strict=True), list(rates.values()))
    sweep, net = api.plan_failures(network, traffic, algorithm="shortest-path"), ModelNetwork(network).start()
    net.assert_all_pairs()
    ports = list(net.wires)

    def traced():
        load, dropped = np.zeros(len(ports)), 0
        for (one, other), rate in rates.items():
            trace = net.trace(net.hosts[one], net.hosts[one].to(net.hosts[other]))
            load[list(map(ports.index, trace.links))] += rate
            dropped += 0 if trace.delivered else rate
        return load.tolist(), dropped

    for failure, port in zip(sweep.failures, ports[::2], strict=True):
        net.set_cable(port, False)
        assert traced() == (failure.failover.tolist(), failure.failover_dropped)
        net.run(1)
        assert traced() == (failure.repaired.tolist(), failure.cut_off)
        net.set_cable(port, True)
        net.run(2.5)


@pytest.mark.parametrize(("algorithm", "kind"), [("default", "links"), ("ecmp", "links"), ("ospf", "switches")])
def test_a_sweep_agrees_with_one_plan_for_each_failure(algorithm, kind):
    network = drawn("a b", "b c", "c d", "d a", "a c", "d e")
    pairs = [pair for pair in permutations(range(5), 2) for _ in range(8)]
    traffic = api.Traffic((), *zip(*pairs, strict=True), np.random.default_rng(1).uniform(0, 2e7, len(pairs)))
    for failure in api.plan_failures(network, traffic, kind, algorithm, rule_budget=9).failures[::2]:
        alone = api.plan(network, traffic, algorithm, fail=failure.failed, rule_budget=9)
        assert failure.max_utilization == pytest.approx(alone.max_utilization, rel=0.03 * (algorithm == "default"))
        assert failure.cut_off == pytest.approx(sum(alone.unroutable.values()))


def test_other_processes_give_the_same_rows(monkeypatch):
    traffic, told = [("A", "B", 6e8), ("A", "B", 5e8)], []
    alone = api.plan_failures(LAG, traffic, algorithm="ospf").rows()
    monkeypatch.setattr(parallel, "_TRIAL_SECONDS", 0)
    monkeypatch.setattr(parallel, "_WORTH_PROCESSES_SECONDS", 0)
    sweep = api.plan_failures(LAG, traffic, algorithm="ospf", jobs=2, progress=lambda *counts: told.append(counts))
    assert sweep.rows() == alone and told == [(done, 4) for done in (1, 2, 3, 4)]


def test_parallel_cables_fail_alone_or_together():
    traffic = {("A", "B"): 6e8}
    assert [row["failed"] for row in api.plan_failures(LAG, traffic).rows()] == ["A,B#1", "A,B#2", "A,C", "C,B"]
    for fail, used in (("A,B#1", ["A>B#2"]), ("b,a#2", ["A>B"]), ("A,B", ["A>C", "C>B"]), ("A>B", ["A>B#2"])):
        assert [link["name"] for link in api.plan(LAG, traffic, fail=fail).links() if link["load"]] == used
    assert api.plan(LAG, traffic, fail="A,B#1").describe((0,)) == "A > B #2"
    with pytest.raises(api.UserError, match="#1 to #2"):
        api.plan(LAG, traffic, fail="A,B#3")


def test_every_name_of_a_failure_reads_back_as_itself():
    cabling = Cabling(drawn("P L", "P L", "P L#2", "P,L x", "x P"))
    for outage in cabling.outages("links") + cabling.outages("switches"):
        assert cabling.links_of(outage.name) == outage.links


def test_a_shared_risk_group_fails_as_one():
    ducted = replace(LAG, links=tuple(replace(it, srlgs=("duct",) * (n in (0, 4))) for n, it in enumerate(LAG.links)))
    (failure,) = (sweep := api.plan_failures(ducted, {("A", "C"): 1e8}, "srlgs")).failures
    assert (failure.failed, by_name(sweep, failure.replanned)) == ("srlg:duct", {"A>B#2": 1e8, "B>C": 1e8})
    assert api.plan(ducted, {("A", "C"): 1e8}, fail="duct").failed == {0, 1, 4, 5}
    with pytest.raises(api.UserError, match="no shared-risk groups"):
        api.plan_failures(LAG, {("A", "C"): 1e8}, "srlgs")
