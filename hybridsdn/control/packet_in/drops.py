"""The frames that went no further, and what the operator is told when that goes on."""

from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from hybridsdn.model.hosts import Port

MAX_NAMED_PORTS = 8
"""For one cause. The rest are counted."""

_MAX_SPELLS = 4096


class Cause(NamedTuple):
    """One way to lose frames. `problem` follows the port's name in the status."""

    problem: str
    seconds: int = 3
    """It is a problem once it has happened in so many different seconds, with no pause as long as `memory`."""
    memory: float = 5.0


# A port that is set up wrongly loses every such frame, however seldom its hosts try.
_AT_ONCE = 1, 60.0

CAUSES = {
    "vlan": Cause("sends frames that are dropped: {detail}", *_AT_ONCE),
    "no_subnet": Cause("is in none of the 'subnets'{detail}, so its frames are dropped; add it to one", *_AT_ONCE),
    "over_rate": Cause(
        "sends more {detail} than the controller takes, so some are dropped; "
        "find the host that floods, or raise 'packet_in_rate'"
    ),
    "over_flood_rate": Cause(
        "sends more frames for every port than the controller can copy, so some are dropped; "
        "find the host that scans, or that sends to a MAC address that nobody has"
    ),
    "backlog": Cause(
        "loses frames that wait for the controller, which is overloaded; give it more CPU, or lower 'packet_in_rate'"
    ),
    "malformed": Cause("sends malformed frames, which are dropped; check its cable and its hosts"),
    "foreign_lldp": Cause(
        "sends LLDP that is not this controller's, which is dropped; "
        "if a switch is there, connect it to this controller, or else slow down or stop that LLDP agent"
    ),
    "switch_port": Cause(
        "sends from {detail}, the MAC address of a switch's port, and is dropped; give the host an address of its own"
    ),
    "not_an_edge_port": Cause(
        "sends hosts' frames but is not an edge port, so they are dropped; if hosts are there, take it down and up"
    ),
    "loop": Cause(
        "sends back frames that the network sent out, which are dropped; "
        "look for a cable or a bridge that joins it to another port"
    ),
    "unconfirmed_move": Cause(
        "sends multicast from {detail}, which is on another port, and is dropped; look for a loop or a cloned host"
    ),
    "unreachable": Cause("sends to {detail}, to which there is no way; repair the links, or add a route for it"),
    "policy": Cause("sends packets that a policy has no way for, which are dropped; see 'policies' and the log"),
    "ttl": Cause("sends packets to {detail} whose TTL runs out; unless that is traceroute, look for a routing loop"),
    "unresolved": Cause("sends to {detail}, which does not answer ARP or neighbour discovery; check that host"),
    "icmp_rate": Cause("causes more ICMP than the gateway sends, so some goes unanswered; find the host that scans"),
    "too_many_hosts": Cause(
        "has more active hosts than 'hosts_per_port', so they displace each other and are slow; raise that key"
    ),
    "too_many_addresses": Cause(
        "has a host, {detail}, with more addresses than the gateway keeps, so they displace each other; "
        "give it a prefix under 'routes'"
    ),
}


@dataclass(slots=True)
class _Spell:
    """A time in which one port has lost frames by one cause."""

    detail: str
    last: float
    seconds: int = 1


class Drops:
    """Owns the counts of dropped frames, and which ports have lately lost frames by which of the `CAUSES`."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self._spells: dict[tuple[str, Port], _Spell] = {}

    def note(self, cause: str, port: Port, uptime: float, detail: str = "") -> bool:
        """Traffic suffers, whether or not a frame is dropped here. Returns whether that has just begun."""
        spell = self._spells.get((cause, port))
        if spell and uptime - spell.last < CAUSES[cause].memory:
            spell.seconds += int(uptime) != int(spell.last)
            spell.last = uptime
            return False
        if room := spell is not None or len(self._spells) < _MAX_SPELLS:
            self._spells[cause, port] = _Spell(detail, uptime)
        return room

    def expire(self, uptime: float) -> None:
        self._spells = {
            key: spell for key, spell in self._spells.items() if uptime - spell.last < CAUSES[key[0]].memory
        }

    def clear(self) -> None:
        """A new configuration may have removed the causes. Those that remain show again."""
        self._spells.clear()

    def problems(self, name: Callable[[Port], str]) -> list[str]:
        lasting = defaultdict(list)
        for (cause, port), spell in self._spells.items():
            if spell.seconds >= CAUSES[cause].seconds:
                lasting[cause].append(f"{name(port)} {CAUSES[cause].problem.format(detail=spell.detail)}")
        found = []
        for cause, lines in lasting.items():
            found += lines[:MAX_NAMED_PORTS]
            if len(lines) > MAX_NAMED_PORTS:
                found.append(f"more than {MAX_NAMED_PORTS} ports lose frames by the cause '{cause}'")
        return found
