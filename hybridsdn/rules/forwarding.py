"""The rules that carry unicast by default: routes, and those of each host."""

from collections.abc import Collection, Iterator, Mapping
from functools import lru_cache

from hybridsdn.model.addresses import length_of
from hybridsdn.model.hosts import CONTROLLER_MAC, Destination, Host
from hybridsdn.model.profile import Pipeline
from hybridsdn.rules.matches import Value, address_fields, match
from hybridsdn.rules.pipeline import UNDER_POLICY, Pipelines, Priority
from hybridsdn.rules.rule import (
    UNTAGGED,
    VID_PRESENT,
    Action,
    CookieMetadata,
    Exit,
    Kind,
    Output,
    PopTag,
    PushTag,
    Rule,
    RuleKey,
    SetTag,
)

SwitchRules = Iterator[tuple[int, Rule]]
"""Rules, each with its switch's datapath id."""
Exits = Mapping[int, Exit]


def _route_key(pipeline: Pipeline, destination: Destination) -> RuleKey:
    tag, receiver, policy = destination
    fields: dict[str, Value] = {"vlan_vid": VID_PRESENT | tag} if tag else {}
    priority: int = Priority.ROUTE
    if "/" in receiver:
        fields |= address_fields("dst", receiver) | {"eth_dst": CONTROLLER_MAC}
        priority = Priority.PREFIX + 2 * length_of(receiver)
    elif receiver:
        fields["eth_dst"] = receiver
        # Those of the untagged network match any tag.
        priority = Priority.VLAN_ROUTE if tag and not policy else priority
    return pipeline.default, priority + UNDER_POLICY if policy else priority, match(**fields)


# A route is looked up by all its shorter prefixes. Hosts come and go, so only the latest of them are kept.
_prefix_key = lru_cache(maxsize=65_536)(_route_key)
_host_key = lru_cache(maxsize=1024)(_route_key)


def route_key(pipeline: Pipeline, destination: Destination) -> RuleKey:
    return (_prefix_key if "/" in destination.receiver else _host_key)(pipeline, destination)


def route_rules(
    pipelines: Pipelines, destination: Destination, exits: Exits, hop: tuple[Action, ...] = ()
) -> SwitchRules:
    """`hop` is what each switch does before it sends."""
    cookie_bits = CookieMetadata.of(destination)
    shared = dict[tuple[Pipeline | None, Exit], Rule]()
    for dpid, way in exits.items():
        if (rule := shared.get(alike := (pipelines.get(dpid), way))) is None:
            rule = shared[alike] = Rule(
                Kind.ROUTE, *route_key(pipelines[dpid], destination), (*hop, way), cookie_bits=cookie_bits
            )
        yield dpid, rule


def admission_rules(pipeline: Pipeline, host: Host, punts_new_flows: bool) -> SwitchRules:
    """Where switches ask about new flows, those that stay on the switch have no path to ask for."""
    dpid, number = host.port
    if not pipeline.single_table:
        sender = match(in_port=number, eth_src=host.mac)
        yield dpid, Rule(Kind.INGRESS, pipeline.admit, Priority.ADMIT, sender, goto=pipeline.ingress)
    if punts_new_flows:
        local = match(vlan_vid=UNTAGGED, eth_dst=host.mac)
        yield dpid, Rule(Kind.DELIVERY, pipeline.ingress, Priority.LOCAL, local, (Output(number),))


def destination_rules(pipelines: Pipelines, host: Host, exits: Exits) -> SwitchRules:
    destination = Destination(0, host.mac)
    egress, number = host.port
    yield from route_rules(pipelines, destination, exits)
    # It has the key of a route, so when the host moves the one replaces the other.
    yield egress, Rule(Kind.DELIVERY, *route_key(pipelines[egress], destination), (Output(number),))


def tag_rules(pipelines: Pipelines, host: Host, swid: int, senders: Collection[int], exits: Exits) -> SwitchRules:
    """`senders` are the other switches at which the host's traffic may enter. Only single tables need `exits`."""
    egress = host.port.dpid
    out = Output(host.port.number)
    arriving = match(vlan_vid=VID_PRESENT | swid, eth_dst=host.mac)
    yield egress, Rule(Kind.DELIVERY, pipelines[egress].default, Priority.HOST, arriving, (PopTag(), out))
    leaving = match(vlan_vid=UNTAGGED, eth_dst=host.mac)
    yield egress, Rule(Kind.DELIVERY, pipelines[egress].ingress, Priority.HOST, leaving, (out,))
    push = PushTag(), SetTag(swid)
    shared = dict[Pipeline | None, Rule]()
    for dpid in senders:
        if (rule := shared.get(pipelines.get(dpid))) is None:
            pipeline = pipelines[dpid]
            if pipeline.single_table:
                rule = Rule(Kind.ROUTE, pipeline.ingress, Priority.HOST, leaving, (*push, exits[dpid]))
            else:
                rule = Rule(Kind.INGRESS, pipeline.ingress, Priority.HOST, leaving, push, goto=pipeline.reroute)
                shared[pipelines.get(dpid)] = rule
        yield dpid, rule
