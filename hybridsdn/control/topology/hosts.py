"""Where hosts are, which addresses are theirs, and which of them have rules.

To resist MAC flooding, hosts past the first 16 on a port get rules only after they prove to be real: by answering the
controller's ARP request, or by being sent to from another port.
"""

import logging
import math
from collections import Counter, defaultdict
from collections.abc import Collection, Container
from typing import NamedTuple

from hybridsdn.config.schema import Config
from hybridsdn.model.addresses import overlap
from hybridsdn.model.hosts import Host, Port
from hybridsdn.routing.modes import MODES
from hybridsdn.rules.compiler import ProgrammedHost

log = logging.getLogger(__name__)

MAX_HOSTS = 100_000
MAX_ADDRESSES_PER_HOST = 64
TRUSTED_PER_PORT = 16
UNPROVEN_SECONDS = 300.0


class Binding(NamedTuple):
    """The owner of an IP address."""

    mac: str
    confirmed: float
    """When the host itself last claimed the address in ARP or neighbour discovery."""


class HostTable:
    """Owns the known hosts, their addresses, and which switches are to have rules for each.

    A MAC address is on one port, and an IP address belongs to one host. Hosts and addresses are bounded in number.
    Every host whose rules must change is in `changed` until `take_changes`.
    """

    def __init__(self, config: Config) -> None:
        self._config = config
        self.by_mac: dict[str, Host] = {}
        self.bindings: dict[str, Binding] = {}
        self.programmed: dict[str, ProgrammedHost] = {}
        """The hosts that have rules."""
        self.changed: set[str] = set()
        self._addresses: dict[str, dict[str, None]] = {}
        self._served: dict[str, set[str]] = {}
        """The prefixes for which a host was sent a policy's packets."""
        self._unproven: dict[str, float] = {}
        """When each host with no rules was first heard, oldest first."""
        self._on_port: dict[Port, dict[str, None]] = defaultdict(dict)
        self._ruled_on: dict[Port, int] = defaultdict(int)
        self._allowance: dict[Port, int] = {}
        """How many of a port's hosts may have rules, where a full table has set a limit."""
        self._everywhere = 0

    def reconfigure(self, config: Config) -> None:
        """A new policy may give any host other rules."""
        self._config = config
        self.changed.update(self.programmed)

    def has_hosts(self, port: Port) -> bool:
        return bool(self._on_port.get(port))

    def on_switches(self) -> Counter[int]:
        counts: Counter[int] = Counter()
        for port, macs in self._on_port.items():
            counts[port.dpid] += len(macs)
        return counts

    def addresses(self, mac: str) -> list[str]:
        return list(self._addresses[mac])

    @property
    def thinned(self) -> bool:
        return bool(self._allowance)

    @property
    def _goes_by_addresses(self) -> bool:
        return MODES[self._config.mode].is_gateway or bool(self._config.policies)

    def take_changes(self) -> dict[str, ProgrammedHost | None]:
        """The hosts whose rules are to change, with None for one that has none any more."""
        found = {mac: self.programmed.get(mac) for mac in self.changed}
        for mac, programmed in found.items():
            if programmed and self._goes_by_addresses:
                found[mac] = programmed._replace(addresses=(*self._addresses[mac], *self._served.get(mac, ())))
        self.changed.clear()
        return found

    def serve(self, mac: str, prefix: str) -> None:
        """A host has been sent packets for a prefix, as a router is."""
        self.prove(mac)
        if prefix not in self._served.setdefault(mac, set()):
            self._served[mac].add(prefix)
            self.changed.add(mac)

    def takes(self, mac: str, prefix: str) -> bool:
        return any(overlap(address, prefix) for address in (*self._addresses[mac], *self._served.get(mac, ())))

    def _give_rules(self, host: Host, senders: frozenset[int] | None) -> None:
        if old := self.programmed.pop(host.mac, None):
            self._everywhere -= old.senders is None
            self._ruled_on[old.host.port] -= 1
        self.programmed[host.mac] = ProgrammedHost(host, senders)
        self._everywhere += senders is None
        self._ruled_on[host.port] += 1
        self._unproven.pop(host.mac, None)
        self.changed.add(host.mac)

    def _take_rules(self, mac: str) -> None:
        if old := self.programmed.pop(mac, None):
            self._everywhere -= old.senders is None
            self._ruled_on[old.host.port] -= 1
            self.changed.add(mac)

    def learn(self, host: Host, uptime: float, senders: Collection[int] | None = None) -> bool:
        """Returns False if there is no room for it. `senders` are the switches that have a rule for it already."""
        known = self.by_mac.get(host.mac)
        if known == host:
            return True
        if len(self._on_port[host.port]) >= self._config.hosts_per_port or (
            len(self.by_mac) >= MAX_HOSTS and not known
        ):
            return False
        if known:
            log.info("host %s moved from %s to %s", host.mac, known.port, host.port)
            del self._on_port[known.port][host.mac]
        self.by_mac[host.mac] = host
        self._on_port[host.port][host.mac] = None
        self._addresses.setdefault(host.mac, {})
        trusted = self._ruled_on[host.port] < min(TRUSTED_PER_PORT, self._allowance.get(host.port, TRUSTED_PER_PORT))
        if old := self.programmed.get(host.mac):
            self._give_rules(host, old.senders if old.senders is None else old.senders | {old.host.port.dpid})
        elif trusted and self._everywhere < self._config.proactive_hosts:
            self._give_rules(host, None)
        elif trusted or senders is not None:
            self._give_rules(host, frozenset(senders or ()))
        else:
            self._unproven.setdefault(host.mac, uptime)
        return True

    def prove(self, mac: str, sender: int | None = None) -> None:
        """A host is real. `sender` is a switch that has traffic for it."""
        host = self.by_mac[mac]
        programmed = self.programmed.get(mac)
        asking = frozenset(() if sender is None else {sender} - {host.port.dpid})
        if programmed is None:
            if self._ruled_on[host.port] < self._allowance.get(host.port, MAX_HOSTS):
                self._give_rules(host, asking)
        elif programmed.senders is not None and not asking <= programmed.senders:
            self._give_rules(host, programmed.senders | asking)

    def thin_out(self, dpid: int) -> Port | None:
        """Make room in a full switch: the port with the most hosts, best on that switch, loses half of their rules."""
        crowded = [port for port, count in self._ruled_on.items() if count > 1]
        crowded = [port for port in crowded if port.dpid == dpid and self._ruled_on[port] > TRUSTED_PER_PORT] or crowded
        if (port := max(crowded, key=self._ruled_on.__getitem__, default=None)) is None:
            return None
        self._allowance[port] = self._ruled_on[port] // 2
        for mac in [mac for mac in self._on_port[port] if mac in self.programmed][self._allowance[port] :]:
            self._take_rules(mac)
        return port

    def _forget(self, mac: str) -> None:
        self._take_rules(mac)
        del self._on_port[self.by_mac.pop(mac).port][mac]
        self._unproven.pop(mac, None)
        self._served.pop(mac, None)
        for address in self._addresses.pop(mac):
            del self.bindings[address]

    def expire(self, uptime: float) -> None:
        while self._unproven and uptime - self._unproven[oldest := next(iter(self._unproven))] > UNPROVEN_SECONDS:
            self._forget(oldest)

    def keep_only(self, ports: Container[Port]) -> None:
        for port in [port for port in self._on_port if port not in ports]:
            for mac in list(self._on_port[port]):
                self._forget(mac)
            for table in (self._on_port, self._ruled_on, self._allowance):
                table.pop(port, None)

    def bind(self, address: str, mac: str, confirmed: float = -math.inf) -> None:
        """Give an address to a host, in place of its oldest if it has too many."""
        if earlier := self.bindings.pop(address, None):
            del self._addresses[earlier.mac][address]
        if self._goes_by_addresses and (not earlier or earlier.mac != mac):
            self.changed.update(owner for owner in (mac, earlier and earlier.mac) if owner and owner in self.programmed)
        if (addresses := self._addresses.get(mac)) is None:
            return
        if len(addresses) >= MAX_ADDRESSES_PER_HOST:
            oldest = next(iter(addresses))
            del addresses[oldest], self.bindings[oldest]
        addresses[address] = None
        self.bindings[address] = Binding(mac, confirmed)

    def glimpse(self, address: str, mac: str) -> None:
        """Note a packet's source address. A router sends from many, so this displaces nothing."""
        if address not in self.bindings and len(self._addresses[mac]) < MAX_ADDRESSES_PER_HOST:
            self.bind(address, mac)

    def locate(self, address: str, mac: str | None = None) -> Host | None:
        """The host that sends or receives an address's packets."""
        if mac is None and address in self.bindings:
            mac = self.bindings[address].mac
        return self.by_mac.get(mac or "")
