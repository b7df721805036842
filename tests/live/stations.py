"""Linux hosts that come, go and move, on the controller's switches or on a plain switch. `Schedule` drives them."""

import contextlib
import json
import os
import select
import socket
import struct
import time
from itertools import count, pairwise

from hybridsdn.lab.sandbox import network_namespace, wait_until
from tests.model.host import ModelHost
from tests.model.schedule import EVENTS, SHARED, SLOTS

ECHO_PORT = 7007
GRACE_SECONDS = 0.3
"""Between an event and the first packets. A port that has just come up is probed for about half of that."""

_numbers = count(1)


class Station:
    """A network namespace with one macvlan interface, and a socket that echoes datagrams."""

    def __init__(self, box):
        self.box, self.place, self.raw, self.got = box, None, None, set()
        self.process = box.start(f"station-{next(_numbers)}", ["unshare", "--net", "sleep", "3600"])
        own = os.readlink("/proc/thread-self/ns/net")
        wait_until(lambda: os.readlink(f"/proc/{self.process.pid}/ns/net") != own, "a namespace")
        with network_namespace(self.process.pid):
            self.socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self.socket.bind(("0.0.0.0", ECHO_PORT))

    def fileno(self):
        return self.socket.fileno()

    def ip(self, *words, stdin=None):
        with network_namespace(self.process.pid):
            return self.box.run("ip", *words, stdin=stdin)

    def configure(self, place, uplink):
        """A station that moves keeps its ARP cache, as a migrated machine does."""
        old, self.place = self.place, place
        self.frames = ModelHost(0)
        self.frames.mac, self.frames.ip = place.mac, f"10.7.0.{place.number}"
        if old and old.slot == place.slot:
            if old.number != place.number:
                commands = f"address add {self.frames.ip}/16 dev eth0\naddress del 10.7.0.{old.number}/16 dev eth0\n"
                with (
                    network_namespace(self.process.pid),
                    open("/proc/sys/net/ipv4/conf/all/promote_secondaries", "w") as on,
                ):
                    on.write("1")
                self.ip("-batch", "-", stdin=commands)
            return
        cache = [entry for entry in json.loads(self.ip("-j", "neighbour")) if "lladdr" in entry] if old else []
        self.unplug()
        add = "link add link {} name eth0 address {} netns {} type macvlan mode bridge"
        self.box.run("ip", *add.format(uplink, place.mac, self.process.pid).split())
        commands = ["link set eth0 addrgenmode none", "link set eth0 up", f"address add {self.frames.ip}/16 dev eth0"]
        commands += [f"neighbour add {entry['dst']} lladdr {entry['lladdr']} dev eth0 nud stale" for entry in cache]
        self.ip("-batch", "-", stdin="\n".join(commands))
        with network_namespace(self.process.pid):
            self.raw = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
            self.raw.bind(("eth0", 0x0800))

    def unplug(self):
        if self.raw:
            self.raw.close()
            self.ip("link", "delete", "eth0")

    def close(self):
        self.unplug()
        self.socket.close()
        self.process.kill()
        self.process.wait()

    def serve(self):
        data, sender = self.socket.recvfrom(100)
        self.got.add(data)
        if data.startswith(b"to"):
            self.socket.sendto(b"from" + data[2:], sender)

    def hears(self, frame):
        deadline = time.monotonic() + 1
        while select.select([self.raw], [], [], max(deadline - time.monotonic(), 0))[0]:
            if self.raw.recv(2000) == frame:
                return True
        return False


class LiveWorld:
    """Its slots are veth pairs, spread over some bridges."""

    def __init__(self, box, prefix, bridges):
        self.box, self.prefix, self.stations, self.leases, self.tokens = box, prefix, {}, set(), count()
        self._up = set(range(SHARED))
        links, ports = "", []
        for slot in range(SLOTS):
            inner, outer = f"{prefix}-slot{slot}", self.uplink(slot)
            links += f"link add name {inner} type veth peer name {outer}\n"
            links += "".join(f"link set {end} addrgenmode none\n" for end in (inner, outer))
            links += f"link set {inner} up\n" + f"link set {outer} up\n" * (slot in self._up)
            ports += ["--", "add-port", bridges[slot % len(bridges)], inner]
            ports += ["--", "set", "Interface", inner, f"ofport_request={100 + slot}"]
        box.run("ip", "-batch", "-", stdin=links)
        for slot in range(SLOTS):
            box.run("ethtool", "-K", self.uplink(slot), "tx", "off")
        box.run("ovs-vsctl", *ports)

    def uplink(self, slot):
        return f"{self.prefix}-uplink{slot}"

    def _set_ports(self):
        up = {*range(SHARED), *(station.place.slot for station in self.stations.values())}
        for slot in sorted(up ^ self._up, key=up.__contains__):
            self.box.run("ip", "link", "set", self.uplink(slot), "up" if slot in up else "down")
        self._up = up

    def put(self, name, place):
        if name not in self.stations:
            self.stations[name] = Station(self.box)
        self.stations[name].configure(place, self.uplink(place.slot))
        came_up = place.slot not in self._up
        self._set_ports()
        if came_up:
            # Open vSwitch takes a moment to notice the carrier, whoever controls it.
            self.box.run("ovs-vsctl", "wait-until", "Interface", f"{self.prefix}-slot{place.slot}", "link_state=up")

    def remove(self, name):
        self.stations.pop(name).close()
        self._set_ports()

    def announce(self, name):
        station = self.stations[name]
        station.raw.send(station.frames.who_has(station.frames.ip))

    def lease(self, name, server_name):
        client, server = self.stations[name], self.stations[server_name]
        for asking, answering in ((1, 2), (3, 5)):
            request = client.frames.dhcp(asking, client.frames)
            answer = server.frames.dhcp(answering, client.frames, client.frames.ip)
            for sender, receiver, frame in ((client, server, request), (server, client, answer)):
                sender.raw.send(frame)
                if not receiver.hears(frame):
                    return
        self.leases.add(name)

    def talk(self, pairs):
        """Each pair sends one datagram. Returns what has arrived within a second, which is before any retry."""
        wanted = {}
        for one, other in pairs:
            sender, receiver, token = self.stations[one], self.stations[other], struct.pack("I", next(self.tokens))
            wanted |= {(one, "to", other): (receiver, b"to" + token), (one, "from", other): (sender, b"from" + token)}
            sender.socket.sendto(b"to" + token, (receiver.frames.ip, ECHO_PORT))
        deadline = time.monotonic() + 0.95
        while len(arrived := {what for what, (station, data) in wanted.items() if data in station.got}) < len(wanted):
            if not (ready := select.select(self.stations.values(), [], [], max(deadline - time.monotonic(), 0))[0]):
                break
            for station in ready:
                with contextlib.suppress(OSError):
                    station.serve()
        return arrived | self.leases

    def clear(self):
        for name in list(self.stations):
            self.remove(name)
        self.leases.clear()


def plain_world(lab, switches=4):
    """Open vSwitch's NORMAL switching, on a line of bridges."""
    bridges, commands, links = [f"plain{n}" for n in range(switches)], [], ""
    kind = "netdev" if lab.datapath == "user" else "system"
    for bridge in bridges:
        commands += ["--", "add-br", bridge, "--", "set", "Bridge", bridge, f"datapath_type={kind}"]
    for left, right in pairwise(bridges):
        links += f"link add name {left}-r up type veth peer name {right}-l\nlink set {right}-l up\n"
        commands += ["--", "add-port", left, f"{left}-r", "--", "add-port", right, f"{right}-l"]
    lab.box.run("ip", "-batch", "-", stdin=links)
    lab.box.run("ovs-vsctl", *commands)
    return LiveWorld(lab.box, "p", bridges)


def differences(plain, ours, schedule, rounds):
    """How much the plain switch delivered, and what of that the controller's network did not."""
    delivered, missing, events = 0, [], [event for event in EVENTS if event != "idle"]
    for event, calls, talks in [("start", schedule.start(), []), *schedule.steps(rounds, events)]:
        found = []
        for world in (plain, ours):
            for name, *arguments in calls:
                getattr(world, name)(*arguments)
            time.sleep(GRACE_SECONDS)
            found.append(set().union(*map(world.talk, talks)))
        delivered += len(found[0])
        missing += [(event, calls, what) for what in found[0] - found[1]]
    return delivered, missing
