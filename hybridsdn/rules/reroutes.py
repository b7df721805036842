"""The rules of a reroute. This is hybrid path deployment: a rule only where the path leaves the default route."""

from hybridsdn.model.flows import FlowSize, Reroute
from hybridsdn.model.hosts import Port
from hybridsdn.routing.fabric import Fabric
from hybridsdn.routing.flow_route import Leg
from hybridsdn.rules.edge.entrances import entrance_fields, retag
from hybridsdn.rules.forwarding import Exits, SwitchRules
from hybridsdn.rules.matches import Match, flow_fields, flow_match, match
from hybridsdn.rules.pipeline import TAGGED, Priority
from hybridsdn.rules.rule import (
    UNTAGGED,
    VID_PRESENT,
    Action,
    CookieMetadata,
    DecTtl,
    Kind,
    PushTag,
    Rule,
    SetMac,
    SetTag,
)

_PRIORITIES: dict[FlowSize, Priority] = {
    "host-pair": Priority.HOST_PAIR,
    "prefix-pair": Priority.PREFIX_PAIR,
    "switch-to-host": Priority.SWITCH_TO_HOST,
    "switch-pair": Priority.SWITCH_PAIR,
}


def _priority(reroute: Reroute) -> Priority:
    yields = reroute.flow.by_ingress or reroute.nesting.holds_narrower
    return _PRIORITIES[reroute.flow.size] if yields else Priority.REROUTE


def reroute_match(fabric: Fabric, reroute: Reroute) -> Match:
    """What all of a reroute's rules have in common, as `Rule.flow_match` gives it."""
    destination = fabric.vlans.destination(reroute.receiver) if reroute.flow.vlan else None
    return flow_match(reroute.flow, fabric.swids, destination.tag if destination else 0)


def reroute_rules(fabric: Fabric, reroute: Reroute, leg: Leg, exits: Exits) -> SwitchRules:
    tag, receiver, policy = leg.destination
    start = fabric.network.switches[leg.source].dpid
    vlan = reroute.flow.vlan
    ingress = fabric.swids.get(reroute.sender.port.dpid, 0)
    cookie_bits = CookieMetadata.of(leg.destination, ingress, reroute.acknowledgements, bool(vlan))
    # A rule in the ingress table sees only what the switch's own hosts send.
    at_ingress = reroute.flow.size == "switch-to-host" or reroute.nesting.in_ingress_table
    in_ports = {far.dpid: far.number for _, far in reroute.hops if reroute.flow.by_ingress}
    for dpid, way in exits.items():
        pipeline = fabric.profiles[dpid].pipeline
        fields = flow_fields(reroute.flow)
        if dpid in in_ports:
            fields["in_port"] = in_ports[dpid]
        table = pipeline.reroute
        priority: int = Priority.POLICY_REROUTE if policy else _priority(reroute)
        actions: list[Action] = [DecTtl()] if fabric.mode.routes_by_prefix else []
        actions += (SetMac(*item) for item in fabric.mode.next_hop_macs(fabric, Port(dpid, way.port)).items())
        if mac := fabric.mode.destination_mac(receiver):
            fields["eth_dst"] = mac
            if fabric.edge.settings.vlans and not fabric.mode.routes_by_prefix:
                # A VLAN may have the same addresses, and other routes.
                fields["vlan_vid"] = UNTAGGED
        if dpid == start and (policy or at_ingress or fabric.punts_new_flows or pipeline.single_table):
            # No later table is left to send it on, so this rule does all that the ingress does.
            table = pipeline.ingress
            priority = Priority.POLICY_START if policy else priority
            if vlan:
                entrance = fabric.vlans.usual_entrance(reroute.sender)
                priority += TAGGED
                fields |= entrance_fields(entrance) | {"eth_dst": reroute.receiver.mac}
                actions += retag(entrance.tag, tag)
            elif tag:
                fields |= {"vlan_vid": UNTAGGED} | ({} if policy else {"eth_dst": reroute.receiver.mac})
                fields |= {} if leg.in_port is None else {"in_port": leg.in_port}
                actions += PushTag(), SetTag(tag)
        elif tag:
            fields["vlan_vid"] = VID_PRESENT | tag
        yield dpid, Rule(Kind.REROUTE, table, priority, match(**fields), (*actions, way), cookie_bits=cookie_bits)
