"""Carries the core's requests to the solver's process, and its plans back."""

from collections.abc import Callable

from hybridsdn.config.schema import Config
from hybridsdn.control.events import Solved
from hybridsdn.model.errors import UserError
from hybridsdn.openflow.framework import hub
from hybridsdn.planning.problem import PlanningError
from hybridsdn.planning.question import SolveRequest
from hybridsdn.planning.worker import Worker
from hybridsdn.supervisor import Part

_LOOK_EVERY = 0.5


class Solver:
    """Owns the requests that wait, and the worker. Every request gets exactly one answer, whatever fails."""

    def __init__(self, config: Callable[[], Config], post: Callable[[Solved], None]) -> None:
        self._config = config
        self._post = post
        self._requests = hub.Queue()
        self._worker = Worker(config().algorithm)

    def submit(self, request: SolveRequest) -> None:
        self._requests.put(request)

    def step(self, part: Part) -> None:
        config = self._config()
        part.cycle = config.period
        try:
            self._worker.use(config.algorithm)
            self._worker.keep_running()
            self._solve(self._requests.get(timeout=_LOOK_EVERY), part)
        except hub.QueueEmpty:
            pass
        except PlanningError as error:
            raise UserError(str(error)) from None

    def _solve(self, request: SolveRequest, part: Part) -> None:
        part.beat(request.problem.seconds)
        try:
            decision = self._worker.ask(request)
        except Exception as error:
            self._post(Solved(None, str(error), request))
            raise
        self._post(Solved(decision, request=request))

    def close(self) -> None:
        self._worker.close()
