"""The events that hybridsdn's apps publish and the requests that they take. docs/apps.md describes them.

An app imports them as `from hybridsdn import events`, and handles them with `set_ev_cls`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from hybridsdn.control.flow_tables.foreign import ABOVE_OURS
from hybridsdn.control.operator.changes import Elephant, Host, Link, SwitchPort
from hybridsdn.control.operator.status import RerouteStatus
from hybridsdn.model.flows import FlowFields
from hybridsdn.openflow.framework import EventBase, EventReplyBase, EventRequestBase
from hybridsdn.openflow.ownership import has_our_cookie

__all__ = [
    "ABOVE_OURS",
    "DrainRequest",
    "EventElephant",
    "EventHostGone",
    "EventHostMoved",
    "EventHostSeen",
    "EventLinkDown",
    "EventLinkUp",
    "EventRerouteMade",
    "EventRerouteWithdrawn",
    "PinRequest",
    "Reply",
    "UndrainRequest",
    "UnpinRequest",
    "has_our_cookie",
]


@dataclass
class EventLinkUp(EventBase):
    link: Link


@dataclass
class EventLinkDown(EventBase):
    link: Link


@dataclass
class EventHostSeen(EventBase):
    host: Host


@dataclass
class EventHostMoved(EventBase):
    host: Host
    previous: SwitchPort


@dataclass
class EventHostGone(EventBase):
    host: Host


@dataclass
class EventElephant(EventBase):
    elephant: Elephant


@dataclass
class EventRerouteMade(EventBase):
    reroute: RerouteStatus


@dataclass
class EventRerouteWithdrawn(EventBase):
    reroute: RerouteStatus


class _Request(EventRequestBase):
    def __post_init__(self) -> None:
        super().__init__()
        self.dst = "hybridsdn.forwarding"


@dataclass
class PinRequest(_Request):
    """Hold a flow to a path of switches' names. With none, to the path that it has now."""

    flow: FlowFields | Mapping[str, Any]
    path: Sequence[str] | None = None


@dataclass
class UnpinRequest(_Request):
    flow: FlowFields | Mapping[str, Any]


@dataclass
class DrainRequest(_Request):
    """Take traffic off a switch; or with `neighbour` or `port`, off its links to there."""

    switch: str
    neighbour: str | None = None
    port: int | None = None


@dataclass
class UndrainRequest(_Request):
    switch: str
    neighbour: str | None = None
    port: int | None = None


@dataclass
class Reply(EventReplyBase):
    dst: str
    request: PinRequest | UnpinRequest | DrainRequest | UndrainRequest
    error: str | None
    """Why the request was not carried out, or None if it was."""
