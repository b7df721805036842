"""Fluid traffic over a model network, with a perfect or a noisy monitor."""

import math
from collections import Counter
from dataclasses import dataclass

from hybridsdn.control import events
from hybridsdn.model.flows import FlowKey, FlowReport, MeasuredFlow
from tests.model.host import ModelHost

CAPACITY = 4e6


@dataclass(eq=False)
class Flow:
    sender: ModelHost
    receiver: ModelHost
    wants: float = math.inf
    port: int = 5000
    src_port: int = 40000
    protocol: int = 6
    v6: bool = False
    reported: bool = True
    packet_size: int = 1514
    rate: float = 0.0

    def __post_init__(self):
        self.frame = self.sender.to(self.receiver, self.port, self.v6, self.protocol, self.src_port)
        ends = (self.sender.ip6, self.receiver.ip6) if self.v6 else (self.sender.ip, self.receiver.ip)
        self.key = FlowKey(*ends, self.protocol, self.src_port, self.port, vlan=self.sender.tag or 0)

    def acknowledgements(self):
        return Flow(self.receiver, self.sender, 0.025 * CAPACITY, self.src_port, self.port, packet_size=66)


class Traffic:
    """After every single flow-mod, it checks that each flow still arrives and no table is over its budget."""

    def __init__(self, net, flows, noise=0.0, monitors=("monitor",), polling=True):
        self.net, self.flows, self.noise, self.monitors = net, flows, noise, monitors
        net.after_flow_mod = self.check
        self.start(polling)

    def start(self, polling=True):
        net = self.net
        if polling:
            net.post(events.StartPolling())
        net.post(events.StartOptimizing())
        net.run(math.ceil(net.now) - net.now + 0.05)

    def check(self):
        for flow in self.flows:
            self.path(flow)
        for dpid, switch in self.net.switches.items():
            assert len(switch.reroutes) <= self.net.config.switch_budget(dpid)

    def path(self, flow):
        return self.net.carries(flow.sender, flow.receiver, flow.frame)

    def _share(self):
        """UDP takes what it wants. TCP flows then rise together in small steps until a link is full."""
        uses = {flow: [*self.path(flow), ("from", flow.sender), ("to", flow.receiver)] for flow in self.flows}
        load, step = Counter(), CAPACITY / 200
        for flow in self.flows:
            flow.rate = flow.wants if flow.protocol == 17 else step
            load.update(dict.fromkeys(uses[flow], flow.rate))
        rising = self.flows
        while rising := [f for f in rising if f.rate < f.wants and all(load[link] < CAPACITY for link in uses[f])]:
            for flow in rising:
                flow.rate += step
                for link in uses[flow]:
                    load[link] += step

    def run(self, periods):
        for _ in range(periods):
            self._share()
            measured = []
            for flow in self.flows:
                self.net.trace(flow.sender, flow.frame, size=flow.rate / 8)
                size = round(flow.rate / 8 * (1 + self.net.rng.uniform(-self.noise, self.noise)))
                if flow.reported:
                    measured.append(MeasuredFlow(flow.key, size, flow.packet_size, flow.sender.mac, flow.receiver.mac))
            self.net.run(1.0)
            for monitor in self.monitors:
                self.net.post(FlowReport(monitor, 1.0, tuple(measured)))
        return self

    @property
    def rules(self):
        return sum(len(switch.reroutes) for switch in self.net.switches.values())


def colliding(net, periods=4):
    """Two streams on a leaf-spine network's same default route, and the one that has been moved."""
    flows = [Flow(net.hosts[n], net.hosts[6], 0.45 * CAPACITY, protocol=17) for n in (0, 1)]
    traffic = Traffic(net, flows).run(periods)
    return traffic, next((flow for flow in flows if flow.key in net.controller.reroutes.active), None)
