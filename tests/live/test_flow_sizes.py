"""Reroutes of several sizes on Open vSwitch. How fast the traffic then goes is measured in benchmarks/."""

import contextlib
import math

import pytest

from hybridsdn.formats.generated import leaf_spine
from hybridsdn.lab.connections import Connections
from hybridsdn.lab.sandbox import wait_until
from hybridsdn.lab.traffic import ping_all
from hybridsdn.lab.workloads import WORKLOADS, running
from tests.live.experiments import PINNING, pin_streams
from tests.live.tools import controlled

pytestmark = pytest.mark.live


@pytest.fixture(scope="module")
def network():
    with controlled(leaf_spine(2, 3, 2), "os-ken", PINNING) as (lab, services):
        assert ping_all(lab)[0] == 0
        yield lab, services


def test_changes_that_mix_the_sizes_lose_no_packet(network):
    counts, sizes = pin_streams(*network, [("h1", "h3"), ("h1", "h4"), ("h2", "h3"), ("h1", "h3")], 30, rate=200)
    assert sizes.total() >= 30 and len(+sizes) == 4 and counts["sent"] == counts["received"]
    assert network[1].status()["switch_errors"] == 0


@pytest.fixture(scope="module")
def monitored(network):
    _, services = network
    services.write_config(period="500ms", elephant_threshold="0.5%")
    services.client.call("POST", "reload")
    services.start_monitor()
    services.wait_for(monitors=1)
    return network


@pytest.mark.parametrize(("workload", "size"), [("streams", "host-pair"), ("short", "host-pair"), ("vxlan", None)])
def test_each_leafs_two_senders_are_parted(monitored, workload, size):
    lab, services = monitored

    def parted():
        traffic.goodput(0.2)
        elephants = [flow for flow in services.client.get("flows") if flow["elephant"]]
        paths = {tuple(flow["path"]) for flow in elephants}
        return len(paths) == len(elephants) == 4 and (not size or {flow["size"] for flow in elephants} == {size})

    with running(lab, WORKLOADS[workload], seed=1) as traffic:
        wait_until(parted, "a path for each sender", 20)
    services.wait_for(reroute_rules=0, elephants=0)


def test_new_transfers_are_placed_with_no_period_between(monitored):
    lab, services = monitored
    wait_until(lambda: services.status()["onset_bytes"], "the controller to ask for early reports")
    # The monitor keeps its short period, but the controller's next is minutes away.
    services.write_config(period="60min", elephant_threshold="0.5%")
    services.client.call("POST", "reload")
    with contextlib.closing(Connections(lab)) as connections:
        connections.serve(1)
        for sender, receiver in (("h1", "h3"), ("h2", "h4")):
            connections.send(sender, lab.net[receiver].IP(), math.inf)
        wait_until(lambda: connections.serve(0.1) or services.status()["reroute_rules"], "a move", 20)
    assert [reroute["size"] for reroute in services.client.reroutes() if not reroute["acknowledgements"]] == [
        "five-tuple"
    ]
