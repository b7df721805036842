"""Work that another thread gives to the owner thread and waits for. It is done whole, or not at all."""

from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Generic, TypeVar

from hybridsdn.model.errors import UnfinishedError

FINISH_SECONDS = 15.0

Answer = TypeVar("Answer")


class Question(Generic[Answer]):
    """Owns one answer. Either the owner begins the work or the asker withdraws it, never both."""

    def __init__(self) -> None:
        self._future: Future[Answer] = Future()

    def answer(self, work: Callable[[], Answer]) -> None:
        """In the owner thread. An exception goes to the asker."""
        if self._future.set_running_or_notify_cancel():
            try:
                self._future.set_result(work())
            except Exception as error:
                self._future.set_exception(error)

    def wait(self, seconds: float) -> Answer:
        """TimeoutError means that the work did not begin within `seconds`, and never will."""
        if not wait([self._future], seconds).done and self._future.cancel():
            raise TimeoutError
        if not wait([self._future], FINISH_SECONDS).done:
            raise UnfinishedError
        return self._future.result()
