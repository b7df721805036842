"""The solver's own process, so that the controller never waits for an algorithm.

It is a plain subprocess: multiprocessing would import ryu-manager again in the child.
"""

import contextlib
import os
import pickle
import socket
import subprocess
import sys

from hybridsdn.planning.decision import Decision, Question, decide
from hybridsdn.planning.loading import load_planner
from hybridsdn.planning.problem import PlanningError

# Beyond the problem's own time, for a new process to import its libraries.
_GRACE = 20.0
# With -m, a module in the user's folder would shadow the libraries.
_START = f"""
import sys
sys.path = [folder for folder in sys.path if folder]
from {__name__} import serve
serve(int(sys.argv[1]), sys.argv[2])
"""


class Worker:
    def __init__(self, algorithm: str) -> None:
        self._algorithm = algorithm
        self._start()

    def _start(self) -> None:
        self._socket, theirs = socket.socketpair()
        with theirs:
            self.process = subprocess.Popen(
                [sys.executable, "-c", _START, str(theirs.fileno()), self._algorithm],
                stdin=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                start_new_session=True,
                env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
            )

    def ask(self, question: Question, grace: float = _GRACE) -> Decision:
        """Block until there is a plan. A process that dies or hangs is replaced."""
        try:
            self._socket.settimeout(question.problem.seconds + grace)
            self._socket.sendall(pickle.dumps(question))
            with self._socket.makefile("rb") as replies:
                answer = pickle.load(replies)
        except (OSError, EOFError, pickle.UnpicklingError) as error:
            self.close()
            self._start()
            raise PlanningError(f"the solver process was replaced after {error!r}") from None
        if not isinstance(answer, Decision):
            raise PlanningError(answer)
        return answer

    def close(self) -> None:
        self.process.kill()
        self.process.wait()
        self._socket.close()


def serve(descriptor: int, algorithm: str) -> None:
    """Answer questions until the controller goes away."""
    channel = socket.socket(fileno=descriptor)
    channel.setblocking(True)
    planner = load_planner(algorithm)
    with channel.makefile("rb") as questions, contextlib.suppress(EOFError, OSError, pickle.UnpicklingError):
        while True:
            question = pickle.load(questions)
            answer: Decision | str
            try:
                answer = decide(question, planner)
            except Exception as error:
                answer = f"{algorithm} failed: {error!r}"
            channel.sendall(pickle.dumps(answer))
