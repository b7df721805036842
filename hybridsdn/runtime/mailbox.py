"""Hands a thread the latest of a series of requests."""

import contextlib
from typing import Generic, TypeVar

from hybridsdn.openflow.framework import hub

Request = TypeVar("Request")


class Mailbox(Generic[Request]):
    """Owns the one request that is still to be done. A newer one replaces it. Any thread puts, and one takes."""

    def __init__(self) -> None:
        self._arrivals = hub.Queue()
        self._latest: Request | None = None

    def put(self, request: Request) -> None:
        self._arrivals.put(request)

    def latest(self, seconds: float) -> Request | None:
        """Waits for up to `seconds` if there is none. It gives the same one again until `done`."""
        with contextlib.suppress(hub.QueueEmpty):
            if self._latest is None and seconds:
                self._latest = self._arrivals.get(timeout=seconds)
            while True:
                self._latest = self._arrivals.get(block=False)
        return self._latest

    def done(self) -> None:
        self._latest = None
