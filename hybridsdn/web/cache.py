"""Answers that serve later callers for a moment, so that many pages cost no more than one."""

import threading
import time
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

# An answer is kept for this long, and for longer if it was costly.
_FRESH_SECONDS = 0.5
_FRESH_TIMES_COST = 20
_LONGEST_SECONDS = 5.0
_TURN_SECONDS = 10.0

Answer = TypeVar("Answer")


class _Kept(NamedTuple):
    query: str
    edition: object
    until: float


class AnswerCache(Generic[Answer]):
    """Owns the last answer for each path. One that was begun before `clear` is never given out after it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._answers: dict[str, tuple[_Kept, Answer]] = {}
        self._edition = object()

    def get(self, path: str, query: str, make: Callable[[], Answer]) -> Answer:
        """Callers take turns. Raises TimeoutError if this one's turn does not come."""
        if not self._lock.acquire(timeout=_TURN_SECONDS):
            raise TimeoutError
        try:
            started = time.monotonic()
            edition = self._edition
            if path in self._answers:
                kept, answer = self._answers[path]
                if kept.query == query and kept.edition is edition and started < kept.until:
                    return answer
            answer = make()
            fresh = max(_FRESH_SECONDS, min(_FRESH_TIMES_COST * (time.monotonic() - started), _LONGEST_SECONDS))
            self._answers[path] = _Kept(query, edition, time.monotonic() + fresh), answer
            return answer
        finally:
            self._lock.release()

    def clear(self) -> None:
        """It does not touch what the lock guards, so an order's answer never waits for a slow reader."""
        self._edition = object()
