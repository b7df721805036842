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
from hybridsdn.control.standing_orders import StandingOrders
from hybridsdn.model.hosts import Port

log = logging.getLogger(__name__)

_CLAIM_AGAIN = 2.0
_OTHER_MASTER = "has another master; give all controllers of this network the same 'cluster.etcd' and 'cluster.key'"


class Mastership:
    """Owns the lease as last heard, each connected switch's role, the controller, and the standing orders.

    The controller hears of a switch only once that switch has granted the master role for the present lease. Gaining
    or losing the lease replaces the controller by a new one, which starts as after a restart and is given the orders.
    """

    def __init__(self, new_controller: Callable[[], Controller], elected: bool) -> None:
        """Without `elected` there is one controller, and roles are not used."""
        self._new_controller = new_controller
        self.controller = new_controller()
        self.orders = StandingOrders()
        self._elected = elected
        self._lease = events.Elected(None, 0.0)
        self._leading = not elected
        self._started: list[Event] = []
        self._ports: dict[int, dict[Port, PortInfo]] = {}
        self._mastered: set[int] = set()
        self._granted: set[int] = set()
        """The switches that have given the master role to the present generation, even if they took it back."""
        self._refused: dict[int, str] = {}
        """Why each switch that should have given that role has not."""
        self._next_claim = math.inf

    @property
    def role(self) -> str:
        return "active" if self._leading else "standby"

    @property
    def waiting(self) -> int:
        """How many switches are connected and not the controller's."""
        return len(self._ports) - len(self._mastered)

    def problems(self) -> list[str]:
        name = self.controller.config.switch_name
        return [f"{name(dpid)} {why}" for dpid, why in sorted(self._refused.items())]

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
            self.orders.note(self.controller)
            self.controller = self._new_controller()
            self.orders.give(self.controller)
            self.orders.store_again()
            for event in self._started:
                self.controller.handle(event, now)
        self._leading = leading
        self._next_claim = now + _CLAIM_AGAIN
        self._mastered.clear()
        self._granted.clear()
        self._refused.clear()
        return [message for dpid in self._ports for message in self._claim(dpid)]

    def advance(self, now: float) -> list[Message]:
        sent = self._follow_lease(now, self._lease.generation) if self._elected else []
        if self._leading and now >= self._next_claim:
            self._next_claim = now + _CLAIM_AGAIN
            sent += [message for dpid in self._ports.keys() - self._mastered for message in self._claim(dpid)]
        if self._leading:
            sent += self.orders.follow(self.controller, self._lease.generation)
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
        self._refused.pop(dpid, None)

    def handle(self, event: Event, now: float) -> list[Message]:
        if isinstance(event, events.OrdersRead):
            self.orders.load(event.stored)
            self.orders.give(self.controller)
            return []
        if isinstance(event, events.OrdersStored):
            self.orders.take(event)
            return []
        if not self._elected:
            return self.controller.handle(event, now)
        generation = self._lease.generation
        self._lease = event if isinstance(event, events.Elected) else self._lease
        sent = self._follow_lease(now, generation)
        match event:
            case events.StartPolling() | events.StartOptimizing():
                self._started.append(event)
            case events.InterfacesRead():
                self._started = [event, *(each for each in self._started if type(each) is not type(event))]
            case events.SwitchConnected():
                self._forget(event.dpid)
                self._ports[event.dpid] = {info.port: info for info in event.ports}
                return sent + self.controller.handle(events.SwitchGone(event.dpid), now) + self._claim(event.dpid)
            case events.FromSwitch():
                return sent + self._watch(self._from_switch(event, now))
        return sent + self.controller.handle(event, now)

    def _note_refusal(self, dpid: int, why: str) -> None:
        if self._refused.get(dpid) != why:
            self._refused[dpid] = why
            log.error("switch %d %s", dpid, why)

    def _role_refused(self, error: events.OpenFlowError, request: messages.SetRole) -> list[Message]:
        if not (self._leading and request.master and request.generation == self._lease.generation):
            return []
        if not error.stale:
            self._note_refusal(error.dpid, f"refused the master role ({error.reason}); two controllers need roles")
        elif error.dpid in self._granted:
            # To raise the generation again would start a race with that master that has no end.
            self._note_refusal(error.dpid, _OTHER_MASTER)
        else:
            self._note_refusal(error.dpid, "has followed a later generation than etcd's, which is being raised")
            return [messages.RaiseGeneration(request.generation)]
        return []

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
                self._granted.add(dpid)
                self._refused.pop(dpid, None)
                return self.controller.handle(events.SwitchConnected(dpid, tuple(ports.values())), now)
            case events.OpenFlowError(request=messages.SetRole() as request):
                return self._role_refused(event, request)
            case events.OpenFlowError(demoted=True) if dpid in self._mastered:
                self._note_refusal(dpid, _OTHER_MASTER)
                self._mastered.remove(dpid)
                event = events.SwitchGone(dpid)
        return (
            self.controller.handle(event, now) if dpid in self._mastered or isinstance(event, events.SwitchGone) else []
        )
