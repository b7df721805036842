"""What the operator must be told of capacities that are guesses, or that a link's shaping contradicts."""

from collections import defaultdict
from collections.abc import Sequence

from hybridsdn.config.schema import Config
from hybridsdn.control.topology.capacities import Capacities
from hybridsdn.control.topology.view import NetworkView
from hybridsdn.model.hosts import Port
from hybridsdn.model.network import DEFAULT_CAPACITY
from hybridsdn.model.units import format_rate
from hybridsdn.routing.fabric import Hop

_LISTED = 3
# A configured capacity may be a little above the shaping, or any amount below it to leave headroom.
_CONTRADICTION = 1.25


def some(names: Sequence[str]) -> str:
    more = f" and {len(names) - _LISTED} more" if len(names) > _LISTED else ""
    return ", ".join(names[:_LISTED]) + more


def link_name(config: Config, hop: Hop) -> str:
    return " > ".join(config.switch_name(port.dpid) for port in hop)


def link_problems(view: NetworkView, capacities: Capacities) -> list[str]:
    config = view.config
    by_source: dict[str, list[str]] = defaultdict(list)
    contradicted = []
    for one, other in view.fabric.ends:
        name = link_name(config, (one, other))
        rate, source = capacities.of_link(config, one, other)
        by_source[source].append(name)
        if (shaped := capacities.shaped_rate(one)) and rate > _CONTRADICTION * shaped:
            contradicted.append(f"{name} ({format_rate(shaped)}, not {format_rate(rate)})")
    # 'link_capacity' would also replace the capacities that are known.
    key = "'link_capacity'"
    if by_source["shaping"] or by_source["port"]:
        key = "their 'capacity' under 'links', or 'link_capacity' for all"
    found = []
    if names := by_source["nominal"]:
        found.append(
            f"the capacity of {some(names)} is a guess: a veth or other virtual port reports a nominal speed, and no "
            f"shaping of it is in sight, so congestion there goes unseen; shape the links, or set {key}"
        )
    if names := by_source["assumed"]:
        found.append(
            f"the capacity of {some(names)} is a guess: the ports report speed 0, so "
            f"{format_rate(DEFAULT_CAPACITY)} is assumed; set {key}"
        )
    if contradicted:
        found.append(
            f"shaping holds {some(contradicted)} below the configured capacity; "
            "correct or remove 'link_capacity', or the 'capacity' under 'links'"
        )
    return found


def host_link_problems(view: NetworkView, capacities: Capacities) -> list[str]:
    """A host's link that is nominally fast does no harm, as the links between switches are then the limit."""
    config = view.config
    assumed: list[Port] = []
    for port in view.fabric.edge_capacity:
        if capacities.of_edge(config, port).source == "assumed" and view.hosts.has_hosts(port):
            assumed.append(port)
    if not assumed or not view.fabric.ends:
        return []
    names = [f"{config.switch_name(port.dpid)} port {port.number}" for port in assumed]
    return [
        f"the capacity of the hosts' links on {some(names)} is a guess: the ports report speed 0, so "
        f"{format_rate(DEFAULT_CAPACITY)} is assumed; set 'host_link_capacity'"
    ]
