"""Looking into a running lab."""

import contextlib
import re
import signal
import socket
import struct

from hybridsdn.lab.network import open_lab
from hybridsdn.lab.sandbox import network_namespace, wait_until
from hybridsdn.lab.services import Services
from tests.model.host import ModelHost, with_tag

SOL_PACKET, PACKET_AUXDATA, SO_RCVBUFFORCE = 263, 8, 33


@contextlib.contextmanager
def controlled(network, runtime, settings=None, command=(), prepare=lambda lab: None, **options):
    with open_lab(network, **options) as lab:
        prepare(lab)
        services = Services(lab, runtime, settings)
        try:
            services.start_controller(command)
            services.connect_switches()
            yield lab, services
        finally:
            print(log := lab.box.log("controller"))
        assert "Traceback" not in log


@contextlib.contextmanager
def paused(services):
    services.running["controller"].send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        services.running["controller"].send_signal(signal.SIGCONT)


def ofctl(lab, *arguments):
    return lab.box.run("ovs-ofctl", "-O", "OpenFlow13", *arguments)


def rules(lab, switch, *selection):
    lines = ofctl(lab, "dump-flows", switch, *selection).splitlines()
    return [line for line in lines if "actions=" in line]


def reroute_packets(lab):
    """The packet count of each reroute rule in the switches."""
    found = [rule for switch in lab.net.switches for rule in rules(lab, switch) if "priority=400" in rule]
    return [int(re.search(r"n_packets=(\d+)", rule)[1]) for rule in found]


def wait_until_rules_carry_traffic(lab):
    wait_until(lambda: (counts := reroute_packets(lab)) and min(counts) > 50, "packets on every reroute rule")


def add_waypoint(lab, switch, ports):
    """A host that bridges two ports of a switch, as a transparent firewall does."""
    node = lab.net.addHost("firewall", ip=None)
    lab.box.janitor.adopt(f"/proc/{node.pid}/ns/net")
    node.cmd("ip link add name wall type bridge; ip link set wall up")
    for port in ports:
        wire = lab.net.addLink(node, lab.net[switch], port2=port)
        node.cmd(f"ip link set {wire.intf1} master wall")
        lab.box.run(
            "ovs-vsctl", "add-port", switch, wire.intf2, "--", "set", "Interface", wire.intf2, f"ofport_request={port}"
        )


def ping(lab, sender, address, *options):
    return "1 received" in lab.net[sender].cmd("ping -n -c 1 -W 5", *options, address)


def add_ipv6(lab):
    for number, host in enumerate(lab.net.hosts, 1):
        host.cmd(f"ip address add fd00::{number:x}/64 dev {host.defaultIntf()} nodad")


def wait_for_rules(services):
    """Wait until the controller is ready and has changed no rule for several looks."""
    seen = [None]

    def unchanged():
        status = services.status()
        seen.append((status["flow_mods"], status["rules"]))
        return status["ready"] and len(seen) > 5 and len(set(seen[-5:])) == 1

    wait_until(unchanged, "the rules to settle")


class Tap(ModelHost):
    """A raw socket on a lab's host, and the model host's frames with that host's addresses."""

    def __init__(self, node):
        super().__init__(int(node.name[1:]))
        self.mac, self.ip = node.MAC(), node.IP()
        with network_namespace(node.pid):
            self.socket = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
            self.socket.bind((node.defaultIntf().name, 3))
        self.socket.setsockopt(SOL_PACKET, PACKET_AUXDATA, 1)
        self.socket.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 2**23)

    def send(self, *frames):
        for frame in frames:
            # A full queue drops the frame, as on any link.
            with contextlib.suppress(OSError):
                self.socket.send(frame)

    def heard(self):
        """All that has arrived so far, none of which may have had a VLAN tag."""
        frames = self.take()
        assert not any(frame[12:14] == b"\x81\0" for frame in frames), "a tag reached a host"
        self.inbox += frames
        return self.inbox

    def take(self):
        """What has arrived since the last call, with any tag back where the kernel took it from."""
        frames = []
        with contextlib.suppress(BlockingIOError):
            while True:
                frame, extra, _, address = self.socket.recvmsg(2000, 64, socket.MSG_DONTWAIT)
                status, control = struct.unpack_from("I12xH", extra[0][2])
                if address[2] != socket.PACKET_OUTGOING:
                    frames.append(with_tag(frame, control) if status & 1 << 4 else frame)
        return frames

    def expect(self, frame):
        wait_until(lambda: frame in self.heard(), "a frame to arrive", 20)
