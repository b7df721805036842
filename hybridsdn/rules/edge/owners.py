"""Which host a rule is for, read from the rule alone. Each function gives a `Host.key`."""

from hybridsdn.model.hosts import CONTROLLER_MAC, in_vlan
from hybridsdn.rules.rule import Kind, Rule, SetMac


def addressee(rule: Rule) -> str | None:
    """The host whose frames a rule matches, or to which it addresses them."""
    mac = next(
        (action.mac for action in rule.actions if isinstance(action, SetMac) and action.field == "eth_dst"), None
    )
    named = mac or next((value for name, value in rule.match if name == "eth_dst"), None)
    return in_vlan(named, rule.vlan) if isinstance(named, str) and named != CONTROLLER_MAC else None


def receiver_of(rule: Rule) -> str | None:
    """The host to which a rule delivers."""
    return addressee(rule) if rule.kind == Kind.DELIVERY else None


def sender_of(rule: Rule) -> str | None:
    """The host whose frames a rule lets in."""
    named = rule.kind == Kind.INGRESS and next((value for name, value in rule.match if name == "eth_src"), None)
    return in_vlan(named, rule.vlan) if isinstance(named, str) else None
