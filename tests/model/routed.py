"""Model networks in which every host has a subnet of its own: routed by the controller, or by OSPF."""

import struct
import zlib
from ipaddress import ip_address

import networkx as nx

from hybridsdn.control import events
from hybridsdn.model.hosts import CONTROLLER_MAC
from hybridsdn.model.link_states import Adjacency, LinkStates
from tests.model import wire
from tests.model.network import ModelNetwork


def packed(mac):
    return bytes.fromhex(mac.replace(":", ""))


class RoutedNetwork(ModelNetwork):
    def __init__(self, network, seed=0, **settings):
        super().__init__(network, seed)
        for number, host in enumerate(self.hosts, 1):
            host.ip, host.ip6, host.routed = f"10.{number}.0.2", f"fd00:{number}::2", True
        self.configure(**self.own_settings() | settings)

    def own_settings(self):
        subnets = [
            {"prefix": prefix, "switch": hex(host.port.dpid), "ports": host.port.number}
            for host in self.hosts
            for prefix in (f"{host.ip}/24", f"{host.ip6}/64")
        ]
        return {"mode": "routed", "subnets": subnets}

    def announce(self):
        for host in self.hosts:
            self.send(host, host.who_has(host.ip[:-1] + "1"), host.solicit(host.ip6[:-1] + "1"))

    def arrives(self, trace, receiver, frame):
        """With the receiver's MAC address, and one less hop to live for each switch."""
        for _ in range(1 + sum(link in self.wires for link in trace.links)):
            frame = wire.decremented(frame)
        return trace.delivered == [(receiver, packed(receiver.mac) + packed(CONTROLLER_MAC) + frame[12:])]


def router_id(dpid):
    return str(ip_address(dpid))


class OspfNetwork(RoutedNetwork):
    """Each switch routes by shortest paths at once, and among equal ones by a hash. Datapath ids are small."""

    def __init__(self, network, seed=0, legacy=(), **settings):
        self.legacy, self.reading = set(legacy), True
        super().__init__(network, seed, **settings)
        self._ticks, self.graph = 0, None
        self.converge()

    def own_settings(self):
        switches = [{"name": f"s{dpid}", "router_id": router_id(dpid)} for dpid in self.switches]
        return {"mode": "ospf", "switches": switches, "links": [], "ospf": {"settle": 0.5}}

    def connect(self, dpid):
        if dpid not in self.legacy:
            super().connect(dpid)

    def announce(self):
        self.run(1.2)
        self.until_ready()

    def converge(self):
        self.up = {one: other for one, other in self.wires.items() if self.switches[one.dpid].ports[one.number]}
        self.graph = nx.MultiGraph([(a.dpid, b.dpid, {"weight": self.weights[a]}) for a, b in self.up.items()])
        self.graph.add_nodes_from(self.switches)
        self.distance = dict(nx.all_pairs_dijkstra_path_length(self.graph))

    def _address(self, port):
        return f"172.16.{port.dpid}.{port.number}"

    def _states(self):
        adjacencies = (
            Adjacency(router_id(a.dpid), router_id(b.dpid), self._address(a), self._address(b), self.weights[a])
            for a, b in self.up.items()
        )
        stubs = ((host.ip[:-1] + "0/24", router_id(host.port.dpid)) for host in self.hosts)
        return LinkStates(frozenset(map(router_id, self.switches)), frozenset(adjacencies), frozenset(stubs))

    def hello(self, port):
        """As the router at that port sends it."""
        header = struct.pack("!BBHIBBH", 0x45, 0, 64, 0, 1, 89, 0) + ip_address(self._address(port)).packed
        body = ip_address("224.0.0.5").packed + struct.pack("!BBHI", 2, 1, 44, port.dpid) + bytes(36)
        return packed("01:00:5e:00:00:05") + self.switches[port.dpid].port_mac(port.number) + b"\x08\0" + header + body

    def settle(self):
        if self._ticks != (ticks := int(5 * self.now)):
            self._ticks = ticks
            self.post(events.LinkStatesRead(self._states()) if self.reading else events.LinkStatesRead(None, "gone"))
            self._frames += [(far, self.hello(port)) for port, far in self.up.items()] if ticks % 5 == 0 else []
        super().settle()

    def _process(self, port, frame, **options):
        return (
            self.route_natively(port.dpid, frame)
            if port.dpid in self.legacy
            else super()._process(port, frame, **options)
        )

    def route_natively(self, dpid, frame):
        receiver = next((host for host in self.hosts if ip_address(host.ip).packed == frame[30:34]), None)
        if receiver is None or dpid not in (distance := self.distance[receiver.port.dpid]):
            return []
        if receiver.port.dpid == dpid:
            return [
                (receiver.port.number, packed(receiver.mac) + packed(CONTROLLER_MAC) + wire.decremented(frame)[12:])
            ]
        ways = [
            a for a, b in self.up.items() if a.dpid == dpid and distance[b.dpid] + self.weights[a] == distance[dpid]
        ]
        return [(ways[zlib.crc32(frame[26:38] + bytes([dpid])) % len(ways)].number, wire.decremented(frame))]
