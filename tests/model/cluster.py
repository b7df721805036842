"""A model network whose controllers lead under leases."""

import math

from hybridsdn.control import events
from tests.model.network import ModelNetwork


class ClusteredNetwork(ModelNetwork):
    """Only the controller that leads, or is about to, is modelled."""

    elected = True
    generation = 0

    def new_controller(self):
        super().new_controller()
        self.lead()

    def lead(self):
        self.generation += 1
        self.post(events.Elected(self.generation, math.inf))

    def lose_lease(self):
        self.post(events.Elected(self.generation, 0.0))

    def become_standby(self):
        """The other controller, which has had the switches' connections all along."""
        super().new_controller()
        self.lose_lease()
        for dpid in self.switches:
            self.connect(dpid)
