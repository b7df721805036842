"""Fluid flows whose rates follow their paths, watched by a monitor that glances as the real one does."""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass, replace

from hybridsdn.control import events
from hybridsdn.measure.onsets import Onsets
from hybridsdn.model.flows import ANY, FlowReport, MeasuredFlow
from tests.model.network import STEP
from tests.model.traffic import CAPACITY, Flow


@dataclass(eq=False)
class Stream(Flow):
    """It backs off at a full link if it is `elastic`, and ends when it has sent `left` bytes."""

    elastic: bool = True
    left: float = math.inf

    def answers(self):
        """Through a tunnel, with other ports."""
        rate = 0.04 * CAPACITY
        return Stream(
            self.receiver, self.sender, rate, self.port, 50_000, self.protocol, packet_size=116, elastic=False
        )


class ClosedLoop:
    """`top` is how many five-tuples and host pairs the monitor can name. Without `sums` it is of the first release."""

    def __init__(self, net, flows=(), host_rate=CAPACITY, top=200, sums=True):
        self.net, self.flows, self.host_rate, self.top, self.sums = net, list(flows), host_rate, top, sums
        self._counted, self._paths, self._traced_at = Counter(), {}, None
        net.post(events.StartPolling())
        net.post(events.StartOptimizing())
        net.run(math.ceil(net.now) + 1 - net.now)
        self._onsets = Onsets(1.0, net.config.flow == "auto", net.now)
        self._steps = 0

    def path(self, flow):
        if self._traced_at != (mods := self.net.controller.sender.flow_mods):
            self._paths, self._traced_at = {}, mods
        if flow not in self._paths:
            self._paths[flow] = self.net.carries(flow.sender, flow.receiver, flow.frame)
        return self._paths[flow]

    def _share(self):
        """Flows that do not back off take what they want. The rest get their max-min fair shares of what is left."""
        uses = {flow: [*self.path(flow), ("from", flow.sender), ("to", flow.receiver)] for flow in self.flows}
        left = {
            link: self.host_rate if link[0] in ("from", "to") else CAPACITY for each in uses.values() for link in each
        }
        rising, settled = {flow for flow in uses if flow.elastic}, [flow for flow in uses if not flow.elastic]
        shares = {}
        while settled or rising:
            for flow in settled:
                flow.rate = min(flow.wants, shares.get(flow, math.inf))
                rising.discard(flow)
                for link in uses[flow]:
                    left[link] -= flow.rate
            users = Counter(link for flow in rising for link in uses[flow])
            shares = {flow: min(max(left[link], 1e3) / users[link] for link in uses[flow]) for flow in rising}
            least = min((min(flow.wants, shares[flow]) for flow in rising), default=0)
            settled = [flow for flow in rising if min(flow.wants, shares[flow]) <= least * (1 + 1e-9)]

    def _counts(self):
        """The five-tuples, the host pairs and the rest, so far in the period."""
        flows = [
            MeasuredFlow(flow.key, round(size), flow.packet_size, flow.sender.mac, flow.receiver.mac)
            for flow, size in self._counted.most_common()
        ]
        parts = defaultdict(list)
        for flow in flows:
            parts[flow.key.pair].append(flow)
        pairs = [
            replace(inside[0], key=key, bytes=sum(flow.bytes for flow in inside), mostly_tcp=inside[0].tcp)
            for key, inside in parts.items()
        ]
        pairs.sort(key=lambda flow: -flow.bytes)
        rest = [replace(pair, key=self.net.config.granularity.rest_of(pair.key, True)) for pair in pairs[self.top :]]
        return flows[: self.top], pairs[: self.top], rest

    def _report(self, flows, pairs, rest, early):
        more = {"pairs": tuple(pairs), "rest": tuple(rest), "early": early} if self.sums else {}
        self.net.post(FlowReport("monitor", 1.0, tuple(flows), **more))

    def _glance(self):
        flows, pairs, rest = self._counts()
        onsets, least = self._onsets, self.net.controller.optimizer.onset_bytes
        if self.sums:
            onsets.read(flows + pairs, self.net.now)
            if least and onsets.announce(least):
                recent = onsets.recent()
                self._report(*([f for f in recent if (f.key.protocol == ANY) == wide] for wide in (0, 1)), [], True)
        self._steps += 1
        if self._steps % round(1 / STEP) == 0:
            self._report(map(onsets.annotated, flows), map(onsets.annotated, pairs), rest, False)
            self._counted.clear()
            onsets.begin_period()

    def step(self):
        self._share()
        for flow in self.flows:
            self._counted[flow] += (size := min(flow.rate * STEP / 8, flow.left))
            flow.left -= size
            for port in self.path(flow):
                self.net.switches[port.dpid].sent[port.number] += size
        self.flows = [flow for flow in self.flows if flow.left > 0]
        self.net.run(STEP)
        self._glance()
        self.net.settle()

    def run(self, seconds, each_step=lambda: None):
        for _ in range(round(seconds / STEP)):
            each_step()
            self.step()
        self._share()
        return self

    @property
    def total(self):
        """What the elastic flows get, in links."""
        return sum(flow.rate for flow in self.flows if flow.elastic) / CAPACITY

    @property
    def sizes(self):
        return Counter(key.size for key, its in self.net.controller.reroutes.active.items() if not its.acknowledgements)
