"""Every unicast frame from each host to each other one, whatever its other headers. None may leave its VLAN."""

from collections import defaultdict
from collections.abc import Container, Hashable, Iterator
from dataclasses import dataclass, field
from ipaddress import ip_address

from hybridsdn.model.hosts import CONTROLLER_MAC, Port
from hybridsdn.packets.ethertypes import IPV4, IPV6
from hybridsdn.rules.pipeline import TAGGED, Priority
from hybridsdn.verification.packets import FREE, Bits, Packets, agree, mac_number
from hybridsdn.verification.tracer import End, Fate, Json, Tracer

# The controller takes these on purpose: link probes, what it learns addresses from, and new flows if it is to be asked.
_TAKEN = (Priority.PROBE, Priority.PROBE + 1, Priority.SNOOP, Priority.SNOOP + 1, Priority.ASK)
_POLICY = (Priority.GUARD, Priority.STRAY, Priority.RETURN)
_WORST_FIRST = ("loop", "unknown", "dropped", "controller", "delivered")


@dataclass(frozen=True)
class Failure:
    sender: str
    receiver: str
    outcome: str
    packet: dict[str, str | int]
    trace: list[str]


@dataclass
class Result:
    """The counts of one check, and its first failures."""

    switches: int
    rules: int
    hosts: int
    pairs: int = 0
    on_demand_pairs: int = 0
    failed_pairs: int = 0
    failures: list[Failure] = field(default_factory=list)


class _Host:
    """One host of the snapshot, and the switches that are to have rules for it."""

    def __init__(self, described: Json) -> None:
        self.mac: str = described["mac"]
        self.number = mac_number(self.mac)
        self.port = Port(*described["port"])
        self.addresses = [ip_address(text) for text in described["addresses"]]
        self._senders: list[int] | None = described["senders"]
        self._by_destination: bool = described["by_destination"]
        self.vlan: int = described.get("vlan", 0)
        self.tag: int | None = described.get("tag")
        self.hairpin: bool = described.get("hairpin", False)
        self.enters_by_port: bool = described.get("enters_by_port", False)
        self._sender_ports = {Port(*port) for port in described.get("sender_ports", ())}

    @property
    def name(self) -> str:
        return f"{self.mac} in VLAN {self.vlan}" if self.vlan else self.mac

    @property
    def tags(self) -> tuple[int, ...]:
        return (self.tag,) if self.tag else ()

    def has_rules_for(self, sender: "_Host") -> bool:
        if sender.enters_by_port:
            return sender.port in self._sender_ports
        if self._senders is None or sender.port.dpid == self.port.dpid:
            return True
        return bool(self._senders) if self._by_destination else sender.port.dpid in self._senders

    def packets_to(self, routed: bool) -> Iterator[dict[str, Bits]]:
        if not routed:
            yield {"eth_dst": (self.number, -1)}
        if routed:
            for address in self.addresses:
                ip = {
                    "eth_type": (IPV4 if address.version == 4 else IPV6, -1),
                    f"ipv{address.version}_dst": (int(address), -1),
                }
                yield {"eth_dst": (mac_number(CONTROLLER_MAC), -1)} | ip

    def surely_has(self, packets: Packets) -> bool:
        """Whether an address that it is known to have is among the packets' destinations."""
        wanted = ((address, packets.sent.get(f"ipv{address.version}_dst")) for address in self.addresses)
        return any(bits and agree(bits, (int(address), -1)) for address, bits in wanted)

    def could_be(self, packets: Packets, end: str, owned: Container[int]) -> bool:
        """Whether the packets' source or destination address can be this host's. `owned` are all hosts' addresses."""
        for version in (4, 6):
            bits = packets.sent.get(f"ipv{version}_{end}", FREE)
            own = [(int(address), -1) for address in self.addresses if address.version == version]
            if (own or (bits[1] == -1 and bits[0] in owned)) and not any(agree(bits, mine) for mine in own):
                return False
        return True


def _alike(tracer: Tracer, hosts: list[_Host]) -> list[list[_Host]]:
    """Hosts of one switch whose frames meet the same rules, apart from the one that admits each of them."""
    by_sender: dict[Hashable, list[tuple[Hashable, Port | None]]] = defaultdict(list)
    general = []
    for dpid, switch in tracer.switches.items():
        for rule in switch.rules:
            match = rule["match"]
            rest = sorted((name, bits) for name, bits in match.items() if name not in ("in_port", "eth_src"))
            said = dpid, repr((rest, {name: value for name, value in rule.items() if name != "match"}))
            source = match.get("eth_src")
            port = match.get("in_port")
            if source and source[1] == -1:
                by_sender[source[0]].append((said, port and Port(dpid, port[0])))
            elif source or (
                (not rule["ours"] or rule["priority"] == Priority.GUARD) and match.keys() & {"ipv4_src", "ipv6_src"}
            ):
                general.append(rule)
            elif port:
                by_sender[Port(dpid, port[0])].append((said, None))
    groups = defaultdict(list)
    for host in hosts:
        own = [*by_sender.get(host.number, ()), *by_sender.get(host.port, ())]
        shape = frozenset((said, "own" if port == host.port else port) for said, port in own)
        apart = host.port if host.enters_by_port or host.hairpin else None
        groups[host.port.dpid, host.vlan, host.tag, apart, shape, host.mac if general else None].append(host)
    return list(groups.values())


def _fault(tracer: Tracer, fate: Fate, senders: list[_Host], receiver: _Host, owned: Container[int]) -> End | None:
    wrong = [end for end in fate.ends if (end.what, end.port, end.tags) != ("delivered", receiver.port, receiver.tags)]
    if not wrong:
        return None
    worst = min(wrong, key=lambda end: _WORST_FIRST.index(end.what))
    if worst.what == "loop":
        return worst
    if len(wrong) < len(fate.ends) and not tracer.spreads(fate):
        return None
    last = fate.hops[-1].rule if fate.hops else {}
    if worst.what == "controller" and last.get("ours") and last["priority"] % TAGGED in _TAKEN:
        return None
    # A host gets a policy's rules when it is first sent such a packet.
    if last.get("ours") and last["priority"] in _POLICY and not receiver.surely_has(fate.packets):
        return None
    # What happens to other hosts' addresses is no concern of this pair, unless it is a loop.
    theirs = receiver.could_be(fate.packets, "dst", owned) and any(
        host.could_be(fate.packets, "src", owned) for host in senders
    )
    return worst if theirs else None


def _check(
    tracer: Tracer, senders: list[_Host], receiver: _Host, owned: Container[int], routed: bool
) -> Failure | None:
    sender = senders[0]
    sent = (Packets({"eth_src": (sender.number, -1)} | fields) for fields in receiver.packets_to(routed))
    fates = (fate for packets in sent for fate in tracer.trace(sender.port, packets, sender.tag))
    faults = [(end, fate) for fate in fates if (end := _fault(tracer, fate, senders, receiver, owned))]
    if not faults:
        return None
    end, fate = min(faults, key=lambda fault: (fault[0].what != "loop", len(fault[1].packets.sent)))
    sender = next((host for host in senders if host.could_be(fate.packets, "src", owned)), sender)
    what = {"delivered": "misdelivered", "controller": "not forwarded", "unknown": "not proven"}.get(end.what, end.what)
    outcome = f"{what} at {tracer.switches[end.port.dpid].name}: {end.why}"
    return Failure(
        sender.name,
        receiver.name,
        outcome,
        fate.packets.example() | {"eth_src": sender.mac},
        list(map(tracer.describe, fate.hops)),
    )


def _leak(tracer: Tracer, sender: _Host, stranger: _Host) -> Failure | None:
    """A frame from one VLAN that a host of another would take."""
    packets = Packets({"eth_src": (sender.number, -1), "eth_dst": (stranger.number, -1)})
    for fate in tracer.trace(sender.port, packets, sender.tag):
        if any((end.what, end.port, end.tags) == ("delivered", stranger.port, stranger.tags) for end in fate.ends):
            outcome = f"leaks out of its VLAN at {tracer.switches[stranger.port.dpid].name}"
            return Failure(
                sender.name, stranger.name, outcome, fate.packets.example(), list(map(tracer.describe, fate.hops))
            )
    return None


def check_pairs(network: Json, most_failures: int) -> Result:
    """`network` is what GET /api/v1/tables gives. Hosts on one port talk through the switches only by a hairpin."""
    tracer = Tracer(network)
    routed = network.get("mode") == "routed"
    hosts = list(map(_Host, network["hosts"]))
    result = Result(len(tracer.switches), sum(len(switch.rules) for switch in tracer.switches.values()), len(hosts))
    owned = {int(address) for host in hosts for address in host.addresses}
    for group in _alike(tracer, hosts):
        for receiver in hosts:
            senders = group
            if receiver.port.dpid == group[0].port.dpid:
                senders = [
                    host for host in group if host.port != receiver.port or (host.hairpin and host is not receiver)
                ]
            if not senders:
                continue
            result.pairs += len(senders)
            if receiver.vlan != senders[0].vlan and not routed:
                failure = _leak(tracer, senders[0], receiver)
            elif receiver.has_rules_for(senders[0]):
                failure = _check(tracer, senders, receiver, owned, routed)
            else:
                result.on_demand_pairs += len(senders)
                continue
            if failure:
                result.failed_pairs += len(senders)
                result.failures += [failure] if len(result.failures) < most_failures else []
    return result
