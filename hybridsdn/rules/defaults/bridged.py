"""The default rules of a bridged network."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple

from hybridsdn.model.hosts import NO_VLAN, Destination, Host, Port
from hybridsdn.routing.edge import Entrance, ProgrammedHost
from hybridsdn.rules import forwarding
from hybridsdn.rules.defaults.backlog import Job
from hybridsdn.rules.defaults.base import DefaultRules, HostChange
from hybridsdn.rules.edge import entrances, multicast
from hybridsdn.rules.edge.entrances import HostPort
from hybridsdn.rules.edge.multicast import Flood
from hybridsdn.rules.forwarding import Exits, SwitchRules
from hybridsdn.rules.pipeline import Pipelines
from hybridsdn.rules.rule import PopTag, PushTag, SetTag

_HOSTS_AT_ONCE = 200


class _HostInputs(NamedTuple):
    """All that one host's rules depend on."""

    pipelines: Pipelines
    host: Host
    port: HostPort
    destination: Destination
    exits: Exits
    senders: tuple[int, ...]
    """For a host of the untagged network, the other switches that tag its frames."""
    entrances: frozenset[Entrance]
    punts_new_flows: bool
    without_tags: frozenset[int]
    """The switches that cannot push, change or pop a tag. What needs that goes through the controller."""


def _host_rules(inputs: _HostInputs) -> SwitchRules:
    pipelines, host, port, destination, exits, senders, ways_in, punts_new_flows, without_tags = inputs
    with_tags = [
        entrances.admission_rules(pipelines, host, port),
        entrances.entrance_rules(pipelines, host, port, ways_in, destination, exits),
    ]
    if host.vlan:
        with_tags.append(entrances.vlan_rules(pipelines, host, port, destination, exits))
    else:
        yield from forwarding.admission_rules(pipelines[host.port.dpid], host, punts_new_flows)
        if destination.tag:
            yield from forwarding.tag_rules(pipelines, host, destination.tag, senders, exits)
        else:
            yield from forwarding.destination_rules(pipelines, host, exits)
    for dpid, rule in chain(*with_tags):
        if dpid not in without_tags or not any(isinstance(each, PushTag | SetTag | PopTag) for each in rule.actions):
            yield dpid, rule


class BridgedRules(DefaultRules):
    """Its jobs are the routes to each switch's SwIDs, each host, and each switch's multicast in each VLAN."""

    def __init__(self, *shared: Any) -> None:
        super().__init__(*shared)
        self._without_tags = frozenset(dpid for dpid, its in self._fabric.profiles.items() if not its.vlan_push)
        self._senders: dict[tuple[int, int], tuple[int, ...]] = {}
        self._behind: dict[int, dict[str, None]] = defaultdict(dict)
        for key, programmed in self._hosts.items():
            self._behind[programmed.host.port.dpid][key] = None

    @cached_property
    def _copied(self) -> list[int]:
        """The VLANs whose multicast the switches copy."""
        vlans = self._fabric.vlans
        return [vlan for vlan in sorted(vlans.flooded) if not vlans.cannot_copy(vlan)]

    @cached_property
    def _swids(self) -> dict[int, list[int]]:
        """Those of each switch that need routes."""
        fabric = self._fabric
        own = [dpid for dpid, ports in fabric.edge_ports.items() if ports and fabric.tagged]
        if not fabric.tagged and NO_VLAN in self._copied:
            own = [dpid for dpid in fabric.vlans.members(NO_VLAN) if dpid not in self._without_tags]
        found = defaultdict(list, {dpid: [fabric.swids[dpid]] for dpid in own})
        for (dpid, _), swid in fabric.edge.swids.items():
            if fabric.edge_ports.get(dpid):
                found[dpid].append(swid)
        return dict(found)

    def jobs(self, egresses: Collection[int] | None = None) -> Iterator[Job]:
        for dpid in self._fabric.swids if egresses is None else egresses:
            if dpid in self._swids:
                yield "swids", dpid
        for dpid in self._behind if egresses is None else egresses:
            yield from (("host", key) for key in self._behind[dpid])
        if egresses is None:
            yield from (
                ("multicast", (dpid, vlan)) for vlan in self._copied for dpid in self._fabric.vlans.members(vlan)
            )

    def run(self, job: Job) -> None:
        match job:
            case "swids", int(dpid):
                self._update_swids(dpid)
            case "host", str(key):
                self._update_host(key)
                self._update_sender(key)
            case "multicast", (int(dpid), int(vlan)):
                self._update_multicast(dpid, vlan)

    def is_steered(self, job: Job) -> bool:
        programmed = self._hosts.get(job[1]) if isinstance(job[1], str) else None
        return programmed is not None and self._has_policy(programmed.addresses)

    def prepare_for(self, receiver: Host) -> None:
        self.finish(("swids", receiver.port.dpid) if self._fabric.tagged else ("host", receiver.key))

    def take_hosts(self, changes: Collection[HostChange]) -> None:
        for old, new in changes:
            if old:
                self._behind[old.host.port.dpid].pop(old.host.key, None)
            if new:
                self._behind[new.host.port.dpid][new.host.key] = None
        # When many change at once, as after a restart, those that stay where they are can wait their turn.
        many = len(changes) > _HOSTS_AT_ONCE
        for old, new in changes:
            if new and many and (old is None or old.host == new.host):
                self._backlog.add([("host", new.host.key)])
            elif either := new or old:
                self._backlog.take(job := ("host", either.host.key))
                self.run(job)

    def _to_swid(self, dpid: int, swid: int) -> Exits:
        return self._next_hops.to((self._fabric.routes, self._fabric.position[dpid], 0), Destination(swid))

    def _update_swids(self, dpid: int) -> None:
        for swid in self._swids[dpid]:
            exits = self._to_swid(dpid, swid)
            self._desired.make(("tag", swid), forwarding.route_rules, self._pipelines, Destination(swid), exits)
            self._backlog.note_routes(("swids", dpid), exits)
        # A single table's rule for a host names the first hop, so it changes together with the routes.
        if self._fabric.tagged and not self._fabric.multi_table_tags:
            for key in self._behind[dpid]:
                self.finish(("host", key))

    def _senders_to(self, host: Host, exits: Exits) -> tuple[int, ...]:
        """The other switches of a host's VLAN that have a way to it."""
        members = self._fabric.vlans.members(host.vlan)
        if self._fabric.absent:
            return tuple(dpid for dpid in exits if dpid in members)
        if (place := (host.port.dpid, host.vlan)) not in self._senders:
            self._senders[place] = tuple(dpid for dpid in exits if dpid in members)
        return self._senders[place]

    def _entrances(self, programmed: ProgrammedHost, senders: Iterable[int], exits: Exits) -> frozenset[Entrance]:
        host = programmed.host
        egress = host.port.dpid
        vlans = self._fabric.vlans
        found = {way for way in programmed.entrances if way.dpid == egress or way.dpid in exits}
        if host.vlan:
            found.update(Entrance(dpid, host.vlan) for dpid in (egress, *senders))
        found = {way for way in found if vlans.is_open(way, host.vlan)}
        if self._fabric.edge.settings.is_hairpin(host.port):
            found.add(vlans.usual_entrance(host))
        return frozenset(found)

    def _update_host(self, key: str) -> None:
        fabric = self._fabric
        programmed = self._hosts.get(key)
        destination = None
        if programmed and programmed.host.port in fabric.edge_capacity:
            destination = fabric.vlans.destination(programmed.host)
        if programmed is None or destination is None:
            self._remove(key)
            self._backlog.note_routes(("host", key), {})
            return
        host = programmed.host
        wanted_at = programmed.senders
        if fabric.tagged:
            self.finish(("swids", host.port.dpid))
        is_sent_to = wanted_at is None or bool(wanted_at or programmed.entrances)
        exits = self._exits_to(host, destination) if is_sent_to else {}
        senders = self._senders_to(host, exits) if is_sent_to else ()
        if wanted_at is not None:
            senders = tuple(sorted(wanted_at.intersection(senders)))
        settings = fabric.edge.settings
        port = HostPort(settings.of(host.port), settings.is_hairpin(host.port), host.port in fabric.edge.priority_ports)
        inputs = _HostInputs(
            self._pipelines,
            host,
            port,
            destination,
            {} if fabric.multi_table_tags else exits,
            senders if fabric.tagged else (),
            self._entrances(programmed, senders, exits),
            fabric.punts_new_flows,
            self._without_tags,
        )
        self._desired.make(key, _host_rules, inputs)
        self._backlog.note_routes(("host", key), inputs.exits)
        own = Destination(0, host.mac)
        self._steer(
            key,
            host.port.dpid,
            () if host.vlan else programmed.addresses,
            lambda by: (forwarding.destination_rules, host, self._exits_to(host, own, by)),
        )

    def _flood(self, dpid: int, vlan: int) -> Flood:
        fabric = self._fabric
        members = fabric.vlans.members(vlan)
        copies = []
        for other in members:
            if other != dpid and (swid := fabric.vlans.swid(other, vlan)):
                self.finish(("swids", other))
                if way := self._to_swid(other, swid).get(dpid):
                    copies.append((swid, way.port))
        ports = [Port(dpid, number) for number, _ in members[dpid]]
        return Flood(
            dpid,
            self._pipelines[dpid],
            vlan,
            swid=0 if dpid in self._without_tags else fabric.vlans.swid(dpid, vlan) or 0,
            ports=members[dpid],
            hairpins=tuple(port.number for port in ports if fabric.edge.settings.is_hairpin(port)),
            priority_tags=dpid not in self._without_tags and not fabric.edge.priority_ports.isdisjoint(ports),
            copies=tuple(copies),
        )

    def _update_multicast(self, dpid: int, vlan: int) -> None:
        flood = self._flood(dpid, vlan)
        self._desired.make(("multicast", dpid, vlan), multicast.switch_rules, flood)
        for key in self._behind[dpid]:
            if self._hosts[key].floods and self._hosts[key].host.vlan == vlan:
                self._update_sender(key, flood)

    def _update_sender(self, key: str, flood: Flood | None = None) -> None:
        """In a single table, the rules that copy one host's multicast."""
        programmed = self._hosts.get(key)
        ways_in = self._multicast_entrances(programmed) if programmed and programmed.floods else frozenset()
        if programmed is None or not ways_in:
            self._desired.remove(("sender", key))
            return
        host = programmed.host
        place = host.port.dpid, host.vlan
        if ("multicast", place) not in self._backlog:
            self._desired.make(("sender", key), multicast.sender_rules, flood or self._flood(*place), host.mac, ways_in)

    def _multicast_entrances(self, programmed: ProgrammedHost) -> frozenset[Entrance]:
        host = programmed.host
        if host.vlan not in self._copied or host.port not in self._fabric.edge_capacity:
            return frozenset()
        here = (
            way for way in programmed.floods if way.dpid == host.port.dpid and way.in_port in (None, host.port.number)
        )
        ways = (way._replace(in_port=host.port.number) for way in here)
        possible = (way for way in ways if way.tag is None or way.dpid not in self._without_tags)
        return frozenset(way for way in possible if self._fabric.vlans.is_open(way, host.vlan))
