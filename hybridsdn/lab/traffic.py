"""Pings and iperf3 transfers between a lab's hosts."""

import itertools
import random
import re
from collections.abc import Sequence

import networkx as nx

from hybridsdn.lab.network import Lab
from hybridsdn.lab.sandbox import wait_until
from hybridsdn.model.errors import UserError

Pair = tuple[str, str]

_INTERVAL = re.compile(r"^\[ *\d+\] +([\d.]+)-([\d.]+) +sec .*? ([\d.]+) Kbits/sec(?!.*receiver).*\n", re.MULTILINE)
_ports = itertools.count(5201)


def far_permutation(lab: Lab, seed: int) -> list[Pair]:
    """Every host sends to one and receives from one, at least three links away if the network allows.

    On a fat-tree, that is a random permutation in which every pair is in different pods.
    """
    graph = nx.Graph((link.source, link.target) for link in lab.network.links)
    graph.add_nodes_from(lab.homes.values())
    distance = dict(nx.all_pairs_shortest_path_length(graph))
    rng, senders = random.Random(seed), list(lab.homes)
    for least in (3, 2, 1):
        allowed = {(a, b) for a in senders for b in senders if distance[lab.homes[a]].get(lab.homes[b], 0) >= least}
        receivers = rng.sample(senders, len(senders))
        for _ in range(100 * len(senders)):
            near = [row for row, pair in enumerate(zip(senders, receivers, strict=True)) if pair not in allowed]
            if not near:
                return list(zip(senders, receivers, strict=True))
            one, other = rng.choice(near), rng.randrange(len(senders))
            receivers[one], receivers[other] = receivers[other], receivers[one]
    raise UserError(f"{lab.network.name}: cannot pair up its hosts; give connected switches equal numbers of 'hosts'")


def ping_all(lab: Lab) -> tuple[int, int]:
    """One ping from every host to every other. Returns the numbers lost and sent."""
    lost, hosts = 0, lab.hosts
    for host in hosts:
        addresses = [other.IP() for other in hosts if other is not host]
        script = 'for address; do ping -n -c 1 -W 2 "$address" >/dev/null || echo lost; done'
        lost += lab.box.run(*lab.on(host.name), "sh", "-c", script, "sh", *addresses).count("lost")
    return lost, len(hosts) * (len(hosts) - 1)


class Transfers:
    """iperf3 from each sender to its receiver, all at once and for a fixed time.

    It owns the clients, which `stop` ends. Each pair has a port that no other transfer of this process has had.
    """

    def __init__(
        self,
        lab: Lab,
        pairs: Sequence[Pair],
        seconds: int,
        options: Sequence[str] = (),
        addresses: Sequence[str] = (),
    ) -> None:
        """`options` go to each iperf3 client. `addresses` stand in for the receivers' IPv4 addresses."""
        self._box = lab.box
        self._ports = [next(_ports) for _ in pairs]
        for (_, receiver), port in zip(pairs, self._ports, strict=True):
            server = ["iperf3", "--server", "--one-off", "--port", port, "--format", "k", "--forceflush"]
            lab.box.start(f"iperf3-server-{port}", [*lab.on(receiver), *server])
        wait_until(lambda: all("listening" in log for log in self._server_logs()), "the iperf3 servers")
        addresses = addresses or [lab.net[receiver].IP() for _, receiver in pairs]
        self._clients = {}
        for (sender, _), address, port in zip(pairs, addresses, self._ports, strict=True):
            client = ["iperf3", "--client", address, "--port", port, "--time", seconds, *options]
            self._clients[port] = lab.box.start(f"iperf3-client-{port}", [*lab.on(sender), *client])

    def _server_logs(self) -> list[str]:
        return [self._box.log(f"iperf3-server-{port}") for port in self._ports]

    def goodput(self) -> list[float]:
        """The bit/s that all receivers took in together, in each second that all have completed."""
        for port, client in self._clients.items():
            if client.poll():
                self._box.require_running(f"iperf3-client-{port}", client)
        rates = [
            [1e3 * float(rate) for start, end, rate in _INTERVAL.findall(log) if float(end) - float(start) > 0.5]
            for log in self._server_logs()
        ]
        return [sum(second) for second in zip(*rates, strict=False)]

    def wait_for(self, seconds: int) -> list[float]:
        wait_until(lambda: len(self.goodput()) >= seconds, f"second {seconds} of the transfers", seconds + 30)
        return self.goodput()[:seconds]

    def stop(self) -> None:
        for client in self._clients.values():
            client.kill()
            client.wait()
        self._clients.clear()
