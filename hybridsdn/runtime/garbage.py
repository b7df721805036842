"""Keeps Python's cycle collector from stopping the controller for long.

A full collection walks every object, which takes 0.3 s with 50,000 rules, and Python makes several while the rules
grow. So whatever outlives one is set aside from the next. It is still freed when its last reference goes, and the few
cycles among it are found by a rare sweep.
"""

import contextlib
import gc
from collections.abc import Iterator
from typing import Any

from hybridsdn.measure import clock

LEAST_SECONDS = 300.0
MOST_SECONDS = 3600.0
"""Between two sweeps."""

_SHARE_OF_TIME = 1e-4
_OLDEST = 2


def _set_survivors_aside(phase: str, info: dict[str, Any]) -> None:
    if phase == "stop" and info["generation"] == _OLDEST:
        gc.freeze()


@contextlib.contextmanager
def collection_paused() -> Iterator[None]:
    """For brief work that makes very many objects and then drops them, such as parsing a large file."""
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


class GarbageSweeper:
    """Owns the time of the next sweep of all objects."""

    def __init__(self) -> None:
        self._due = clock.now() + LEAST_SECONDS
        if _set_survivors_aside not in gc.callbacks:
            gc.callbacks.append(_set_survivors_aside)
        # The libraries are most of the objects, and nothing waits for the controller yet.
        gc.collect()

    def sweep_if_due(self, busy: bool) -> None:
        """A controller that is `busy` puts it off, but not for ever."""
        if (started := clock.now()) >= self._due + busy * MOST_SECONDS:
            gc.unfreeze()
            gc.collect()
            pause = (clock.now() - started) / _SHARE_OF_TIME
            self._due = started + min(max(pause, LEAST_SECONDS), MOST_SECONDS)
