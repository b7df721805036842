"""Labs in which each switch's hosts have a subnet: routed by the controller, or by FRR's OSPF beside it."""

import shutil
from ipaddress import IPv4Address
from pathlib import Path
from typing import Any

from hybridsdn.lab.network import Lab
from hybridsdn.lab.sandbox import wait_until
from hybridsdn.model.errors import UserError

FRR = Path("/usr/lib/frr")

_POINT_TO_POINT = "ip ospf network point-to-point\n ip ospf hello-interval 1\n ip ospf dead-interval 4"
_QUICK_FLOODING = "timers throttle lsa all 100\n timers lsa min-arrival 50"
_MOST_HOSTS = 250
_LINK_ADDRESSES = IPv4Address("172.16.0.0")


class RoutedLab(Lab):
    """The Nth switch has 10.N.0.0/24 and fd00:N::/64. The gateway is the first address, and the hosts follow."""

    def _edges(self) -> dict[int, int]:
        """The number of hosts of each switch that has some, by its number."""
        return {n: switch.hosts for n, switch in enumerate(self.network.switches, 1) if switch.hosts}

    def host_options(self, home: int) -> dict[str, str]:
        if (rank := list(self.homes.values()).count(home)) >= _MOST_HOSTS:
            raise UserError(f"a routed lab has at most {_MOST_HOSTS} hosts on a switch")
        return {"ip": f"10.{home + 1}.0.{rank + 2}/24"}

    def build(self) -> None:
        super().build()
        for name, home in self.homes.items():
            host, subnet = self.net[name], f"fd00:{home + 1}::"
            commands = f"route add default via 10.{home + 1}.0.1\n"
            commands += f"address add {subnet}{host.IP().split('.')[-1]}/64 dev {host.defaultIntf()} nodad\n"
            self.box.run(*self.on(name), "ip", "-batch", "-", stdin=f"{commands}route add ::/0 via {subnet}1\n")

    def settings(self) -> dict[str, Any]:
        subnets = [
            {"prefix": prefix, "switch": hex(self.network.switches[n - 1].dpid), "ports": list(range(1, hosts + 1))}
            for n, hosts in self._edges().items()
            for prefix in (f"10.{n}.0.0/24", f"fd00:{n}::/64")
        ]
        return super().settings() | {"mode": "routed", "subnets": subnets}


class OspfLab(RoutedLab):
    """Each node is a hybrid switch: a bridge whose NORMAL action hands packets to a router of its own, and back.

    For that, each cable's port shares a VLAN with one that leads to the router, and so do the hosts' ports.
    """

    def _router(self, position: int) -> Any:
        return self.net[f"r{position + 1}"]

    def add_more(self, switches: list[Any]) -> None:
        if not (FRR / "ospfd").exists():
            raise UserError("FRR not found; run: apt-get install frr")
        for n in range(1, len(switches) + 1):
            self.box.janitor.adopt(f"/proc/{self.net.addHost(f'r{n}', ip=None).pid}/ns/net")
        self._inner: dict[tuple[int, int], tuple[Any, str, str, list[int]]] = {}
        """For a node and one of its ports: the veth to the router, its address, its OSPF setting and the ports."""
        for n, hosts in self._edges().items():
            wire = self.net.addLink(self._router(n - 1), switches[n - 1])
            self._inner[n - 1, 1] = wire, f"10.{n}.0.1/24", "ip ospf passive", list(range(1, hosts + 1))
        for number, (link, _, ports) in enumerate(self.cables):
            cost = min(max(round(link.weight), 1), 65_535)
            setting = f"{_POINT_TO_POINT}\n ip ospf cost {cost}"
            for side, (node, port) in enumerate(zip((link.source, link.target), ports, strict=True)):
                wire = self.net.addLink(self._router(node), switches[node])
                self._inner[node, port] = wire, f"{_LINK_ADDRESSES + 4 * number + side + 1}/30", setting, [port]

    def build(self) -> None:
        super().build()
        tags = []
        for (node, vlan), (wire, _, _, ports) in self._inner.items():
            for name in (wire.intf2.name, *(f"s{node + 1}-eth{port}" for port in ports)):
                tags += ["--", "set", "Port", name, f"tag={vlan}"]
        self.box.run("ovs-vsctl", *tags)
        # FRR gives up root, and must still find its folder.
        self.box.folder.chmod(0o711)
        for position in range(len(self.network.switches)):
            self._start_router(position)
        for position in self.legacy:
            self.box.run("ovs-ofctl", "-O", "OpenFlow13", "add-flow", f"s{position + 1}", "priority=0,actions=normal")

    def _start_router(self, position: int) -> None:
        name, folder = f"r{position + 1}", self.box.folder / f"r{position + 1}"
        folder.mkdir()
        shutil.chown(folder, "frr", "frr")
        script = [
            "mount -t tmpfs tmpfs /var/tmp",
            "mount -t tmpfs tmpfs /run",
            "echo 1 > /proc/sys/net/ipv4/ip_forward",
        ]
        configuration = f"router ospf\n ospf router-id 10.255.0.{position + 1}\n {_QUICK_FLOODING}\n"
        for (node, _), (wire, address, setting, _) in self._inner.items():
            if node == position:
                script += [f"ip address add {address} dev {wire.intf1}", f"ethtool -K {wire.intf1} tx off"]
                configuration += f"interface {wire.intf1}\n ip ospf area 0\n {setting}\n"
        # A rerouted flow comes in by another link than the one that leads to its sender.
        script.append("for each in /proc/sys/net/ipv4/conf/*/rp_filter; do echo 0 > $each; done")
        self.box.run(*self.on(name), "sh", "-ec", "\n".join(script))
        (folder / "ospfd.conf").write_text(configuration)
        (folder / "zebra.conf").touch()
        for daemon in ("zebra", "ospfd"):
            files = ["-z", folder / "zebra.api", "-i", folder / f"{daemon}.pid", "-f", folder / f"{daemon}.conf"]
            self.box.start(f"{name}-{daemon}", [*self.on(name), FRR / daemon, "--vty_socket", folder, "-P", 0, *files])
            wait_until((folder / "zebra.vty").exists, f"the zebra of {name}")

    def settings(self) -> dict[str, Any]:
        found = Lab.settings(self)
        for n, entry in enumerate(found["switches"], 1):
            entry["router_id"] = f"10.255.0.{n}"
        links = [{"between": entry["between"], "capacity": entry["capacity"]} for entry in found["links"]]
        distinct = list({tuple(entry["between"]): entry for entry in links}.values())
        return found | {
            "mode": "ospf",
            "links": distinct,
            "ospf": {"socket": str(self.box.folder / "r1" / "ospfd.vty")},
        }

    def set_cable(self, number: int, up: bool) -> None:
        """The routers lose their carrier too, as they would in one box."""
        super().set_cable(number, up)
        link, _, ports = self.cables[number]
        for end in zip((link.source, link.target), ports, strict=True):
            self.box.run("ip", "link", "set", self._inner[end][0].intf2, "up" if up else "down")


LABS: dict[str, type[Lab]] = {"bridged": Lab, "routed": RoutedLab, "ospf": OspfLab}
