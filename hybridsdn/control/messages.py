"""What the core asks the outside to do."""

from dataclasses import dataclass

from hybridsdn.model.hosts import Port
from hybridsdn.model.orders import StoredOrders
from hybridsdn.planning.question import SolveRequest
from hybridsdn.rules.rule import Group, Meter, Rule


@dataclass(frozen=True)
class ToSwitch:
    dpid: int


@dataclass(frozen=True)
class FlowMod(ToSwitch):
    rule: Rule
    remove: bool = False


@dataclass(frozen=True)
class GroupMod(ToSwitch):
    group: Group
    remove: bool = False
    exists: bool = False


@dataclass(frozen=True)
class Barrier(ToSwitch):
    batch: int = 0
    """The number of the batch of changes that it ends, if it ends one."""


@dataclass(frozen=True)
class PacketOut(ToSwitch):
    ports: tuple[int, ...]
    data: bytes
    in_port: int | None = None
    """The port that it is to count as coming from."""


@dataclass(frozen=True)
class ReadTableFeatures(ToSwitch):
    pass


@dataclass(frozen=True)
class SendExpired(ToSwitch):
    """Have the switch send the controller the packets whose TTL runs out."""


@dataclass(frozen=True)
class ReadMeterSupport(ToSwitch):
    pass


@dataclass(frozen=True)
class SetMeters(ToSwitch):
    rates: dict[Meter, int]
    """Packets a second."""
    first_id: int
    """That of the first `Meter`, in this message and in all later rules. The others follow it."""
    modify: bool = True
    """Whether a meter that is already there is given its rate too."""


@dataclass(frozen=True)
class ReadMeters(ToSwitch):
    pass


@dataclass(frozen=True)
class DeleteMeter(ToSwitch):
    number: int


@dataclass(frozen=True)
class ReadRules(ToSwitch):
    foreign_too: bool = False


@dataclass(frozen=True)
class ReadGroupSupport(ToSwitch):
    pass


@dataclass(frozen=True)
class ReadGroups(ToSwitch):
    pass


@dataclass(frozen=True)
class ReadTables(ToSwitch):
    pass


@dataclass(frozen=True)
class ReadPorts(ToSwitch):
    pass


@dataclass(frozen=True)
class ReadProbeCounter(ToSwitch):
    pass


@dataclass(frozen=True)
class ReadPort(ToSwitch):
    number: int
    about: Port
    """The port whose link is in doubt."""


@dataclass(frozen=True)
class SetRole(ToSwitch):
    master: bool
    generation: int


@dataclass(frozen=True)
class ReadPortCounters(ToSwitch):
    pass


@dataclass(frozen=True)
class ReadRerouteCounters(ToSwitch):
    pass


@dataclass(frozen=True)
class Disconnect:
    dpid: int


@dataclass(frozen=True)
class Solve:
    request: SolveRequest


COUNTER_READS = (ReadPortCounters, ReadProbeCounter, ReadRerouteCounters)


@dataclass(frozen=True)
class StoreOrders:
    stored: StoredOrders
    generation: int | None
    """That of the lease under which it is asked, if there is one."""


@dataclass(frozen=True)
class RaiseGeneration:
    refused: int
    """The generation id that a switch found stale."""


Message = ToSwitch | Disconnect | Solve | StoreOrders | RaiseGeneration
