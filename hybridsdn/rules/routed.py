"""The rules of a routed network. A packet keeps the gateway's MAC address until its last switch."""

from hybridsdn.model.hosts import CONTROLLER_MAC, Destination, Host
from hybridsdn.model.subnets import Attachment
from hybridsdn.rules.forwarding import Exits, SwitchRules, route_key, route_rules
from hybridsdn.rules.matches import address_fields, match
from hybridsdn.rules.pipeline import Pipelines, Priority
from hybridsdn.rules.rule import CONTROLLER, IN_PORT, CookieMetadata, DecTtl, Kind, Meter, Output, Rule, RuleKey, SetMac


def _to_neighbour(key: RuleKey, cookie_bits: int, neighbour: Host, turns: bool) -> SwitchRules:
    """With `turns`, also for what came in by the neighbour's own port, which OpenFlow otherwise drops."""
    dpid, number = neighbour.port
    table, priority, fields = key
    rewrite = DecTtl(), SetMac("eth_src", CONTROLLER_MAC), SetMac("eth_dst", neighbour.mac)
    yield dpid, Rule(Kind.DELIVERY, table, priority, fields, (*rewrite, Output(number)), cookie_bits=cookie_bits)
    if turns:
        back = match(in_port=number, **dict(fields))
        yield dpid, Rule(Kind.DELIVERY, table, priority + 1, back, (*rewrite, Output(IN_PORT)), cookie_bits=cookie_bits)


def neighbour_rules(pipelines: Pipelines, address: str, neighbour: Host, turns: bool) -> SwitchRules:
    fields = match(eth_dst=CONTROLLER_MAC, **address_fields("dst", address))
    return _to_neighbour((pipelines[neighbour.port.dpid].default, Priority.HOST, fields), 0, neighbour, turns)


def prefix_rules(
    pipelines: Pipelines, attachment: Attachment, next_hop: Host | None, metered: bool, exits: Exits
) -> SwitchRules:
    """Its last switch sends to the next hop if that is known, and else to the controller, which looks for it."""
    destination = Destination(0, attachment.prefix)
    yield from route_rules(pipelines, destination, exits, (DecTtl(),))
    key = route_key(pipelines[attachment.dpid], destination)
    cookie_bits = CookieMetadata.of(destination)
    if next_hop:
        yield from _to_neighbour(key, cookie_bits, next_hop, turns=True)
    else:
        # A scan of the subnet must not use up the meter that the answers need.
        meter = Meter.NOISY if metered else None
        yield attachment.dpid, Rule(Kind.DELIVERY, *key, (Output(CONTROLLER),), meter=meter, cookie_bits=cookie_bits)
