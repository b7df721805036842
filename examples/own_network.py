"""A plain Mininet script with hybridsdn as its controller. Two transfers start on one link and end on two.

    sudo .venv/bin/python examples/own_network.py

The only lines that know of hybridsdn are the import and `controller=HybridSDN`.
"""

import json
from typing import Any

from mininet.link import TCLink
from mininet.log import setLogLevel
from mininet.net import Mininet
from mininet.topo import Topo

from hybridsdn.mininet import HybridSDN

MEGABITS = 4
SECONDS = 10


class Triangle(Topo):
    """h1 and h2 are on s1, and h3 and h4 on s2. The shortest path is the direct link, and s3 is a way around it."""

    def build(self) -> None:
        s1, s2, s3 = (self.addSwitch(name) for name in ("s1", "s2", "s3"))
        for one, other in ((s1, s2), (s1, s3), (s3, s2)):
            self.addLink(one, other, bw=MEGABITS)
        for host, switch in (("h1", s1), ("h2", s1), ("h3", s2), ("h4", s2)):
            self.addLink(self.addHost(host), switch, bw=MEGABITS)


def start_transfer(sender: Any, receiver: Any) -> Any:
    """Returns the iperf3 server, which prints what it has received as JSON."""
    server = receiver.popen(["iperf3", "--server", "--one-off", "--json"])
    receiver.cmd("until ss -ltn | grep -q :5201; do sleep 0.1; done")
    sender.popen(["iperf3", "--client", receiver.IP(), "--time", str(SECONDS)])
    return server


def main() -> None:
    setLogLevel("output")
    net = Mininet(Triangle(), controller=HybridSDN, link=TCLink)
    net.start()
    try:
        net.pingAll()
        servers = [start_transfer(net["h1"], net["h3"]), start_transfer(net["h2"], net["h4"])]
        reports = [json.loads(server.communicate(timeout=SECONDS + 60)[0])["intervals"] for server in servers]
        for second, intervals in zip(range(1, SECONDS + 1), zip(*reports, strict=False), strict=False):
            total = sum(interval["sum"]["bits_per_second"] for interval in intervals)
            print(f"second {second}: {total / 1e6:.1f} Mbit/s")
    finally:
        net.stop()


if __name__ == "__main__":
    main()
