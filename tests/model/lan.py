"""Hosts that keep a neighbour cache as Linux does, and the plain learning switch that they are compared on."""

import socket
import struct
from collections import deque
from dataclasses import dataclass, field

from tests.model.host import ModelHost, with_tag
from tests.model.schedule import SHARED, SLOTS

EVERYONE = b"\xff" * 6
REACHABLE_SECONDS, DELAY_SECONDS, PROBES = 30, 5, 3
REQUEST, REPLY = 7, 8


def packed(mac):
    return bytes.fromhex(mac.replace(":", ""))


def vlan_of(frame):
    return int.from_bytes(frame[14:16], "big") & 0xFFF if frame[12:14] == b"\x81\0" else 0


@dataclass
class Neighbour:
    mac: bytes | None = None
    reachable_until: float = 0.0
    probe_at: float | None = None
    probes: int = 0
    queue: list = field(default_factory=list)


class Station:
    """It answers ARP and echoes datagrams. An entry in use is probed by unicast once it is stale, and then given up."""

    def __init__(self, world):
        self.world, self.cache, self.got = world, {}, set()

    def configure(self, place):
        self.place, self.mac, self.ip = place, packed(place.mac), bytes([10, 0, 0, place.number])

    def send(self, frame):
        self.world.segments[self.place.slot].send(self, with_tag(frame, self.place.vlan) if self.place.vlan else frame)

    def arp(self, operation, to, address):
        body = struct.pack("!HHBBH", 1, 0x0800, 6, 4, operation) + self.mac + self.ip + to + address
        self.send(to + self.mac + b"\x08\x06" + body)

    def datagram(self, address, port, token):
        header = struct.pack("!BBHIBBH", 0x45, 0, 32, 0, 64, 17, 0) + self.ip + address
        packet = b"\x08\0" + header + struct.pack("!4HI", port, port, 12, 0, token)
        entry = self.cache.setdefault(address, Neighbour())
        if entry.probe_at is None and self.world.now >= entry.reachable_until:
            entry.probe_at = self.world.now + (DELAY_SECONDS if entry.mac else 0)
        if entry.mac:
            self.send(entry.mac + self.mac + packet)
        else:
            entry.queue.append(packet)
            self.tick()

    def tick(self):
        for address, entry in list(self.cache.items()):
            if entry.probe_at is not None and self.world.now >= entry.probe_at:
                entry.probe_at, entry.probes = self.world.now + 1, entry.probes + 1
                if entry.probes > PROBES:
                    del self.cache[address]
                else:
                    self.arp(1, entry.mac or EVERYONE, address)

    def _hear_arp(self, body):
        operation, mac, address, target = body[7], body[8:14], body[14:18], body[24:28]
        asked = operation == 1 and target == self.ip != address
        entry = self.cache.setdefault(address, Neighbour()) if asked and any(address) else self.cache.get(address)
        if entry and (operation == 2 or entry.mac != mac):
            queue, lasts = entry.queue, REACHABLE_SECONDS if operation == 2 else 0
            self.cache[address] = Neighbour(mac, self.world.now + lasts)
            for packet in queue:
                self.send(mac + self.mac + packet)
        if asked:
            self.arp(2, mac, address)

    def receive(self, frame):
        if vlan_of(frame) != self.place.vlan or frame[:6] not in (self.mac, EVERYONE):
            return
        frame = frame[:12] + frame[16:] if self.place.vlan else frame
        if frame[12:14] == b"\x08\x06":
            self._hear_arp(frame[14:])
        elif frame[12:14] == b"\x08\0":
            port = int.from_bytes(frame[36:38], "big")
            if port in (67, 68):
                self.got.add(("dhcp", frame[6:12]))
            elif frame[30:34] == self.ip:
                token = int.from_bytes(frame[42:46], "big")
                assert token >> 16 == self.place.vlan, "a frame has left its VLAN"
                self.got.add((port, token))
                if port == REQUEST:
                    self.datagram(frame[26:30], REPLY, token)


class Segment:
    """All that is behind one edge port."""

    def __init__(self, world, slot, port=None):
        self.world, self.slot, self.port = world, slot, port

    def stations(self):
        return [station for station in self.world.stations.values() if station.place.slot == self.slot]

    def receive(self, frame):
        for station in self.stations():
            station.receive(frame)

    def send(self, sender, frame):
        self.world.into_network(self, frame)
        for station in self.stations():
            if station is not sender:
                station.receive(frame)


class World:
    """What `Schedule` calls. A subclass is the network."""

    def __init__(self, timeout):
        self.timeout, self.stations, self.tokens = timeout, {}, 0
        self.segments = [Segment(self, slot) for slot in range(SLOTS)]
        self.leases = set()

    def _set_ports(self):
        for segment in self.segments:
            self.set_port(segment, segment.slot < SHARED or bool(segment.stations()))
        self.settle()

    def put(self, name, place):
        self.stations.setdefault(name, Station(self)).configure(place)
        self._set_ports()

    def remove(self, name):
        del self.stations[name]
        self._set_ports()

    def announce(self, name):
        self.stations[name].arp(1, EVERYONE, self.stations[name].ip)
        self.settle()

    def lease(self, name, server_name):
        pair = self.stations[name], self.stations[server_name]
        client, server = ModelHost(0), ModelHost(0)
        for host, station in zip((client, server), pair, strict=True):
            host.mac, host.ip = station.place.mac, socket.inet_ntoa(station.ip)
        for asking, answering in ((1, 2), (3, 5)):
            for (sender, receiver), frame in (
                (pair, client.dhcp(asking, client)),
                (pair[::-1], server.dhcp(answering, client, client.ip)),
            ):
                receiver.got.discard(("dhcp", sender.mac))
                sender.send(frame)
                if not self.wait(1, lambda sender=sender, receiver=receiver: ("dhcp", sender.mac) in receiver.got):
                    return
        self.leases.add(name)

    def idle(self, timeouts):
        self.wait(timeouts * self.timeout, lambda: False, step=0.25)

    def wait(self, seconds, done, step=0.05):
        self.settle()
        for _ in range(round(seconds / step) - 1):
            if done():
                break
            self.pass_time(step)
            for station in self.stations.values():
                station.tick()
            self.settle()
        return done()

    def talk(self, pairs):
        """Each pair sends one datagram. Returns what has arrived within a second, which is before any retry."""
        wanted = {}
        for one, other in pairs:
            sender, receiver = self.stations[one], self.stations[other]
            self.tokens += 1
            token = sender.place.vlan << 16 | self.tokens
            wanted |= {(one, "to", other): (receiver, REQUEST, token), (one, "from", other): (sender, REPLY, token)}
            sender.datagram(receiver.ip, REQUEST, token)
        self.wait(1, lambda: False)
        return {what for what, (station, *datagram) in wanted.items() if tuple(datagram) in station.got} | self.leases


class PlainWorld(World):
    """One learning switch."""

    def __init__(self, timeout):
        super().__init__(timeout)
        self.now, self._table, self._frames = 0.0, {}, deque()

    def pass_time(self, seconds):
        self.now += seconds

    def set_port(self, segment, up):
        if not up:
            self._table = {key: entry for key, entry in self._table.items() if entry[0] is not segment}

    def into_network(self, segment, frame):
        self._frames.append((segment, frame))

    def settle(self):
        while self._frames:
            origin, frame = self._frames.popleft()
            self._table[vlan_of(frame), frame[6:12]] = origin, self.now + self.timeout
            known, until = self._table.get((vlan_of(frame), frame[:6]), (None, 0))
            for segment in [known] if self.now < until else self.segments:
                if segment is not origin:
                    segment.receive(frame)


class ControlledWorld(World):
    """The slots are spread over the switches of a model network that has not started."""

    def __init__(self, net):
        super().__init__(net.config.host_timeout)
        self.net, dpids = net, list(net.switches)
        for segment in self.segments:
            net.plug(segment, net.new_port(dpids[segment.slot % len(dpids)]))
            self.set_port(segment, segment.slot < SHARED)
        net.start()

    @property
    def now(self):
        return self.net.now

    def pass_time(self, seconds):
        self.net.now += seconds

    def set_port(self, segment, up):
        switch = self.net.switches[segment.port.dpid]
        if switch.ports[segment.port.number] != up:
            switch.set_port(segment.port.number, up)

    def into_network(self, segment, frame):
        self.net.inject(segment, frame)

    def settle(self):
        self.net.settle()


class LegacyBridge:
    """A learning bridge with no spanning tree, on several edge ports, with hosts of its own. It swallows LLDP."""

    class Leg:
        def __init__(self, bridge):
            self.bridge, self.port, self.inbox = bridge, None, []

        def receive(self, frame):
            self.bridge.forward(self, frame)

    def __init__(self, net, ports, hosts=()):
        self.net, self.hosts, self.table = net, list(hosts), {}
        self.legs = [self.Leg(self) for _ in ports]
        for leg, port in zip(self.legs, ports, strict=True):
            net.plug(leg, port)

    def forward(self, origin, frame):
        if frame[:5] == packed("01:80:c2:00:00"):
            return
        self.table[frame[6:12]] = origin
        known = self.table.get(frame[:6])
        for side in [known] if known in (*self.legs, *self.hosts) else [*self.legs, *self.hosts]:
            if side is origin:
                continue
            if side in self.legs:
                self.net.inject(side, frame)
            elif answer := side.receive(frame):
                self.forward(side, answer)

    def send(self, host, frame):
        self.forward(host, frame)
        self.net.settle()
