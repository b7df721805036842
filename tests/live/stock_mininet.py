"""A network built the way a Mininet user would, and not the way the lab does.

Hosts have random MAC addresses, links are TCLinks with Mininet's burst, switches speak every OpenFlow
version and point at 127.0.0.1:6653 from the start, and each mirror copies all of a switch's traffic.
"""

from typing import Any

from mininet.link import TCLink
from mininet.node import RemoteController

from hybridsdn.lab.network import Lab


class TcLinked(Lab):
    def start_with_links(self, switches: list[Any], **link_options: Any) -> None:
        """Give the switches their links and hosts."""
        net, shaping = self.net, {"cls": TCLink, "bw": self.bandwidth / 1e6, **link_options}
        net.autoSetMacs = False
        for link in self.network.links:
            if link.source < link.target:
                net.addLink(switches[link.source], switches[link.target], **shaping)
        for position, switch in enumerate(self.network.switches):
            for _ in range(switch.hosts):
                net.addLink(self.add_host(position), switches[position], **shaping)
        net.start()

    def shorten_queues(self) -> None:
        """As max_queue_size would, which needs netem. A queue of 1,000 packets holds 3 s at 4 Mbit/s."""
        for wire in self.net.links:
            for end in (wire.intf1, wire.intf2):
                self.box.run(*self.on(end.node.name), "tc", *f"qdisc add dev {end} parent 5:1 pfifo limit 20".split())


class LongQueued(TcLinked):
    def build(self) -> None:
        net, box = self.net, self.box
        net.addController("c0", controller=RemoteController, ip="127.0.0.1", port=6653)
        switches = [net.addSwitch(f"s{switch.dpid}", datapath=self.datapath) for switch in self.network.switches]
        self.start_with_links(switches, txo=False)
        for position in sorted(set(self.homes.values())) if self.mirrored else ():
            bridge, port, mirror = switches[position], f"m{position}a", f"m{position}b"
            box.run("ip", "link", "add", port, "up", "type", "veth", "peer", "name", mirror)
            box.run("ip", "link", "set", mirror, "up")
            box.run("ovs-vsctl", "add-port", bridge, port)
            commands = f"--id=@p get Port {port} -- --id=@m create Mirror name=m select_all=true output_port=@p"
            box.run("ovs-vsctl", "--", *commands.split(), "--", "set", "Bridge", bridge, "mirrors=@m")
            self.mirrors.append(mirror)

    def connect(self, host: str, *ports: int, scheme: str = "tcp") -> None:
        """The switches are already trying to connect."""


class StockMininet(LongQueued):
    def build(self) -> None:
        super().build()
        self.shorten_queues()
