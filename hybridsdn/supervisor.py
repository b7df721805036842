"""Keeps the controller's threads running, and says which of them is failing or stalled."""

import logging
import math
import time
from collections import Counter
from collections.abc import Callable

from hybridsdn.model.errors import UserError

log = logging.getLogger(__name__)

STALL_SECONDS = 10.0
"""A part that shows no sign of life for this long is stalled, unless it was given more time."""
RECOVERY_SECONDS = 3.0
"""A part that has failed is healthy again when it has worked for this long, so one that keeps failing never is."""

_FIRST_PAUSE = 0.25
_LONGEST_PAUSE = 2.0
_LOG_AGAIN = 60.0


class Part:
    """Owns the health of one thread. That thread writes it, and any may read it."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.errors = 0
        self.cycle = 0.0
        """How often its real work comes. It has not recovered before that has had another turn."""
        self._alive_at = time.monotonic()
        self._allowed = STALL_SECONDS
        self._failure: str | None = None
        self._well_at = 0.0
        self._logged_at = -math.inf

    def beat(self, wait: float = 0.0) -> None:
        """Give a sign of life. `wait` is how long the work that comes next may rightly take."""
        self._alive_at = time.monotonic()
        self._allowed = STALL_SECONDS + wait

    def succeeded(self) -> None:
        self.beat()
        if self._failure and self._alive_at >= self._well_at:
            self._failure = None
            log.info("the part '%s' works again", self.name)

    def failed(self, error: Exception, pause: float = 0.0) -> None:
        """A UserError is a fault that was foreseen. Any other is a bug, and is logged with its traceback."""
        foreseen = isinstance(error, UserError)
        failure = str(error) if foreseen else f"internal error: {error!r}"
        self.errors += 1
        self.beat(pause)
        if failure != self._failure or self._alive_at - self._logged_at >= _LOG_AGAIN:
            self._logged_at = self._alive_at
            log.error("the part '%s' is failing: %s", self.name, failure, exc_info=None if foreseen else error)
        self._failure = failure
        self._well_at = self._alive_at + pause + RECOVERY_SECONDS + self.cycle

    @property
    def failing(self) -> bool:
        return self._failure is not None

    @property
    def silent_for(self) -> float:
        return time.monotonic() - self._alive_at

    @property
    def stalled(self) -> bool:
        return self.silent_for > self._allowed

    @property
    def problem(self) -> str | None:
        if self.stalled:
            return f"the part '{self.name}' is stalled: it has made no progress for over {self._allowed:.0f} s"
        failure = self._failure
        return failure and f"the part '{self.name}' is failing: {failure}"


class Supervisor:
    """Owns the long-running threads. Each repeats one step, and no exception ends it.

    After a failure the step is tried again, with a pause that grows while the failures go on.
    """

    def __init__(self, spawn: Callable[..., object]) -> None:
        """`spawn(function, *arguments)` starts a thread of the framework's kind."""
        self._spawn = spawn
        self._parts: dict[str, Part] = {}
        self._stalled: set[str] = set()
        self._closed = False
        self.failed_requests = 0
        """HTTP requests that met an internal error."""

    def part(self, name: str) -> Part:
        return self._parts.setdefault(name, Part(name))

    def run(self, name: str, step: Callable[[Part], None], longest_pause: float = _LONGEST_PAUSE) -> None:
        """A step must end, or call `beat`, within STALL_SECONDS."""
        self._spawn(self._repeat, self.part(name), step, longest_pause)

    def _repeat(self, part: Part, step: Callable[[Part], None], longest_pause: float) -> None:
        pause = 0.0
        while not self._closed:
            try:
                step(part)
                part.succeeded()
            except Exception as error:
                if self._closed:
                    return
                pause = min(max(2 * pause, _FIRST_PAUSE) if part.failing else _FIRST_PAUSE, longest_pause)
                part.failed(error, pause)
                time.sleep(pause)

    def log_stalls(self, _: Part) -> None:
        """A step for a thread of its own, since a stalled part cannot report itself."""
        time.sleep(1.0)
        stalled = {part.name: part.problem for part in list(self._parts.values()) if part.stalled}
        for name in stalled.keys() - self._stalled:
            log.error("%s", stalled[name])
        for name in self._stalled - stalled.keys():
            log.info("the part '%s' is no longer stalled", name)
        self._stalled = set(stalled)

    def problems(self) -> dict[str, str | None]:
        """What is wrong with each part, or None."""
        return {part.name: part.problem for part in list(self._parts.values())}

    def errors(self) -> dict[str, int]:
        counts = Counter({part.name: part.errors for part in list(self._parts.values())})
        counts["http"] += self.failed_requests
        return dict(counts)

    def close(self) -> None:
        self._closed = True
