"""The solver's own process, so that the controller never waits for an algorithm."""

from hybridsdn.planning.loading import load_planner
from hybridsdn.planning.problem import PlanningError
from hybridsdn.planning.question import Decision, SolveRequest
from hybridsdn.process import Channel, Child

# Beyond the problem's own time, for a new process to import its libraries.
_GRACE = 20.0


class Worker:
    """Owns the solver's process. One that dies or hangs is closed, and the next call starts another."""

    def __init__(self, algorithm: str) -> None:
        self._algorithm = algorithm
        self.child: Child | None = None

    def use(self, algorithm: str) -> None:
        if algorithm != self._algorithm:
            self._algorithm = algorithm
            self.close()

    def keep_running(self) -> Child:
        """Raises PlanningError if the process has ended, or cannot be started."""
        if self.child and (status := self.child.process.poll()) is not None:
            self.close()
            raise PlanningError(f"the solver process is replaced, as it ended with status {status}")
        try:
            child = self.child = self.child or Child(__name__, [self._algorithm])
        except OSError as error:
            raise PlanningError(f"the solver process cannot be started: {error.strerror or error}") from None
        return child

    def ask(self, question: SolveRequest, grace: float = _GRACE) -> Decision:
        """Block until there is a plan."""
        seconds = question.problem.seconds + grace
        channel = self.keep_running().channel
        try:
            channel.send(question, seconds)
            answer = channel.receive(seconds)
        except Exception as error:
            # Whatever the cause, a part of a message may be left in the channel.
            self.close()
            raise PlanningError(f"the solver process is replaced after {error!r}") from None
        if not isinstance(answer, Decision):
            raise PlanningError(answer)
        return answer

    def close(self) -> None:
        child = self.child
        self.child = None
        if child:
            child.close()


def serve(channel: Channel, algorithm: str) -> None:
    # Only this process needs the solvers' libraries.
    from hybridsdn.planning.decision import decide

    planner = load_planner(algorithm)
    while True:
        question = channel.receive()
        answer: Decision | str
        try:
            answer = decide(question, planner)
        except Exception as error:
            answer = f"{algorithm} failed: {error!r}"
        channel.send(answer)
