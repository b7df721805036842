"""What our three Ryu apps have in common."""

import logging
from typing import Any, ClassVar

from hybridsdn.openflow.framework import App, hub, ofproto
from hybridsdn.runtime.context import Runtime

log = logging.getLogger(__name__)

MAX_UNDELIVERED = 100_000
"""Events that may wait for one app."""


class ControllerApp(App):
    """Holds the shared runtime, and owns a queue for each app that observes this one's events.

    The framework blocks a sender while the receiver's own queue is full. With these queues in between, an app that is
    slow or stuck delays only its own events, which it gets in order.
    """

    OFP_VERSIONS: ClassVar = [ofproto.OFP_VERSION]
    _CONTEXTS: ClassVar = {"hybridsdn": Runtime}

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        # Names must be unique, and a user's app may well be called Stats.
        self.name = f"hybridsdn.{type(self).__name__.lower()}"
        self.runtime: Runtime = kwargs["hybridsdn"]
        self._undelivered: dict[str, Any] = {}
        self._overrun: set[str] = set()

    def is_observed(self) -> bool:
        return any(self.observers.get(kind) for kind in self._EVENTS)

    def handle(self, event: Any) -> None:
        """Run this app's handlers for an event now, in the caller's thread, so that it waits behind no other."""
        for handler in self.get_handlers(event):
            handler(event)

    def publish(self, event: Any) -> None:
        """Send an event to the apps that have a handler for it. It never blocks."""
        for observer in self.get_observers(event, None):
            self.send_later(observer, event)

    def send_later(self, app: str, event: Any) -> None:
        created = hub.Queue()
        waiting = self._undelivered.setdefault(app, created)
        if waiting is created:
            hub.spawn(self._deliver, app, waiting)
        if waiting.qsize() < MAX_UNDELIVERED:
            waiting.put(event)
        elif app not in self._overrun:
            self._overrun.add(app)
            log.error("the app %s has left %d events unhandled, and misses later ones", app, MAX_UNDELIVERED)

    def _deliver(self, app: str, waiting: Any) -> None:
        while True:
            self.send_event(app, waiting.get())
