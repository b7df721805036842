"""What the core is told."""

from dataclasses import dataclass

from hybridsdn.control.messages import ToSwitch
from hybridsdn.model.flows import Collected, FlowReport
from hybridsdn.model.hosts import Port
from hybridsdn.planning.question import Decision
from hybridsdn.rules.rule import Rule


@dataclass(frozen=True)
class PortInfo:
    port: Port
    mac: str
    up: bool
    speed: float
    """0 if the switch does not say."""


@dataclass(frozen=True)
class SwitchConnected:
    dpid: int
    ports: tuple[PortInfo, ...]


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
class PacketIn(FromSwitch):
    port: int
    data: bytes


@dataclass(frozen=True)
class BarrierDone(FromSwitch):
    pass


@dataclass(frozen=True)
class Refused(FromSwitch):
    request: ToSwitch | None
    reason: str
    table_full: bool = False


@dataclass(frozen=True)
class MeterSupport(FromSwitch):
    usable: bool


@dataclass(frozen=True)
class RulesRead(FromSwitch):
    rules: tuple[Rule, ...]


@dataclass(frozen=True)
class PortCounters(FromSwitch):
    sent: dict[int, int]
    received: dict[int, int]
    """Bytes by port number. A counter that the switch does not keep is left out."""


@dataclass(frozen=True)
class RerouteCounters(FromSwitch):
    bytes: dict[Rule, int]


@dataclass(frozen=True)
class Solved:
    decision: Decision | None
    error: str = ""


@dataclass(frozen=True)
class StartPolling:
    pass


@dataclass(frozen=True)
class StartOptimizing:
    pass


Event = SwitchConnected | FromSwitch | FlowReport | Collected | Solved | StartPolling | StartOptimizing
