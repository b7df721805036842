"""Where hosts are, which addresses are theirs, and which of them have rules.

To resist MAC flooding, hosts past the first 16 on a port get rules only after they prove to be real: by answering the
controller's ARP request, or by being sent to from another port.

A host is a MAC address in one VLAN, and goes by its `Host.key`.
"""

import logging
import math
from collections import Counter, OrderedDict, defaultdict
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple

from hybridsdn.config.schema import Config
from hybridsdn.control.recent import ExpiringCache
from hybridsdn.model.addresses import overlap
from hybridsdn.model.hosts import NO_VLAN, Host, Port, in_vlan
from hybridsdn.routing.edge import Entrance, ProgrammedHost
from hybridsdn.routing.modes import MODES

log = logging.getLogger(__name__)

MAX_HOSTS = 100_000
MAX_ADDRESSES_PER_HOST = 64
TRUSTED_PER_PORT = 16
ALLOWANCE_SECONDS = 60.0
"""After this, the hosts of a port that was thinned out may all have rules again."""

# An eviction passes over at most this many hosts whose rules are carrying traffic.
_SECOND_CHANCES = 64


class Binding(NamedTuple):
    """The owner of an IP address."""

    mac: str
    """The host's key."""
    confirmed: float
    """When the host itself last claimed the address in ARP or neighbour discovery."""
    announced: bool = False
    """Whether every host has been sent that claim, and so has corrected its ARP cache."""


class Allowance(NamedTuple):
    """How many of a port's hosts may have rules, because a switch's table was full."""

    hosts: int
    full_switch: int
    until: float


@dataclass(slots=True)
class _Record:
    heard: float
    """When the host was last known to send."""
    busy: bool = False
    """Whether its rules carried traffic between their last two readings."""
    addresses: dict[str, None] = field(default_factory=dict)
    served: tuple[str, ...] = ()
    """The prefixes for which it was sent a policy's packets."""


class HostTable:
    """Owns the known hosts, their addresses, and which switches are to have rules for each.

    In each VLAN a MAC address is on one port, and an IP address belongs to one host. Hosts and addresses are bounded
    in number, and the idlest give way. Every host whose rules must change is in `changed` until `take_changes`.
    """

    def __init__(self, config: Config) -> None:
        self._config = config
        self._is_gateway = MODES[config.mode].is_gateway
        self.by_mac: dict[str, Host] = {}
        """By `Host.key`, which is the MAC address outside VLANs."""
        self.bindings: dict[str, Binding] = {}
        self.programmed: dict[str, ProgrammedHost] = {}
        """The hosts that have rules."""
        self.changed: set[str] = set()
        self.departures = 0
        """Rises when a host loses its rules or moves with them."""
        self.allowances: dict[Port, Allowance] = {}
        self.vlans_at: Counter[tuple[int, int]] = Counter()
        """For a switch and a VLAN, how many of its hosts have rules."""
        self._records: dict[str, _Record] = {}
        self._on_port: dict[Port, OrderedDict[str, None]] = defaultdict(OrderedDict)
        """The idlest first."""
        self._vlans_of: dict[str, set[int]] = {}
        """The VLANs that have each MAC or IP address, apart from the untagged network."""
        self._ruled_on: Counter[Port] = Counter()
        self._everywhere = 0
        self._evicted: ExpiringCache[str, bool] = ExpiringCache(seconds=10.0, size=1024)

    def reconfigure(self, config: Config) -> None:
        """A new policy may give any host other rules."""
        if config.policies != self._config.policies:
            self.changed.update(self.programmed)
        self._config = config

    def has_hosts(self, port: Port) -> bool:
        return bool(self._on_port.get(port))

    def on_port(self, port: Port) -> Iterator[Host]:
        return (self.by_mac[key] for key in self._on_port.get(port, ()))

    def on_switches(self) -> Counter[int]:
        counts: Counter[int] = Counter()
        for port, keys in self._on_port.items():
            counts[port.dpid] += len(keys)
        return counts

    def find(self, mac: str, vlan: int) -> Host | None:
        return self.by_mac.get(in_vlan(mac, vlan))

    def vlans_of(self, address: str) -> Collection[int]:
        """Those in which a host has a MAC or IP address."""
        untagged = address in self.by_mac or address in self.bindings
        return self._vlans_of.get(address, set()) | ({NO_VLAN} if untagged else set())

    def addresses(self, key: str) -> list[str]:
        return list(self._records[key].addresses)

    def last_heard(self, key: str) -> float:
        return self._records[key].heard

    @property
    def thinned(self) -> bool:
        return bool(self.allowances)

    @property
    def _goes_by_addresses(self) -> bool:
        return self._is_gateway or bool(self._config.policies)

    def take_changes(self) -> dict[str, ProgrammedHost | None]:
        """The hosts whose rules are to change, with None for one that has none any more."""
        found = {key: self.programmed.get(key) for key in self.changed}
        for key, programmed in found.items():
            if programmed and self._goes_by_addresses:
                found[key] = programmed._replace(addresses=(*self._records[key].addresses, *self._records[key].served))
        self.changed.clear()
        return found

    def serve(self, key: str, prefix: str) -> None:
        """A host has been sent packets for a prefix, as a router is."""
        self.prove(key)
        if prefix not in (record := self._records[key]).served:
            record.served += (prefix,)
            self.changed.add(key)

    def takes(self, key: str, prefix: str) -> bool:
        record = self._records[key]
        return any(overlap(address, prefix) for address in (*record.addresses, *record.served))

    def _count(self, programmed: ProgrammedHost, change: int) -> None:
        host = programmed.host
        self._everywhere += change * (programmed.senders is None)
        self._ruled_on[host.port] += change
        if host.vlan:
            self.vlans_at[host.port.dpid, host.vlan] += change
            if not self.vlans_at[host.port.dpid, host.vlan]:
                del self.vlans_at[host.port.dpid, host.vlan]
        self.changed.add(host.key)

    def _give_rules(self, programmed: ProgrammedHost) -> None:
        if old := self.programmed.pop(programmed.host.key, None):
            self._count(old, -1)
            self.departures += old.host != programmed.host
        self.programmed[programmed.host.key] = programmed
        self._count(programmed, 1)

    def take_rules(self, key: str) -> None:
        if old := self.programmed.pop(key, None):
            self._count(old, -1)
            self.departures += 1

    def _has_room_for_rules(self, port: Port, most: int) -> bool:
        allowance = self.allowances.get(port)
        return self._ruled_on[port] < min(most, allowance.hosts if allowance else most)

    def _give_first_rules(self, host: Host, senders: Collection[int] | None) -> None:
        """`senders` is None for a host that has not proved to be real."""
        trusted = self._has_room_for_rules(host.port, TRUSTED_PER_PORT)
        if trusted and self._everywhere < self._config.proactive_hosts:
            self._give_rules(ProgrammedHost(host))
        elif trusted or (senders is not None and self._has_room_for_rules(host.port, MAX_HOSTS)):
            self._give_rules(ProgrammedHost(host, frozenset(senders or ())))

    def _evict(self, port: Port, uptime: float) -> None:
        keys = self._on_port[port]
        for key in list(islice(keys, _SECOND_CHANCES)):
            if not self._records[key].busy:
                break
            keys.move_to_end(key)
        self._evicted.put(idlest := next(iter(keys)), True, uptime)
        self.forget(idlest)

    def was_just_evicted(self, host: Host, uptime: float) -> bool:
        return bool(self._evicted.pop(host.key, uptime))

    def hear(self, key: str, uptime: float) -> None:
        """A host is known to have sent from its port."""
        self._records[key].heard = uptime
        self._on_port[self.by_mac[key].port].move_to_end(key)

    def set_busy(self, key: str, busy: bool) -> None:
        self._records[key].busy = busy

    def learn(self, host: Host, uptime: float, senders: Collection[int] | None = None) -> None:
        """Take a host that has sent a frame. `senders` are the switches that have a rule for it already."""
        key = host.key
        known = self.by_mac.get(key)
        if known != host:
            while len(self._on_port[host.port]) >= self._config.hosts_per_port:
                self._evict(host.port, uptime)
            if known:
                log.info("host %s moved from %s to %s", host.mac, known.port, host.port)
                del self._on_port[known.port][key]
            else:
                if len(self.by_mac) >= MAX_HOSTS:
                    self._evict(max(self._on_port, key=lambda port: len(self._on_port[port])), uptime)
                self._records[key] = _Record(uptime)
                self._index(host.mac, host.vlan)
            self.by_mac[key] = host
            self._on_port[host.port][key] = None
        self.hear(key, uptime)
        if (old := self.programmed.get(key)) is None:
            self._give_first_rules(host, senders)
        elif old.host != host:
            nearby = old.senders if old.senders is None else old.senders | {old.host.port.dpid}
            self._give_rules(old._replace(host=host, senders=nearby))

    def prove(self, key: str, entrance: Entrance | None = None) -> None:
        """A host is real. `entrance` is where traffic for it comes in."""
        host = self.by_mac[key]
        if key not in self.programmed:
            self._give_first_rules(host, ())
        if entrance is None or (old := self.programmed.get(key)) is None:
            return
        if not entrance.is_usual:
            new = old._replace(entrances=old.entrances | {entrance})
        elif old.senders is not None and entrance.dpid != host.port.dpid:
            new = old._replace(senders=old.senders | {entrance.dpid})
        else:
            return
        if new != old:
            self._give_rules(new)

    def sends_multicast(self, key: str, entrance: Entrance) -> None:
        """A host needs a rule of its own to copy its multicast."""
        if (old := self.programmed.get(key)) and entrance not in old.floods:
            self._give_rules(old._replace(floods=old.floods | {entrance}))

    def thin_out(self, dpid: int, uptime: float) -> Port | None:
        """Make room in a full switch: on the port with the most hosts, best on that switch, half lose their rules."""
        crowded = [port for port, count in self._ruled_on.items() if count > 1]
        crowded = [port for port in crowded if port.dpid == dpid and self._ruled_on[port] > TRUSTED_PER_PORT] or crowded
        if (port := max(crowded, key=self._ruled_on.__getitem__, default=None)) is None:
            return None
        kept = self._ruled_on[port] // 2
        self.allowances[port] = Allowance(kept, dpid, uptime + ALLOWANCE_SECONDS)
        ruled = [key for key in self._on_port[port] if key in self.programmed]
        for key in sorted(ruled, key=lambda key: self._records[key].busy)[:-kept]:
            self.take_rules(key)
        return port

    def end_allowances(self, uptime: float) -> None:
        self.allowances = {port: allowance for port, allowance in self.allowances.items() if uptime < allowance.until}

    def forget(self, key: str) -> None:
        self.take_rules(key)
        host = self.by_mac[key]
        for address in self.addresses(key):
            self.unbind(address, host.vlan)
        del self._on_port[host.port][key], self.by_mac[key], self._records[key]
        self._unindex(host.mac, host.vlan)

    def keep_only(self, ports: Collection[Port], may_stay: Callable[[Host], bool]) -> None:
        for port in list(self._on_port):
            for host in [host for host in self.on_port(port) if port not in ports or not may_stay(host)]:
                self.forget(host.key)
            if port not in ports:
                for table in (self._on_port, self._ruled_on, self.allowances):
                    table.pop(port, None)

    def _index(self, address: str, vlan: int) -> None:
        if vlan:
            self._vlans_of.setdefault(address, set()).add(vlan)

    def _unindex(self, address: str, vlan: int) -> None:
        if vlan:
            self._vlans_of[address].remove(vlan)
            if not self._vlans_of[address]:
                del self._vlans_of[address]

    def _scope(self, vlan: int) -> int:
        """A routed network's VLANs share one space of addresses."""
        return NO_VLAN if self._is_gateway else vlan

    def binding(self, address: str, vlan: int) -> Binding | None:
        return self.bindings.get(in_vlan(address, self._scope(vlan)))

    def _addresses_changed(self, key: str) -> None:
        if self._goes_by_addresses and key in self.programmed:
            self.changed.add(key)

    def unbind(self, address: str, vlan: int) -> None:
        if binding := self.bindings.pop(in_vlan(address, self._scope(vlan)), None):
            del self._records[binding.mac].addresses[address]
            self._unindex(address, self._scope(vlan))
            self._addresses_changed(binding.mac)

    def bind(self, address: str, mac: str, confirmed: float = -math.inf, vlan: int = NO_VLAN) -> bool:
        """Give an address to a host. Returns False if the host had too many, and so lost its oldest."""
        key = in_vlan(mac, vlan)
        name = in_vlan(address, self._scope(vlan))
        if (earlier := self.bindings.get(name)) and earlier.mac == key:
            self.bindings[name] = earlier._replace(confirmed=max(confirmed, earlier.confirmed))
            addresses = self._records[key].addresses
            addresses[address] = addresses.pop(address)
            return True
        self.unbind(address, vlan)
        if (record := self._records.get(key)) is None:
            return True
        if full := len(record.addresses) >= MAX_ADDRESSES_PER_HOST:
            self.unbind(next(iter(record.addresses)), vlan)
        record.addresses[address] = None
        self.bindings[name] = Binding(key, confirmed)
        self._index(address, self._scope(vlan))
        self._addresses_changed(key)
        return not full

    def announce(self, address: str, vlan: int) -> None:
        """Every host is being sent the owner's claim to an address."""
        if binding := self.binding(address, vlan):
            self.bindings[in_vlan(address, self._scope(vlan))] = binding._replace(announced=True)

    def glimpse(self, address: str, host: Host) -> None:
        """Note a packet's source address. A router sends from many, so this displaces nothing."""
        if not self.binding(address, host.vlan) and len(self._records[host.key].addresses) < MAX_ADDRESSES_PER_HOST:
            self.bind(address, host.mac, vlan=host.vlan)

    def locate(self, address: str, mac: str | None = None, vlan: int = NO_VLAN) -> Host | None:
        """The host that sends or receives an address's packets."""
        if mac is not None:
            return self.find(mac, vlan)
        binding = self.binding(address, vlan)
        return self.by_mac[binding.mac] if binding else None
