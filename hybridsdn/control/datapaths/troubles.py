"""Why switches were turned away or had their connections closed."""

import logging
from dataclasses import dataclass

from hybridsdn.control import events
from hybridsdn.control.recent import ExpiringCache
from hybridsdn.control.topology.view import FabricView

log = logging.getLogger(__name__)

SHOWN_SECONDS = 90.0
"""Longer than switches wait before they connect again, so a lasting fault stays in the status."""
HOLD_SECONDS = 10.0
DROPS_TO_HOLD = 3

_MOST_SHOWN = 32
_DUPLICATE_SECONDS = 3.0


@dataclass
class _Trouble:
    text: str
    until: float
    ends_on_joining: bool


class ConnectionTroubles:
    """Owns the recent faults of connections, one for each switch or address, and how often each switch was dropped.

    A fault is logged when it first appears. Its wording then stays, however many more follow, until it expires.
    """

    def __init__(self, view: FabricView) -> None:
        self._view = view
        self._troubles: dict[int | str, _Trouble] = {}
        self._duplicates: dict[int, _Trouble] = {}
        self._drops: ExpiringCache[int, int] = ExpiringCache(seconds=SHOWN_SECONDS, size=4096)

    def _name(self, dpid: int) -> str:
        return f"{self._view.config.switch_name(dpid)} (datapath id {dpid:#x})"

    def _note(self, key: int | str, text: str, uptime: float, ends_on_joining: bool) -> None:
        known = self._troubles.get(key)
        if known and known.text == text:
            known.until = uptime + SHOWN_SECONDS
        elif not known and len(self._troubles) < _MOST_SHOWN:
            log.warning("%s", text)
            self._troubles[key] = _Trouble(text, uptime + SHOWN_SECONDS, ends_on_joining)

    def turned_away(self, dpid: int, cause: str, uptime: float) -> None:
        self._note(dpid, f"{self._name(dpid)} is refused: {cause}", uptime, ends_on_joining=True)

    def dropped(self, dpid: int, cause: str | None, uptime: float) -> None:
        """The controller has closed a switch's connection. Without a `cause`, the status has nothing to add."""
        self._drops.put(dpid, (self._drops.get(dpid, uptime) or 0) + 1, uptime)
        if cause:
            self._note(dpid, f"{self._name(dpid)} was disconnected: it {cause}", uptime, ends_on_joining=False)

    def take(self, event: events.ConnectionFault | events.DuplicateDpid, uptime: float) -> None:
        if isinstance(event, events.DuplicateDpid):
            text = (
                f"two switches have the datapath id {event.dpid:#x}: the one at {event.in_use} is in use as "
                f"{self._view.config.switch_name(event.dpid)}, and the one at {event.waiting} gets no rules; "
                "give each an id of its own (on Open vSwitch, other_config:datapath-id)"
            )
            if event.dpid in self._duplicates or len(self._duplicates) < _MOST_SHOWN:
                self._duplicates[event.dpid] = _Trouble(text, uptime + _DUPLICATE_SECONDS, ends_on_joining=False)
        elif event.dpid is None:
            text = f"a connection from {event.address} is refused: it {event.cause}"
            self._note(event.address, text, uptime, ends_on_joining=False)
        elif event.was_in_use:
            self.dropped(event.dpid, f"{event.cause}; check its firmware", uptime)
        else:
            self.turned_away(event.dpid, f"it {event.cause}", uptime)

    def hold_seconds(self, dpid: int, uptime: float) -> float:
        """How long a switch must wait before it joins. One that keeps coming and going would hold up every update."""
        return HOLD_SECONDS if (self._drops.get(dpid, uptime) or 0) >= DROPS_TO_HOLD else 0.0

    def joined(self, dpid: int) -> None:
        if dpid in self._troubles and self._troubles[dpid].ends_on_joining:
            del self._troubles[dpid]

    def expire(self, uptime: float) -> None:
        self._troubles = {key: trouble for key, trouble in self._troubles.items() if uptime < trouble.until}
        self._duplicates = {key: trouble for key, trouble in self._duplicates.items() if uptime < trouble.until}

    def problems(self) -> list[str]:
        return [trouble.text for trouble in (*self._duplicates.values(), *self._troubles.values())]
