"""Where each stage's rules go. docs/forwarding.md lists the rules."""

from enum import IntEnum

from hybridsdn.model.profile import MULTI_TABLE, Pipeline


class Priority(IntEnum):
    """One order for all stages, so that they can also share a table."""

    BLOCK = 4000
    """An edge port that is shut to end a loop."""
    POLICY_START = 1900
    RETURN = 1400
    """A waypoint's device; above it by the priority of their route, the packets that go on from there."""
    GUARD = 1000
    """A policy's packets as they enter; above it by the priority of their route, those that have a way."""
    PROBE = 900
    FABRIC_PORT = 800
    REFUSE = 700
    POLICY_REROUTE = 698
    ADMIT = 600
    SNOOP = 500
    STRAY = 401
    """Packets with a policy's tag and no route."""
    REROUTE = 400
    LOCAL = 395
    ASK = 390
    HOST_PAIR = 380
    PREFIX_PAIR = 370
    """Reroutes of these two sizes step down from REROUTE only while a narrower one lies inside them."""
    SWITCH_TO_HOST = 360
    SWITCH_PAIR = 350
    HOST = 300
    FLOOD = 200
    COPY = 199
    """Multicast that the controller has to copy."""
    VLAN_ROUTE = 102
    ROUTE = 100
    PREFIX = 10
    """And two more for each bit of its length."""
    MISS = 0


TAGGED = 2000
"""What is added for frames that come from a host with a tag, or in a VLAN. Other rules never get those."""
UNDER_POLICY = Priority.STRAY + 1 - Priority.PREFIX
"""What a policy's tag adds to the priority of a route."""


class Pipelines(dict[int, Pipeline]):
    """By datapath id. It lists only the unusual ones, so that it stays equal as usual switches join."""

    def __missing__(self, dpid: int) -> Pipeline:
        return MULTI_TABLE
