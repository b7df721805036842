"""Model switches and hosts wired to the real controller core through the real codec."""

import itertools
import json
import random
from collections import deque
from dataclasses import dataclass, field, replace

import networkx as nx

from hybridsdn.config.schema import Config
from hybridsdn.control import events, messages
from hybridsdn.control.controller import Controller
from hybridsdn.control.mastership import Mastership
from hybridsdn.control.operator.snapshot import tables
from hybridsdn.control.operator.status import status
from hybridsdn.formats.orders import read_orders, write_orders
from hybridsdn.model.hosts import Port
from hybridsdn.model.network import Switch, cabled
from hybridsdn.openflow.connections import Connections
from hybridsdn.planning.decision import decide
from hybridsdn.planning.loading import load_planner
from hybridsdn.planning.problem import Plan
from hybridsdn.planning.question import Decision
from hybridsdn.verification.pairs import check_pairs
from tests.model.connection import ModelConnection
from tests.model.host import ModelHost
from tests.model.switch import BARRIER_REQUEST, FLOW_MOD, PACKET_IN, ModelSwitch
from tests.model.wire import CONTROLLER, NORMAL

MODES = [
    {"default_routes": routes, "pipeline": pipeline}
    for routes in ("tags", "destination")
    for pipeline in ("multi-table", "single-table")
]
STEP = 0.05
STORM = 50_000
FRAMES_A_TURN = 400


def random_network(seed, most=9):
    """Connected, with loops, parallel links, mixed weights, and datapath ids that collide as VLAN ids."""
    rng = random.Random(seed)
    count = rng.randint(2, most)
    dpids = rng.sample([*range(1, 12), 4095, 4096, 4097, 2**40 + 1, 2**63 + 5], count)
    switches = [Switch(f"n{n}", dpid, rng.randint(n < 2, 2)) for n, dpid in enumerate(dpids)]
    pairs = [(rng.randrange(n), n) for n in range(1, count)]
    pairs += [tuple(rng.sample(range(count), 2)) for _ in range(rng.randint(1, 2 * count))]
    return cabled("random", switches, [(a, b, 4e6, rng.choice([1, 1, 1, 2, 3])) for a, b in pairs])


def unhurried(question, algorithm="default"):
    """The model's seconds are not real ones, so its plans must not depend on the machine's speed."""
    return decide(replace(question, problem=replace(question.problem, seconds=60)), load_planner(algorithm)).plan


def wandering(rng):
    """A solver that gives each flow any path that the budgets allow."""

    def wander(question):
        problem, paths = question.problem, {}
        graph = nx.MultiDiGraph([(link.source, link.target, n) for n, link in enumerate(problem.network.links)])
        for flow in rng.sample(problem.flows, len(problem.flows)):
            walks = list(nx.all_simple_edge_paths(graph, problem.source[flow], problem.target[flow]))
            path = tuple(link for _, _, link in rng.choice(walks))
            if problem.rules_at(flow, path) and problem.fits(Plan(paths | {flow: path})):
                paths[flow] = path
        return Plan(paths)

    return wander


@dataclass
class Trace:
    """Where the switches alone take a frame."""

    delivered: list = field(default_factory=list)
    links: list = field(default_factory=list)
    punted: int = 0


class ModelNetwork:
    elected = False

    def __init__(self, network, seed=0, has_meters=True, has_groups=True, **settings):
        self.network = network
        self.rng = random.Random(seed)
        self.now = 1000.0
        self.switches = {switch.dpid: ModelSwitch(switch.dpid, has_meters, has_groups) for switch in network.switches}
        self.wires, self.weights, self.attached, self.hosts = {}, {}, {}, []
        self.devices = {}
        self.after_flow_mod = lambda: None
        self.solver = lambda question: unhurried(question, self.config.algorithm)
        self.unresponsive = set()
        self.stored_orders = write_orders(())
        self.store_works = True
        self.loses_reply = lambda dpid, data: False
        self._source_ports = itertools.count(40_000)
        self._frames = deque()
        listed = []
        for link in network.links:
            if link.source < link.target:
                ends = self.cable(network.switches[link.source].dpid, network.switches[link.target].dpid, link.weight)
                between, ports = zip(*ends, strict=True)
                listed.append({"between": [hex(dpid) for dpid in between], "ports": ports, "weight": link.weight})
        for switch in network.switches:
            for _ in range(switch.hosts):
                self.add_host(switch.dpid)
        self.settings = {"link_capacity": "4Mbit", "links": listed}
        self.configure(**settings)

    def configure(self, **settings):
        """Before the start."""
        self.settings |= settings
        self.config = Config.model_validate(self.settings)
        self.new_controller()
        return self

    def reload(self, **settings):
        self.settings |= settings
        self.config = Config.model_validate(self.settings)
        self._dispatch(self.core.reconfigure(self.config, self.now))
        self.until_ready()

    def add_device(self, dpid):
        """It passes frames between two new ports."""
        one, other = self.new_port(dpid), self.new_port(dpid)
        self.devices |= {one: other, other: one}
        return one, other

    def route_natively(self, dpid, frame):
        raise AssertionError("this switch has no router")

    def _process(self, port, frame, **options):
        for number, out in self.switches[port.dpid].process(port.number, frame, **options):
            yield from self.route_natively(port.dpid, out) if number == NORMAL else [(number, out)]

    def new_controller(self):
        self.core = Mastership(lambda: Controller(self.config, self.rng.randbytes(32)), self.elected)
        self.connections = Connections()
        self._links, self._auxiliaries, self._twins = {}, {}, []
        self.post(events.OrdersRead(read_orders(self.stored_orders, "the model's store")))

    @property
    def controller(self):
        return self.core.controller

    @property
    def sessions(self):
        """By datapath id, for the switches that are connected."""
        return {dpid: queue.session for dpid, queue in self.connections.in_use.items()}

    def _post_all(self, found):
        for event in found:
            self.post(event)

    def disconnect(self, dpid):
        self._auxiliaries.pop(dpid, None)
        if link := self._links.pop(dpid, None):
            self._post_all(self.connections.closed(link))

    def new_port(self, dpid):
        port = Port(dpid, len(self.switches[dpid].ports) + 1)
        self.switches[dpid].set_port(port.number, up=True)
        return port

    def cable(self, one, other, weight=1):
        ends = self.new_port(one), self.new_port(other)
        self.wires |= {ends[0]: ends[1], ends[1]: ends[0]}
        self.weights |= dict.fromkeys(ends, weight)
        return ends

    def set_cable(self, port, up):
        for end in (port, self.wires[port]):
            self.switches[end.dpid].set_port(end.number, up)

    def add_host(self, dpid, port=None):
        self.hosts.append(ModelHost(len(self.hosts) + 1))
        self.plug(self.hosts[-1], port or self.new_port(dpid))
        return self.hosts[-1]

    def plug(self, host, port):
        self.attached.pop(host.port, None)
        host.port, self.attached[port] = port, host

    def connect(self, dpid):
        switch = self.switches[dpid]
        self.disconnect(dpid)
        switch.to_controller.clear()
        switch.connected(self.now)
        link = self._links[dpid] = ModelConnection(switch, next(self._source_ports))
        if link.closed:
            return self.disconnect(dpid)
        if switch.quirks.auxiliary:
            self._auxiliaries[dpid] = ModelConnection(switch, next(self._source_ports), auxiliary_id=1)
        return self._post_all(self.connections.opened(link))

    def connect_twin(self, dpid):
        """Another switch with the same datapath id, and no ports."""
        self._twins.append(ModelConnection(ModelSwitch(dpid), next(self._source_ports)))
        self._post_all(self.connections.opened(self._twins[-1]))
        return self._twins[-1]

    def start(self, announce=True):
        for dpid in self.rng.sample(list(self.switches), len(self.switches)):
            self.connect(dpid)
            self.run(self.rng.choice([0, 0, 0, 1]))
        self.until_ready()
        if announce:
            self.announce()
        self.clear_inboxes()
        return self

    def announce(self):
        for host in self.hosts:
            self.send(host, host.who_has(host.ip))

    def clear_inboxes(self):
        for host in self.hosts:
            host.inbox.clear()

    @property
    def status(self):
        return status(self.core, self.now)

    def until_ready(self):
        for _ in range(800):
            self.run(STEP)
            if self.controller.ready and not self.controller.updating:
                return
        raise AssertionError(f"not ready: {self.status}")

    def run(self, seconds):
        for _ in range(round(seconds / STEP)):
            self.now += STEP
            self.settle()

    def post(self, event):
        self._dispatch(self.core.handle(event, self.now))

    def inject(self, host, *frames):
        self._frames += [(host.port, frame) for frame in frames]

    def send(self, host, *frames):
        self.inject(host, *frames)
        self.settle()

    def _dispatch(self, outgoing):
        for message in outgoing:
            if isinstance(message, messages.Solve):
                if (plan := self.solver(message.request)) is not None:
                    self.post(events.Solved(Decision(plan, message.request.problem.max_utilization(plan), 0)))
            elif isinstance(message, messages.StoreOrders):
                if self.store_works:
                    self.stored_orders = write_orders(message.stored)
                self.post(events.OrdersStored(message.stored if self.store_works else None))
            else:
                self.connections.send(message)
        self.connections.flush()

    def settle(self):
        """Run until nothing is in flight. Switches take turns at random, and reorder messages between barriers."""
        self._moved = 0
        for _ in range(STORM):
            self._post_all(self.connections.advance(self.now))
            self._dispatch(self.core.advance(self.now))
            waiting = [dpid for dpid, link in self._links.items() if link.inbox and dpid not in self.unresponsive]
            if waiting:
                self._take_one(self.rng.choice(waiting))
            if not (self._move_frames() + self._read_replies() or waiting):
                return
        raise AssertionError("the network never goes quiet")

    def _take_one(self, dpid):
        inbox, switch = self._links[dpid].inbox, self.switches[dpid]
        free = next((n for n, data in enumerate(inbox) if data[1] == BARRIER_REQUEST), len(inbox))
        data = inbox[position := self.rng.randrange(max(free, 1))]
        del inbox[position]
        switch.now = self.now
        switch.take(data)
        while switch.to_tables:
            number, frame = switch.to_tables.pop(0)
            self._frames.append((Port(dpid, number), frame))
        while switch.to_wire:
            self._transmit(dpid, *switch.to_wire.pop(0))
        if data[1] == FLOW_MOD:
            self.after_flow_mod()

    def _transmit(self, dpid, number, frame):
        port = Port(dpid, number)
        if not self.switches[dpid].ports.get(number):
            return
        self.switches[dpid].sent[number] += len(frame)
        if far := self.wires.get(port) or self.devices.get(port):
            self._frames.append((far, frame))
        elif port in self.attached and (answer := self.attached[port].receive(frame)):
            self._frames.append((port, answer))

    def _move_frames(self):
        """The controller gets a turn now and then, so that it can end a storm."""
        moved = 0
        while self._frames and moved < FRAMES_A_TURN:
            moved += 1
            self._moved += 1
            assert self._moved < STORM, "a storm"
            port, frame = self._frames.popleft()
            self.switches[port.dpid].received[port.number] += len(frame)
            for number, out in self._process(port, frame, now=self.now, size=len(frame)):
                if number == CONTROLLER:
                    self.switches[port.dpid].packet_in(port.number, out)
                else:
                    self._transmit(port.dpid, number, out)
        return moved

    def _read(self, link, data):
        for reply in link.read(data):
            self._post_all(self.connections.received(reply))

    def _read_replies(self):
        read = 0
        for dpid, switch in self.switches.items():
            replies, switch.to_controller = switch.to_controller, []
            for data in replies:
                if (link := self._links.get(dpid)) and not link.closed and not self.loses_reply(dpid, data):
                    read += 1
                    self._read(self._auxiliaries.get(dpid, link) if data[1] == PACKET_IN else link, data)
            if dpid in self._links and self._links[dpid].closed:
                self.disconnect(dpid)
        for twin in self._twins:
            while twin.inbox:
                twin.switch.take(twin.inbox.popleft())
            while twin.switch.to_controller:
                read += 1
                self._read(twin, twin.switch.to_controller.pop(0))
        return read

    def trace(self, host, frame, size=0):
        """Follow a frame through the tables as they are, counting `size` bytes on its way."""
        trace, frontier = Trace(), [(host.port, frame, 0)]
        while frontier:
            port, frame, hops = frontier.pop()
            assert hops <= 4 * len(self.switches), "a loop"
            switch = self.switches[port.dpid]
            switch.received[port.number] += size
            for number, out in self._process(port, frame, size=size):
                leaving = Port(port.dpid, number)
                if number == CONTROLLER:
                    trace.punted += 1
                elif switch.ports[number]:
                    switch.sent[number] += size
                    if far := self.wires.get(leaving) or self.devices.get(leaving):
                        trace.links.append(leaving)
                        frontier.append((far, out, hops + 1))
                    elif leaving in self.attached:
                        trace.delivered.append((self.attached[leaving], out))
        return trace

    def carries(self, sender, receiver, frame=None):
        """The links of a frame that the switches alone deliver, unchanged and to its receiver only."""
        frame = frame or sender.to(receiver)
        trace = self.trace(sender, frame)
        assert self.arrives(trace, receiver, frame) and not trace.punted, f"{sender.port} to {receiver.port}: {trace}"
        return trace.links

    def arrives(self, trace, receiver, frame):
        return trace.delivered == [(receiver, frame)]

    def verify(self):
        self.post(events.Inspect())
        while (found := tables(self.controller)) is None:
            self.run(STEP)
        return check_pairs(json.loads(json.dumps(found)), 3)

    def assert_all_pairs(self):
        for sender in self.hosts:
            for receiver in self.hosts:
                if sender is not receiver:
                    self.carries(sender, receiver)
