"""What the core is told."""

from dataclasses import dataclass
from typing import Any

from hybridsdn.control.messages import ToSwitch
from hybridsdn.measure.shaping import LocalInterface
from hybridsdn.model.flows import Collected, FlowReport
from hybridsdn.model.hosts import Port
from hybridsdn.model.link_states import LinkStates
from hybridsdn.model.orders import StoredOrders
from hybridsdn.model.profile import TableFeatures
from hybridsdn.planning.question import Decision, SolveRequest
from hybridsdn.rules.matches import Match
from hybridsdn.rules.rule import Group, Rule, RuleKey

NOT_OUR_METER = 0
"""In a rule that is read back, a meter that has none of our ids. Ours are read back as their `Meter`."""


@dataclass(frozen=True)
class PortInfo:
    port: Port
    mac: str
    up: bool
    speed: float
    """0 if the switch does not say."""
    name: str = ""


@dataclass(frozen=True)
class SwitchConnected:
    dpid: int
    ports: tuple[PortInfo, ...]


@dataclass(frozen=True)
class ConnectionFault:
    """A connection was closed for what it sent, perhaps before it gave a datapath id."""

    dpid: int | None
    address: str
    cause: str
    """In words that follow 'it'."""
    was_in_use: bool = False


@dataclass(frozen=True)
class DuplicateDpid:
    """Two live connections, from these places, have one datapath id. It is repeated while they do."""

    dpid: int
    in_use: str
    waiting: str


@dataclass(frozen=True)
class FromSwitch:
    dpid: int


@dataclass(frozen=True)
class SwitchGone(FromSwitch):
    pass


@dataclass(frozen=True)
class PortChanged(FromSwitch):
    info: PortInfo
    removed: bool = False


@dataclass(frozen=True)
class PortsRead(FromSwitch):
    ports: tuple[PortInfo, ...]
    in_band_mac: str | None = None
    """The address of its LOCAL port, if it connects from beyond loopback and so might use that port to."""


@dataclass(frozen=True)
class PacketIn(FromSwitch):
    port: int
    data: bytes
    table: int = 0


@dataclass(frozen=True)
class PacketInsLost(FromSwitch):
    """The controller was too far behind to queue some."""

    port: int


@dataclass(frozen=True)
class BarrierDone(FromSwitch):
    batch: int = 0


@dataclass(frozen=True)
class OpenFlowError(FromSwitch):
    request: ToSwitch | None
    reason: str
    table_full: bool = False
    missing: bool = False
    """The rule's group or meter is not in the switch."""
    bad_match: bool = False
    demoted: bool = False
    """Another controller is the switch's master."""
    stale: bool = False
    """The switch has seen a later generation id than that of the role request."""


@dataclass(frozen=True)
class MeterSupport(FromSwitch):
    usable: bool
    highest_id: int = 0
    in_doubt: bool = False
    """Whether the answer contradicts itself."""


@dataclass(frozen=True)
class MetersRead(FromSwitch):
    rates: dict[int, int | None]
    """By id, the packets a second past which a meter drops; None for any other kind of meter."""


@dataclass(frozen=True)
class MeterWanted(FromSwitch):
    """Another application was refused a meter, because the switch has one with that id."""

    number: int


@dataclass(frozen=True)
class GroupSupport(FromSwitch):
    failover: bool
    select: bool
    in_doubt: bool = False
    """Whether the answer contradicts itself."""


@dataclass(frozen=True)
class TablesDescribed(FromSwitch):
    tables: dict[int, TableFeatures]


@dataclass(frozen=True)
class GroupsRead(FromSwitch):
    sound: frozenset[Group]
    altered: frozenset[Group]


@dataclass(frozen=True)
class RuleRemoved(FromSwitch):
    key: RuleKey


@dataclass(frozen=True)
class TablesRead(FromSwitch):
    content: dict[str, Any]
    """All rules and groups, as JSON."""


@dataclass(frozen=True)
class PortRead(FromSwitch):
    number: int
    about: Port
    received: int
    sent: int = 0


@dataclass(frozen=True)
class RoleSet(FromSwitch):
    master: bool
    generation: int


@dataclass(frozen=True)
class ForeignRule:
    """Another application's."""

    table: int
    priority: int
    match: Match
    goto: int | None = None
    meter: int | None = None
    has_extensions: bool = False
    """Whether it has a vendor's actions, which may lead to any table."""


@dataclass(frozen=True)
class RulesRead(FromSwitch):
    rules: tuple[Rule, ...]
    foreign: tuple[ForeignRule, ...] | None = None
    """None if they were not asked for."""
    bytes: tuple[int | None, ...] = ()
    """What each of `rules` has carried; None if the switch does not count it."""


@dataclass(frozen=True)
class PortCounters(FromSwitch):
    sent: dict[int, int]
    received: dict[int, int]
    """Bytes by port number. A counter that the switch does not keep is left out."""
    age: int = 0
    """Seconds for which its oldest port has existed; 0 if it does not say."""


@dataclass(frozen=True)
class ProbeCounter(FromSwitch):
    bytes: int
    """Of the rules that send LLDP to the controller."""


@dataclass(frozen=True)
class RerouteCounters(FromSwitch):
    bytes: dict[Rule, int]


@dataclass(frozen=True)
class Solved:
    decision: Decision | None
    error: str = ""
    request: SolveRequest | None = None
    """The one that it answers, if it may be another than the last."""


@dataclass(frozen=True)
class Elected:
    generation: int | None
    """The present leader's, if one is known."""
    until: float
    """When this controller's lease runs out; in the past if it holds none."""


@dataclass(frozen=True)
class OrdersRead:
    stored: StoredOrders


@dataclass(frozen=True)
class OrdersStored:
    stored: StoredOrders | None
    """None if the attempt failed."""


@dataclass(frozen=True)
class LinkStatesRead:
    states: LinkStates | None
    error: str = ""


@dataclass(frozen=True)
class InterfacesRead:
    """The network interfaces of the controller's machine, by name."""

    interfaces: dict[str, LocalInterface]


@dataclass(frozen=True)
class Inspect:
    dpid: int | None = None
    """The one switch to read, if not all."""


@dataclass(frozen=True)
class StartPolling:
    pass


@dataclass(frozen=True)
class StartOptimizing:
    pass


Event = (
    SwitchConnected
    | ConnectionFault
    | DuplicateDpid
    | FromSwitch
    | FlowReport
    | Collected
    | Solved
    | Elected
    | OrdersRead
    | OrdersStored
    | LinkStatesRead
    | InterfacesRead
    | Inspect
    | StartPolling
    | StartOptimizing
)
