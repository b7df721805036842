"""Where hosts are, and which addresses are theirs."""

import logging
import math
from collections import Counter
from collections.abc import Container
from typing import NamedTuple

from hybridsdn.model.hosts import Host, Port

log = logging.getLogger(__name__)

MAX_HOSTS_PER_PORT = 1024
MAX_ADDRESSES_PER_HOST = 64


class Binding(NamedTuple):
    mac: str
    confirmed: float
    """When the host itself last claimed the address in ARP or neighbour discovery."""


class HostTable:
    def __init__(self) -> None:
        self.by_mac: dict[str, Host] = {}
        self.bindings: dict[str, Binding] = {}
        self.version = 0
        """Rises when a host comes, moves or goes."""
        self._addresses: dict[str, dict[str, None]] = {}
        self._population: Counter[Port] = Counter()

    def learn(self, host: Host) -> bool:
        """Returns False if the port has no room for another host."""
        known = self.by_mac.get(host.mac)
        if known == host:
            return True
        if self._population[host.port] >= MAX_HOSTS_PER_PORT:
            return False
        if known:
            log.info("host %s moved from %s to %s", host.mac, known.port, host.port)
            self._population[known.port] -= 1
        self.by_mac[host.mac] = host
        self._addresses.setdefault(host.mac, {})
        self._population[host.port] += 1
        self.version += 1
        return True

    def keep_only(self, ports: Container[Port]) -> None:
        for host in [host for host in self.by_mac.values() if host.port not in ports]:
            del self.by_mac[host.mac]
            for address in self._addresses.pop(host.mac):
                del self.bindings[address]
            self._population[host.port] -= 1
            self.version += 1

    def bind(self, address: str, mac: str, confirmed: float = -math.inf) -> None:
        """Give an address to a host, in place of its oldest if it has too many."""
        if earlier := self.bindings.pop(address, None):
            del self._addresses[earlier.mac][address]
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
