"""What it costs to do without a default rule.

A rule is essential unless it is listed here as optional, so a new kind of rule cannot go missing unnoticed. Without
an optional one, its packets meet a rule that sends them to the controller or passes them on as usual.
"""

from hybridsdn.rules.matches import MULTICAST
from hybridsdn.rules.pipeline import Priority
from hybridsdn.rules.rule import CONTROLLER, Kind, Meter, Output, Rule

_NOISY_PORTS = "a noisy port's packet-ins are not limited apart"
_OPTIONAL_PUNTS: dict[int, str] = {
    Priority.SNOOP: "some ARP, DHCP or IPv6 neighbour discovery does not reach the controller",
    Priority.ASK: "some new flows take the default route in spite of 'new_flows: sdn-path'",
    Priority.COPY: "multicast is not limited apart from ARP",
}
_ABOVE_A_PUNT = (Priority.PROBE + 1, Priority.SNOOP + 1, Priority.MISS + 1)


def cost_of_missing(rule: Rule) -> str | None:
    """What is lost without an optional rule; None for an essential one."""
    priority = rule.plain_priority
    if rule.kind == Kind.SETUP and rule.actions == (Output(CONTROLLER),):
        return (
            _NOISY_PORTS if rule.meter == Meter.NOISY and priority in _ABOVE_A_PUNT else _OPTIONAL_PUNTS.get(priority)
        )
    copies = rule.kind in (Kind.INGRESS, Kind.DELIVERY) and ("eth_dst", MULTICAST) in rule.match
    if copies and priority in (Priority.FLOOD, Priority.FLOOD + 1):
        return "the controller copies its broadcast and multicast, at a limited rate"
    return None


def leads_from_table_0(rule: Rule) -> bool:
    """Whether it only passes all packets on to a pipeline that starts in a later table."""
    return rule.table == 0 and not rule.match and rule.goto is not None
