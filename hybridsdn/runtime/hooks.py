"""The places where the runtime hands its work to one of our apps."""

from collections.abc import Callable
from dataclasses import dataclass, field

from hybridsdn.control.controller import Controller
from hybridsdn.control.events import Solved
from hybridsdn.control.messages import ToSwitch
from hybridsdn.measure import clock
from hybridsdn.model.flows import Collected, FlowReport

LOOK_EVERY = 0.05
# On a large network a look takes long, and they are spaced so that they take this share of the owner's time at most.
_SHARE_OF_TIME = 0.05


@dataclass
class Hooks:
    """Owns the apps' callbacks, each of which is set once as its app starts, and the time of the next look."""

    on_report: Callable[[FlowReport | Collected], None] | None = None
    on_plan: Callable[[Solved], None] | None = None
    """These two are called by the thread that has the report or the plan, and must `deliver` it."""
    on_counters_due: Callable[[list[ToSwitch]], None] | None = None
    watchers: list[Callable[[Controller], None]] = field(default_factory=list)
    """These two are called by the owner thread. A watcher only reads the core."""
    _next_look: float = 0.0

    def look(self, controller: Controller) -> None:
        if self.watchers and (started := clock.now()) >= self._next_look:
            for watcher in self.watchers:
                watcher(controller)
            self._next_look = started + max(LOOK_EVERY, (clock.now() - started) / _SHARE_OF_TIME)
