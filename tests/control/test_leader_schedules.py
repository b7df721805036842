"""The fault schedules with changes of leader, and with orders that must outlast them."""

import pytest

from hybridsdn.control.operator import orders
from hybridsdn.model.errors import UserError
from tests.control.test_fault_schedules import SEEDS, Schedule
from tests.model.cluster import ClusteredNetwork
from tests.model.network import MODES


class LeaderSchedule(Schedule):
    def __init__(self, seed, mode):
        super().__init__(seed, mode, ClusteredNetwork)
        self.drained = self.rng.choice(list(self.net.switches))
        self.pinned = {}
        orders.set_drained(self.net.controller, hex(self.drained), None, None, True)
        self.watch(lossless=True)
        self.traffic.run(1)

    def crossing(self):
        """The probes that enter or leave the drained switch. Some have no other way."""
        net = self.net
        routes = {probe: net.trace(probe[0], probe[2]).links for probe in self.probes[: -len(self.flows)]}
        return {
            probe
            for probe, links in routes.items()
            if any(self.drained in (port.dpid, net.wires[port].dpid) for port in links)
        }

    def pin_a_flow(self):
        flow = self.rng.choice(self.flows)
        try:
            orders.pin(self.net.controller, flow.key, None)
        except UserError:
            return
        self.pinned[flow.key] = self.net.controller.optimizer.pins.paths[flow.key]

    def lapse(self):
        self.net.lose_lease()
        self.net.run(self.rng.choice([0, 0.5, 4]))
        self.net.lead()

    def take_over(self):
        self.net.become_standby()
        self.traffic.start()
        self.net.run(self.rng.choice([0, 1]))
        self.net.lead()

    def change_leader(self):
        net = self.net
        self.pin_a_flow()
        net.until_ready()
        self.watch(lossless=True)
        check, crossing = net.after_flow_mod, self.crossing()
        left = [self.rng.randint(1, 6)]

        def watch_drain():
            check()
            assert self.crossing() <= crossing
            left[0] -= 1
            if not left[0]:
                net.lose_lease()

        net.after_flow_mod = watch_drain
        self.traffic.run(2)
        left[0] = -1
        self.rng.choice([self.lapse, self.take_over])()
        net.run(0.7)
        net.until_ready()
        assert self.crossing() == crossing
        self.watch(lossless=True)

    def step(self):
        super().step()
        if self.rng.random() < 0.5:
            self.change_leader()
        controller = self.net.controller
        assert controller.topology.drains.places == {frozenset([self.drained])}
        assert controller.optimizer.pins.paths == self.pinned and self.net.status.orders_stored


@pytest.mark.parametrize("seed", SEEDS if len(SEEDS) > 10 else SEEDS[1:3])
def test_no_change_of_leader_loses_traffic_or_an_order(seed):
    LeaderSchedule(seed, MODES[seed % len(MODES)]).run()
