"""The rules of a policy's traffic, which has VLAN ids of its own, and so routes and backups of its own.

One id leads to the waypoint, and the other from there to each receiver. Whatever finds no such rule goes to the
controller, and never to the default routes.
"""

from collections.abc import Iterable
from typing import NamedTuple

from hybridsdn.model.addresses import within
from hybridsdn.model.edge_ports import PRIORITY_TAG
from hybridsdn.model.hosts import CONTROLLER_MAC, Destination
from hybridsdn.model.policy import Policy
from hybridsdn.routing.fabric import Fabric, PolicyTags
from hybridsdn.rules.forwarding import Exits, SwitchRules, route_key, route_rules
from hybridsdn.rules.matches import Match, Value, address_fields, address_in, match
from hybridsdn.rules.pipeline import TAGGED, UNDER_POLICY, Pipelines, Priority
from hybridsdn.rules.rule import (
    CONTROLLER,
    IN_PORT,
    UNTAGGED,
    VID_PRESENT,
    Action,
    CookieMetadata,
    DecTtl,
    Kind,
    Meter,
    Output,
    PopTag,
    PushTag,
    Rule,
    SetTag,
)
from hybridsdn.rules.setup import punt


class Steering(NamedTuple):
    """All that a policy's rules depend on, apart from routes."""

    policy: Policy
    tags: PolicyTags
    routed: bool
    entries: frozenset[int]
    """The switches that can tag what their hosts send."""
    turns: tuple[int, ...]
    """The links' ports on the waypoint's switch."""

    @classmethod
    def of(cls, fabric: Fabric, policy: Policy) -> "Steering":
        entries = (dpid for dpid, ports in fabric.edge_ports.items() if ports and fabric.profiles[dpid].vlan_push)
        turns = fabric.fabric_ports.get(policy.via, ()) if policy.via is not None and not policy.device else ()
        return cls(policy, fabric.policies[policy], fabric.mode.is_gateway, frozenset(entries), turns)

    def entering(self, route: Match = (), **more: Value) -> Match:
        """The policy's untagged packets, of those that a route takes."""
        own = address_in(route, "dst")
        dst = self.policy.dst
        fields = dict(route) | address_fields("src", self.policy.src) | more | {"vlan_vid": UNTAGGED}
        fields |= {} if own and within(own, dst) else address_fields("dst", dst)
        return match(**fields | ({"eth_dst": CONTROLLER_MAC} if self.routed else {}))


def guard_rules(fabric: Fabric, steering: Steering) -> SwitchRules:
    tags = steering.tags if steering.policy.via is not None else (steering.tags.onward,)
    for dpid, profile in fabric.profiles.items():
        pipeline = profile.pipeline
        meter = Meter.REFUSED if profile.meters else None
        for tag in tags:
            yield dpid, punt(pipeline.default, Priority.STRAY, match(vlan_vid=VID_PRESENT | tag), meter)
        # On every switch, as any port may come to have a host.
        yield dpid, punt(pipeline.ingress, Priority.GUARD, steering.entering(), meter)
        if any(port.dpid == dpid for port in fabric.edge.priority_ports):
            # The controller takes the priority tag off, and gives the packet to the tables again.
            fields = match(**dict(steering.entering()) | {"vlan_vid": VID_PRESENT | PRIORITY_TAG})
            yield dpid, punt(pipeline.ingress, TAGGED + Priority.GUARD, fields, Meter.NOISY if profile.meters else None)


def inward_rules(pipelines: Pipelines, steering: Steering, inward: Destination, exits: Exits) -> SwitchRules:
    """From every switch to the waypoint."""
    device = steering.policy.device
    entering = steering.entering()
    hop: tuple[Action, ...] = (DecTtl(),) if steering.routed else ()
    yield from route_rules(pipelines, inward, exits, hop)
    for dpid in steering.entries & exits.keys():
        actions = (*hop, PushTag(), SetTag(inward.tag), exits[dpid])
        yield (
            dpid,
            Rule(
                Kind.ROUTE,
                pipelines[dpid].ingress,
                Priority.GUARD + 1,
                entering,
                actions,
                cookie_bits=CookieMetadata.of(inward),
            ),
        )
    if device:
        dpid, number = device[0]
        pipeline = pipelines[device[0].dpid]
        yield dpid, Rule(Kind.DELIVERY, *route_key(pipeline, inward), (PopTag(), Output(number)))
        if dpid in steering.entries:
            yield dpid, Rule(Kind.INGRESS, pipeline.ingress, Priority.GUARD + 1, entering, (Output(number),))


def _tagged(rule: Rule, tag: int) -> Rule:
    # The controller sends a packet through the tables again as it came, so that one keeps its tag.
    leaves = rule.kind == Kind.DELIVERY and rule.exit != Output(CONTROLLER)
    fields = match(vlan_vid=VID_PRESENT | tag, **dict(rule.match))
    actions = (*rule.actions[:-1], PopTag(), rule.actions[-1]) if leaves else rule.actions
    return rule._replace(priority=rule.priority + UNDER_POLICY, match=fields, actions=actions)


def _turns(steering: Steering, rule: Rule) -> Iterable[Rule]:
    """A waypoint with no device changes the tag. The way on may be back out of any port, so each has a rule."""
    turn = _tagged(rule, steering.tags.inward)
    assert turn.exit
    for port in steering.turns:
        fields = match(in_port=port, **dict(turn.match))
        actions = turn.actions
        if rule.kind == Kind.ROUTE:
            way = Output(IN_PORT if turn.exit.port == port else turn.exit.port)
            actions = (*actions[:-1], SetTag(steering.tags.onward), way)
        yield turn._replace(match=fields, actions=actions)


def onward_rules(pipelines: Pipelines, steering: Steering, plain: SwitchRules) -> SwitchRules:
    """To one receiver. `plain` are the rules that would route untagged packets there over the policy's links."""
    policy = steering.policy
    tag = steering.tags.onward
    for dpid, rule in plain:
        push = (PushTag(), SetTag(tag)) if rule.kind == Kind.ROUTE else ()
        start = rule._replace(table=pipelines[dpid].ingress, actions=(*rule.actions[:-1], *push, rule.actions[-1]))
        if dpid in steering.entries and (policy.via is None or (policy.via == dpid and not policy.device)):
            yield dpid, start._replace(priority=Priority.GUARD + rule.priority, match=steering.entering(rule.match))
        if "in_port" in dict(rule.match):
            continue
        yield dpid, _tagged(rule, tag)
        if dpid == policy.via and policy.device:
            back = steering.entering(rule.match, in_port=policy.device[1].number)
            yield dpid, start._replace(priority=Priority.RETURN + rule.priority, match=back)
        elif dpid == policy.via:
            yield from ((dpid, turn) for turn in _turns(steering, rule))
