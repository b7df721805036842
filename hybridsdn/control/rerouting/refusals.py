"""The kinds of reroute rule that switches have refused."""

from collections.abc import Iterable

from hybridsdn.config.schema import Config
from hybridsdn.model.flows import ANY, SCTP, TCP, UDP, FlowKey

_PROTOCOLS = {TCP: "TCP", UDP: "UDP", SCTP: "SCTP"}


def _kind(flow: FlowKey) -> str:
    """Flows of one kind have rules with the same match fields."""
    protocol = "" if flow.protocol == ANY else f"{_PROTOCOLS.get(flow.protocol, 'other')} "
    return f"IPv{6 if ':' in flow.dst else 4} {protocol}{flow.size}{' in a VLAN' if flow.vlan else ''}"


class RerouteRefusals:
    """Owns which kinds of flow each switch cannot have a rule for. Each is tried again after a number of periods."""

    def __init__(self) -> None:
        self._refused: dict[tuple[int, str], tuple[str, int]] = {}
        """The switch's reason, and the periods since."""

    def add(self, dpid: int, flow: FlowKey, reason: str) -> None:
        self._refused[dpid, _kind(flow)] = reason, 0

    def age(self, most_periods: int) -> None:
        self._refused = {key: (why, age + 1) for key, (why, age) in self._refused.items() if age < most_periods}

    def forget(self, dpid: int) -> None:
        self._refused = {key: refusal for key, refusal in self._refused.items() if key[0] != dpid}

    def any_refuses(self, dpids: Iterable[int], flow: FlowKey) -> bool:
        return bool(self._refused) and any((dpid, _kind(flow)) in self._refused for dpid in dpids)

    def problems(self, config: Config) -> list[str]:
        return [
            f"{config.switch_name(dpid)} refused a reroute rule ({why}), so it moves no flow of the kind '{kind}'; "
            "'hybridsdn probe' shows what it takes, and 'flow' sets the size of flows"
            for (dpid, kind), (why, _) in self._refused.items()
        ]
