"""Reading the controller changes nothing in it."""

import contextlib
import pickle

from hybridsdn.control.operator import explain, inventory, orders, status
from hybridsdn.formats.generated import leaf_spine
from hybridsdn.model.errors import NotFoundError
from hybridsdn.model.flows import FlowKey
from tests.model.network import ModelNetwork
from tests.model.traffic import colliding


def test_a_reroute_that_has_become_impossible_is_neither_shown_nor_withdrawn():
    net = ModelNetwork(leaf_spine(), period="1s").start()
    colliding(net)
    controller = net.controller
    reroutes = controller.reroutes
    key = next(iter(reroutes.active))
    # The new configuration is in force, and no update has begun for it.
    controller.reconfigure(net.config.model_copy(update={"advisory": True}), net.now)

    def state():
        unknown = controller.optimizer.observer.locator.unknown
        return pickle.dumps((reroutes.version, list(reroutes.active), controller.telemetry.sources.known, unknown))

    before = state()
    assert status.reroutes(controller) == []
    assert not any(flow.moved for flow in explain.flows(controller, 10))
    assert not explain.trace(controller, key).flow.moved
    with contextlib.suppress(NotFoundError):
        explain.trace(controller, FlowKey("192.0.2.1", "192.0.2.2"))
    assert [source.state for source in status.status(net.core, net.now + 60).sources] == ["silent"]
    assert status.status(net.core, net.now + 7200).sources == []
    for read in (inventory.topology, inventory.hosts, orders.pins, orders.drains):
        read(controller)
    assert state() == before
    net.settle()
    assert not reroutes.active
