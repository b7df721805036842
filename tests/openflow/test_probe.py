"""The probe against model switches."""

import pytest

from hybridsdn.config.schema import Config
from hybridsdn.control.topology.swids import VLAN_IDS
from hybridsdn.formats.generated import leaf_spine
from hybridsdn.model.errors import UserError
from hybridsdn.model.profile import MULTI_TABLE, Pipeline
from hybridsdn.openflow.probe.blocking_client import BlockingClient
from hybridsdn.openflow.probe.samples import Shape, sample_rules
from hybridsdn.openflow.probe.trials import run_trials
from hybridsdn.rules.matches import match
from hybridsdn.rules.rule import Kind, Output, Rule
from tests.control.flow_tables.test_ranks import is_masked, pushes_and_goes_on
from tests.model import wire
from tests.model.network import ModelNetwork, random_network, wandering
from tests.model.quirky import delivers
from tests.model.routed import RoutedNetwork
from tests.model.switch import ModelSwitch
from tests.model.traffic import Flow, Traffic
from tests.openflow import samples
from tests.openflow.mock import Responder


class Wire:
    """In place of a socket: the switch answers each message as it is sent."""

    def __init__(self, switch, hello):
        self._mock = Responder(switch, self._reply)
        self._replies = bytearray(hello)

    def _reply(self, data):
        self._replies += data

    def settimeout(self, seconds):
        pass

    def sendall(self, data):
        at = 0
        while at < len(data):
            length = int.from_bytes(data[at + 2 : at + 4], "big")
            self._mock.answer(bytes(data[at : at + length]))
            at += length

    def recv(self, size):
        data = bytes(self._replies[:size])
        del self._replies[:size]
        return data


def probe(switch, hello=None):
    return run_trials(BlockingClient(Wire(switch, hello or samples.hello())), fill=False)


def refused(report):
    return {(trial.needed_for, trial.what) for trial in report.trials if trial.refusal}


@pytest.mark.parametrize("pipeline", ["multi-table", "single-table"])
@pytest.mark.parametrize(
    ("kind", "settings"),
    [(ModelNetwork, {}), (ModelNetwork, {"default_routes": "destination", "ecmp": True}), (RoutedNetwork, {})],
)
def test_every_rule_that_a_running_network_gets_has_its_trial(pipeline, kind, settings):
    net = kind(random_network(2), 2, pipeline=pipeline, **settings).start()
    net.solver = wandering(net.rng)
    net.send(net.hosts[0], net.hosts[0].broadcast())
    flows = [Flow(*net.rng.sample(net.hosts, 2), 1e6, n, protocol=(6, 17)[n % 2], v6=n > 3) for n in range(8)]
    assert Traffic(net, flows).run(4).rules
    used = {Shape.of(rule) for table in net.controller.installed.values() for rule in table.values()}
    tried = sample_rules(MULTI_TABLE if pipeline == "multi-table" else Pipeline.over([0]), VLAN_IDS)
    assert not set(map(str, used - tried.keys()))


def test_a_switch_in_use_is_left_as_it_was_and_no_trial_could_catch_its_traffic():
    switch = ModelSwitch(1)
    switch.add_by_hand(Rule(Kind.ROUTE, 0, 1, match(), (Output(1),)), cookie=7)
    before, tried = switch.entries, []
    switch.refuses = tried.append
    report = probe(switch, hello=samples.PADDED_HELLO)
    assert (refused(report), switch.entries, switch.groups, switch.meters) == (set(), before, {}, {})
    assert {"tables": [0, 1, 2, 3], "vlan_push": True, "groups": True, "meters": True}.items() <= report.profile.items()
    host = ModelNetwork(leaf_spine()).hosts[0]
    frames = host.to(host), host.to(host, v6=True), host.broadcast(), host.who_has(host.ip)
    fields = [wire.frame_fields(frame, port) for frame in frames for port in (1, 2)]
    assert len(tried) > 100 and not any(entry.matches(each) for entry in tried for each in fields)


def test_refused_optional_rules_are_shown_with_their_purpose():
    switch = ModelSwitch(1)
    switch.unknown_fields = {"icmpv6_type", "udp_src"}
    switch.quirks.most_outputs = 1
    switch.refuses = lambda entry: is_masked(entry, "ipv6_src")
    report = probe(switch)
    assert report.usable and report.profile["pipeline"] == "multi-table"
    expected = [("learning addresses", "icmpv6_type"), ("reroutes", "udp_src"), ("reroutes", "masked ipv6_src")]
    for needed_for, words in [*expected, ("multicast", "several outputs")]:
        assert any(purpose == needed_for and words in what for purpose, what in refused(report))


def cannot_push_and_go_on(switch):
    switch.refuses = pushes_and_goes_on
    return {"pipeline": "single-table", "vlan_push": True}


def has_a_read_only_table_0(switch):
    switch.table_ids = [100, 200]
    switch.quirks.read_only_table_0 = True
    return {"tables": [100], "read_only_table_0": True}


def has_reserved_vlans(switch):
    switch.quirks.vlans = range(300, 340)
    return {"swids": "300-339", "vlan_push": True}


def has_little(switch):
    switch.table_ids = [50]
    switch.vlan_push = switch.has_groups = switch.has_meters = False
    return {"tables": [50], "vlan_push": False, "groups": False, "meters": False}


@pytest.mark.parametrize("limit", [cannot_push_and_go_on, has_a_read_only_table_0, has_reserved_vlans, has_little])
def test_a_network_works_with_the_profile_that_the_probe_gives(limit):
    switch = ModelSwitch(1)
    expected = limit(switch)
    report = probe(switch)
    assert report.usable and expected.items() <= report.profile.items()
    profile = report.profile | {"name": "probed", "rules_per_second": None}
    assert Config.model_validate({"profiles": [profile]})
    net = ModelNetwork(leaf_spine(2, 2, 1), profiles=[profile], profile="probed")
    for each in net.switches.values():
        limit(each)
    assert delivers(net.start()).status.switch_errors == 0


def test_a_switch_that_cannot_send_to_the_controller_is_unusable():
    switch = ModelSwitch(1)
    switch.refuses = lambda entry: ("output", wire.CONTROLLER) in entry.actions
    assert not probe(switch).usable


def test_damage_and_an_old_version_end_the_probe_with_their_cause():
    switch = ModelSwitch(1)
    switch.to_controller.append(samples.multipart(1, bytes(56)))
    with pytest.raises(UserError, match="the switch sent a damaged multipart reply: a flow entry"):
        probe(switch)
    with pytest.raises(UserError, match=r"the switch speaks only OpenFlow 1\.0"):
        probe(ModelSwitch(1), hello=samples.hello(1))
