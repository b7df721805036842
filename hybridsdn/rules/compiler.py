"""Keeps the rules that each switch should hold, working out only those whose inputs have changed."""

from collections.abc import Callable, Collection, Iterable, Mapping
from itertools import chain
from typing import Any, NamedTuple

from hybridsdn.model.addresses import overlap
from hybridsdn.model.flows import FlowKey, Reroute
from hybridsdn.model.hosts import Destination, Host, Port
from hybridsdn.model.profile import MULTI_TABLE
from hybridsdn.model.subnets import Attachment
from hybridsdn.routing.fabric import Fabric
from hybridsdn.rules import forwarding, policy, routed, setup
from hybridsdn.rules.desired import DesiredRules
from hybridsdn.rules.forwarding import Exits, SwitchRules
from hybridsdn.rules.next_hops import NextHopCache
from hybridsdn.rules.pipeline import Pipelines
from hybridsdn.rules.policy import Steering
from hybridsdn.rules.reroute_compiler import RerouteCompiler
from hybridsdn.rules.tables import Tables


class ProgrammedHost(NamedTuple):
    """A host that has rules, and the switches that have one for sending to it; None for all."""

    host: Host
    senders: frozenset[int] | None = None
    addresses: tuple[str, ...] = ()
    """Those that it takes packets for, where routes or policies go by them."""


class PacketInSettings(NamedTuple):
    """What a switch's packet-in rules depend on, beside the fabric."""

    noisy: frozenset[Port] = frozenset()
    """The ports whose packet-ins are metered apart."""
    punting: frozenset[int] = frozenset()
    """The switches that send each new flow's first packet to the controller."""


def _host_rules(
    pipelines: Pipelines, host: Host, punts_new_flows: bool, maker: Callable[..., SwitchRules], *inputs: Any
) -> SwitchRules:
    return chain(
        forwarding.admission_rules(pipelines[host.port.dpid], host, punts_new_flows), maker(pipelines, host, *inputs)
    )


def _onward_rules(
    pipelines: Pipelines, steering: Steering, maker: Callable[..., SwitchRules], *inputs: Any
) -> SwitchRules:
    return policy.onward_rules(pipelines, steering, maker(pipelines, *inputs))


class Compiler:
    """Owns the desired rules, and a copy of the inputs that they were compiled from.

    After `update`, `desired` holds the rules for that fabric, hosts and reroutes. The work of an update follows the
    size of the change, unless the fabric is new.
    """

    def __init__(self, fabric: Fabric, installed: Tables, yield_cpu: Callable[[], None]) -> None:
        """`fabric` has no switch yet. `yield_cpu` is called often during long work."""
        self._installed = installed
        self._yield_cpu = yield_cpu
        self.desired = DesiredRules(yield_cpu)
        self._fabric = fabric
        self._next_hops = NextHopCache(fabric, installed, yield_cpu)
        self._pipelines = Pipelines()
        self._steerings: list[Steering] = []
        self._settings = PacketInSettings()
        self._hosts: dict[str, ProgrammedHost] = {}
        self._neighbours: dict[str, Host] = {}
        self._reroutes = RerouteCompiler(fabric, self._next_hops, self.desired)
        self._senders: dict[int, tuple[int, ...]] = {}

    def _begin(self, fabric: Fabric) -> None:
        self._fabric = fabric
        self._next_hops = NextHopCache(fabric, self._installed, self._yield_cpu)
        unusual = Pipelines({at: its.pipeline for at, its in fabric.profiles.items() if its.pipeline != MULTI_TABLE})
        # Units compare their inputs, which is quickest for the same object.
        self._pipelines = self._pipelines if unusual == self._pipelines else unusual
        self._steerings = [Steering.of(fabric, each) for each in fabric.policies if each.steers]
        self._senders = {}
        self._reroutes = self._reroutes.moved_to(fabric, self._next_hops)
        self.desired.mark()

    def _exits_to(self, host: Host, destination: Destination, steering: Steering | None = None) -> Exits:
        routes = self._fabric.routes.avoiding(steering.policy.avoid) if steering else self._fabric.routes
        under = destination._replace(tag=steering.tags.onward, policy=True) if steering else destination
        return self._next_hops.to((routes, *self._fabric.target(host)), under)

    def _update_tag(self, dpid: int) -> Exits:
        fabric = self._fabric
        tag = Destination(self._fabric.swids[dpid])
        exits = self._next_hops.to((fabric.routes, fabric.position[dpid], 0), tag)
        self.desired.make(("tag", tag), forwarding.route_rules, self._pipelines, tag, exits)
        self._senders[dpid] = tuple(other for other in exits if fabric.edge_ports[other])
        return exits

    def _update_switches(self) -> None:
        fabric = self._fabric
        noisy, punting = self._settings
        edges = [dpid for dpid, ports in fabric.edge_ports.items() if ports and fabric.tagged]
        routes = {fabric.swids[dpid]: self._update_tag(dpid) for dpid in edges}
        for dpid in fabric.swids:
            floods = fabric.multi_table_tags and fabric.edge_ports[dpid]
            copies = tuple((swid, ways[dpid].port) for swid, ways in routes.items() if dpid in ways) if floods else None
            its = setup.SwitchSetup.of(fabric, dpid, noisy, dpid in punting, copies)
            self.desired.make(("switch", dpid), setup.placed_rules, dpid, its)

    def _update_policies(self) -> None:
        fabric = self._fabric
        for steering in self._steerings:
            each = steering.policy
            inward = fabric.inward(steering.policy)
            self.desired.replace(("guard", steering.tags), policy.guard_rules(fabric, steering))
            if each.via is not None and not fabric.flaw(each):
                exits = self._next_hops.to((fabric.routes.avoiding(each.avoid), fabric.position[each.via], 0), inward)
                self.desired.make(
                    ("inward", steering.tags), policy.inward_rules, self._pipelines, steering, inward, exits
                )

    def _steer(
        self, name: str, dpid: int, addresses: Collection[str], plain: Callable[[Steering], tuple[Any, ...]]
    ) -> None:
        """Give a receiver on a switch the rules of each policy that has traffic for its addresses."""
        for steering in self._steerings:
            wanted = any(overlap(address, steering.policy.dst) for address in addresses)
            if wanted and dpid in steering.entries and not self._fabric.flaw(steering.policy):
                self.desired.make((steering.tags, name), _onward_rules, self._pipelines, steering, *plain(steering))
            else:
                self.desired.remove((steering.tags, name))

    def _update_host(self, mac: str) -> None:
        fabric = self._fabric
        pipelines = self._pipelines
        programmed = self._hosts.get(mac)
        if programmed is None or programmed.host.port not in fabric.edge_capacity:
            self.desired.remove(mac)
            self._steer(mac, 0, (), lambda _: ())
            return
        host, wanted_at, addresses = programmed
        egress = programmed.host.port.dpid
        own = Destination(0, mac)
        rules: tuple[Any, ...]
        if fabric.tagged:
            senders = self._senders[egress]
            swid = fabric.swids[egress]
            senders = (
                senders if wanted_at is None else tuple(sorted(wanted_at.intersection(senders))) if wanted_at else ()
            )
            exits = {} if fabric.multi_table_tags else self._exits_to(host, Destination(swid))
            rules = forwarding.tag_rules, swid, senders, exits
        else:
            rules = forwarding.destination_rules, self._exits_to(host, own) if wanted_at is None or wanted_at else {}
        self.desired.make(mac, _host_rules, pipelines, host, fabric.punts_new_flows, *rules)
        self._steer(
            mac, egress, addresses, lambda by: (forwarding.destination_rules, host, self._exits_to(host, own, by))
        )

    def _neighbour(self, address: str) -> Host | None:
        """If it is on a port of its subnet."""
        host = self._neighbours.get(address)
        subnets = self._fabric.prefixes.subnets.get(host.port, ()) if host else ()
        return host if any(overlap(address, subnet.prefix) for subnet in subnets) else None

    def _update_prefix(self, attachment: Attachment) -> None:
        prefix, dpid, ports, _, via = attachment
        own = Destination(0, attachment.prefix)
        stand_in = Host("", Port(dpid, ports[0]), prefix)
        metered = self._fabric.profiles[dpid].meters

        def plain(steering: Steering | None) -> tuple[Any, ...]:
            return (
                routed.prefix_rules,
                attachment,
                self._neighbour(via),
                metered,
                self._exits_to(stand_in, own, steering),
            )

        maker, *inputs = plain(None)
        self.desired.make(prefix, maker, self._pipelines, *inputs)
        self._steer(prefix, dpid, (prefix,), plain)

    def _update_neighbour(self, address: str) -> None:
        if (host := self._neighbour(address)) is None:
            self.desired.remove(address)
            self._steer(address, 0, (), lambda _: ())
            return
        inputs = address, host, host.port in self._fabric.prefixes.turning_ports
        self.desired.make(address, routed.neighbour_rules, self._pipelines, *inputs)
        self._steer(address, host.port.dpid, (address,), lambda _: (routed.neighbour_rules, *inputs))

    def _take_hosts(self, hosts: Mapping[str, ProgrammedHost | None]) -> set[str]:
        """Returns the addresses that may have a new owner."""
        addresses = set[str]()
        for mac in hosts:
            if old := self._hosts.pop(mac, None):
                addresses.update(old.addresses)
        for address in addresses:
            self._neighbours.pop(address, None)
        for mac, programmed in hosts.items():
            if programmed:
                self._hosts[mac] = programmed
                self._neighbours |= dict.fromkeys(programmed.addresses, programmed.host)
                addresses.update(programmed.addresses)
        return addresses

    def _update_bridged(self, macs: Iterable[str], egresses: Collection[int]) -> None:
        for dpid in egresses:
            if self._fabric.tagged and self._fabric.edge_ports[dpid]:
                self._update_tag(dpid)
        behind = (
            (mac for mac, programmed in self._hosts.items() if programmed.host.port.dpid in egresses)
            if egresses
            else ()
        )
        for mac in {*macs, *behind}:
            self._update_host(mac)

    def _update_routed(self, addresses: Iterable[str], egresses: Collection[int]) -> None:
        prefixes = self._fabric.prefixes
        due = (
            {attachment for attachment in prefixes.attached.values() if attachment.dpid in egresses}
            if egresses
            else set()
        )
        for address in addresses:
            self._update_neighbour(address)
            due.update(prefixes.next_hops.get(address, ()))
        for attachment in due:
            self._update_prefix(attachment)

    def update(
        self,
        fabric: Fabric,
        hosts: Mapping[str, ProgrammedHost | None],
        reroutes: Mapping[FlowKey, Reroute],
        settings: PacketInSettings,
    ) -> None:
        """`hosts` holds only those that have changed, with None for one that has no rules any more."""
        if anew := fabric is not self._fabric:
            self._begin(fabric)
        addresses = self._take_hosts(hosts)
        targets = self._reroutes.update(reroutes)
        egresses = set(fabric.swids) if anew else {fabric.network.switches[at].dpid for _, at, _ in targets}
        if anew or settings != self._settings:
            self._settings = settings
            self._update_switches()
        if egresses:
            self._update_policies()
        if fabric.mode.is_gateway:
            self._update_routed(self._neighbours if anew else addresses, egresses)
        elif fabric.mode.owns_default_routes:
            self._update_bridged(hosts, egresses)
        self.desired.sweep()
        self.desired.keep_only(fabric.swids)
