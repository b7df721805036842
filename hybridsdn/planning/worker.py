"""The solver's own process, so that the controller never waits for an algorithm.

It is a plain subprocess: multiprocessing would import ryu-manager again in the child.
"""

import contextlib
import os
import pickle
import socket
import subprocess
import sys

from hybridsdn.planning.decision import Question, decide, load_planner
from hybridsdn.planning.problem import Plan, PlanningError

# Beyond the problem's own time, for a new process to import its libraries.
_GRACE = 20.0


class Worker:
    def __init__(self, algorithm: str) -> None:
        self._algorithm = algorithm
        self._start()

    def _start(self) -> None:
        self._socket, theirs = socket.socketpair()
        with theirs:
            self.process = subprocess.Popen(
                [sys.executable, "-m", __name__, str(theirs.fileno()), self._algorithm],
                stdin=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                start_new_session=True,
                # A module in the user's directory must not shadow ours.
                cwd="/",
                env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
            )

    def ask(self, question: Question, grace: float = _GRACE) -> Plan:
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
        if not isinstance(answer, Plan):
            raise PlanningError(answer)
        return answer

    def close(self) -> None:
        self.process.kill()
        self.process.wait()
        self._socket.close()


def _serve(channel: socket.socket, algorithm: str) -> None:
    """Answer questions until the controller goes away."""
    channel.setblocking(True)
    load_planner(algorithm)
    with channel.makefile("rb") as questions, contextlib.suppress(EOFError, OSError, pickle.UnpicklingError):
        while True:
            question = pickle.load(questions)
            answer: Plan | str
            try:
                answer = decide(question)
            except Exception as error:
                answer = f"{question.algorithm} failed: {error!r}"
            channel.sendall(pickle.dumps(answer))


if __name__ == "__main__":
    _serve(socket.socket(fileno=int(sys.argv[1])), sys.argv[2])
