"""A rule's actions in words, as the API, `trace` and `verify` show them."""

from hybridsdn.model.hosts import LOCAL
from hybridsdn.rules.rule import (
    CONTROLLER,
    IN_PORT,
    NORMAL,
    Action,
    DecTtl,
    Failover,
    Output,
    PopTag,
    PushTag,
    Select,
    SetMac,
    SetTag,
)

_PORT_NAMES = {CONTROLLER: "controller", IN_PORT: "in_port", NORMAL: "normal", LOCAL: "LOCAL"}


def _port(number: int) -> str:
    return _PORT_NAMES.get(number, str(number))


def describe_action(action: Action) -> str:
    match action:
        case Output(port):
            return f"output {_port(port)}"
        case Failover(port, backup):
            return f"output {_port(port)}, or {_port(backup)} if that is down"
        case Select(ports):
            return f"output one of {' '.join(map(_port, ports))}"
        case PushTag():
            return "push vlan"
        case SetTag(swid):
            return f"set vlan {swid}"
        case PopTag():
            return "pop vlan"
        case SetMac(field, mac):
            return f"set {field} {mac}"
        case DecTtl():
            return "decrement ttl"
    return "unknown"
