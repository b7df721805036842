"""Two settings of Open vSwitch that make it flood by itself, and so storm on a looped network.

OpenFlow shows neither of them, so each is found by its effect.
"""

import math
import struct
from dataclasses import dataclass

from hybridsdn.control import events, messages
from hybridsdn.control.messages import Message
from hybridsdn.control.recent import ExpiringCache
from hybridsdn.control.topology.view import FabricView
from hybridsdn.packets.builder import ethernet
from hybridsdn.packets.ethertypes import ARP
from hybridsdn.packets.frames import ARP_OVER_ETHERNET
from hybridsdn.rules.rule import TABLE

TRIALS = 3
SOUND_SECONDS = 300.0
"""Between the trials of a switch that shows no in-band rules."""
STANDALONE_AFTER = 10.0
"""Open vSwitch gives up on its controller after three probe intervals, which is 15 s or more."""
STANDALONE_SHOWN_SECONDS = 600.0

_TRIAL_MAC = "02:68:73:64:6e:7e"
_TRIAL_SOURCE = bytes.fromhex(_TRIAL_MAC.replace(":", ""))
_REQUEST = 1
_REPLY = 2
_OPERATION_AT = 21
_ANSWER_SECONDS = 1.0
_FAULTY_SECONDS = 10.0


@dataclass
class _Trial:
    mac: str
    due: float
    came_back: set[int] | None = None
    """The ARP operations that have returned, while an answer is awaited."""
    failures: int = 0


class InBandCheck:
    """Owns the trials of the switches that could have hidden in-band rules: those that connect from beyond loopback.

    One such rule takes ARP replies to the bridge's own address. So an ARP request and a reply to that address are put
    through the tables, which treat them alike. If only the request comes back, time after time, the rules are there.
    Neither frame matches a hidden rule on any other switch, so they cannot circulate.
    """

    def __init__(self, view: FabricView) -> None:
        self._view = view
        self._trials: dict[int, _Trial] = {}

    def watch(self, dpid: int, local_mac: str, uptime: float) -> None:
        if dpid not in self._trials or self._trials[dpid].mac != local_mac:
            self._trials[dpid] = _Trial(local_mac, uptime)

    def forget(self, dpid: int) -> None:
        self._trials.pop(dpid, None)

    def take(self, event: events.PacketIn) -> bool:
        """Returns whether it is a frame of a trial, which a hidden rule may have sent to a neighbour."""
        if event.data[6:12] != _TRIAL_SOURCE:
            return False
        trial = self._trials.get(event.dpid)
        if trial and trial.came_back is not None and event.data[:6].hex(":") == trial.mac:
            trial.came_back.update(event.data[_OPERATION_AT : _OPERATION_AT + 1])
        return True

    def advance(self, uptime: float) -> list[Message]:
        sent: list[Message] = []
        for dpid, trial in self._trials.items():
            if uptime < trial.due:
                continue
            if trial.came_back is None:
                trial.came_back = set()
                trial.due = uptime + _ANSWER_SECONDS
                for operation in (_REPLY, _REQUEST):
                    body = ARP_OVER_ETHERNET + struct.pack("!H6s14x", operation, _TRIAL_SOURCE)
                    sent.append(messages.PacketOut(dpid, (TABLE,), ethernet(trial.mac, _TRIAL_MAC, ARP, body)))
                continue
            if _REPLY in trial.came_back:
                trial.failures = 0
            elif _REQUEST in trial.came_back:
                trial.failures += 1
            trial.came_back = None
            trial.due = uptime + (
                _FAULTY_SECONDS if trial.failures >= TRIALS else 0 if trial.failures else SOUND_SECONDS
            )
        return sent

    def problems(self) -> list[str]:
        return [
            f"{self._view.config.switch_name(dpid)} has hidden in-band rules, which flood ARP around any loop; "
            "set other_config:disable-in-band=true on its bridge"
            for dpid, trial in self._trials.items()
            if trial.failures >= TRIALS
        ]


class FailModeCheck:
    """Owns when each switch was last heard, by the clock that runs on while the controller is paused.

    In standalone mode, a switch that has lost its controller throws all rules away and floods. So it is suspected when
    it returns with none of our rules although its ports are older than its absence, which rules out a restart.
    """

    def __init__(self, view: FabricView) -> None:
        self._view = view
        self._last_heard: ExpiringCache[int, float] = ExpiringCache(seconds=86_400.0, size=4096)
        self._absences: dict[int, float] = {}
        """Of the switches that have been asked for the age of their ports."""
        self._suspects: dict[int, float] = {}
        self._paused = math.inf
        """How far the two clocks were apart when a switch was last heard."""
        self._stale_until = 0.0

    def heard(self, dpid: int, now: float, uptime: float) -> None:
        # What is read just after the controller was paused may have been sent long before.
        if now - uptime - self._paused > STANDALONE_AFTER:
            self._stale_until = uptime + _ANSWER_SECONDS
        self._paused = now - uptime
        if uptime >= self._stale_until:
            self._last_heard.put(dpid, now, now)

    def joined(self, dpid: int, had_our_rules: bool, now: float) -> list[Message]:
        last = self._last_heard.get(dpid, now)
        self._last_heard.put(dpid, now, now)
        if had_our_rules or last is None or now - last < STANDALONE_AFTER:
            return []
        self._absences[dpid] = now - last
        return [messages.ReadPortCounters(dpid)]

    def forget(self, dpid: int) -> None:
        self._absences.pop(dpid, None)
        self._suspects.pop(dpid, None)

    def take(self, event: events.PortCounters, uptime: float) -> None:
        absence = self._absences.pop(event.dpid, None)
        if absence is not None and event.age > absence:
            self._suspects[event.dpid] = uptime + STANDALONE_SHOWN_SECONDS

    def problems(self, uptime: float) -> list[str]:
        return [
            f"{self._view.config.switch_name(dpid)} threw its rules away while it had no controller, as a switch in "
            "standalone fail mode does before it floods around any loop; set its fail mode to secure"
            for dpid, until in self._suspects.items()
            if uptime < until
        ]
