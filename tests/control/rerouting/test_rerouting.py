"""The period, from reports to rules. Traffic checks delivery and budgets after every flow-mod."""

import random

import pytest

from hybridsdn.control import events
from hybridsdn.control.flow_tables.sender import QUEUE_WAIT_SECONDS
from hybridsdn.formats.generated import fat_tree, leaf_spine
from hybridsdn.model.network import Switch, cabled
from hybridsdn.planning.problem import Plan
from hybridsdn.planning.question import Decision
from tests.model.network import ModelNetwork, random_network, unhurried, wandering
from tests.model.traffic import CAPACITY, Flow, Traffic


def cross_pod(net, seed):
    rng = random.Random(seed)
    order = list(range(16))
    while any(n // 4 == m // 4 for n, m in enumerate(order)):
        rng.shuffle(order)
    return [Flow(net.hosts[n], net.hosts[m], v6=n % 2) for n, m in enumerate(order)]


def colliding(net, **options):
    """Two flows between the same two leaves, which the default routes put on one path."""
    return [Flow(net.hosts[0], net.hosts[2], **options), Flow(net.hosts[1], net.hosts[3], **options)]


@pytest.fixture
def net():
    return ModelNetwork(leaf_spine(2, 2, 2)).start()


@pytest.mark.parametrize("seed", range(2))
def test_a_permutation_reaches_line_rate_with_rules_only_off_the_default_and_then_stays(seed, mode):
    net = ModelNetwork(fat_tree(4), seed, **mode).start()
    flows = cross_pod(net, seed)
    traffic = Traffic(net, flows, noise=0.1).run(5)
    assert all(flow.rate >= 0.99 * CAPACITY for flow in flows)
    paths = [traffic.path(flow) for flow in flows]
    for switch in net.switches.values():
        for rule in switch.reroutes:
            del switch.tables[rule.table][rule.key]
            assert [net.trace(flow.sender, flow.frame).links for flow in flows] != paths, "a needless rule"
            switch.tables[rule.table][rule.key] = rule
    settled = net.status.flow_mods
    traffic.run(15)
    assert net.status.flow_mods == settled


@pytest.mark.parametrize("move", [True, False])
def test_acknowledgements_are_spread_over_full_links_in_the_same_update(move):
    net = ModelNetwork(fat_tree(4), move_acknowledgements=move).start()
    transfers = [Flow(flow.sender, flow.receiver) for flow in cross_pod(net, 1)]
    returns = [flow.acknowledgements() for flow in transfers]
    traffic = Traffic(net, transfers + returns, noise=0.1).run(20)
    links = [link for flow in returns for link in traffic.path(flow)]
    assert (len(links) == len(set(links))) == move
    assert net.status.plans["applied"] == 1


def test_acknowledgements_stay_where_links_have_room(net):
    transfers = colliding(net)
    Traffic(net, transfers + [flow.acknowledgements() for flow in transfers]).run(6)
    assert [key.dst_port for key in net.controller.reroutes.active] == [5000]


@pytest.mark.parametrize("seed", range(5))
def test_any_sequence_of_plans_is_deployed_safely_within_tight_budgets(seed, mode):
    net = ModelNetwork(random_network(seed, most=7), seed, rule_budget=2, **mode).start()
    rng = random.Random(seed)

    net.solver = wandering(rng)
    flows = [Flow(net.hosts[0], net.hosts[-1], port=1), Flow(net.hosts[-1], net.hosts[0], port=2)]
    flows += [Flow(*rng.sample(net.hosts, 2), port=port, v6=port % 2) for port in range(3, 7)]
    traffic = Traffic(net, flows).run(12)
    assert net.status.plans["applied"] >= 5
    # A new link changes the default routes under the reroutes.
    net.cable(net.hosts[0].port.dpid, net.hosts[-1].port.dpid)
    traffic.run(3)
    net.solver = lambda question: question.problem.installed
    traffic.run(4)
    for flow in flows:
        if reroute := net.controller.reroutes.active.get(flow.key):
            assert traffic.path(flow) == [port for port, _ in reroute.hops]


def test_the_solver_rests_under_steady_traffic_and_a_change_wakes_it_at_once(net):
    first, second = colliding(net, protocol=17, wants=0.45 * CAPACITY)
    traffic = Traffic(net, [first], noise=0.02).run(25)
    assert 5 <= sum(net.status.plans.values()) <= 9
    traffic.flows.append(second)
    assert traffic.run(3).rules


def test_a_rule_that_turns_traffic_back_waits_for_the_queue_to_drain():
    switches = [Switch("a", 1, 1), Switch("b", 2), Switch("c", 3), Switch("d", 4, 1)]
    net = ModelNetwork(cabled("", switches, [(0, 3, 4e6, 1), (0, 1, 4e6, 1), (1, 2, 4e6, 5), (2, 3, 4e6, 1)])).start()

    def detour(question):
        links = [(link.source, link.target) for link in question.problem.network.links]
        return Plan({0: tuple(links.index(hop) for hop in ((0, 1), (1, 2), (2, 3)))})

    net.solver = detour
    traffic = Traffic(net, [Flow(*net.hosts)]).run(4)
    assert [len(switch.reroutes) for switch in net.switches.values()] == [1, 1, 0, 0]
    gone = {}
    net.after_flow_mod = lambda: [gone.setdefault(n, net.now) for n in (1, 2) if not net.switches[n].reroutes]
    net.solver = lambda question: Plan()
    traffic.run(2)
    assert gone[2] - gone[1] >= QUEUE_WAIT_SECONDS - 1e-6


def test_a_finished_flows_rules_go_away(net):
    traffic = Traffic(net, colliding(net)).run(4)
    assert traffic.rules == 1
    traffic.flows = []
    traffic.run(5)
    assert (traffic.rules, net.status.reroutes) == (0, 0)


def test_rule_counters_keep_a_flow_that_monitors_stop_reporting(net):
    traffic = Traffic(net, colliding(net)).run(4)
    before, traffic.monitors = net.status.flow_mods, ()
    traffic.run(10)
    assert (traffic.rules, net.status.flow_mods, net.status.monitors) == (1, before, 0)


def test_reports_alone_are_enough(net):
    assert Traffic(net, colliding(net), polling=False).run(4).rules == 1


@pytest.mark.parametrize("protocol", [6, 17])
def test_light_traffic_is_not_moved_and_a_flow_seen_thrice_counts_once(net, protocol):
    flows = colliding(net, wants=0.2 * CAPACITY, protocol=protocol)
    Traffic(net, flows, noise=0.1, monitors="abc").run(8)
    assert (net.status.monitors, net.status.elephants, net.status.reroutes) == (3, 2, 0)


def test_a_flow_of_one_period_is_not_moved():
    net = ModelNetwork(leaf_spine(2, 2, 2), flow="five-tuple").start()
    traffic = Traffic(net, [])
    before = net.status.flow_mods
    for port in range(1, 6):
        traffic.flows = colliding(net, port=port)
        traffic.run(1)
    assert net.status.flow_mods == before


def test_flows_that_share_a_hosts_link_each_want_a_share_of_it():
    net = ModelNetwork(leaf_spine(2, 2, 2), flow="five-tuple").start()
    flows = [Flow(net.hosts[0], net.hosts[2], port=port) for port in range(1, 4)]
    Traffic(net, [*flows, Flow(net.hosts[1], net.hosts[3])]).run(3)
    demands = [flow.demand / CAPACITY for flow in net.controller.optimizer.traffic.elephants]
    assert demands == pytest.approx([1, 1 / 3, 1 / 3, 1 / 3], rel=0.02)


def test_a_trickle_beside_a_blast_is_not_moved_again_and_again(net):
    trickle = Flow(net.hosts[1], net.hosts[3], 0.001 * CAPACITY)
    blast = Flow(net.hosts[0], net.hosts[2], 0.95 * CAPACITY, protocol=17, reported=False)
    Traffic(net, [trickle, blast]).run(60)
    assert net.status.plans["applied"] == 1


def test_background_load_steers_elephants_away():
    net = ModelNetwork(leaf_spine(2, 3, 3)).start()
    first, second = Flow(net.hosts[0], net.hosts[3]), Flow(net.hosts[1], net.hosts[4], 3e6, protocol=17, reported=False)
    traffic = Traffic(net, [first, second]).run(6)
    assert not set(traffic.path(first)) & set(traffic.path(second))


@pytest.mark.parametrize(
    ("algorithm", "rules"),
    [("shortest-path", 0)] + [(name, 1) for name in ("rdsr", "rrjd", "hybridflow", "devoflow", "per-flow", "cfhr")],
)
def test_the_configured_algorithm_runs(algorithm, rules):
    net = ModelNetwork(leaf_spine(2, 2, 2), algorithm=algorithm).start()
    assert Traffic(net, colliding(net)).run(12).rules == rules


@pytest.mark.parametrize(("max_stretch", "rules"), [(2, 1), (1.9, 0)])
def test_the_stretch_limit_holds(max_stretch, rules):
    switches = [Switch("a", 1, 2), Switch("b", 2, 2), Switch("c", 3)]
    triangle = cabled("", switches, [(0, 1, 4e6, 1), (0, 2, 4e6, 1), (2, 1, 4e6, 1)])
    net = ModelNetwork(triangle, max_stretch=max_stretch).start()
    assert Traffic(net, colliding(net)).run(5).rules == rules


def test_a_switch_with_no_budget_gets_no_rule_and_does_not_hold_up_the_rest():
    net = ModelNetwork(fat_tree(4), switches=[{"name": "s1", "rule_budget": 0}]).start()
    flows = [Flow(net.hosts[n], net.hosts[14 + n]) for n in (0, 1)] + [
        Flow(net.hosts[14 + n], net.hosts[n]) for n in (0, 1)
    ]
    Traffic(net, flows).run(12)
    assert [flow.rate / CAPACITY for flow in flows] == pytest.approx([0.5, 0.5, 1, 1], rel=0.02)


def test_a_full_table_lowers_the_budget_and_the_flow_stays_whole(net):
    net.switches[1].reroute_room = 0
    Traffic(net, colliding(net)).run(10)
    assert (net.status.switch_errors, net.status.reroutes, net.status.ready) == (1, 0, True)


def test_a_reroute_over_a_dead_link_is_withdrawn(net):
    traffic = Traffic(net, colliding(net)).run(4)
    (reroute,) = net.controller.reroutes.active.values()
    net.after_flow_mod = lambda: None
    net.set_cable(reroute.hops[-1][0], up=False)
    net.settle()
    assert traffic.rules == 0
    traffic.check()


def test_an_invalid_plan_is_dropped(net):
    net.solver = lambda question: Plan({0: (0,)})
    assert Traffic(net, colliding(net)).run(4).rules == 0
    assert set(net.status.plans) == {"failed"}


@pytest.mark.parametrize("cause", ["late", "topology"])
def test_an_outdated_plan_is_dropped(net, cause):
    questions = []
    net.solver = questions.append
    traffic = Traffic(net, colliding(net)).run(3)
    if cause == "late":
        traffic.run(4)
    else:
        net.cable(3, 4)
        net.settle()
    plan = unhurried(*questions)
    net.post(events.Solved(Decision(plan, 0, 0)))
    net.settle()
    assert plan.reroutes and traffic.rules == 0
    assert net.status.plans == {"outdated": 1}
