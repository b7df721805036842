"""What the core asks the outside to do."""

from dataclasses import dataclass

from hybridsdn.planning.question import Question
from hybridsdn.rules.rule import Meter, Rule


@dataclass(frozen=True)
class ToSwitch:
    dpid: int


@dataclass(frozen=True)
class FlowMod(ToSwitch):
    rule: Rule
    remove: bool = False


@dataclass(frozen=True)
class Barrier(ToSwitch):
    pass


@dataclass(frozen=True)
class PacketOut(ToSwitch):
    ports: tuple[int, ...]
    data: bytes


@dataclass(frozen=True)
class ReadMeterSupport(ToSwitch):
    pass


@dataclass(frozen=True)
class SetMeters(ToSwitch):
    rates: dict[Meter, int]
    """Packets a second."""


@dataclass(frozen=True)
class ReadRules(ToSwitch):
    pass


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
    question: Question


Message = ToSwitch | Disconnect | Solve
