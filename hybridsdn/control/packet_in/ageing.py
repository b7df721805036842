"""Idle hosts lose their rules after half of 'host_timeout', and their place after all of it.

Traffic that has rules never reaches the controller, so idleness is read from the rules' counters when a switch is
audited. A host on a switch that cannot be read does not age.
"""

from collections import Counter
from collections.abc import Callable, Container
from dataclasses import dataclass

from hybridsdn.control.events import RulesRead
from hybridsdn.control.messages import PacketOut
from hybridsdn.control.topology.view import NetworkView
from hybridsdn.model.hosts import Host, Port
from hybridsdn.rules.edge.owners import receiver_of, sender_of
from hybridsdn.rules.pipeline import Priority

ASKS = 2
"""A host that is only sent to is forgotten after this many unanswered requests, one at each audit."""


@dataclass(slots=True)
class _Activity:
    used: float
    """When its rules last carried anything."""
    sent: int = 0
    received: int = 0
    asks: int = 0


class HostAgeing:
    """Owns the last reading of each host's rule counters."""

    def __init__(self, view: NetworkView, ask: Callable[[Host, str, float], list[PacketOut]]) -> None:
        """`ask` makes a request that the host answers if it has the address."""
        self._view = view
        self._ask = ask
        self._activity: dict[int, dict[str, _Activity]] = {}

    def forget(self, dpid: int) -> None:
        self._activity.pop(dpid, None)

    def rules_read(self, event: RulesRead, rerouted: Container[str], uptime: float) -> list[PacketOut]:
        """`rerouted` are the hosts at the ends of reroutes. A single table has no other count of what they send."""
        hosts = self._view.hosts
        sent = Counter[str]()
        received = Counter[str]()
        uncounted = set[str | None]()
        next_hops = {host.key for host in map(hosts.locate, self._view.fabric.prefixes.next_hops) if host}
        # The many rules of prefixes serve only next hops, which are always in use.
        least = Priority.HOST if self._view.fabric.mode.is_gateway else 0
        counted = (pair for pair in zip(event.rules, event.bytes, strict=True) if pair[0].priority >= least)
        for rule, count in counted:
            for totals, key in ((sent, sender_of(rule)), (received, receiver_of(rule))):
                if count is None:
                    uncounted.add(key)
                elif key:
                    totals[key] += count
        earlier = self._activity.get(event.dpid, {})
        self._activity[event.dpid] = activities = {}
        requests = []
        for number in self._view.fabric.edge_ports.get(event.dpid, ()):
            for host in list(hosts.on_port(Port(event.dpid, number))):
                key = host.key
                activity = activities[key] = earlier.get(key) or _Activity(hosts.last_heard(key))
                spoke = sent[key] not in (0, activity.sent)
                busy = spoke or received[key] not in (0, activity.received) or key in rerouted or key in next_hops
                activity.sent = sent[key]
                activity.received = received[key]
                hosts.set_busy(key, busy)
                if spoke:
                    hosts.hear(key, uptime)
                if busy or key in uncounted:
                    activity.used = uptime
                requests += self._age(host, activity, key in sent, uptime)
        return requests

    def _age(self, host: Host, activity: _Activity, sending_shows: bool, uptime: float) -> list[PacketOut]:
        hosts = self._view.hosts
        timeout = self._view.config.host_timeout
        silence = uptime - hosts.last_heard(host.key)
        if min(silence, uptime - activity.used) > timeout / 2:
            hosts.take_rules(host.key)
        if silence <= timeout:
            activity.asks = 0
            return []
        addresses = hosts.addresses(host.key)
        if host.key in hosts.programmed:
            if addresses and activity.asks < ASKS:
                activity.asks += 1
                return self._ask(host, addresses[-1], uptime)
            if not addresses and not sending_shows:
                return []
        hosts.forget(host.key)
        return []
