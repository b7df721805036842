"""With 'new_flows: sdn-path', the work for a new flow does not grow with the flows that are in place."""

import cProfile
import pstats

import pytest

from hybridsdn.formats.generated import leaf_spine
from tests.model.network import ModelNetwork


def calls_for(net, frame):
    """Those into the controller's own code."""
    with cProfile.Profile() as profile:
        net.send(net.hosts[0], frame)
    return sum(counts[0] for (file, _, _), counts in pstats.Stats(profile).stats.items() if "/hybridsdn/" in file)


@pytest.mark.parametrize("tag", [None, 5])
def test_the_hundredth_flow_costs_what_the_third_does(tag):
    net = ModelNetwork(leaf_spine(2, 2, 1), new_flows="sdn-path", vlans="all" if tag else [])
    sender, receiver = net.hosts
    sender.tag = receiver.tag = tag
    net.start()
    frames = [sender.to(receiver, port) for port in range(100)]
    net.send(sender, *frames[:2])
    third = calls_for(net, frames[2])
    net.send(sender, *frames[3:-1])
    assert calls_for(net, frames[-1]) < 1.2 * third
    assert len(net.controller.reroutes.active) == 100
    assert all(net.carries(sender, receiver, frame) for frame in frames)
