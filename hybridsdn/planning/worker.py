"""The solver's own process, so that the controller never waits for an algorithm."""

from hybridsdn.planning.loading import load_planner
from hybridsdn.planning.problem import PlanningError
from hybridsdn.planning.question import Decision, SolveRequest
from hybridsdn.process import BROKEN, Channel, Child

# Beyond the problem's own time, for a new process to import its libraries.
_GRACE = 20.0


class Worker:
    def __init__(self, algorithm: str) -> None:
        self._algorithm = algorithm
        self.child = Child(__name__, [algorithm])

    def _replace(self) -> None:
        self.close()
        self.child = Child(__name__, [self._algorithm])

    def use(self, algorithm: str) -> None:
        if algorithm != self._algorithm:
            self._algorithm = algorithm
            self._replace()

    def ask(self, question: SolveRequest, grace: float = _GRACE) -> Decision:
        """Block until there is a plan. A process that dies or hangs is replaced."""
        seconds = question.problem.seconds + grace
        try:
            self.child.channel.send(question, seconds)
            answer = self.child.channel.receive(seconds)
        except BROKEN as error:
            self._replace()
            raise PlanningError(f"the solver process was replaced after {error!r}") from None
        if not isinstance(answer, Decision):
            raise PlanningError(answer)
        return answer

    def close(self) -> None:
        self.child.close()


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
