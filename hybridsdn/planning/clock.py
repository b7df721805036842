"""A problem's deadline against the clock. It is apart from Problem, because the controller's core reads no clock."""

import time

from hybridsdn.planning.problem import PlanningError, Problem


def seconds_left(problem: Problem) -> float:
    return max(min(problem.seconds, problem.deadline - time.monotonic()), 0.0)


def require_time(problem: Problem) -> None:
    if time.monotonic() > problem.deadline:
        raise PlanningError("the time limit has passed; allow more time or fewer elephants")
