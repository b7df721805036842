"""Active or standby. A controller is let at a switch only while it holds the lease and that switch calls it master.

Each lease has a higher generation than the last, and a switch refuses the role to a lower one. So a leader
that was paused past its lease cannot write, even before it finds that out.
"""

import logging
import math
from collections.abc import Callable

from hybridsdn.config.schema import Config
from hybridsdn.control import events, messages
from hybridsdn.control.controller import Controller
from hybridsdn.control.events import Event, PortInfo
from hybridsdn.control.messages import Message
from hybridsdn.model.hosts import Port

log = logging.getLogger(__name__)

_CLAIM_AGAIN = 2.0


class Mastership:
    """Owns the lease as last heard, each connected switch's role, and the controller.

    The controller hears of a switch only once that switch has granted the master role for the present lease. Gaining
    or losing the lease replaces the controller by a new one, which starts as after a restart.
    """

    def __init__(self, new_controller: Callable[[], Controller], elected: bool) -> None:
        """Without `elected` there is one controller, and roles are not used."""
        self._new_controller = new_controller
        self.controller = new_controller()
        self._elected = elected
        self._lease = events.Elected(None, 0.0)
        self._leading = not elected
        self._started: list[Event] = []
        self._ports: dict[int, dict[Port, PortInfo]] = {}
        self._mastered: set[int] = set()
        self._refused: set[int] = set()
        self._next_claim = math.inf

    @property
    def role(self) -> str:
        return "active" if self._leading else "standby"

    @property
    def waiting(self) -> int:
        """How many switches are connected and not the controller's."""
        return len(self._ports) - len(self._mastered)

    def _claim(self, dpid: int) -> list[Message]:
        generation = self._lease.generation
        return [] if generation is None else [messages.SetRole(dpid, self._leading, generation)]

    def _follow_lease(self, now: float, generation: int | None) -> list[Message]:
        """`generation` is the one before the last news."""
        leading = now < self._lease.until
        if leading == self._leading and generation == self._lease.generation:
            return []
        if leading or self._leading:
            log.warning(
                "this controller is now %s", "active" if leading else "the standby: it no longer holds the lease"
            )
            self.controller = self._new_controller()
            for event in self._started:
                self.controller.handle(event, now)
        self._leading = leading
        self._next_claim = now + _CLAIM_AGAIN
        self._mastered.clear()
        return [message for dpid in self._ports for message in self._claim(dpid)]

    def advance(self, now: float) -> list[Message]:
        sent = self._follow_lease(now, self._lease.generation) if self._elected else []
        if self._leading and now >= self._next_claim:
            self._next_claim = now + _CLAIM_AGAIN
            sent += [message for dpid in self._ports.keys() - self._mastered for message in self._claim(dpid)]
        return sent + self._watch(self.controller.advance(now))

    def reconfigure(self, config: Config, now: float) -> list[Message]:
        return self._watch(self.controller.reconfigure(config, now))

    def _watch(self, sent: list[Message]) -> list[Message]:
        if not self._elected:
            return sent
        for message in sent:
            if isinstance(message, messages.Disconnect):
                self._forget(message.dpid)
        return sent

    def _forget(self, dpid: int) -> None:
        self._ports.pop(dpid, None)
        self._mastered.discard(dpid)
        self._refused.discard(dpid)

    def handle(self, event: Event, now: float) -> list[Message]:
        if not self._elected:
            return self.controller.handle(event, now)
        generation = self._lease.generation
        self._lease = event if isinstance(event, events.Elected) else self._lease
        sent = self._follow_lease(now, generation)
        match event:
            case events.StartPolling() | events.StartOptimizing():
                self._started.append(event)
            case events.SwitchConnected():
                self._forget(event.dpid)
                self._ports[event.dpid] = {info.port: info for info in event.ports}
                return sent + self.controller.handle(events.SwitchGone(event.dpid), now) + self._claim(event.dpid)
            case events.FromSwitch():
                return sent + self._watch(self._from_switch(event, now))
        return sent + self.controller.handle(event, now)

    def _from_switch(self, event: events.FromSwitch, now: float) -> list[Message]:
        dpid = event.dpid
        if (ports := self._ports.get(dpid)) is None:
            return []
        match event:
            case events.SwitchGone():
                self._forget(dpid)
            case events.PortChanged(removed=True):
                ports.pop(event.info.port, None)
            case events.PortChanged():
                ports[event.info.port] = event.info
            case events.RoleSet(master=True) if self._leading and event.generation == self._lease.generation:
                if dpid in self._mastered:
                    return []
                self._mastered.add(dpid)
                return self.controller.handle(events.SwitchConnected(dpid, tuple(ports.values())), now)
            case events.OpenFlowError(request=messages.SetRole(master=True)) if dpid not in self._refused:
                self._refused.add(dpid)
                log.error("switch %d refused the master role (%s): it has followed a later leader", dpid, event.reason)
                return []
            case events.OpenFlowError(request=messages.SetRole()):
                return []
            case events.OpenFlowError(demoted=True) if dpid in self._mastered:
                log.error("switch %d has another master", dpid)
                self._mastered.remove(dpid)
                event = events.SwitchGone(dpid)
        return (
            self.controller.handle(event, now) if dpid in self._mastered or isinstance(event, events.SwitchGone) else []
        )
