"""A host that answers ARP and neighbour solicitations. Its frames come from os-ken's packet library."""

from os_ken.lib.packet import arp, dhcp, ethernet, icmpv6, ipv4, ipv6, packet, tcp, udp

from hybridsdn.model.hosts import CONTROLLER_MAC

BROADCAST = "ff:ff:ff:ff:ff:ff"


def build(*layers):
    frame = packet.Packet()
    for layer in layers:
        frame.add_protocol(layer)
    frame.serialize()
    return bytes(frame.data)


def with_tag(frame, vid, ethertype=0x8100):
    return frame[:12] + ethertype.to_bytes(2, "big") + vid.to_bytes(2, "big") + frame[12:]


class ModelHost:
    def __init__(self, number):
        self.mac = f"02:00:00:00:{number >> 8:02x}:{number & 255:02x}"
        self.ip = f"10.0.{number >> 8}.{number & 255}"
        self.ip6 = f"fd00::{number:x}"
        self.port = None
        self.inbox = []
        self.routed = False
        self.tag = None
        """The VLAN id that its frames have on the wire."""
        self.priority = 0

    def _sent(self, *layers):
        return build(*layers) if self.tag is None else with_tag(build(*layers), self.priority << 13 | self.tag)

    def to(self, other, port=5000, v6=False, protocol=6, src_port=40000):
        network = ipv6.ipv6(nxt=protocol, src=self.ip6, dst=other.ip6) if v6 else self._ipv4(other.ip, protocol)
        transport = tcp.tcp(src_port, port) if protocol == 6 else udp.udp(src_port, port)
        return self._sent(
            ethernet.ethernet(CONTROLLER_MAC if self.routed else other.mac, self.mac, 0x86DD if v6 else 0x0800),
            network,
            transport,
        )

    def _ipv4(self, dst, protocol):
        return ipv4.ipv4(proto=protocol, src=self.ip, dst=dst)

    def broadcast(self, port=9):
        return self._sent(ethernet.ethernet(BROADCAST, self.mac), self._ipv4("10.255.255.255", 17), udp.udp(9, port))

    def who_has(self, address, dst=BROADCAST):
        request = arp.arp_ip(1, self.mac, self.ip, "00:00:00:00:00:00", address)
        return self._sent(ethernet.ethernet(dst, self.mac, 0x0806), request)

    def icmpv6(self, kind, data, dst_mac="33:33:00:00:00:01", dst="ff02::1"):
        network = ipv6.ipv6(nxt=58, src=self.ip6, dst=dst)
        return self._sent(ethernet.ethernet(dst_mac, self.mac, 0x86DD), network, icmpv6.icmpv6(kind, data=data))

    def ping_all_nodes(self):
        return self.icmpv6(128, icmpv6.echo(1, 1, b"ping"))

    def solicit_routers(self):
        return self.icmpv6(133, icmpv6.nd_router_solicit(), "33:33:00:00:00:02", "ff02::2")

    def solicit(self, address):
        return self.icmpv6(135, icmpv6.nd_neighbor(dst=address), "33:33:ff:00:00:01", "ff02::1:ff00:1")

    def dhcp(self, kind, client, leased="0.0.0.0"):
        asking = client is self
        options = dhcp.options([dhcp.option(12, b"name"), dhcp.option(53, bytes([kind]))])
        return self._sent(
            ethernet.ethernet(BROADCAST if asking else client.mac, self.mac),
            ipv4.ipv4(proto=17, src="0.0.0.0" if asking else self.ip, dst="255.255.255.255"),
            udp.udp(*((68, 67) if asking else (67, 68))),
            dhcp.dhcp(1 if asking else 2, client.mac, options, yiaddr=leased, xid=1),
        )

    def receive(self, frame):
        """Keeps all but link probes, and returns its answer if it has one."""
        tag = int.from_bytes(frame[14:16], "big") & 0xFFF if frame[12:14] == b"\x81\0" else None
        if b"\x88\xcc" in (frame[12:14], frame[16:18] if tag else b""):
            return None
        self.inbox.append(frame)
        if (tag or 0) != (self.tag or 0):
            return None
        frame = frame if tag is None else frame[:12] + frame[16:]
        if not frame[0] & 1 and frame[:6].hex(":") != self.mac:
            return None
        asker = frame[6:12].hex(":")
        if frame[12:14] == b"\x08\x06" and len(frame) >= 42:
            request = arp.arp.parser(frame[14:])[0]
            if request.opcode == 1 and request.dst_ip == self.ip != request.src_ip:
                return self._sent(
                    ethernet.ethernet(asker, self.mac, 0x0806), arp.arp_ip(2, self.mac, self.ip, asker, request.src_ip)
                )
        if frame[12:14] == b"\x86\xdd" and len(frame) >= 78 and (frame[20], frame[54]) == (58, 135):
            _, network, message = packet.Packet(frame).protocols
            if message.data.dst == self.ip6:
                return self.icmpv6(136, icmpv6.nd_neighbor(dst=self.ip6), asker, network.src)
        return None


class Trunk:
    """Several hosts behind one port, each of which hears only the frames with its own tag."""

    def __init__(self, net, port, *hosts):
        self.net, self.hosts, self.port, self.inbox = net, hosts, None, []
        net.plug(self, port)
        for host in hosts:
            host.port = port

    def receive(self, frame):
        tag = int.from_bytes(frame[14:16], "big") & 0xFFF if frame[12:14] == b"\x81\0" else 0
        for host in self.hosts:
            if (host.tag or 0) == tag and (answer := host.receive(frame)):
                self.net.inject(self, answer)
