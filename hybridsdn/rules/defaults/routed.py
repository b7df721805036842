"""The default rules of a routed network."""

from collections.abc import Collection, Iterator
from functools import cached_property
from typing import Any

from hybridsdn.model.addresses import overlap
from hybridsdn.model.hosts import Destination, Host, Port
from hybridsdn.routing.edge import ProgrammedHost
from hybridsdn.rules import routed
from hybridsdn.rules.defaults.backlog import Job
from hybridsdn.rules.defaults.base import DefaultRules, HostChange
from hybridsdn.rules.policy import Steering
from hybridsdn.rules.routed import Neighbour


def _owners(hosts: Collection[ProgrammedHost | None]) -> dict[str, Host]:
    return {address: each.host for each in hosts if each for address in each.addresses}


class RoutedRules(DefaultRules):
    """Its jobs are each prefix and each neighbour's address. Owns an index of the hosts by address."""

    def __init__(self, *shared: Any) -> None:
        super().__init__(*shared)
        self._owners = _owners(self._hosts.values())
        self._neighbours: dict[str, Neighbour | None] = {}

    @cached_property
    def _among_tags(self) -> bool:
        settings = self._fabric.edge.settings
        subnets = self._fabric.prefixes.subnets
        return any(at.vlan in settings.of(port).tagged for port, on in subnets.items() for at in on)

    def jobs(self, egresses: Collection[int] | None = None) -> Iterator[Job]:
        """Subnets come first, and a longer route before the shorter one that would catch its packets."""
        chosen = [at for at in self._fabric.prefixes.attached.values() if egresses is None or at.dpid in egresses]
        yield from (("prefix", at.prefix) for at in chosen if not at.via)
        if egresses is None:
            yield from (("neighbour", address) for address in self._owners)
        routes = [at.prefix for at in chosen if at.via]
        yield from (("prefix", route) for route in sorted(routes, key=lambda route: -int(route.partition("/")[2])))

    def run(self, job: Job) -> None:
        match job:
            case "prefix", str(prefix):
                self._update_prefix(prefix)
            case "neighbour", str(address):
                self._update_neighbour(address)

    def is_steered(self, job: Job) -> bool:
        return self._has_policy([str(job[1])])

    def prepare_for(self, receiver: Host) -> None:
        self.finish(("prefix", receiver.prefix))

    def take_hosts(self, changes: Collection[HostChange]) -> None:
        before = _owners([old for old, _ in changes])
        after = _owners([new for _, new in changes])
        for address in before.keys() | after.keys():
            if before.get(address) != after.get(address):
                self._owners.pop(address, None)
                self._owners |= {address: after[address]} if address in after else {}
                self._neighbours.pop(address, None)
                self._backlog.take(("neighbour", address))
                self._update_neighbour(address)
                through = self._fabric.prefixes.next_hops.get(address, ())
                self._backlog.put_first([("prefix", route.prefix) for route in through])

    def _neighbour(self, address: str) -> Neighbour | None:
        """If it is on a port of its subnet, and its switch can give packets the tag that it needs."""
        fabric = self._fabric
        if (host := self._owners.get(address)) is None:
            return None
        subnets = fabric.prefixes.subnets.get(host.port, ())
        if not any(subnet.vlan == host.vlan and overlap(address, subnet.prefix) for subnet in subnets):
            return None
        if host.port not in fabric.edge_capacity or (
            self._among_tags and not fabric.profiles[host.port.dpid].vlan_push
        ):
            return None
        return Neighbour(host, fabric.edge.settings.of(host.port).tag_for(host.vlan), self._among_tags)

    def _update_prefix(self, prefix: str) -> None:
        fabric = self._fabric
        attachment = fabric.prefixes.attached[prefix]
        own = Destination(0, prefix)
        stand_in = Host("", Port(attachment.dpid, attachment.ports[0]), prefix)
        metered = fabric.profiles[attachment.dpid].meters
        if attachment.via not in self._neighbours:
            self._neighbours[attachment.via] = self._neighbour(attachment.via)
        next_hop = self._neighbours[attachment.via]
        own_part = fabric.prefixes.own_part(prefix) if self._among_tags else ()
        exits = self._exits_to(stand_in, own)
        self._desired.make(prefix, routed.prefix_rules, self._pipelines, attachment, next_hop, own_part, metered, exits)
        self._backlog.note_routes(("prefix", prefix), exits)

        def steered(by: Steering) -> tuple[Any, ...]:
            untagged = next_hop and next_hop._replace(among_tags=False)
            return routed.prefix_rules, attachment, untagged, (), metered, self._exits_to(stand_in, own, by)

        self._steer(prefix, attachment.dpid, (prefix,), steered)

    def _update_neighbour(self, address: str) -> None:
        if (neighbour := self._neighbour(address)) is None:
            self._remove(address)
            return
        port = neighbour.host.port
        turns = port in self._fabric.prefixes.turning_ports or self._fabric.edge.settings.is_hairpin(port)
        self._desired.make(address, routed.neighbour_rules, self._pipelines, address, neighbour, turns)
        untagged = neighbour._replace(among_tags=False)
        self._steer(address, port.dpid, (address,), lambda _: (routed.neighbour_rules, address, untagged, turns))
