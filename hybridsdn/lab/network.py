"""A network file built in Mininet, with shaped links and mirror ports."""

import contextlib
from collections.abc import Collection, Iterator
from socket import AF_INET
from socket import socket as Socket
from typing import Any

from hybridsdn.lab.ovs import give_queues_their_room, private_open_vswitch, spread_over_cores
from hybridsdn.lab.sandbox import Sandbox, network_namespace, sandbox
from hybridsdn.model.errors import UserError
from hybridsdn.model.network import Link, Network

MAX_SWITCHES = 200
MAX_HOSTS = 500
DEFAULT_BANDWIDTH = 4e6

_QUEUE_PACKETS = 20
_MIRROR_PORT = 60_000


class Lab:
    """Owns a Mininet network and the record of what was built: hosts' switches, cables and mirrors.

    Switches are s1, s2, ... in the order of the network, and hosts h1, h2, ... in the order of their switches.

    Capacities are scaled so that the fastest link, and every host's, has `bandwidth`.
    """

    def __init__(
        self,
        box: Sandbox,
        network: Network,
        bandwidth: float,
        datapath: str,
        net: Any,
        mirrored: bool,
        legacy: Collection[int] = (),
    ) -> None:
        self.legacy = legacy
        """The positions of the switches that get no controller."""
        self.mirrored = mirrored
        self.box = box
        self.network = network
        self.bandwidth = bandwidth
        self.datapath = datapath
        self.net = net
        self.offloads = False
        """Whether hosts keep checksum and segmentation offload. Only the kernel datapath carries TCP if they do."""
        self.homes: dict[str, int] = {}
        """The position of each host's switch."""
        self.mirrors: list[str] = []
        """The interfaces that receive a copy of what hosts send."""
        self.cables: list[tuple[Link, float, tuple[int, int]]] = []
        """Each link between switches, its scaled capacity, and its port numbers."""

    def build(self) -> None:
        net, network = self.net, self.network
        switches = [
            net.addSwitch(
                f"s{n}",
                dpid=f"{switch.dpid:016x}",
                datapath=self.datapath,
                protocols="OpenFlow13",
                batch=True,
            )
            for n, switch in enumerate(network.switches, 1)
        ]
        shaped = []
        for position, switch in enumerate(network.switches):
            for _ in range(switch.hosts):
                shaped.append((net.addLink(self.add_host(position), switches[position]), self.bandwidth))
        fastest = max((link.capacity for link in network.links), default=1.0)
        for link in network.links:
            if link.source < link.target:
                wire = net.addLink(switches[link.source], switches[link.target])
                capacity = max(self.bandwidth * link.capacity / fastest, 1e4)
                shaped.append((wire, capacity))
                self.cables.append(
                    (link, capacity, (wire.intf1.node.ports[wire.intf1], wire.intf2.node.ports[wire.intf2]))
                )
        self.add_more(switches)
        net.start()
        if self.mirrored:
            self._add_mirrors()
        # Last, because Open vSwitch clears the queueing of a port that it takes over.
        for wire, capacity in shaped:
            self.shape(wire, capacity)
        if not self.offloads:
            for host in self.hosts:
                self.box.run(*self.on(host.name), "ethtool", "-K", host.defaultIntf(), "tx", "off")
        if self.datapath == "user":
            give_queues_their_room(self.box, switches[0].name)
            spread_over_cores(self.box, map(self.on, self.homes))

    @property
    def hosts(self) -> list[Any]:
        return [self.net[name] for name in self.homes]

    def settings(self) -> dict[str, Any]:
        """What the controller cannot discover. A veth reports 10 Gbit/s whatever its shaping."""
        switches = self.network.switches
        return {
            "link_capacity": f"{self.bandwidth:.0f}bit",
            "switches": [
                {"name": s.name, "dpid": hex(s.dpid), "rule_budget": s.rule_budget, "position": s.position}
                for s in switches
            ],
            "links": [
                {
                    "between": [hex(switches[link.source].dpid), hex(switches[link.target].dpid)],
                    "ports": list(ports),
                    "capacity": f"{capacity:.0f}bit",
                    "weight": link.weight,
                }
                for link, capacity, ports in self.cables
            ],
        }

    def add_more(self, switches: list[Any]) -> None:
        """Further nodes and links, before the network starts."""

    def host_options(self, home: int) -> dict[str, str]:
        return {}

    def add_host(self, home: int) -> Any:
        host = self.net.addHost(f"h{len(self.homes) + 1}", **self.host_options(home))
        self.box.janitor.adopt(f"/proc/{host.pid}/ns/net")
        self.homes[host.name] = home
        return host

    def on(self, node: str) -> list[str]:
        """The words that make a command run on a node. Mininet's own mnexec would leave a chroot."""
        return ["nsenter", f"--target={self.net[node].pid}", "--net", "--mount", "--root", "--wd"]

    def socket(self, host: str, kind: int) -> Socket:
        """One that belongs to a host."""
        with network_namespace(self.net[host].pid):
            return Socket(AF_INET, kind)

    def shape(self, wire: Any, capacity: float) -> None:
        for end in (wire.intf1, wire.intf2):
            commands = (
                f"qdisc replace dev {end} root handle 1: htb default 1\n"
                f"class add dev {end} parent 1: classid 1:1 htb rate {capacity:.0f}bit quantum 1514\n"
                f"qdisc add dev {end} parent 1:1 pfifo limit {_QUEUE_PACKETS}\n"
            )
            self.box.run(*self.on(end.node.name), "tc", "-batch", "-", stdin=commands)

    def _add_mirrors(self) -> None:
        links, settings = "", []
        for switch, declared in zip(self.net.switches, self.network.switches, strict=True):
            if not declared.hosts:
                continue
            port, mirror = f"{switch}-mirror", f"mirror-{switch}"
            self.mirrors.append(mirror)
            links += f"link add {port} up type veth peer name {mirror}\nlink set {mirror} up\n"
            sources = [f"{switch}-eth{number}" for number in range(1, declared.hosts + 1)]
            commands = [
                f"--id=@{port} create Port name={port} interfaces=@{port}-i",
                f"--id=@{port}-i create Interface name={port} ofport_request={_MIRROR_PORT}",
                *(f"--id=@{source} get Port {source}" for source in sources),
                f"--id=@{mirror} create Mirror name={mirror} output_port=@{port} select_src_port=@{',@'.join(sources)}",
                f"add Bridge {switch} ports @{port}",
                f"add Bridge {switch} mirrors @{mirror}",
            ]
            settings += [word for command in commands for word in ("--", *command.split())]
        if settings:
            self.box.run("ip", "-batch", "-", stdin=links)
            self.box.run("ovs-vsctl", *settings)

    def export_flows(self, protocol: str, port: int, sampling: int = 8) -> None:
        """Have each switch with hosts send sflow, netflow or ipfix to a port on loopback. NetFlow is not sampled."""
        table, *columns = {
            "sflow": ["sFlow", "agent=127.0.0.1", f"sampling={sampling}", "polling=1"],
            "netflow": ["NetFlow", "active_timeout=1"],
            "ipfix": ["IPFIX", f"sampling={sampling}", "other_config:enable-output-sampling=false"],
        }[protocol]
        settings: list[str] = []
        for position in sorted(set(self.homes.values())):
            name = self.net.switches[position].name
            own = [f"obs_domain_id={position + 1}"] if protocol == "ipfix" else []
            settings += ["--", f"--id=@{name}", "create", table, f'targets="127.0.0.1:{port}"', *columns, *own]
            settings += ["--", "set", "Bridge", name, f"{protocol}=@{name}"]
        self.box.run("ovs-vsctl", *settings)

    def limit_tables(self, entries: int) -> None:
        """Have table 0 of each switch refuse more rules than these."""
        limit, settings = [f"flow_limit={entries}", "overflow_policy=refuse"], []
        for switch in self.net.switches:
            settings += ["--", f"--id=@{switch}", "create", "Flow_Table", *limit]
            settings += ["--", "set", "Bridge", switch.name, f"flow_tables:0=@{switch}"]
        self.box.run("ovs-vsctl", *settings)

    def connect(self, host: str, *ports: int, scheme: str = "tcp") -> None:
        """Point every switch at a controller, or at several."""
        settings: list[str] = []
        for switch in (each for position, each in enumerate(self.net.switches) if position not in self.legacy):
            for port in ports:
                target = f'target="{scheme}:{host}:{port}"'
                settings += ["--", f"--id=@{switch}-{port}", "create", "Controller", target, "max_backoff=1000"]
            settings += [
                "--",
                "set",
                "Bridge",
                switch.name,
                f"controller={','.join(f'@{switch}-{port}' for port in ports)}",
            ]
        self.box.run("ovs-vsctl", *settings)

    def set_cable(self, number: int, up: bool) -> None:
        """Pull or plug one of `cables`. The far end of a veth loses its carrier with the near one."""
        link, _, ports = self.cables[number]
        self.box.run("ip", "link", "set", f"s{link.source + 1}-eth{ports[0]}", "up" if up else "down")


@contextlib.contextmanager
def open_lab(
    network: Network,
    bandwidth: float = DEFAULT_BANDWIDTH,
    kind: type[Lab] = Lab,
    mirrored: bool = True,
    legacy: Collection[int] = (),
    offloads: bool = False,
) -> Iterator[Lab]:
    """The network with no controller yet."""
    if len(network.switches) > MAX_SWITCHES or sum(switch.hosts for switch in network.switches) > MAX_HOSTS:
        raise UserError(
            f"{network.name} is too large for a lab; the limits are {MAX_SWITCHES} switches and {MAX_HOSTS} hosts"
        )
    with contextlib.ExitStack() as last, sandbox() as box, private_open_vswitch(box) as datapath:
        from mininet.net import Mininet
        from mininet.node import OVSSwitch

        # Its first use would otherwise raise limits of the whole machine with sysctl.
        Mininet.inited = True
        net = Mininet(switch=OVSSwitch, controller=None, autoSetMacs=True)
        # The janitor ends the nodes' shells. What is left to do is close their terminals.
        last.callback(lambda: [node.cleanup() for node in net.values() if node.shell])
        lab = kind(box, network, bandwidth, datapath, net, mirrored, legacy)
        lab.offloads = offloads
        lab.build()
        yield lab
